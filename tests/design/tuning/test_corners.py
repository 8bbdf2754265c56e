import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from search_machines import CAVITY, DELAY, critical_gain, least_distance, small_machine

from ringloop.blocks import PID, Comb, Delay, Generator
from ringloop.systems import (
    Corners,
    Fill,
    NoDesign,
    check_corners,
    equilibrium,
    modes,
    parameter,
    petra4,
    tune,
    with_parameters,
)
from ringloop.systems.design.tuning.corners import Corner, Drift
from ringloop.systems.design.tuning.evaluator import Evaluator
from ringloop.systems.design.tuning.knobs import knobs_of

QUICK = {"model": "point", "progress": False}
DRIFTS = Corners(gain=0.1, phase_deg=10)


def test_stations_drift_apart_or_together():
    machine = petra4()
    assert len(set(DRIFTS.of_beam(machine))) == 3 * (4**2 + 1)
    assert len(replace(DRIFTS, together=True, currents=[0.05, 0.2]).of_beam(machine)) == 2 * (4 + 1)
    assert len(replace(DRIFTS, delay=1e-8).of_loop(machine, "main")) == 3**3
    assert Corners(()).of_beam(machine) == [Corner()]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.5, 1.5), st.floats(-90, 90), st.floats(-DELAY, DELAY))
def test_a_drift_multiplies_the_loop(gain, phase, delay):
    machine, frequency = small_machine(), np.array([-2e5, 0, 3e4])
    moved = Corner(0.01, (("main", Drift(gain, phase, delay)),)).of(machine)
    factor = gain * np.exp(1j * math.radians(phase) - 2j * np.pi * frequency * delay)
    before, after = (m.stations["main"].loop().response(frequency) for m in (machine, moved))
    assert after == pytest.approx(factor * before)
    assert moved.fill.current == pytest.approx(0.01)


def test_a_sampled_delay_drifts_by_at_least_what_was_asked():
    machine = small_machine(sample_time=DELAY / 10)
    for asked, total in ((0.01 * DELAY, 1.1 * DELAY), (-0.11 * DELAY, 0.8 * DELAY), (-2 * DELAY, 0)):
        moved = Corner(None, (("main", Drift(delay=asked)),)).of(machine)
        expected = small_machine(controller=PID(2) * Delay(total), sample_time=DELAY / 10)
        found, wanted = (m.stations["main"].loop(True).response(1e5) for m in (moved, expected))
        assert found == pytest.approx(wanted)


@pytest.mark.filterwarnings("error::ringloop.blocks.RingloopWarning")
def test_a_tuner_follows_the_current():
    machine = small_machine(detuning=-1e4, tuner=PID(0, 1e3))
    drives = [equilibrium(m).stations["main"].generator_current for m in (machine, Corner(0.0).of(machine))]
    assert np.angle(drives[0] / drives[1]) == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_the_margin_holds_at_the_worst_drift():
    design = tune(small_machine(6, -5e4), "kp", modulus=0.6, corners=replace(DRIFTS, currents=()), **QUICK)
    distances = {
        (gain, phase): least_distance(gain * design.values["kp"], -5e4, math.radians(phase))
        for gain in (0.9, 1.1)
        for phase in (-10, 10)
    }
    (limit,) = design.limits
    assert 0.6 <= limit.value == pytest.approx(min(distances.values()), rel=1e-4)
    assert limit.value < 0.61
    assert design.worst_corners["main", "modulus"].drifts[0][1][:2] == min(distances, key=distances.get)
    assert design.where(limit) in repr(design)


def rates_at_corners(machine, model="point"):
    """The corners of `DRIFTS` at full current, made by other means."""
    (kp,) = parameter(machine, "kp").values()
    return [
        modes(with_parameters(machine, {"kp": gain * kp, "loop_phase_deg": phase}), model).fastest.growth_rate
        for gain in (0.9, 1.1)
        for phase in (-10, 10)
    ]


@pytest.mark.slow
def test_a_design_that_a_drift_makes_unstable_is_not_taken():
    """This Robinson-unstable beam needs more gain once the loop drifts."""
    machine = small_machine(0, detuning=2e4, current=0.2)
    edge = next(kp for kp in np.arange(0.1, 4, 0.05) if modes(with_parameters(machine, {"kp": kp}), "point"))
    assert max(rates_at_corners(with_parameters(machine, {"kp": edge}))) > 0
    with pytest.raises(NoDesign, match=r"unstable.* at full current; 'main' gain × 0.9, phase"):
        tune(machine, {"kp": (0, edge)}, corners=DRIFTS, evaluations=8, **QUICK)
    design = tune(machine, "kp", corners=DRIFTS, evaluations=8, **QUICK)
    assert design.cost == pytest.approx(max(rates_at_corners(design.machine)))
    assert design.cost < 0
    assert list(design.corners) == DRIFTS.of_beam(machine)


