"""Seeded rings for comparing theory with tracking. Half of them lie near their threshold.

Energies, voltages, tunes and damping times in turns span those of existing light sources. Most fills have 6
to 24 bunches, so that tracking takes seconds, and the impedances are sized for the total current. Some have
hundreds, and some rings hold protons. The main station gets what `random_stations` draws.
"""

import cmath
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from random_stations import varied

from ringloop.blocks import PID, Cavity, Comb, Delay, NoSteadyState, Resonator
from ringloop.systems import (
    Fill,
    Machine,
    Modes,
    NoEquilibrium,
    Ring,
    Station,
    flat_potential,
    margins,
    modes,
)
from ringloop.systems.machine.machine import time_scale

FILLS = ("even", "gapped", "hybrid", "ragged")
HARMONIC_CAVITIES = ("none", "passive", "superconducting", "active")
LOOPS = ("open", "direct", "comb")
_PROTONS, _LONG_FILLS = 0.15, 0.06
"""Their shares of all machines."""
_AIMING_STEPS = 6
_MOST_STRENGTH = 6
"""More gives an R/Q of tens of kilohms, whose own wake would hold a bunch together in place of the RF."""


class Drawn(NamedTuple):
    """A machine, what kind it is in a few words, and its modes."""

    machine: Machine
    kind: str
    modes: Modes


def draw(seed: int, plain: bool = False) -> Drawn:
    """The machine of this seed. For an odd one, the impedances are scaled towards |rate| < 1/`time_scale`.

    A `plain` one is a light source of few bunches, with linear and fast loops.
    """
    for attempt in range(100):
        with suppress(NoEquilibrium, NoSteadyState):
            return _aimed([seed, attempt], seed % 2 == 1, plain)
    raise RuntimeError(f"No machine of seed {seed} has an equilibrium.")


def _aimed(seed: list[int], near: bool, plain: bool) -> Drawn:
    target, strength, low, high = np.random.default_rng(seed[0]).uniform(-0.7, 0.7), 1.0, 0.0, math.inf
    for _ in range(_AIMING_STEPS if near else 1):
        random, others = np.random.default_rng(seed), np.random.default_rng([*seed, 1])
        if not plain and others.random() < _PROTONS:
            machine, kind = _proton_ring(random, strength)
        else:
            machine, kind = _light_source(random, strength, not plain and others.random() < _LONG_FILLS)
            machine, words = (machine, []) if plain else varied(machine, others)
            kind = ", ".join([kind, *words])
        found = modes(machine)
        rate = found.fastest.growth_rate * time_scale(machine)
        if abs(rate) < 0.8 or (rate < 0 and strength == _MOST_STRENGTH):
            break
        low, high = (strength, high) if rate < 0 else (low, strength)
        # What the impedance adds to the rate is about proportional to it.
        strength *= np.clip((target + 1.5) / max(rate + 1.5, 0.1), 0.25, 2.5)
        strength = min(strength, _MOST_STRENGTH)
        strength = strength if low < strength < high else math.sqrt(low * high)
    return Drawn(machine, kind, found)


def _proton_ring(random: np.random.Generator, strength: float) -> tuple[Machine, str]:
    """Below or above transition, with one RF system or two, a narrow mode and perhaps a broadband wake."""
    above, second, buckets = random.random() < 0.5, random.choice([0, 0, 1, -1]), int(random.integers(5, 13))
    energy, voltage = (
        random.uniform(12e9, 26e9) if above else random.uniform(2e9, 4e9),
        random.uniform(1e5, 3e5),
    )
    ring = Ring(energy, 628.32, buckets, 0.0269, 0, math.inf, 1e-3, "proton")
    height = math.sqrt(2 * voltage / (math.pi * buckets * abs(ring.energy_slip) * energy))
    ring = replace(ring, energy_spread=height * random.uniform(0.12, 0.25))
    phase = math.copysign(math.pi / 2, ring.slip_factor)
    stations = [Station.ideal("main", ring.rf_frequency, voltage, phase)]
    if second:
        stations.append(
            Station.ideal("second", 2 * ring.rf_frequency, random.uniform(0.1, 0.4) * voltage, second * phase)
        )
    fill = Fill.train(ring, buckets - int(random.choice([0, 0, 1, 2])), random.uniform(1, 4))
    # The beam then induces a few per cent of the RF voltage, as near the loss of Landau damping.
    ohms = strength * voltage / fill.current * math.exp(random.uniform(math.log(0.01), math.log(0.15)))
    line = int(random.integers(buckets + 1, 3 * buckets)) * ring.revolution_frequency
    impedances = [Resonator(line, ohms, random.uniform(50, 300))]
    words = [
        f"protons {'above' if above else 'below'} transition",
        "two RF systems" if second else "one RF system",
    ]
    if random.random() < 0.3:
        impedances.append(
            Resonator(random.uniform(4, 10) * ring.rf_frequency, ohms * random.uniform(0.05, 0.3), 1)
        )
        words.append("a broadband wake")
    return Machine(ring, fill, stations, impedances), ", ".join(words)


