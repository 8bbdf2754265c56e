"""An amplifier's table, in the units and layouts that people save it in."""

import numpy as np
import pytest
from built_plants import LUMPED, PAIR
from pytest import approx

from ringloop.blocks import Cavity, Generator, RingloopWarning, VectorSum
from ringloop.systems import (
    Station,
    read_gain_curve,
)

X = np.linspace(0.05, 2, 40)
WATTS = 20 * X**2, 1e6 * np.sin(X) ** 2


def write_table(path, header, columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Pin (W),Pout (kW),Phase (deg)", [WATTS[0], WATTS[1] / 1e3, 17 * X**2]),
        ("Input power [dBm],Output power [dBm],Phase [°]", [*(10 * np.log10(WATTS) + 30), 17 * X**2 - 40]),
        ("Pin (W),Pout (kW),Phase (deg)\nW,kW,deg", [WATTS[0], WATTS[1] / 1e3, 17 * X**2]),
        ("phase_rad,P_out_MW,P_in_mW", [np.radians(17 * X**2), WATTS[1] / 1e6, WATTS[0] * 1e3]),
        (
            "drive/dBW,forward power/W,phase shift/deg",
            [10 * np.log10(WATTS[0]), WATTS[1], (17 * X**2 + 350) % 360 - 180],
        ),
        (
            "Pin_dBm,Pout_dBm,Phase_deg",
            [column[::-1] for column in (*(10 * np.log10(WATTS) + 30), 17 * X**2)],
        ),
    ],
)
def test_a_curve_reads_alike_in_any_units(header, columns, tmp_path):
    curve = read_gain_curve(write_table(tmp_path / "k.csv", header, columns), LUMPED)
    peak = np.sqrt(8 * 3.5 * 1e6 / 19.8e6)
    assert curve.drive == approx(peak * X, rel=1e-4) and curve.output == approx(peak * np.sin(X))
    assert curve.phase == approx(np.radians(17 * X**2), abs=1e-9)


def test_the_peak_of_a_table_is_the_power_limit_of_unequal_cavities(tmp_path):
    path = write_table(tmp_path / "k.csv", "Pin (W),Pout (W),phase (deg)", [*WATTS, 0 * X])
    cavity = VectorSum([PAIR[0], Cavity(LUMPED.frequency, 3e6, 2e4, 6)])
    generator = Generator(cavity.loaded_impedance, curve=read_gain_curve(path, cavity, scale=2))
    assert Station("s", cavity, 1e6, 0, 1, generator).power_limit == approx(2 * WATTS[1].max())


def test_a_doubtful_table_is_named(tmp_path):
    path = tmp_path / "k.csv"
    for header, columns, message in (
        ("Pin,Pout,phase", [*WATTS, X], "states no unit"),
        ("Pin (W),Pout (W),phase (deg)", [np.log(WATTS[0]), WATTS[1], X], "If it is in dBm"),
        ("Pin (W),Gain (dB),phase (deg)", [*WATTS, X], "output power"),
        ("Pin (W),Pout (W)", WATTS, "no column for the phase"),
    ):
        with pytest.raises(ValueError, match=message):
            read_gain_curve(write_table(path, header, columns), LUMPED)
    write_table(path, "Pin (W),Pout (W),phase (deg)", [column[20:] for column in (*WATTS, X)])
    with pytest.warns(RingloopWarning, match="Add rows at a lower power"):
        read_gain_curve(path, LUMPED)


def test_a_word_in_the_header_is_applied_or_named(tmp_path):
    def read(header):
        rows = "".join(f"{power},{50 * power},{power}\n" for power in (1, 2, 3, 4))
        (path := tmp_path / "k.csv").write_text(f"{header}\n{rows}")
        return read_gain_curve(path, LUMPED)

    plain = read("Pin (W),Pout (kW),Phase (deg)")
    for header in ("Pin (W),Pout (kW),Phase lag (deg)", "Pin (W),Pout (kW),-Phase (deg)"):
        assert read(header).phase == pytest.approx([-angle for angle in plain.phase])
    with pytest.warns(RingloopWarning, match="without regard to 'pulsed'"):
        read("Pin (W),Pout pulsed (kW),Phase (deg)")
