"""A station's samplers as the beam meets them: what they read at one frequency, they drive at all its images.

Between the images s_k = s + 2πik/T of a sampler with the period T, the impedance is

    Z(s_k, s_l) = Z_frozen(s_k) δ_kl + drives(s_k) closed(s) reads(s_l),

where `closed` is the sampled loop without beam. `BeamImpedance` is the diagonal of this. Signals are pairs of
an envelope and its conjugate here, as the channels of a wave are.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real
from .....blocks.core.equations import inverses
from .....blocks.core.evaluation import SampledLoop, transfer_matrix
from .....blocks.core.realization import Realization, realize
from ....machine.beam_impedance import BeamImpedance
from ....machine.station.modulation import BEAM_PHASE, pickup_gains
from ..coupling import Coupling, WaveImpedance

_FROM_IQ = np.array([[1, 1j], [1, -1j]])
_TO_IQ = _FROM_IQ.conj().T / 2


@dataclass(frozen=True, eq=False)
class Sampler(ABC):
    """One that runs every `period` in s, in the `loop` of the wave that has this `number` in `coupling`."""

    coupling: Coupling
    number: int
    loop: BeamImpedance
    period: float

    @property
    def wave(self) -> WaveImpedance:
        return self.coupling.waves[self.number]

    @property
    @abstractmethod
    def frozen(self) -> BeamImpedance | None:
        """The station's loops while this sampler's output stands still; None if that opens them all."""

    @abstractmethod
    def reads(self, s: Complex) -> Complex:
        """From the beam's current to the samples, by (..., reading, channel)."""

    @abstractmethod
    def closed(self, s: Complex) -> Complex:
        """From those to the values that are held, by (..., held, reading). It repeats with the rate."""

    @abstractmethod
    def drives(self, s: Complex) -> Complex:
        """From those to the voltage, by (..., channel, held)."""

    def effect(self, s: Complex) -> Real:
        """The size in ohm of the part of the impedance at `s` that passes this sampler."""
        frozen = (self.loop.open_loop(s), 0) if self.frozen is None else self.frozen(s)
        direct, mirror = self.loop(s)
        return abs(direct - frozen[0]) + abs(mirror - frozen[1])

    def _tilt(self, s: Complex) -> Complex:
        return _diagonal(1 + self.wave.tilt * s, 1 - self.wave.tilt * s)

    def _phase_pickup(self, s: Complex) -> Complex:
        """From the beam's current to the I and Q of the damper's reading, in the sample that it passes in."""
        pickup = np.zeros((*s.shape, 2, 2), complex)
        if self.loop.from_phase is not None:
            # `damper_reading` stands for the bunches themselves, so their aliases must not count again.
            rate = self.coupling.slots * self.coupling.machine.ring.revolution_frequency
            once = abs(s.imag) <= np.pi * max(rate, 1 / self.period)
            pickup[..., 0, :] = np.multiply.outer(
                once * self.loop.damper_reading(s), pickup_gains(self.loop.beam_current)
            )
        return pickup


