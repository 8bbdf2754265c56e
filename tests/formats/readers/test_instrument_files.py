"""Files as instruments and other codes write them."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from ringloop.blocks import RingloopWarning
from ringloop.systems import Ring, read_fill, read_resonators, read_response, read_spectrum, read_wake

pytestmark = pytest.mark.filterwarnings("error")
CASES = {path.name: path for path in (Path(__file__).parents[1] / "data" / "cases").glob("*/*")}
C = 299_792_458


@pytest.mark.parametrize(
    ("name", "parameter", "first"),
    [
        ("triangular.ts", "S21", 0.21),
        ("triangular.ts", "S12", 0.21),
        ("resistance_by_port.s2p", "Z22", 200),
        ("resistance_by_port.s2p", "Z21", 100),
        ("r_with_unit.s1p", None, 1.9953 * np.exp(-10j * np.pi / 180)),
        ("bare_r.s1p", None, 0.5 + 0.1j),
        ("unused_minus_inf.s2p", "S21", 7.9800 - 0.3990j),
        ("citi.cti", "S21", 0.1 + 0.2j),
    ],
)
def test_files_of_network_analysers(name, parameter, first):
    assert read_response(CASES[name], parameter=parameter).values[0] == pytest.approx(first, abs=1e-4)


def test_a_negative_magnitude_is_in_decibels():
    with pytest.raises(ValueError, match="line 2: a magnitude is negative.*DB"):
        read_response(CASES["negative_magnitude.s1p"])


def test_a_citifile_with_a_segment_or_with_several_sweeps(tmp_path):
    text = CASES["citi.cti"].read_text().replace("VAR_LIST", "SEG_LIST")
    (path := tmp_path / "a.cti").write_text(text := text.replace("499e6\n500e6\n501e6", "SEG 1e6 2e6 3"))
    assert read_response(path).frequency.tolist() == [1e6, 1.5e6, 2e6]
    path.write_text(text.replace("VAR FREQ", "VAR BIAS MAG 1\nVAR FREQ"))
    with pytest.raises(ValueError, match="is a CITIfile, but not one sweep"):
        read_response(path)


@pytest.mark.parametrize(("ports", "version"), [(1, "1.0"), (2, "1.0"), (2, "2.0"), (3, "1.0"), (5, "2.0")])
@pytest.mark.parametrize("form", ["ri", "ma", "db"])
def test_what_scikit_rf_writes(tmp_path, ports, version, form):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SKRF_PLOT_ENV", "none")
        skrf = pytest.importorskip("skrf")
    s = np.random.default_rng(ports).normal(size=(4, ports, ports, 2)).view(complex)[..., 0]
    network = skrf.Network(frequency=skrf.Frequency(1, 4, 4, "MHz"), s=s, name="a")
    for letter, values in (("S", s), ("Z", network.z)):
        text = network.write_touchstone(return_string=True, form=form, parameter=letter, version=version)
        (path := tmp_path / f"a.s{ports}p").write_text(text)
        for i, j in itertools.product(range(ports), repeat=2):
            found = read_response(path, parameter=f"{letter}{i + 1}{j + 1}")
            np.testing.assert_allclose([found.frequency, found.values], [network.f, values[:, i, j]], 1e-9)


def test_hybrid_and_mixed_mode_parameters(tmp_path):
    (path := tmp_path / "a.s2p").write_text("# Hz H RI R 50\n1 1 0 2 0 3 0 4 0\n2 1 0 2 0 3 0 4 0\n")
    found = [read_response(path, parameter=name).values[0] for name in ("H11", "H21", "H12", "H22")]
    assert found == pytest.approx([50, 2, 3, 4 / 50])
    head = "[Version] 2.0\n# Hz S RI\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Reference] 50\n75\n"
    path.write_text(head + "[Mixed-Mode Order] D1,2 C1,2\n1 1 0 2\n0 3 0 4 0\n2 1 0 2 0 3 0 4 0\n")
    assert read_response(path, parameter="SCD11").values.tolist() == [3, 3]


def test_the_phase_noise_among_traces_and_results(tmp_path):
    text = CASES["noise_two_traces.dat"].read_text()
    with pytest.warns(RingloopWarning, match="not the trace from line 23, page=2"):
        assert read_spectrum(CASES["noise_two_traces.dat"])(10) == pytest.approx(2e-8, rel=1e-12, abs=0)
    assert read_spectrum(CASES["noise_two_traces.dat"], page=2)(10) == pytest.approx(2 * 10**-9.2, abs=1e-20)
    results = "RMS Jitter;1.2e-13;s\nSpot Noise;-121;dBc/Hz\n"
    (path := tmp_path / "a.dat").write_text(text.partition("Trace;2")[0] + results)
    assert read_spectrum(path).frequency.tolist() == [10, 100, 1e3, 1e4, 1e5, 1e6]


@pytest.mark.parametrize(("cell", "line"), [*itertools.product(["NaN", "error"], [2, 3, 5]), ("no data", 2)])
def test_a_damaged_row_of_a_spectrum_is_no_setting(tmp_path, cell, line):
    lines = CASES["noise_bad_first_cell.csv"].read_text().replace("NaN", "0.1").splitlines()
    lines[line - 1] = cell + "," + lines[line - 1].partition(",")[2]
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=f"line {line}: .*'{cell}'"):
        read_spectrum(path)


def test_abci_counts_from_the_head_of_its_bunch():
    wake = read_wake(CASES["abci_head_origin.pot"])
    assert wake.time[0] * C == pytest.approx(-0.1, abs=1e-4)
    assert wake.impedance(1.5e9) == pytest.approx(244, abs=1)


def test_the_buckets_of_two_beams_each_on_a_line(tmp_path):
    lists = [",".join(map(str, range(first, first + 24800, 10))) for first in (1, 21)]
    text = "Scheme name,made_up\nB1 filled buckets,{}\nB2 filled buckets,{}\nB1 n. bunches,2480\n"
    (path := tmp_path / "a.csv").write_text(text.format(*lists))
    ring = Ring(7e12, 26658.883, 35640, 3.2e-4, 0, 1e4, 1e-4)
    with pytest.warns(RingloopWarning, match="'B2 filled buckets' is not"):
        assert read_fill(path, ring, current=0.5, first_bucket=1).buckets.tolist() == [*range(0, 24800, 10)]
    assert read_fill(path, ring, current=0.5, first_bucket=1, page=2).buckets[0] == 20


def test_a_rounded_r_over_q_yields_to_the_shunt_impedance(tmp_path):
    modes = read_resonators(CASES["modes_rounded_r_over_q.csv"])
    assert [mode.shunt_impedance for mode in modes] == [24000, 120]
    (path := tmp_path / "a.csv").write_text(
        "f [GHz],R [Ohm],Q0,QL,RoQ [Ohm]\n1,48000,4000,2000,12.0\n2,120,4000,2000,0.0\n"
    )
    assert [mode.shunt_impedance for mode in read_resonators(path)] == [24000, 60]


def test_units_in_the_cells_with_spaces_or_with_a_damaged_row(tmp_path):
    text = CASES["noise_units_in_cells.csv"].read_text()
    (path := tmp_path / "a.csv").write_text(text.replace(",", ", "))
    assert read_spectrum(path).frequency.tolist() == [10, 100, 1e3, 1e4, 1e6]
    for good, bad, line in (("10 Hz", '"10 Hz\nor so"', 2), ("-80", "none", 2), ("1 kHz", "no data", 4)):
        path.write_text(text.replace(good, bad))
        with pytest.raises(ValueError, match=f"line {line}: "):
            read_spectrum(path)
