"""Settings that follow, against ALBuMS, the balance of energy, and the study reader."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from reference_machines import alba2_main_only, soleil2
from search_machines import QUIET

from ringloop.blocks import Cavity, VectorSum
from ringloop.systems import (
    equilibrium,
    load_scan,
    load_study,
    maxiv,
    operating_point,
    parameter,
    petra4,
    plot_stability_map,
    scan,
    settled,
    stability_map,
    threshold,
    with_parameters,
)
from ringloop.systems.cli import main
from ringloop.systems.studies.settings import open_study, preset_text

FOLLOW = {"main.phase": "synchronous", "main.detuning": "optimal"}
ANGLE = "harmonic.tuning_angle_deg"
ALBUMS = {
    (0.25, 70): (17.08e-12, 1.94, "stable"),
    (0.4, 76): (21.82e-12, 2.49, "stable"),
    (0.5, 77): (34.51e-12, 3.98, "stable"),
    (0.5, 74): (63.51e-12, 5.57, "beam unstable"),
}
"""ALBuMS, run on its example for Gamelin et al., PRAB 28, 054401."""


def test_soleil_ii_is_that_of_albums_in_one_scan():
    grid = {"current": [0.25, 0.4, 0.5], ANGLE: [70, 74, 76, 77]}
    result = stability_map(soleil2(0.1, 85), grid, follow=FOLLOW, **QUIET)
    for (current, angle), (length, ratio, region) in ALBUMS.items():
        point = result.sel({"current": current, ANGLE: angle})
        assert (point.bunch_length.item(), point.touschek_ratio.item()) == approx((length, ratio), rel=0.02)
        assert point.region == region
    assert result["main.detuning"].attrs["units"] == "Hz"
    ax = plot_stability_map(result)
    assert ax.collections[0].colorbar.ax.get_ylabel() == "stable: Touschek ratio"
    assert "quadrupole Robinson" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("seed", range(6))
def test_point_bunches_gain_the_energy_loss_and_the_drive_is_in_phase(seed):
    draw = np.random.default_rng(seed).uniform
    values = {"current": draw(0, 0.5), "main.voltage": draw(1e6, 2e6), "main.coupling": draw(1, 8)}
    values |= {ANGLE: draw(75, 89), "ring.momentum_compaction": 3e-4 * (-1) ** seed}
    machine = settled(with_parameters(maxiv(), values), FOLLOW)
    points = operating_point(machine)
    assert sum(point.voltage.real for point in points.values()) == approx(machine.ring.energy_loss)
    assert cmath.phase(points["main"].generator_current / points["main"].voltage) == approx(0, abs=1e-9)
    assert points["main"].voltage.imag * (-1) ** seed > 0
    # The tuning angle is that of the cavity's impedance at the carrier.
    assert cmath.phase(machine.stations["harmonic"].cavity.response(0)) == approx(math.radians(values[ANGLE]))


def test_a_tuning_angle_is_that_of_the_cavity_after_the_other_changes():
    changed = with_parameters(maxiv(), {"main.tuning_angle": -0.7, "main.coupling": 1})
    assert parameter(changed, "main.tuning_angle") == approx({"main.cavity.tuning_angle": -0.7})
    with pytest.raises(ValueError, match="tuning_angle_deg"):
        with_parameters(maxiv(), {"main.tuning_angle": 70})
    with pytest.raises(ValueError, match="both set"):
        scan(maxiv(), {ANGLE: [70], "harmonic.detuning": [1e5]}, **QUIET)


def test_each_cavity_of_a_vector_sum_is_detuned_for_its_share():
    machine = alba2_main_only()
    cavities = [Cavity(machine.ring.rf_frequency, 9.9e6, q0, 3.5) for q0 in (25e3, 30e3)]
    machine = replace(machine, stations=[replace(machine.stations["main"], cavity=VectorSum(cavities))])
    station = settled(machine, {"main.detuning": "optimal"}).stations["main"]
    for cavity in station.cavities:
        shift = cavity.frequency * 0.3 * cavity.shunt_impedance / cavity.q0 * math.sin(station.phase) / 1.2e6
        assert cavity.detuning == approx(-shift, rel=2e-4)  # to first order in Δf/f


def test_a_flat_potential_follows_the_main_voltage():
    study = open_study("petra4")
    machine = settled(with_parameters(study.machine, {"main.voltage": 7e6}), study.follow)
    first, third = (station.set_point for station in machine.stations.values())
    assert [(first + third).real, first.imag, first.real] == approx([4.2e6, -3 * third.imag, -9 * third.real])


def test_following_a_studys_words_is_reading_it_again(tmp_path):
    text = preset_text("maxiv").replace('detuning = "100 kHz"', "").replace("bunches = 176", "bunches = 10")
    text = text.replace("spacing = 1 ", "spacing = 16 ").replace(
        'kind = "passive"', 'kind = "passive"\nvoltage = 2e5'
    )
    text = text.replace(
        'kind = "active"', 'kind = "active"\ngap_feedforward = "voltage"\nsample_time = "16 buckets"'
    )
    for name, current in (("a", "300 mA"), ("b", "200 mA")):
        (tmp_path / f"{name}.toml").write_text(text.replace("300 mA", current), "utf-8")
    study, read = load_study(tmp_path / "a.toml"), load_study(tmp_path / "b.toml").machine
    assert study.follow.keys() == {*FOLLOW, "harmonic.voltage", "main.gap_feedforward"}
    machine = settled(with_parameters(study.machine, {"current": 0.2}), study.follow)
    for name in ("main.phase", "detuning"):
        assert parameter(machine, name) == approx(parameter(read, name))
    assert machine.stations["main"].drive_table == approx(read.stations["main"].drive_table, rel=1e-4)


def test_a_threshold_with_the_optimal_detuning_is_robinsons_closed_form():
    """With I_g in phase with V, the limit is where the beam induces V / cos φ on resonance."""
    machine = alba2_main_only()
    station = machine.stations["main"]
    limit = station.voltage / (2 * station.cavity.loaded_impedance * math.cos(station.phase))
    options = {"model": "rigid", "mode": 0, "tolerance": 1e-3}
    found = threshold(machine, bounds=(0.3, 0.9), follow={"main.detuning": "optimal"}, **options)
    assert found.value == approx(limit, rel=0.01)
    assert threshold(machine, bounds=(0.3, 0.9), **options).value < 0.85 * limit


def test_a_voltage_out_of_reach_fails_its_point_and_ends_a_threshold(tmp_path):
    follow, file = {"harmonic.voltage": 2e5}, tmp_path / "points.log"
    with pytest.warns(match="cannot follow.*cannot reach"):
        result = scan(maxiv(), {"current": [0.001, 0.2]}, "equilibrium", follow=follow, file=file, **QUIET)
    assert result.status.values.tolist() == ["failed", "done"]
    detuned = with_parameters(
        maxiv(0.2), {"harmonic.detuning": load_scan(file)["harmonic.detuning"][1].item()}
    )
    assert abs(equilibrium(detuned).stations["harmonic"].voltage) == approx(2e5, rel=1e-3)
    with pytest.raises(FileExistsError, match="other options"):
        scan(maxiv(), {"current": [0.001, 0.2]}, "equilibrium", file=file, **QUIET)
    with pytest.raises(ValueError, match="cannot reach"):
        threshold(maxiv(), bounds=(0.001, 0.002), follow=follow)


@pytest.mark.parametrize(
    ("follow", "message"),
    [
        ("synchronous", "Give a dict"),
        ({"mian.phase": "synchronous"}, "Did you mean 'main.phase'"),
        ({"main.phase": "optimal"}, "Give 'synchronous' or 'flat'"),
        ({"main.kp": "optimal"}, "cannot follow"),
        ({"detuning": "optimal"}, "give a passive one its voltage"),
        ({"harmonic.phase": "flat"}, "is passive"),
        ({"main.voltage": 1e6}, "Give 'flat'"),
        ({"harmonic.voltage": -1}, "positive"),
        ({"main.gap_feedforward": {"goal": "power", "limit": 1}}, "power_limit"),
        ({"harmonic.voltage": 2e5}, "would set it too"),
    ],
)
def test_a_wrong_word_is_refused_before_any_point(follow, message):
    with pytest.raises((TypeError, ValueError), match=message):
        scan(maxiv(), {ANGLE: [80]}, follow=follow, **QUIET)


def test_the_command_line_follows_the_words_that_are_not_set_or_scanned(tmp_path, monkeypatch):
    monkeypatch.setattr("ringloop.systems.cli.design_commands._write_scan", lambda *_: None)
    command = ["scan", "maxiv", "current=0.1,0.2", "--what=equilibrium", "--workers=0", "--quiet", "--follow"]
    assert main([*command, "--set", "main.phase=1.3", "--out", str(tmp_path)]) == 0
    result = load_scan(tmp_path / "points.log")
    assert "main.phase" not in result
    assert result["main.detuning"][1] / result["main.detuning"][0] == approx(2, rel=1e-3)
    assert open_study("petra4", ["detuning=optimal"]).follow["detuning"] == "optimal"
    assert settled(petra4(), None) == petra4()
