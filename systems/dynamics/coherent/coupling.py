"""The voltage that earlier passages of the beam leave behind, with the loops closed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers
from ...machine.beam_impedance import BeamImpedance
from ...machine.machine import Machine
from ...machine.ring import Fill
from ...machine.station.modulation import pickup_gains
from ...machine.wakes import ringing_terms
from ..stationary.equilibrium import Equilibrium
from .periodic_gains import PeriodicGains

_CHUNK = 30_000
"""So many lines are evaluated at a time, which bounds the memory."""
_DAMPED_LINES = 32
"""A damper is looked at on so many lines either side of the carrier. No cavity passes much beyond them."""
_IMAGES, _SINGLE_LINES = 16, 4096
"""A damper counts out to so many sample rates, which leaves under 1% of a mode at a quarter of that rate, and
is looked for on each of so many lines."""
_UNFILTERED = 0.1
"""Below this share of its peak at the last line, a damper's rates were within 2% of tracking's."""
_MIXED = 0.02
"""Changing gains mix the lines at which the loops change the impedance by this share of its peak."""
_TEST_CURRENT = 1e-9
"""In A. It induces a few volts even in a superconducting cavity."""


@dataclass(frozen=True, eq=False)
class WaveImpedance:
    """The impedance of the waves that run as exp(`exponent` τ) along a bunch: a station's, or a resonator's.

    With the loops open, its envelope about the revolution line `line` has the impedance Σ residue / (s -
    pole). `loop` is the impedance with the loops closed, where there are any. A bunch couples to a line at s
    from the carrier 1 + `tilt` s times as strongly as to the carrier.
    """

    exponent: complex
    line: int
    residues: tuple[complex, ...]
    poles: tuple[complex, ...]
    loop: BeamImpedance | None = None
    station: str | None = None
    tilt: complex = 0

    @property
    def has_mirror(self) -> bool:
        return self.loop is not None and self.loop.has_mirror

    def peak(self, spacing: float) -> float:
        """The highest impedance in ohm with the loops open, for bunches at least `spacing` in s apart."""
        # A decay below 1/s, or a growth, is taken as that: the peak only weighs one wave against another.
        decays = np.maximum(-np.real(self.poles), 1) * spacing
        return float(np.abs(self.residues) @ (spacing * np.exp(-decays) / -np.expm1(-decays)))

    def loop_effect(self, s: Array) -> tuple[Array, Array]:
        """What closing the loops adds to the (direct, mirror) impedance, with the tilt."""
        if self.loop is None:
            return np.zeros_like(s), np.zeros_like(s)
        direct, mirror = self.loop(s)
        return (direct - self.loop.open_loop(s)) * (1 + self.tilt * s), mirror * (1 - self.tilt * s)


def with_test_beam(machine: Machine) -> Machine:
    """`machine`, with a trace of beam if it has none for its dampers to read.

    A damper's gain does not depend on the current, so the impedance by which it acts grows as that falls.
    """
    if machine.fill.current or all(station.damper is None for station in machine.stations.values()):
        return machine
    return replace(machine, fill=machine.fill.with_current(_TEST_CURRENT))


def with_simplest_beam(machine: Machine) -> Machine:
    """`with_test_beam`; and if that leaves no current, with every slot filled.

    Nothing couples such bunches, so the roots are the same. An uneven fill would have no strong line to
    choose, and be solved as one matrix of all its bunches.
    """
    machine = with_test_beam(machine)
    if machine.fill.current or machine.fill.is_uniform:
        return machine
    return replace(machine, fill=Fill.uniform(machine.ring, Coupling(machine, []).slots, 0))


def waves(
    machine: Machine, beam_currents: Mapping[str, complex], length: float, azimuthal: int = 1
) -> list[WaveImpedance]:
    """One wave for each cavity, and for each term of a wake that rings from bunch to bunch.

    The tilt is that of ω^(2l-1) exp(-ω²σ²), for the `azimuthal` number l and the rms `length` σ.
    """
    ring, found = machine.ring, []
    for name, station in machine.stations.items():
        if modes := station.cavity_modes:
            moving = ring, machine.fill
            loop = BeamImpedance(station, beam_currents[name], moving) if station.has_feedback else None
            carrier, poles = 2j * np.pi * station.carrier, tuple(mode.pole for mode in modes)
            tilt = (2 * azimuthal - 1 + 2 * (carrier * length) ** 2) / carrier
            residues = tuple(mode.residue * (1 + tilt * mode.pole) for mode in modes)
            line = machine.harmonic(station) * ring.harmonic_number
            found.append(WaveImpedance(carrier, line, residues, poles, loop, name, tilt))
    turn = 2 * np.pi * ring.revolution_frequency
    for residue, pole in ringing_terms(machine):
        line = round(pole.imag / turn)
        found.append(WaveImpedance(pole, line, (residue / 2,), (pole - 1j * line * turn,)))
    return found


def loop_reach(wave: WaveImpedance, machine: Machine, tolerance: float) -> int:
    """At how many revolution lines on either side of the carrier the loops change the impedance."""
    if wave.loop is None:
        return -1
    period = machine.ring.revolution_period
    last = max(int(min(wave.line, period / (wave.loop.sample_time or 1e-300)) / 2), 1)
    lines = np.unique(np.geomspace(1, last + 1, 120).astype(int)) - 1
    least = tolerance
    if wave.loop.from_phase is not None:
        # A damper may pass a single line. It reads the bunches' pulses unfiltered, so the images that its
        # hold makes of that line fall only as 1/f², and add up.
        images = _IMAGES * period / wave.loop.sample_time if wave.loop.sample_time else last
        lines = np.union1d(lines, np.arange(min(math.ceil(images), _SINGLE_LINES) + 1))
        least = np.where(lines > last, tolerance / 10, tolerance)
    offsets = np.array([1e-3, 0.01, 0.5])
    s = 2j * np.pi / period * np.array([1, -1])[:, None, None] * (lines + offsets[:, None])
    direct, mirror = wave.loop_effect(s)
    effect = (abs(direct) + abs(mirror)).max(axis=(0, 1))
    matters = np.flatnonzero(effect > least * abs(direct + wave.loop.open_loop(s)).max())
    return int(lines[min(matters[-1] + 1, lines.size - 1)]) if matters.size else 0


@dataclass(frozen=True, eq=False)
class Coupling:
    """The impedance that coupled-bunch mode μ sees, summed over its lines (pM + μ) f0.

    A channel is a wave or its conjugate, and an entry is a pair of channels, (felt, excited). The sum for
    a resonance is done over earlier passages, in closed form; the passage itself is left out. The loops
    count out to where their effect falls to `tolerance` times the highest impedance. Nonlinear stations are
    those of the constant state; with an equilibrium `state`, `periodic` has what they add to that.
    """

    machine: Machine
    waves: list[WaveImpedance]
    tolerance: float = 1e-3
    state: Equilibrium | None = None

    @cached_property
    def periodic(self) -> list[tuple[int, PeriodicGains, int]]:
        """For each wave whose loops have nonlinear blocks: its number, its gains, and its reach in lines."""
        return [
            (k, PeriodicGains(self.state, wave.station, self.slots), loop_reach(wave, self.machine, _MIXED))
            for k, wave in enumerate(self.waves)
            if self.state and wave.station and wave.loop and self.state.ripples[wave.station].excursions
        ]

    @cached_property
    def slots(self) -> int:
        """M: the number of bunches, or for an uneven fill that of the evenly spaced slots that hold them."""
        buckets, size = self.machine.fill.buckets, self.machine.ring.harmonic_number
        return size // int(np.gcd.reduce(np.append(np.diff(buckets), size)))

    @cached_property
    def far_limit(self) -> Array:
        """What each entry is far from its resonance, in ohm: minus half the wake of the passage itself.

        All modes share it, so it acts within each bunch. It fades for a wave that hardly reaches the next.
        """
        spacing = self.machine.ring.revolution_period / self.slots
        left = [np.exp(np.minimum(np.real(wave.poles), 0) * self._least_spacing) for wave in self.waves]
        halves = [-spacing * np.dot(w.residues, x / (1 + x)) for w, x in zip(self.waves, left, strict=True)]
        channels = np.array([value for half in halves for value in (half, np.conj(half))], complex)
        return np.where(np.diff(self.entries)[:, 0], 0, channels[self.entries[:, 0]])

    @cached_property
    def _least_spacing(self) -> float:
        return self.machine.fill.least_spacing / self.machine.ring.rf_frequency

    @cached_property
    def exponents(self) -> Array:
        return np.array([p for wave in self.waves for p in (wave.exponent, np.conj(wave.exponent))], complex)

    @cached_property
    def entries(self) -> Array:
        pairs = [(0, 0), (1, 1), (0, 1), (1, 0)]
        listed = [
            (2 * k + a, 2 * k + b) for k, w in enumerate(self.waves) for a, b in pairs[: 2 + 2 * w.has_mirror]
        ]
        return np.array(listed, int).reshape(-1, 2)

    @cached_property
    def peaks(self) -> Array:
        """Each channel's highest impedance in ohm with the loops open, and what a damper adds to it."""
        return np.repeat([wave.peak(self._least_spacing) + self._damper_peak(wave) for wave in self.waves], 2)

    @cached_property
    def damper_limits(self) -> list[str]:
        """A sentence for each continuous damper that still acts at half the carrier, where the lines end."""
        found = []
        for wave, peak in zip(self.waves, map(self._damper_peak, self.waves), strict=True):
            if peak and wave.loop is not None and wave.loop.sample_time is None:
                volts = abs(wave.loop.damper_response(wave.exponent * np.array([-0.5, 0.5]))).max()
                if volts * abs(pickup_gains(wave.loop.beam_current)[0]) > _UNFILTERED * peak:
                    found.append(
                        f"the damper of {wave.station!r} still acts at half the carrier frequency. Give it a "
                        "LowPass, or give the station a sample_time"
                    )
        return found

    def _damper_peak(self, wave: WaveImpedance) -> float:
        """The most on the synchrotron sidebands of the low lines, for tunes from 1e-4 to 0.2."""
        if wave.loop is None or wave.loop.from_phase is None:
            return 0.0
        lines = np.add.outer(np.arange(-_DAMPED_LINES, _DAMPED_LINES + 1), np.geomspace(1e-4, 0.2, 24))
        volts = wave.loop.damper_response(2j * np.pi * self.machine.ring.revolution_frequency * lines)
        return float(abs(volts).max() * abs(pickup_gains(wave.loop.beam_current)[0]))

    @cached_property
    def _loops(self) -> list[tuple[int, WaveImpedance, int]]:
        """The waves that have loops, each with its number and its reach."""
        closed = ((k, wave) for k, wave in enumerate(self.waves) if wave.loop is not None)
        return [(k, wave, loop_reach(wave, self.machine, self.tolerance)) for k, wave in closed]

    def __call__(self, modes: Array, s: Array) -> Complex:
        """The impedance in ohm of each entry, along a last axis, for motion that goes as exp(st)."""
        shape, (a, b) = np.broadcast_shapes(np.shape(modes), np.shape(s)), self.entries.T
        result = np.zeros((a.size, math.prod(shape)), complex)
        if self.waves:
            # exp(x + y) - 1 from exp(x) - 1 and exp(y) - 1 needs no exponential for each pair.
            of_s = np.expm1(s * self.machine.ring.revolution_period / self.slots)
            of_mode = np.expm1(2j * np.pi * self._nearest(modes) / self.slots)
            advance, (residues, steps, starts) = np.ravel(of_s * (1 + of_mode) + of_mode), self._terms
            terms = np.multiply.outer(1 + steps, advance)
            terms += steps[:, None]
            np.divide(residues[:, None], terms, out=terms)
            result[a == b] = terms if starts.size == steps.size else np.add.reduceat(terms, starts)
        for k, wave, reach in self._loops:
            modes, s = (np.broadcast_to(part, shape) for part in (modes, s))
            entry, both = np.searchsorted(a // 2, k), (np.append(modes, -modes), np.append(s, s.conj()))
            for part in self._loop_sums(wave, reach, *both)[: 1 + wave.has_mirror]:
                result[entry] += part[: s.size]
                result[entry + 1] += part[s.size :].conj()
                entry += 2
        return result.T.reshape(*shape, a.size)

    def _nearest(self, lines: Array) -> Array:
        """The alias of each line that is nearest to 0."""
        return (lines + self.slots // 2) % self.slots - self.slots // 2

    @cached_property
    def _terms(self) -> tuple[Array, Complex, Integers]:
        """For each pole of each channel, r Δt and exp(-p Δt) - 1 over one slot; and each channel's first."""
        period, residues, steps = self.machine.ring.revolution_period, [], []
        for wave in self.waves:
            turned = (
                np.array(wave.poles) * period + 2j * np.pi * self._nearest(np.array(wave.line))
            ) / self.slots
            # Beyond 100 e-folds nothing is left at the next slot, and the exponential would overflow.
            step = np.expm1(np.minimum(-turned.real, 100) - 1j * turned.imag)
            residues += [np.array(wave.residues), np.conj(wave.residues)]
            steps += [step, step.conj()]
        starts = np.cumsum([0, *map(len, steps[:-1])])
        return np.concatenate(residues) * period / self.slots, np.concatenate(steps), starts

    def _loop_sums(self, wave: WaveImpedance, reach: int, modes: Array, s: Array) -> tuple[Complex, Complex]:
        """What the loops add to the direct and the mirror impedance, summed over the lines within `reach`."""
        turn, nearest = 2j * np.pi / self.machine.ring.revolution_period, self._nearest(modes - wave.line)
        direct, mirror = np.zeros((2, s.size), complex)
        aliases = self.slots * np.arange(-(reach // self.slots) - 1, reach // self.slots + 2)
        near = np.flatnonzero(abs(nearest) <= reach)
        for chunk in np.array_split(near, near.size * aliases.size // _CHUNK + 1) if near.size else ():
            which, alias = np.nonzero(abs(nearest[chunk, None] + aliases) <= reach)
            effect = wave.loop_effect(s[chunk[which]] + turn * (nearest[chunk[which]] + aliases[alias]))
            starts = np.flatnonzero(np.diff(which, prepend=-1))
            direct[chunk], mirror[chunk] = (np.add.reduceat(part, starts) for part in effect)
        return direct, mirror
