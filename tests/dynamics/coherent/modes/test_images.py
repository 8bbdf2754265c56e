"""A sampler's images through the beam, against the matrix exponential over one sample, and tracking."""

import importlib
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from ringloop.blocks import PID, AmplitudePhaseLoop, Cavity, Decimated, Delay, HighPass
from ringloop.systems import Fill, Machine, Ring, Station, grow_damp, load_study, modes

PACKAGE = "ringloop.systems.dynamics.coherent.modes"
SLOW = load_study(Path(__file__).parent / "studies" / "slow_sampling.toml").machine
RING = Ring(1.5e9, 960, 320, 0.03, 114e3, 2e-3, 3e-4)
TURN, VOLTAGE, PHASE = RING.revolution_period, 520e3, math.acos(114e3 / 520e3)


def with_main(machine, **changes):
    return replace(machine, stations=[replace(machine.stations["main"], **changes)])


def smooth_beam_rates(machine, gain=None):
    """Mode 0's rates in 1/s. The state is τ, δ, and on I and Q the voltage, its mean and the drive."""
    ring, station, current = machine.ring, machine.stations["main"], machine.fill.current
    cavity, time, omega = station.cavity, station.sample_time, 2 * np.pi * ring.rf_frequency
    sigma, detuning = 2 * np.pi * cavity.half_bandwidth, 2 * np.pi * cavity.detuning
    kick, a = 1 / (ring.energy * ring.revolution_period), np.zeros((8, 8))
    a[0, 1] = ring.momentum_compaction
    a[1, :3] = -kick * omega * station.set_point.imag, -2 / ring.damping_time, kick
    a[2:4, 2:4], a[3, 0] = (
        [[-sigma, -detuning], [detuning, -sigma]],
        2 * current * omega * sigma * cavity.loaded_impedance,
    )
    a[2:4, 6:], a[4:6, 2:4] = sigma * np.eye(2), np.eye(2) / time
    scale = np.array([1 / omega, 1e-2, *[station.voltage] * 6])
    sample = np.diag([1.0] * 4 + [0] * 4)
    sample[6:, 4:6] = -(station.controller.kp * np.eye(2) if gain is None else gain)
    sizes = abs(np.linalg.eigvals(sample @ expm(a * time * scale / scale[:, None])))
    return np.log(sizes[sizes > 1e-9]) / time


@pytest.mark.parametrize("model", [None, "rigid"])
def test_a_beam_that_only_the_images_drive_grows(model):
    found = modes(SLOW, model)
    assert (found.verdict, found.fastest.mode) == ("unstable", 0)
    assert found.fastest.growth_rate == pytest.approx(smooth_beam_rates(SLOW).max(), abs=2)
    assert found.fastest.growth_rate == pytest.approx(432, abs=2)