def _light_source(random: np.random.Generator, strength: float, is_long: bool) -> tuple[Machine, str]:
    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    fill, second, loop = (str(random.choice(words)) for words in (FILLS, HARMONIC_CAVITIES, LOOPS))
    slots, spacing = int(random.choice([8, 12, 16, 24])), int(random.choice([8, 16, 24]))
    slots, spacing = (16 * slots, spacing // 8) if is_long else (slots, spacing)
    buckets, frequency = slots * spacing, float(random.choice([352e6, 500e6]))
    energy, period, turns = random.uniform(1.5e9, 6e9), buckets / frequency, between(1200, 5000)
    sign = -1 if second == "none" and random.random() < 0.3 else 1
    loss = energy / turns / 2 * random.uniform(1, 2)
    ring = Ring(
        energy, 299_792_458 * period, buckets, sign * between(2e-4, 3e-3), loss, turns * period,
        random.uniform(7e-4, 1.2e-3),
    )  # fmt: skip
    shares, empty = np.ones(slots), max(round(slots * random.uniform(0.05, 0.25)), 1)
    if fill == "ragged":
        shares = random.uniform(0.6, 1.4, slots)
    elif fill != "even":
        shares[-empty - 2 * (fill == "hybrid") :] = 0
        shares[-(empty + 3) // 2] += random.uniform(1.5, 3) * (fill == "hybrid")
    current, currents = random.uniform(0.1, 0.4), np.zeros(buckets)
    currents[::spacing] = current * shares / shares.sum()

    def active(name: str, multiple: int, phasor: complex, r_over_q: float) -> Station:
        carrier, sample = multiple * frequency, spacing / frequency
        detuning = (2 * current / phasor).imag * r_over_q * carrier / 2 * random.uniform(0.8, 1.3)
        cavity = Cavity(carrier, 2.5e4 * r_over_q, 2.5e4, random.uniform(1, 4), detuning)
        delay, kp, comb = Delay(sample * round(between(3e-7, 1e-6) / sample)), between(0.5, 6), between(1, 6)
        while True:
            controller = None if loop == "open" else PID(kp) * delay
            controller = controller + Comb(comb, 15 / 16, period) if loop == "comb" else controller
            station = Station(name, cavity, abs(phasor), cmath.phase(phasor), controller, sample_time=sample)
            if (
                controller is None
                or (found := margins(station.loop(sampled=True))).stable
                and found.modulus > 0.25
            ):
                return station
            kp, comb = kp / 2, comb / 2

    voltage, stations, gain = loss * random.uniform(2, 4), [], 0.0
    if second != "none":
        flat = flat_potential(ring, voltage, 3)
        wanted = cmath.rect(random.uniform(0.8, 1.05) * flat.harmonic_voltage, flat.harmonic_phase)
        r_over_q = strength * abs(wanted) / between(2e3, 1e4)
        if second == "active":
            stations, gain = [active("harmonic", 3, wanted, r_over_q)], wanted.real
        else:
            q0 = max(2e4, abs(wanted) / (current * r_over_q)) if second == "passive" else 2e8
            cosine = abs(wanted) / (2 * current * r_over_q * q0)
            detuning = 3 * frequency / (2 * q0) * math.tan(math.acos(cosine))
            stations = [Station.passive("harmonic", Cavity(3 * frequency, r_over_q * q0, q0, 0, detuning))]
            gain = -abs(wanted) * cosine
    phasor = cmath.rect(voltage, sign * math.acos((loss - gain) / voltage))
    stations.insert(0, active("main", 1, phasor, strength * voltage / between(4e3, 1.5e4)))

    # Sized by the rate of point bunches, and by the static gain of the wake on the natural bunch.
    turning = math.sqrt(
        abs(ring.momentum_compaction) * 2 * math.pi * frequency * abs(phasor.imag) / (energy * period)
    )
    length, impedances, words = abs(ring.momentum_compaction) * ring.energy_spread / turning, [], []
    if random.random() < 0.65:
        line = (round(random.uniform(1.3, 3.5) * buckets) + sign * turning * period / (2 * math.pi)) / period
        threshold = (
            2 * energy * turning / (abs(ring.momentum_compaction) * current * 2 * math.pi * line * turns)
        )
        impedances.append(Resonator(line, strength * threshold * between(0.3, 3), between(300, 2e4)))
        words.append("a narrow mode")
    # Hundreds of bunches leave each too few particles for a wake within it.
    if random.random() < 0.4 and not is_long:
        omega = between(0.5, 2.5) / length
        stiffness = abs(ring.momentum_compaction) * ring.energy_spread**2 * energy * length * omega
        impedances.append(
            Resonator(omega / (2 * math.pi), strength * between(0.3, 3) * stiffness / currents.max(), 1)
        )
        words.append("a broadband wake")
    kind = ", ".join(
        [
            f"{fill} fill",
            f"harmonic cavity: {second}",
            f"{loop} loops",
            *words,
            *["hundreds of bunches"] * is_long,
        ]
    )
    return Machine(ring, Fill(currents), stations, impedances), kind