class StationSampler(Sampler):
    """The station's own, which reads the mean of each cavity's voltage and holds its drive."""

    @property
    def frozen(self) -> None:
        return None

    def effect(self, s: Complex) -> Real:
        """A damper is left out if it reads every bunch alike. `BeamImpedance` has all its images then."""
        if self.loop.from_phase is None or not self.loop.reads_bunches_alike:
            return super().effect(s)
        direct, mirror = self.loop.regulated(s)
        return abs(direct - self.loop.open_loop(s)) + abs(mirror)

    def reads(self, s: Complex) -> Complex:
        free = [_cavity(s, mode.from_beam, mode.pole) for mode in self.loop.modes]
        means = [self._mean(s) * _TO_IQ @ part for part in (*free, np.eye(2))]
        phase = np.exp(-s * self.period / 2)[..., None, None] * self._phase_pickup(s)
        return np.concatenate([*means, phase], axis=-2) @ self._tilt(s)

    def closed(self, s: Complex) -> Complex:
        return transfer_matrix(self._controller, s)

    def drives(self, s: Complex) -> Complex:
        cavities = [_cavity(s, mode.to_voltage, mode.pole) for mode in self.loop.modes]
        parts = [*cavities, *[np.eye(2)] * len(self._offsets)]
        return np.concatenate([self._mean(s) * part @ _FROM_IQ for part in parts], axis=-1)

    def _mean(self, s: Complex) -> Complex:
        """The gain of the mean over the sample before, which is also that of the hold."""
        return (np.exp(-s * self.period / 2) * np.sinc(s * self.period / (2j * np.pi)))[..., None, None]

    @cached_property
    def _offsets(self) -> list[int]:
        """The node of the voltage that passes no cavity, which only a diagram of the user's can have."""
        station = self.loop.station
        return [] if station.custom is None else [station.parts.offset]

    @cached_property
    def _controller(self) -> Realization:
        """From the cavities' free voltages, the beam's current and its phase, to the drives and offset."""
        station, modes = self.loop.station, self.loop.modes
        net, inner = station.small_signal(True, self.loop.beam_current).copy(), station.netlist.inputs
        beam = inner["beam_current"]
        targets = [*(mode.element.output for mode in modes), beam, inner.get(BEAM_PHASE) or net.node()]
        net.inputs = {str(k): net.node() for k in range(len(targets))}
        for source, target in zip(net.inputs.values(), targets, strict=True):
            net.wire(source, target)
        drives = [net.node((mode.element.source, 1), (beam, -mode.from_beam)) for mode in modes]
        net.outputs = {str(k): node for k, node in enumerate([*drives, *self._offsets])}
        return realize(net).as_iq()


class BlockSampler(Sampler):
    """That of the station's slow blocks of one period."""

    @property
    def frozen(self) -> BeamImpedance:
        return self.loop.frozen(self.period)

    def reads(self, s: Complex) -> Complex:
        ports = transfer_matrix(self._cut.opened, s)[..., 2:, :4]
        mean = (self._cut.mean(s) * np.exp(s * (self.loop.sample_time or 0) / 2))[..., None, None]
        current = ports[..., :2] @ _TO_IQ @ self._weights(s)
        return mean * (current + ports[..., 2:] @ self._phase_pickup(s)) @ self._tilt(s)

    def closed(self, s: Complex) -> Complex:
        return inverses(np.eye(self._cut.size) - self._cut.gain(s))

    def drives(self, s: Complex) -> Complex:
        hold = (self._cut.mean(s) * np.exp(-s * (self.loop.sample_time or 0) / 2))[..., None, None]
        return hold * self._weights(s) @ _FROM_IQ @ transfer_matrix(self._cut.opened, s)[..., :2, 4:]

    def _weights(self, s: Complex) -> Complex:
        return _diagonal(self.loop.weight(s), self.loop.weight(s.conj()).conj())

    @cached_property
    def _cut(self) -> SampledLoop:
        """From the beam's current and phase to the voltage, on I and Q."""
        net = self.loop.station.small_signal(self.loop.sample_time is not None, self.loop.beam_current).copy()
        net.inputs = {
            "current": net.inputs["beam_current"],
            "phase": net.inputs.get(BEAM_PHASE) or net.node(),
        }
        net.outputs = {"voltage": net.outputs["voltage"]}
        return SampledLoop.of(realize(net).as_iq().visible, self.period)


def samplers_by_period(coupling: Coupling) -> list[list[Sampler]]:
    """The samplers of all stations, in groups that share a period and so their images."""
    groups: dict[str, list[Sampler]] = {}
    for number, wave in enumerate(coupling.waves):
        if (loop := wave.loop) is not None:
            found: list[Sampler] = [BlockSampler(coupling, number, loop, time) for time in loop.hold_periods]
            found += [StationSampler(coupling, number, loop, loop.sample_time)] if loop.sample_time else []
            for sampler in found:
                groups.setdefault(f"{sampler.period:.9e}", []).append(sampler)
    return list(groups.values())


def _cavity(s: Complex, residue: complex, pole: complex) -> Complex:
    return _diagonal(residue / (s - pole), np.conj(residue) / (s - np.conj(pole)))


def _diagonal(direct: Array, conjugate: Array) -> Array:
    return np.stack([direct, conjugate], axis=-1)[..., None] * np.eye(2)
