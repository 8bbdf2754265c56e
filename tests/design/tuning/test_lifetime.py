"""`tune(maximize="lifetime")`, and corners with errors of voltage and phase."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from reference_machines import ALBA2, main_station, soleil2
from search_machines import small_machine

from ringloop.systems import (
    Corners,
    Fill,
    Machine,
    Station,
    equilibrium,
    flat_potential,
    lhc,
    load_study,
    maxiv,
    modes,
    petra4,
    save_study,
    settled,
    track,
    tune,
    verdict,
    with_parameters,
)
from ringloop.systems.cli import main
from ringloop.systems.design.tuning.lifetime import rf_acceptance
from ringloop.systems.studies.settings import preset_text
from ringloop.systems.studies.study import Study

FOLLOW = {"main.phase": "synchronous", "main.detuning": "optimal"}
LIFETIME = {"maximize": "lifetime", "progress": False}
TRACKING = {"stride": "auto", "threads": 1, "progress": False, "record_every": 60}


def ideal_flat():
    flat = flat_potential(ALBA2, 2.4e6)
    stations = [
        Station.ideal("main", ALBA2.rf_frequency, 2.4e6, flat.main_phase),
        Station.ideal("harmonic", 3 * ALBA2.rf_frequency, *flat[1:]),
    ]
    return Machine(ALBA2, Fill.uniform(ALBA2, 1, 0), stations)


@pytest.mark.slow
def test_soleil_ii_is_tuned_to_the_edge_of_its_robinson_instability():
    """ALBuMS finds 77° stable with a ratio of 3.98, and 74° unstable."""
    design = tune(soleil2(0.5, 80), {"harmonic.tuning_angle_deg": (70, 85)}, follow=FOLLOW, **LIFETIME)
    (angle,) = design.values.values()
    assert 74 < angle < 77 and design.cost > 3.98
    assert design.cost == approx(equilibrium(design.machine).touschek_ratio)
    assert design.followed["main.phase"] == approx(settled(design.machine, FOLLOW).stations["main"].phase)
    assert modes(soleil2(0.5, angle)).stable and not modes(soleil2(0.5, angle - 0.1)).stable
    assert "Robinson instability" in design.binds[0] and f"What binds is {design.binds[0]}" in str(design)


def test_a_bound_that_holds_the_lifetime_back_is_named():
    design = tune(maxiv(detuning=150e3), {"harmonic.detuning": (140e3, 200e3)}, evaluations=8, **LIFETIME)
    assert design.values["harmonic.detuning"] == approx(140e3)
    assert design.binds == ("the bound on harmonic.detuning",)


@pytest.mark.parametrize("slip", [1, -1])
def test_the_rf_acceptance_is_that_of_sands(slip):
    ring, over = replace(ALBA2, momentum_compaction=slip * 1e-4), 1.7
    machine = Machine(ring, Fill.uniform(ring, 1, 0), [main_station(ring, over * ring.energy_loss)])
    shape = 2 * (math.sqrt(over**2 - 1) - math.acos(1 / over))
    height = math.sqrt(ring.energy_loss * shape / (math.pi * abs(ring.energy_slip) * 448 * ring.energy))
    assert rf_acceptance(equilibrium(machine)) * ring.energy_spread == approx(height, rel=1e-4)


@pytest.mark.slow
def test_no_lifetime_is_bought_with_a_bucket_that_leaks():
    machine = ideal_flat()
    machine = replace(machine, stations=[machine.stations["main"]])
    design = tune(
        machine, {"main.voltage": (1.074e6, 2.4e6)}, follow={"main.phase": "synchronous"}, **LIFETIME
    )
    assert rf_acceptance(equilibrium(design.machine)) == approx(6.5, rel=0.05)
    assert "RF acceptance" in design.binds


def test_errors_move_each_set_point_and_a_passive_cavitys_impedance():
    machine = maxiv()
    corners = Corners((), voltage_error=0.01, phase_error_deg=2).of_beam(machine)
    seen = set()
    for corner in corners[1:]:
        (main, harmonic), (before, passive) = corner.of(machine).stations.values(), machine.stations.values()
        ratio, impedance = (
            main.set_point / before.set_point,
            harmonic.cavity.response(0) / passive.cavity.response(0),
        )
        seen.add((round(abs(ratio), 6), round(math.degrees(cmath.phase(ratio)), 6), round(abs(impedance), 6)))
    assert seen == {(v, p, z) for v in (0.99, 1.01) for p in (-2, 2) for z in (0.99, 1.01)}


def test_a_corner_has_the_flattest_well_between_the_ends_of_the_errors():
    machine = with_parameters(ideal_flat(), {"harmonic.phase_deg": -100.7})
    *ends, flattest = Corners((), voltage_error=0.005, phase_error_deg=0.3).of_beam(machine)

    def length(changed):
        return equilibrium(changed).bunch_length[0]

    longest = length(flattest.of(machine))
    assert longest > 1.01 * max(length(corner.of(machine)) for corner in ends)
    for errors in np.random.default_rng(0).uniform(-1, 1, (12, 2, 2)) * [0.005, math.radians(0.3)]:
        pairs = zip(machine.stations.values(), errors, strict=True)
        off = [replace(s, voltage=s.voltage * (1 + v), phase=s.phase + p) for s, (v, p) in pairs]
        assert length(replace(machine, stations=off)) < longest


def test_a_study_keeps_the_errors_of_its_corners(tmp_path):
    corners = Corners(voltage_error=0.005, phase_error_deg=0.2)
    save_study(Study(maxiv(), corners=corners), tmp_path / "a.toml")
    assert load_study(tmp_path / "a.toml").corners == corners


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tune(maxiv(), maximize="length"), "lifetime"),
        (lambda: tune(maxiv(), minimize="peak_power", **LIFETIME), "either minimize or maximize"),
        (lambda: tune(lhc(), **LIFETIME), "radiation"),
        (lambda: tune(small_machine(controller=None), **LIFETIME), "no setting of a harmonic station"),
        (lambda: tune(maxiv(), {"main.phase": (1, 2)}, follow=FOLLOW, **LIFETIME), "would set it too"),
        (lambda: Corners(voltage_error=5), "share below 1"),
    ],
)
def test_bad_input_names_the_mend(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def assert_tracking_confirms(machine, turns, particles):
    run = track(machine, turns, particles, **TRACKING)
    assert verdict(run).verdict == "stable"
    # A mean over 50 records and 10⁴ particles or more has a statistical error of under 1%.
    assert float(run.bunch_length[-50:].mean()) == approx(equilibrium(machine).bunch_length.mean(), rel=0.02)


@pytest.mark.slow
def test_petra_iv_gains_lifetime_from_its_set_points_alone():
    design = tune(petra4(comb_gain=9), ["harmonic.voltage", "harmonic.phase"], modulus=0.05, **LIFETIME)
    assert design.cost >= 5.7 and design.binds[0].startswith("coupled-bunch mode")
    assert_tracking_confirms(design.machine, 30_000, 200)


@pytest.mark.slow
def test_a_gapped_fill_with_a_passive_cavity_is_tuned_from_its_study(tmp_path, capsys):
    text = (
        preset_text("maxiv").replace("bunches = 176", "bunches = 10").replace("spacing = 1 ", "spacing = 16 ")
    )
    (study := tmp_path / "gap.toml").write_text(text, "utf-8")
    command = ["tune", str(study), "--maximize", "lifetime", "--follow", "--quiet"]
    assert main([*command, "--out", str(tmp_path / "tuned.toml")]) == 0
    assert "Touschek ratio" in capsys.readouterr().out
    tuned = load_study(tmp_path / "tuned.toml")
    assert tuned.follow == FOLLOW
    ratios = [
        equilibrium(settled(with_parameters(tuned.machine, {"harmonic.detuning": x}), FOLLOW)).touschek_ratio
        for x in np.linspace(60e3, 120e3, 13)
    ]
    assert equilibrium(tuned.machine).touschek_ratio > 0.998 * max(ratios)
    assert_tracking_confirms(tuned.machine, 50_000, 2000)