def test_power_is_limited_without_beam_too():
    """A cavity that is detuned far enough needs more power without its beam than with it."""
    machine = small_machine(detuning=-3e5, current=0.02)
    full, empty = (equilibrium(with_parameters(machine, {"current": c})).stations["main"] for c in (0.02, 0))
    assert empty.peak_power > 1.01 * full.peak_power
    limit = (empty.peak_power + full.peak_power) / 2
    assert tune(machine, "kp", power=limit, evaluations=2, **QUICK).feasible
    with pytest.raises(NoDesign, match=r"peak generator power of 'main' \(.* at 0 A, and must be"):
        tune(machine, "kp", power=limit, corners=Corners(), evaluations=2, **QUICK)


@pytest.mark.slow
def test_a_generator_that_fails_at_a_corner_is_named():
    machine = small_machine(detuning=-3e5, current=0.02)
    limit = abs(equilibrium(with_parameters(machine, {"current": 0.01})).stations["main"].generator_current)
    machine = small_machine(
        detuning=-3e5, current=0.02, generator=Generator(CAVITY.loaded_impedance, limit=limit)
    )
    with pytest.raises(NoDesign, match=r"At 0 A: .*cannot hold its voltage"):
        tune(machine, "kp", corners=Corners([0]), evaluations=2, **QUICK)


def test_with_corners_a_comb_may_advance_by_whole_samples():
    machine = small_machine(controller=Comb(4, 0.9, 1e-6), sample_time=1e-8)
    assert "main.advance" not in [knob.name for knob in knobs_of(machine, None)]
    knob = knobs_of(machine, None, advances=True)[-1]
    assert (knob.name, knob.low, knob.high) == ("main.advance", 0, 5e-7)
    assert knob.clipped(3.3e-8) == pytest.approx(3e-8)


@pytest.mark.parametrize(("bunches", "slots"), [(1900, 1920), (1700, None), (1920, None)])
def test_an_even_fill_stands_in_for_a_short_gap_alone(bunches, slots):
    machine = petra4()
    gapped = replace(machine, fill=Fill.train(machine.ring, bunches, 0.2, 2))
    even = Evaluator(gapped, [], {}).even_fill
    assert even == (slots and Fill.uniform(machine.ring, slots, gapped.fill.current))


@pytest.mark.slow
def test_a_gapped_design_is_verified_with_its_gap():
    machine = small_machine(0, detuning=2e4)
    machine = replace(machine, fill=Fill.train(machine.ring, 110, 0.2, 4))
    design = tune(machine, "kp", corners=Corners([0], gain=0.1), model="rigid", progress=False)
    assert len(design.corners) == 6
    for gain in (0.9, 1.1):
        found = modes(with_parameters(machine, {"kp": gain * design.values["kp"]}), "rigid")
        assert found.stable
        verified = design.corners[Corner(None, (("main", Drift(gain)),))]
        assert verified.fastest.growth_rate == pytest.approx(found.fastest.growth_rate)


@pytest.mark.slow
def test_workers_count_the_same_roots():
    arguments = {"free": "kp", "corners": DRIFTS, "evaluations": 4} | QUICK
    here, there = (tune(small_machine(), workers=workers, **arguments) for workers in (0, 1))
    assert (here.values, list(here.corners)) == (there.values, list(there.corners))
    assert here.cost == pytest.approx(there.cost)


def test_given_settings_are_judged_over_the_corners():
    machine, limit = small_machine(6), critical_gain() / 6
    within, beyond = (check_corners(machine, Corners((), k * limit - 1), model="point") for k in (0.99, 1.01))
    assert (within.verdict, beyond.verdict) == ("stable", "unstable")
    assert within.extremes()[0][2] == pytest.approx(least_distance(0.99 * critical_gain()), rel=1e-3)
    assert f"gain × {1.01 * limit:.4g}, the loop of 'main' is unstable" in beyond.reason


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Corners(gain=10), "0.1 for ±10%"),
        (lambda: Corners(phase_deg=-1), "phase_deg"),
        (lambda: Corners([-0.1]), "currents"),
        (lambda: Corners(delay=5).of_beam(small_machine()), "in seconds"),
        (lambda: DRIFTS.of_beam(small_machine(controller=None)), "currents alone"),
        (lambda: tune(small_machine(), corners={"gain": 0.1}), "such as Corners"),
        (lambda: tune(small_machine(), minimize="jiter"), "Did you mean 'jitter'"),
        (lambda: tune(small_machine(), minimize="jitter"), "needs sources"),
        (lambda: tune(small_machine(), band=(1, 2)), "belong to"),
        (lambda: tune(small_machine(), growth_rate=50), "negative"),
        (lambda: tune(small_machine(), rejection=-1), "rejection"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