@pytest.mark.parametrize("seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 6)) for k in range(80)])
def test_the_fastest_rate_and_the_count_are_those_of_the_matrix_exponential(seed):
    """f_s T_s is from 0.01 to 3, and T_s is any time, whole turns or not."""
    random = np.random.default_rng(seed)
    cavity = replace(SLOW.stations["main"].cavity, detuning=random.uniform(-6e3, 1e3))
    time = 10 ** random.uniform(-2 if seed % 3 == 0 else -0.7, math.log10(3)) / 7.1e3
    machine = with_main(SLOW, cavity=cavity, controller=PID(random.uniform(0.2, 0.95)), sample_time=time)
    machine = replace(machine, fill=SLOW.fill.with_current(random.uniform(0.02, 0.25)))
    found, expected = modes(machine, "rigid"), smooth_beam_rates(machine)
    fastest = max(expected.max(), -1 / SLOW.ring.damping_time)
    assert found.verdict == ("stable" if fastest < 0 else "unstable")
    assert found.unstable_roots == (expected > 0).sum()
    # The smooth beam leaves out that the wake's slope differs between the two sidebands: about 1 1/s.
    assert abs(found.roots.real.max() - fastest) < found.uncertainty + 0.002 * abs(fastest) + 2


def test_a_slow_block_in_a_fast_station_is_the_slow_station():
    found = modes(
        with_main(SLOW, controller=Decimated(0.9, 4 * 496), sample_time=SLOW.ring.revolution_period / 4)
    )
    assert found.fastest.growth_rate == pytest.approx(smooth_beam_rates(SLOW).max(), abs=2)


def test_a_slow_station_in_two_halves_is_the_whole():
    main = SLOW.stations["main"]
    half = replace(main, voltage=main.voltage / 2, cavity=replace(main.cavity, shunt_impedance=1.7e6))
    found = modes(replace(SLOW, stations=[half, replace(half, name="other")]), "rigid")
    assert found.fastest.growth_rate == pytest.approx(smooth_beam_rates(SLOW).max(), abs=2)


def test_without_damping_the_images_drive_the_beam_too():
    found = modes(SLOW, damping=False)
    expected = smooth_beam_rates(replace(SLOW, ring=replace(SLOW.ring, damping_time=1e9))).max()
    assert found.verdict == "unstable"
    assert found.fastest.growth_rate == pytest.approx(expected, abs=found.uncertainty)


def test_slow_amplitude_and_phase_loops_are_those_of_the_matrix_exponential():
    machine = with_main(SLOW, controller=AmplitudePhaseLoop(0.9, 0.6))
    station = machine.stations["main"]
    detuned = 1 - 1j * station.cavity.detuning / station.cavity.half_bandwidth
    drive = station.set_point * detuned + 2 * machine.fill.current * station.cavity.loaded_impedance
    turn, back = (np.array([[x.real, -x.imag], [x.imag, x.real]]) for x in (drive, 1 / station.set_point))
    expected = smooth_beam_rates(machine, turn @ np.diag([0.9, 0.6]) @ back).max()
    assert expected > 0
    assert modes(machine, "rigid").fastest.growth_rate == pytest.approx(expected, rel=0.002, abs=2)


def test_a_formula_does_not_call_it_stable():
    found = modes(SLOW, "point")
    assert found.verdict == "undecided" and "images" in found.reason


def test_images_that_cannot_be_counted_leave_the_verdict_undecided(monkeypatch):
    monkeypatch.setattr(importlib.import_module(f"{PACKAGE}.images"), "_MOST_WORK", 0)
    found = modes(SLOW, "rigid")
    assert found.verdict == "undecided" and "images of its samples" in found.reason


@pytest.mark.parametrize("every", [30, 3000, 300_000])
def test_a_slow_tuner_leaves_the_verdict_of_a_fast_one(every):
    """It runs at 100 kHz, 1 kHz and 10 Hz, and takes 0.3 s to settle."""
    tuner, time = PID(0, 3e4), SLOW.ring.revolution_period
    slow, fast = (
        modes(with_main(SLOW, controller=PID(2), sample_time=time, tuner=block), "rigid")
        for block in (Decimated(tuner, every), tuner)
    )
    assert slow.verdict == fast.verdict == "stable"
    assert slow.growth_rate == pytest.approx(fast.growth_rate, rel=1e-3)
    assert slow.uncertainty < 1.1 * fast.uncertainty


@pytest.mark.slow
def test_many_unequal_bunches_give_the_same_by_lines_as_by_bunches(monkeypatch):
    currents = np.tile([1.0] * 7 + [0], 4) * 0.22 / 28
    machine = replace(SLOW, fill=Fill(np.roll(currents, 3)))
    expected = modes(machine, "rigid").fastest.growth_rate
    dispersion, sizes = importlib.import_module(f"{PACKAGE}.dispersion"), []
    by_lines = importlib.import_module(f"{PACKAGE}.lattice").Lattice._by_lines
    monkeypatch.setattr(dispersion, "_SIZES", (4, 4, 4, 4))
    monkeypatch.setattr(
        f"{PACKAGE}.lattice.Lattice._by_lines", lambda *arguments: sizes.append(1) or by_lines(*arguments)
    )
    assert modes(machine, "rigid").fastest.growth_rate == pytest.approx(expected, abs=2)
    assert sizes and expected > 300


def small_machine(time, controller, detuning, current, gap, q0=2e4, **more):
    currents = np.zeros(320)
    currents[40 * gap :: 40] = 1
    cavity = Cavity(RING.rf_frequency, 1e7, q0, 3, detuning)
    station = Station("main", cavity, VOLTAGE, PHASE, controller, sample_time=time, **more)
    return Machine(RING, Fill(currents * current / currents.sum()), [station])


TRACKED = {
    "gap": small_machine(23 * TURN, PID(0.9), 1e3, 0.05, 2),
    "two rates": small_machine(
        TURN / 8, PID(0.1) * Delay(TURN / 4) + PID(0.9, 1e3).discretize(23 * TURN), 1e3, 0.05, 2
    ),
    "very slow": small_machine(110 * TURN, PID(0.9), 3e3, 0.1, 1),
    "damper": small_machine(22 * TURN, PID(0.5), 1e3, 0.05, 0, damper=-0.1 * HighPass(7e3)),
    "two samples a turn": small_machine(TURN / 2, PID(0.8), -100e3, 0.1, 3, q0=2e3),
    "three in two turns": small_machine(TURN / 1.5, PID(0.8), -100e3, 0.1, 0, q0=2e3),
}


@pytest.mark.slow
@pytest.mark.parametrize("machine", TRACKED.values(), ids=TRACKED)
def test_rigid_bunches_grow_as_they_are_tracked(machine):
    found = modes(machine, "rigid")
    tracked = grow_damp(machine, found.fastest.mode, 1, 700, threads=1)
    error = found.uncertainty + 3 * tracked.uncertainty
    assert found.verdict == "unstable"
    assert found.fastest.growth_rate == pytest.approx(tracked.growth_rate, abs=error)
