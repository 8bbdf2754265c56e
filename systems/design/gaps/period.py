"""One period of the fill and of a station's samples, and the cavity's voltage in it for any current."""

import math
from dataclasses import replace

import numpy as np

from ....blocks import LowPass
from ....blocks.core.arrays import Complex
from ...dynamics.stationary.passages import beam_period
from ...machine.beam_impedance import BeamImpedance
from ...machine.machine import Machine
from ...machine.operating_point import mean_voltage, station_point
from ...machine.station.station import Station
from ...tracking.rf.sampling_schedule import Schedule

_LEAST_PASSED = 0.1
"""A table makes up for a generator's bandwidth down to this gain. Beyond, the drive would be all spikes."""


class Period:
    """The shortest stretch of the turn after which the beam and the samples of `station` both repeat.

    A demand is the generator's current in A before its bandwidth acts, shape (samples,). For several cavities
    it is their lumped current. Form factors are those at the station's carrier, shape (bunches,).

    Attributes
    ----------
    length, samples, slots
        The period in buckets, in samples, and in the evenly spaced slots that hold its bunches.
    buckets, slot, shares
        By bunch: its bucket, its slot, and its share of the period's charge.
    slot_lines
        The s in 1/s of each harmonic of the slots.
    held, split
        The mean voltage in V for point bunches, and each cavity's current over the demand.
    passed
        The generator's response to the harmonics of the demand, as the station samples it.
    """

    def __init__(self, machine: Machine, station: Station) -> None:
        ring, fill, size = machine.ring, machine.fill, machine.ring.harmonic_number
        self.station, self.current = station, fill.current
        self.sample_time = station.sample_time or 1 / ring.rf_frequency
        in_a_turn = ring.revolution_period / self.sample_time
        if not Schedule(ring, self.sample_time, fill.buckets).repeats_every_turn:
            raise ValueError(
                f"with_gap_feedforward: a turn is {in_a_turn:.9g} samples of {station.name!r}, so no table "
                f"repeats with the gap. Give it a sample_time that divides the turn, such as "
                f"ring.revolution_period / {max(round(in_a_turn), 1)}."
            )
        self.length = math.lcm(beam_period(machine), size // math.gcd(size, round(in_a_turn)))
        self.samples = round(in_a_turn) * self.length // size
        self.buckets = fill.buckets[fill.buckets < self.length]
        self.shares = fill.with_current(1).currents[self.buckets] * (size // self.length)
        self._stride = int(np.gcd.reduce(np.diff(self.buckets), initial=self.length))
        self.slots, self.slot = self.length // self._stride, (self.buckets - self.buckets[0]) // self._stride
        self._bucket, first_line = 1 / ring.rf_frequency, 2j * np.pi * ring.rf_frequency / self.length
        self.slot_lines = first_line * np.fft.fftfreq(self.slots, 1 / self.slots)

        station = replace(station, sample_time=self.sample_time)
        point = station_point(station, -2 * fill.current)
        self.held, self._mean_voltage = point.voltage, mean_voltage(station, point.beam_current)
        self.split = np.array(point.phasors)[:, 1] / (point.generator_current or 1)
        self.by_cavity = [
            abs(each.generator_current / (point.generator_current or 1)) for each in point.cavities
        ]
        self.passed, self._gain = np.ones(self.samples, complex), 0j
        if (generator := station.parts.only_generator) is not None and (
            bandwidth := generator.block.bandwidth
        ) is not None:
            sampled = LowPass(bandwidth).discretize(self.sample_time)
            self.passed *= sampled.response(np.fft.fftfreq(self.samples, self.sample_time))
            drive = station.operating_state(point.beam_current).nodes[generator.nodes["drive"]]
            self._gain = point.generator_current / complex(drive)
        # A held current has lines beyond the sample rate, whose voltage falls as 1/f².
        reach = self.slots * math.ceil(self.samples / self.slots)
        lines, cavity = np.arange(-reach, reach), BeamImpedance(replace(station, damper=None))
        s, self._aliases = first_line * lines, lines % self.samples
        early = self.buckets[0] * self._bucket - self.sample_time / 2
        held = np.sinc(lines / self.samples) * np.exp(s * early) * self.passed[self._aliases]
        self._from_demand, self._from_beam = (
            cavity.open_loop(s, self.split) * held,
            self.impedance_at_slots(station),
        )
        self._at_carrier = complex(cavity.open_loop(0)), complex(cavity.open_loop(0, self.split))

    def demand_terms(self, station: Station) -> list[tuple[int, complex]]:
        """The nodes and gains whose sum is the demand of `station`, which may have other tables."""
        if self._gain and (generator := station.parts.only_generator) is not None:
            return [(generator.nodes["drive"], self._gain)]
        return [
            (node, mode.weight)
            for node, mode in zip(station.parts.currents, station.cavity_modes, strict=True)
        ]

    def power_of(self, demand: float) -> float:
        """The forward power in W of a `demand` in A."""
        pairs = zip(self.station.cavities, self.by_cavity, strict=True)
        return sum(float(cavity.coupler_powers(0, share * demand)[0]) for cavity, share in pairs if share)

    def impedance_at_slots(self, station: Station) -> Complex:
        """The open-loop impedance in ohm at the `slot_lines`, for bunches that feel half their own kick."""
        half, total = self._stride * self._bucket / 2, np.zeros(self.slots, complex)
        for mode in station.cavity_modes:
            total += mode.residue * half / np.tanh((self.slot_lines - mode.pole) * half)
        return total

    def beam_lines(self, form_factor: Complex) -> Complex:
        """The beam's current in A at the `slot_lines`."""
        pulses = np.zeros(self.slots, complex)
        pulses[self.slot] = -2 * self.current * self.shares * form_factor
        return np.fft.fft(pulses)

    def mean_demand(self, form_factor: Complex) -> complex:
        """The mean current in A that holds the set point: V/Z(0) - I_b."""
        (to_beam, to_demand), beam = self._at_carrier, complex(-2 * self.current * self.shares @ form_factor)
        return (self._held_with(beam) - to_beam * beam) / to_demand

    def voltage(self, demand: Complex, form_factor: Complex) -> Complex:
        """In V at each slot. Its mean over the turn is the one that the bias holds."""
        driven = self._from_demand * np.fft.fft(demand - demand.mean(), norm="forward")[self._aliases]
        induced = self._from_beam * (lines := self.beam_lines(form_factor))
        induced[0] = self._held_with(lines[0])
        return np.fft.ifft(induced + driven.reshape(-1, self.slots).sum(axis=0), norm="forward")

    def _held_with(self, beam_current: complex) -> complex:
        constant, direct, mirror = self._mean_voltage
        return constant + direct * beam_current + mirror * beam_current.conjugate()

    def in_samples(self, by_slot: Complex) -> Complex:
        """A signal that is known at the slots, in the middle of each sample."""
        middles = (np.arange(self.samples) + 0.5) * self.length / self.samples
        places = self.buckets[0] + self._stride * np.arange(self.slots)
        return np.interp(middles, places, by_slot, period=self.length)

    def flat_voltage_demand(self, form_factor: Complex) -> Complex:
        """The demand with which every bunch meets the same voltage.

        The generator returns each bunch's charge evenly, from as far before it as after it, and as far as
        the nearest other bunch. So its current is constant along an even train, however fast the samples.
        """
        charged = self.shares > 0
        buckets, pulses = self.buckets[charged], (2 * self.current * self.shares * form_factor)[charged]
        following = np.diff(buckets, append=buckets[0] + self.length)
        reach, middles = np.minimum(following, np.roll(following, 1)), buckets + self.length * np.c_[-1:2]
        corners = np.append(middles - reach, middles + reach)
        order, height = np.argsort(corners), np.tile(pulses / (2 * reach), 3)
        level = np.append(height, -height)[order].cumsum()
        returned = np.append(0, (level[:-1] * np.diff(corners[order])).cumsum())
        edges = np.linspace(0, self.length, self.samples + 1)
        current = np.diff(np.interp(edges, corners[order], returned)) * self.samples
        inverse = self.passed.conj() / np.maximum(abs(self.passed), _LEAST_PASSED) ** 2
        return np.fft.ifft(np.fft.fft(current - current.mean()) * inverse) + self.mean_demand(form_factor)
