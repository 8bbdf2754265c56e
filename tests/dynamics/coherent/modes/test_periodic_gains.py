"""Nonlinear stations with a gap: the periodic steady state, and small motion about it, against tracking."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from drawn_stations import SPEAR3, SPEAR3_LUMPED, SPEAR3_SET_POINT, spear3
from nonlinear_machines import (
    BUCKET,
    LOAD,
    RING,
    Expander,
    Tube,
    gapped,
    late_polar,
    own_klystron,
    polar,
    soft_limit,
    tuned_and_damped,
    with_memory,
)
from pytest import approx

from ringloop.blocks import PID, Delay, Gain, LowPass, RingloopWarning, Saturation
from ringloop.systems import (
    Fill,
    SpectralLine,
    Station,
    clipping_limits,
    equilibrium,
    grow_damp,
    load_study,
    modes,
    track,
)
from ringloop.systems.dynamics.coherent.modes import dispersion
from ringloop.systems.dynamics.coherent.noise.response import BeamResponse
from ringloop.systems.dynamics.stationary import nonlinear
from ringloop.systems.machine.noise.inputs import machine_inputs

MACHINES = {
    "polar loops": polar,
    "integrators and two late trains": late_polar,
    "a soft limit": soft_limit,
    "a klystron": lambda: own_klystron(3.2),
    "a block with memory": with_memory,
    "a tuner and a damper": tuned_and_damped,
    "an integrating tuner": lambda: polar(tuner=PID(0, 1e7)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MACHINES)
def test_tracking_settles_in_the_equilibrium_and_decays_at_its_rate(name):
    machine = MACHINES[name]()
    state, found = equilibrium(machine), modes(machine, "rigid")
    damped = replace(machine, ring=replace(RING, damping_time=5e-4))
    run = track(damped, 1500, 1, rigid_shape="equilibrium").isel(turn=-1, station=0)
    assert run.centroid.values == approx(state.centroid, abs=2e-3 * np.ptp(state.centroid))
    assert run.voltage == approx(abs(state.stations["main"].voltage), rel=2e-5)
    assert run.generator_power == approx(state.stations["main"].generator_power, rel=1e-3)
    assert found.stable
    assert found.fastest.growth_rate == approx(
        grow_damp(machine, found.fastest.mode, 1).growth_rate, rel=0.025
    )


@pytest.mark.slow
def test_amplitude_and_phase_loops_with_a_gap_grow():
    """The one-turn map of a model-written program gives 87 1/s for rigid bunches, which span 27.0 ps."""
    machine = load_study(Path(__file__).with_name("studies") / "polar_gap.toml").machine
    found = modes(machine, "rigid")
    assert found.verdict == modes(machine).verdict == "unstable"
    assert found.fastest.growth_rate == approx(87, rel=0.1)
    assert np.ptp(equilibrium(machine).centroid) == approx(27.0e-12, rel=0.01)


@pytest.mark.slow
def test_a_loop_that_only_its_changing_gain_makes_unstable():
    machine = gapped(PID(3.5) * Delay(50 * BUCKET), Expander(2.2) * Gain(1 / LOAD))
    with pytest.warns(RingloopWarning, match="No periodic state"):
        found = modes(machine, "rigid")
    assert (found.verdict, found.unstable_stations) == ("unstable", ())
    with pytest.warns(RingloopWarning):
        assert track(machine, 600, 1).status == "diverged"


@pytest.mark.slow
def test_a_loop_that_only_its_changing_gain_holds_is_undecided():
    machine = gapped(PID(33) * Delay(12 * BUCKET), Saturation(3.6, 1.5) * Gain(1 / LOAD))
    found = modes(machine, "rigid")
    assert found.verdict == "undecided" and "none with the gains that change" in found.reason
    with pytest.warns(RingloopWarning, match="unstable"):
        assert track(machine, 3000, 1).status == "finished"


def test_a_block_that_is_asked_for_more_than_it_gives_is_never_stable():
    """With no limit, the loop asks for 2.30 A at the peak."""
    weak, strong = (gapped(PID(12) * Delay(12 * BUCKET), Tube(most) * Gain(1 / LOAD)) for most in (2.25, 2.6))
    (sentence,) = clipping_limits(state := equilibrium(weak))
    assert "A limit of 2.25 in the station 'main' clips" in sentence
    assert state.stations["main"].peak_power < weak.stations["main"].cavity.coupler_powers(0, 2.25)[0]
    assert modes(weak, "rigid").verdict == "undecided" and not clipping_limits(equilibrium(strong))


def test_a_soft_limit_in_a_sampled_loop_has_the_rates_of_the_continuous_one():
    time = SPEAR3.revolution_period / 12
    loop = (PID(1) + LowPass(260) * (2900 / 260)) * Delay(10 * time)
    generator = Saturation(1.5, 2) * Gain(1 / SPEAR3_LUMPED.loaded_impedance)
    for sample_time in (None, time):
        station = Station("main", SPEAR3_LUMPED, *SPEAR3_SET_POINT, loop, generator, sample_time)
        found = modes(spear3(station, 0.55), "rigid")
        assert found.stable and found.fastest.growth_rate == approx(-416, rel=0.01)


@pytest.mark.slow
def test_without_a_periodic_state_or_an_equilibrium_nothing_is_decided(monkeypatch):
    assert "change along the turn" in modes(polar(), "rigid", synchrotron_frequency=3e3).reason
    monkeypatch.setattr(nonlinear, "_NEWTON_STEPS", 1)
    with pytest.warns(RingloopWarning, match="No periodic state"):
        found = modes(polar(fill=Fill.train(RING, 13, 0.37, 10)), "rigid")
    assert found.verdict == "undecided" and "No periodic state" in found.reason


@pytest.mark.slow
def test_a_long_train_is_solved_by_its_strong_lines(monkeypatch):
    machine, entries = polar(fill=Fill.train(RING, 140, 0.37)), machine_inputs(polar())["main_pickup_phase"]
    frequencies, found = np.array([1e3, 3e3, RING.revolution_frequency + 2.9e3]), []
    for sizes in ((4000,) * 4, (200, 150, 200, 200)):
        monkeypatch.setattr(dispersion, "_SIZES", sizes)
        response = BeamResponse(equilibrium(machine), "rigid", 1, [entries], 2e5)
        found.append(
            (type(response.loop.beam), modes(machine, "rigid").fastest, response.centroids(frequencies))
        )
    (first, whole, expected), (second, by_lines, centroids) = found
    assert (first, second) == (dispersion.ByBunch, dispersion.ByLine)
    assert by_lines.growth_rate == approx(whole.growth_rate, rel=2e-3)
    assert centroids == approx(expected, abs=5e-3 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["integrators and two late trains", "a klystron", "a tuner and a damper"])
def test_a_line_on_every_input_moves_each_bunch_as_the_budget_has_it(name):
    """Each line has a bin of its own. The last is beside the first revolution line."""
    machine, turns, f0 = MACHINES[name](), 2048, RING.revolution_frequency
    inputs = machine_inputs(machine)
    response = BeamResponse(equilibrium(machine), "rigid", 1, list(inputs.values()), 2 * f0)
    names, sources, expected = [*inputs, "reference_phase"], {name: [] for name in inputs}, []
    frequencies = f0 * (np.arange(1, len(names) + 1) / turns + np.eye(len(names))[-1])
    for word, frequency in zip(names, frequencies, strict=True):
        gain = response.centroids(np.array([frequency]))[0, :, list(inputs).index(word)]
        size = min(1e-13 / abs(gain).max(), 1e-3 if word.endswith(("phase", "amplitude")) else np.inf)
        sources[word].append(SpectralLine(frequency, size))
        expected.append(size * gain)
    run = track(machine, 3 * turns, 1, record_every=4, sources=sources, rigid_shape="equilibrium")
    run = run.isel(turn=slice(-turns // 4, None))
    times = (run.turn.values[:, None] + run.bucket.values / RING.harmonic_number) / f0
    moved = (run.centroid - run.centroid.mean("turn")).values
    for word, frequency, wanted in zip(names, frequencies, expected, strict=True):
        found = 2j * (moved * np.exp(-2j * np.pi * frequency * times)).mean(axis=0)
        assert found == approx(np.resize(wanted, found.size), abs=0.03 * abs(wanted).max()), word
