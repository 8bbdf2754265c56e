"""The closed-loop impedance that the beam sees, at any distance from the carrier."""

import math
from copy import copy
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.cavity import held_weights
from ...blocks.core.arrays import Complex
from ...blocks.core.block import Circuit
from ...blocks.core.evaluation import direct_and_mirror
from ...blocks.core.realization import realize
from .ring import Fill, Ring
from .station.modulation import BEAM_PHASE, pickup_gains
from .station.station import Station

_TURNS = 64
"""Over so many turns, bunches that slip through the samples have fallen everywhere among them."""
_MOST_PASSAGES = 1_000_000
"""With more before their places repeat, the bunches are as good as evenly spread over a sample."""


class BeamImpedance:
    """V(s) = direct(s) I_b(s) + mirror(s) conj(I_b(conj s)), in ohm, at s in 1/s about the carrier.

    A z-domain response repeats with the sample rate, but the cavity's does not. So for a station with a
    sample time, this is the continuous open-loop impedance, plus the sampled loop's correction weighted by
    the mean and the hold that lie between the two. That is the voltage at s itself; the rest is at the
    images of s, as in `coherent/modes/samplers.py`. Each result has the shape of s.

    Parameters
    ----------
    station
        The `Station`.
    beam_current
        The phasor in A at which it is linearised.
    moving
        The ring and the fill of a beam that moves about its steady state. Without them the station's damper
        is left out, as it reads nothing of a steady beam.
    """

    def __init__(
        self, station: Station, beam_current: complex = 0, moving: tuple[Ring, Fill] | None = None
    ) -> None:
        self.station, self.beam_current = station, beam_current
        self.modes = station.cavity_modes
        self.sample_time = station.sample_time
        self.closed = self.from_phase = None
        if station.has_feedback:
            net = station.small_signal(self.sample_time is not None, beam_current)
            between = net.between(net.inputs["beam_current"], net.outputs["voltage"])
            self.closed = Circuit(between, "closed-loop impedance").realization
            if station.damper is not None and moving is not None:
                self.from_phase = realize(net.between(net.inputs[BEAM_PHASE], net.outputs["voltage"]))
                self._arrival = _arrival_in_samples(*moving, self.sample_time)

    @property
    def has_mirror(self) -> bool:
        """Whether the loops treat I and Q differently, as polar loops, tuners and dampers do."""
        return self.from_phase is not None or (self.closed is not None and self.closed.iq)

    @property
    def hold_periods(self) -> list[float]:
        """The periods in s of the slow blocks between the beam and the voltage."""
        systems = [system for system in (self.closed, self.from_phase) if system is not None]
        return sorted({period for system in systems for period in system.visible.hold_periods})

    @property
    def reads_bunches_alike(self) -> bool:
        """Whether every bunch comes at the same place in its sample, for a damper."""
        return self._arrival[1] < 1e-3 * (self.sample_time or math.inf)

    def frozen(self, period: float) -> "BeamImpedance":
        """The impedance while the outputs of the slow blocks of this `period` in s stand still."""
        result = copy(self)
        result.closed, result.from_phase = (
            None if system is None else system.keeping(~system.at_period(period))
            for system in (self.closed, self.from_phase)
        )
        return result

    def open_loop(self, s: ArrayLike, shares: ArrayLike = 1) -> Complex:
        """The cavities alone, for a current of which each gets its one of the `shares`."""
        points = np.asarray(s, complex)
        return sum(
            (residue / (points - pole) for residue, pole in self._terms(shares)), np.zeros_like(points)
        )

    def __call__(self, s: ArrayLike) -> tuple[Complex, Complex]:
        """(direct, mirror) with the loops closed."""
        points = np.asarray(s, complex)
        direct, mirror = self.regulated(points)
        if self.from_phase is None:
            return direct, mirror
        volts, (to_direct, to_mirror) = self.damper_response(points), pickup_gains(self.beam_current)
        return direct + volts * to_direct, mirror + volts * to_mirror

    def damper_response(self, s: Complex) -> Complex:
        """The voltage that the damper makes of a real signal of the beam's phase, in V/rad."""
        if self.from_phase is None:
            return np.zeros_like(s)
        volts = np.add(*direct_and_mirror(self.from_phase, s))[..., 0, 0]
        return volts if self.sample_time is None else volts * self.damper_reading(s) * self.weight(s)

    def damper_reading(self, s: Complex) -> Complex:
        """What the damper reads of a phase that is 1 in mid-sample, from where in it the bunches come."""
        (mean, width), time = self._arrival, self.sample_time or 0
        return np.exp(s * (mean - time / 2)) * np.sinc(s * width / (2j * np.pi))

    def weight(self, s: Complex) -> Complex:
        """The factor between a sampled signal and the continuous one at s, on either side of the cavity."""
        return np.ones_like(s) if self.sample_time is None else self._stepped(s, self.sample_time)[1]

    def regulated(self, points: Complex) -> tuple[Complex, Complex]:
        """(direct, mirror) with all loops closed but the damper's."""
        cavity = self.open_loop(points)
        if self.closed is None:
            return cavity, np.zeros_like(cavity)
        direct, mirror = (part[..., 0, 0] for part in direct_and_mirror(self.closed, points))
        if self.sample_time is None:
            return direct, mirror
        stepped, weight = self._stepped(points, self.sample_time)
        if self.closed.iq:
            mirror = mirror * weight * self._stepped(points.conj(), self.sample_time)[1].conj()
        return cavity + (direct - stepped) * weight**2, mirror

    def from_table(self, name: str, s: Complex) -> tuple[Complex, Complex]:
        """(direct, mirror) from the samples of the feed-forward table at the node `name` to the voltage."""
        time = self.sample_time or 0
        net = self.station.small_signal(True, self.beam_current, tables_as_inputs=True)
        system = realize(net.between(net.inputs[name], net.outputs["voltage"]))
        direct, mirror = (part[..., 0, 0] for part in direct_and_mirror(system, s))
        held = self._stepped(s, time)[1] * np.exp(-s * time / 2)
        return direct * held, mirror * held

    def held_to_mean(self, s: Complex, time: float, shares: ArrayLike = 1) -> Complex:
        """As `open_loop`, from a current that is held over each sample `time` to the mean voltage in it."""
        stepped = np.zeros_like(s)
        for residue, pole in self._terms(shares):
            _, first, second = held_weights(pole, time)
            gap = np.expm1(s * time) - first * pole * time
            stepped = stepped + residue * time * (first**2 / gap + second)
        return stepped

    def sampled_change(self, s: Complex) -> tuple[Complex, Complex]:
        """(direct, mirror) that closing a sampled loop adds, from a held current to the mean voltage."""
        assert self.closed is not None and self.sample_time is not None
        direct, mirror = (part[..., 0, 0] for part in direct_and_mirror(self.closed, s))
        return direct - self.held_to_mean(s, self.sample_time), mirror

    def _terms(self, shares: ArrayLike) -> list[tuple[complex, complex]]:
        each = np.broadcast_to(shares, len(self.modes)).tolist()
        return [(share * mode.residue, mode.pole) for share, mode in zip(each, self.modes, strict=True)]

    def _stepped(self, s: Complex, time: float) -> tuple[Complex, Complex]:
        """That response, and the factor from it to a one-sided one."""
        stepped = self.held_to_mean(s, time)
        return stepped, self.open_loop(s) * np.sinc(s * time / (2j * np.pi)) / stepped


def _arrival_in_samples(ring: Ring, fill: Fill, sample_time: float | None) -> tuple[float, float]:
    """How far into their samples the bunches come, in s: the mean, and the width of an even spread."""
    if sample_time is None:
        return 0.0, 0.0
    turns, length = _TURNS, sample_time / ring.revolution_period
    if length > 1:
        # The turns must fill whole samples, or the early part of a long one would count too often.
        turns = Fraction(length).limit_denominator(_TURNS).numerator
        if turns * fill.bunches > _MOST_PASSAGES:
            return sample_time / 2, sample_time
    buckets = fill.buckets + ring.harmonic_number * np.arange(turns)[:, None]
    # A bunch on the edge of a sample belongs to the later one, whatever the rounding.
    times = (buckets / (ring.rf_frequency * sample_time) + 1e-6) % 1 * sample_time
    shares = fill.with_current(1).bunch_currents
    mean = float(times.mean(axis=0) @ shares)
    return mean, float(np.sqrt(12 * ((times - mean) ** 2).mean(axis=0) @ shares))
