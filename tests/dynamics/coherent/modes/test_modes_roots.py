"""Roots and counts against the eigenvalues of a turn that is stepped bunch by bunch."""

import math

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from ringloop.blocks import FIR, PID, Cavity, Resonator
from ringloop.systems import Fill, Machine, Ring, Station, modes


def random_machine(seed, even):
    """A small ring with a passive cavity, a mode, and at times a PI loop and a bunch-by-bunch feedback."""
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    ring = Ring(1.5e9, 120, 12, rng.choice([-1, 1]) * 3e-3, 1e5, spread(1e-3, 1e-2), 7e-4)
    f0, carrier, current = ring.revolution_frequency, ring.rf_frequency, spread(0.01, 0.5)
    fill = Fill.uniform(ring, int(rng.choice([1, 2, 3, 4, 6, 12])), current)
    if not even:
        fill = Fill(current * rng.dirichlet(np.ones(12)) * np.append([1, 1], rng.random(10) < 0.7))
    frequency = f0 * spread(1e-3, 2e-2)
    controller = PID(rng.uniform(-1.5, 4), spread(1e2, 1e5)) if rng.random() < 0.5 else None
    main = Cavity(carrier, spread(1e5, 5e6), 2e4, 2, rng.normal() * 1e4)
    narrow = Cavity(3 * carrier, 50 * (q := spread(1e4, 1e7)), q, 0, rng.normal() * 4e4)
    line = f0 * rng.integers(40, 90) + rng.normal() * 2 * frequency
    mode = Resonator(line, spread(1e3, 1e6), spread(30, 1e5))
    taps = rng.normal(size=3) * 1e12 * spread(0.1, 30)
    feedback = FIR(taps - taps.mean(), ring.revolution_period) if rng.random() < 0.4 else None
    stations = [Station("main", main, 6e5, 1.0, controller), Station.passive("harmonic", narrow)]
    return Machine(ring, fill, stations, [mode], feedback), frequency


def wake_terms(machine):
    """(r, p) of the wake Re Σ r exp(pt), with the PI loop closed by partial fractions."""
    terms = machine.impedances[0].wake_terms()
    for station in machine.stations.values():
        cavity, carrier, pid = station.cavity, 2j * np.pi * station.carrier, station.controller
        if pid is None:
            terms.append((2 * cavity.residue, carrier + cavity.pole))
            continue
        decay = -cavity.pole.real
        a, b = np.roots([1, decay * pid.kp - cavity.pole, decay * pid.ki])
        terms += [(2 * cavity.residue * p / (p - other), carrier + p) for p, other in ((a, b), (b, a))]
    return terms


def turn_rates(machine, frequency):
    """s of every eigenvalue of one turn of point bunches. Offsets are in s, and wakes in s as well."""
    ring, fill = machine.ring, machine.fill
    period, size, gamma = ring.revolution_period, fill.bunches, 1 / ring.damping_time
    residues, poles = np.array(wake_terms(machine)).T
    taps = np.array(machine.feedback.taps if machine.feedback else [0, 0, 0], float)
    state = np.eye(4 * size + 2 * poles.size)
    tau, slip, last, before = state[: 4 * size].reshape(4, size, -1)
    wakes = state[4 * size :: 2] + 1j * state[4 * size + 1 :: 2]
    kept = math.exp(-2 * gamma * period)
    ringing = 2 * math.asin(period * math.sqrt((2 * np.pi * frequency) ** 2 - gamma**2) / 2)
    focusing = 1 + kept - 2 * math.sqrt(kept) * math.cos(ringing)
    gaps = np.diff(fill.buckets, append=fill.buckets[0] + ring.harmonic_number) / ring.rf_frequency
    for k, (current, gap) in enumerate(zip(fill.bunch_currents, gaps, strict=True)):
        volts = ((residues * poles) @ wakes).real * period + taps @ [tau[k], last[k], before[k]]
        slip[k] = kept * slip[k] - focusing * tau[k] + ring.momentum_compaction * period * volts / ring.energy
        wakes = (wakes + current * tau[k]) * np.exp(poles * gap)[:, None]
        before[k], last[k] = last[k], tau[k]
        tau[k] += slip[k]
    state[4 * size :: 2], state[4 * size + 1 :: 2] = wakes.real, wakes.imag
    values = np.linalg.eigvals(state).astype(complex)
    return np.log(values[abs(values) > 1e-9]) / period


def check_against_turn(seed, even):
    machine, frequency = random_machine(seed, even)
    rates = turn_rates(machine, frequency).real
    assume(abs(rates).min() > 0.5)
    result = modes(machine, "rigid", synchrotron_frequency=frequency)
    assert result.unstable_roots == np.count_nonzero(rates > 0)
    assert result.verdict == ("unstable" if rates.max() > 0 else "stable")
    # Unequal bunches crowd their roots, and the count ends 5% short of the decay of a bunch alone.
    is_crowded = not even and rates.max() < 0 and np.count_nonzero(rates > 1.05 * rates.max()) > 2
    assert result.roots[0].real == pytest.approx(rates.max(), rel=0.05 if is_crowded else 1e-3, abs=0.5)
    assert abs(rates - result.fastest.growth_rate).min() < 0.5 + 1e-3 * abs(result.fastest.growth_rate)
    assert np.isfinite(result.growth_rate).all()


@settings(max_examples=20)
@example(1981)  # The slowest root is a pole of the PI loop that the beam hardly moves.
@given(st.integers(0, 2**32))
def test_even_fills_match_the_turn(seed):
    check_against_turn(seed, even=True)


@settings(max_examples=10)
@example(547)  # The coupling is so strong that the fastest root is far from every estimate.
@given(st.integers(0, 2**32))
def test_uneven_fills_match_the_turn(seed):
    check_against_turn(seed, even=False)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 2**32), st.booleans())
def test_many_more_match_the_turn(seed, even):
    check_against_turn(seed, even)


def test_rigid_roots_hold_the_beam_mode_and_the_cavity_mode():
    """A superconducting cavity near the carrier, whose own root is the D mode."""
    ring = Ring(2e9, 240, 400, 1.6e-4, 3e5, 0.01, 8e-4)
    cavity = Cavity(3 * ring.rf_frequency, 9e9, 2e8, 0, 30e3)
    stations = [Station.ideal("main", ring.rf_frequency, 1.5e6, 1.37), Station.passive("harmonic", cavity)]
    result = modes(Machine(ring, Fill.uniform(ring, 400, 0.1), stations), "rigid", synchrotron_frequency=2e3)

    # (s² + 2γs + ω²)(s - λ)(s - λ*) = κ r [p (s - λ*) + p* (s - λ)], with p = iω_c + λ.
    pole, p = cavity.pole, cavity.pole + 2j * np.pi * cavity.frequency
    strength = 1.6e-4 * 0.1 / (2e9 * ring.revolution_period) * cavity.residue
    left = np.polymul([1, 200, (2 * np.pi * 2e3) ** 2], np.poly([pole, pole.conjugate()]))
    expected = np.roots(np.polysub(left, 2 * strength * np.array([p.real, -(p * pole.conjugate()).real])))
    expected, found = expected[expected.imag > 0], result.roots[result.root_mode == 0]
    assert found.size == 2
    assert np.sort(found.imag) == pytest.approx(np.sort(expected.imag), rel=1e-3)
    assert np.sort(found.real) == pytest.approx(np.sort(expected.real), rel=5e-3)
