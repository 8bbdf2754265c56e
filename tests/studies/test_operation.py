"""Gap tables and dampers in study files, and in what `check` shows."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from ringloop.blocks import LowPass
from ringloop.systems import (
    StudyError,
    check,
    equilibrium,
    load_study,
    modes,
    save_edited,
    save_study,
    with_parameters,
)

STUDY = """
[ring]
energy = "1.5 GeV"
circumference = "96 m"
harmonic_number = 32
momentum_compaction = 3.055e-3
energy_loss = "114.4 keV"
damping_time = "1 ms"
energy_spread = 7.41e-4

[fill]
current = "100 mA"
trains = [{ start = 0, bunches = 2, spacing = 2, repeat = 2, every = 8 }]
camshaft = { bucket = 22, current = "30 mA" }

[stations.main]  # The one station.
harmonic = 1
voltage = "520 kV"
phase = "synchronous"
sample_time = "2 buckets"
cavity = { shunt_impedance = "3.4 MOhm", q0 = 20000, coupling = 3, detuning = "15 kHz" }
controller = { type = "PID", kp = 0.5 }
"""


def loaded(folder, lines):
    (folder / "ring.toml").write_text(STUDY + lines)
    return load_study(folder / "ring.toml").machine


@pytest.mark.slow
def test_a_study_asks_for_its_designs_and_is_saved_with_their_numbers(tmp_path):
    machine = loaded(tmp_path, 'gap_feedforward = "voltage"\ndamper = { damping_time = "1.25 ms" }')
    assert machine.fill.buckets.tolist() == [0, 2, 8, 10, 22]
    assert machine.fill.bunch_currents == approx([0.0175] * 4 + [0.03])
    assert np.ptp(equilibrium(machine).centroid) < np.ptp(equilibrium(loaded(tmp_path, "")).centroid) / 10
    assert modes(machine).growth_rate[0] == approx(-800, rel=0.01)
    save_study(machine, tmp_path / "saved.toml")
    assert load_study(tmp_path / "saved.toml").machine == machine


@pytest.mark.slow
def test_an_edit_keeps_the_comments_and_the_designs_that_were_made(tmp_path):
    machine = loaded(tmp_path, 'gap_feedforward = { goal = "power" }\ndamper = { damping_time = "1.25 ms" }')
    changed = with_parameters(machine, {"kp": 0.6})
    save_edited(changed, tmp_path / "ring.toml", tmp_path / "edited.toml")
    # The tables are designed again from their word, so they agree to rounding.
    again, wanted = (m.stations["main"] for m in (load_study(tmp_path / "edited.toml").machine, changed))
    tables = {name: getattr(wanted, name) for name in ("drive_table", "set_point_table")}
    assert all(getattr(again, name) == pytest.approx(table, rel=1e-9) for name, table in tables.items())
    assert replace(again, **tables) == wanted
    words = ("The one station", "synchronous", 'goal = "power"')
    assert all(word in (tmp_path / "edited.toml").read_text() for word in words)


def test_blocks_and_tables_are_read_and_shown(tmp_path):
    machine = loaded(
        tmp_path, 'damper = { type = "LowPass", cutoff = "2 kHz" }\ndrive_table = ["1 kV", "-1e3+2j"]'
    )
    assert (machine.stations["main"].damper, machine.stations["main"].drive_table) == (
        LowPass(2e3),
        (1e3, -1e3 + 2j),
    )
    assert check(machine).equilibrium_tables()[-1].rows[0][-2:] == ("yes", "yes")


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('gap_feedforward = "powr"', "stations.main.gap_feedforward: .*Did you mean 'power'"),
        ("gap_feedforward = true", "stations.main.gap_feedforward"),
        ('gap_feedforward = { goal = "power", power_limit = "1 kW" }', "gap_feedforward: .*limit is 1 kW"),
        ('gap_feedforward = "power"\ndrive_table = [1, -1]', "drive_table: .*beside gap_feedforward"),
        ("damper = { mode = 1 }", "damper.damping_time: this key is missing"),
        ('damper = { damping_time = "1 us" }', "stations.main.damper: .*too short"),
        ('drive_table = [1, "2 Hz"]', r"drive_table\[2\]"),
    ],
)
def test_a_mistake_is_named_by_its_key(tmp_path, lines, words):
    with pytest.raises(StudyError, match=words):
        loaded(tmp_path, lines)
