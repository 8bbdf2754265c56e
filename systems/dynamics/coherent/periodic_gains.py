"""A nonlinear station about its periodic state: the linearised station, and gains that change along the turn.

A small change u of a nonlinear block's inputs moves its outputs by its tangent, and by y(t) = Δ(t) u(t) more,
where Δ is the change of its slopes along the turn. The harmonic k of Δ couples the revolution line q to the
line q + k. The rest of the station is time-invariant, and keeps each line to itself. This is the harmonic
transfer function of a linear periodic system. All of u and y are taken on I and Q.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real
from ....blocks.core.evaluation import transfer_on_iq
from ....blocks.core.realization import Realization, realize
from ...machine.beam_impedance import BeamImpedance
from ...machine.station.modulation import BEAM_PHASE, pickup_gains
from ..stationary.equilibrium import Equilibrium
from ..stationary.loop_lines import whole_samples
from ..stationary.nonlinear import curved_blocks, with_remainder_inputs
from ..stationary.ripple import repeats_in_a_turn

TO_SIDES = np.array([[1, 1j], [1, -1j]])
"""From the I and Q of an envelope to the envelope and its conjugate."""
_NEGLIGIBLE = 1e-4
"""A change of the gains that moves the closed-loop impedance by less than this share is left out."""
_ROUNDING = 1e-7
"""Of an output's largest change of slope: what differences leave in the Q of a real signal."""


class LineTransfers(NamedTuple):
    """The time-invariant station at some lines, each by (point, line, output, input).

    The beam's current and the voltage each have two sides: the envelope, and its conjugate.
    """

    beam_to_inputs: Complex
    outputs_to_inputs: Complex
    outputs_to_voltage: Complex
    beam_to_samples: Complex
    """The beam's current as the current that, held over each sample, would give the same readings."""
    samples_to_voltage: Complex
    """What the closed loops make of that."""


class PeriodicGains:
    """The changing gains of the station `name` in the equilibrium `state`, whose fill has so many `slots`.

    Time counts from the passage of the first bunch.

    Attributes
    ----------
    inputs
        The nodes of u in the station's linearised netlist.
    samples
        Those of a turn. No line beyond half of them differs from a lower one.
    has_images
        Whether those are a sampler's, whose images then fall on other revolution lines.
    """

    def __init__(self, state: Equilibrium, name: str, slots: int) -> None:
        machine, current = state.machine, state.stations[name].beam_current
        self._station = station = machine.stations[name]
        self._ring, self._first_bucket, self._slots = machine.ring, int(machine.fill.buckets[0]), slots
        self._impedance = BeamImpedance(station, current, (machine.ring, machine.fill))
        self._net = net = station.small_signal(station.sample_time is not None, current)
        self._blocks = blocks = curved_blocks(net)
        self.inputs = [node for block in blocks for node in block.inputs]
        excursions = {each.tangent.law.step.output: each for each in state.ripples[name].excursions}
        self._excursions = [excursions[block.law.step.output] for block in blocks]
        self.samples = self._excursions[0].real.shape[1] if blocks else 0
        self.has_images = whole_samples(station, machine.ring) is not None
        self._repeats = repeats_in_a_turn(machine, self.samples)

    @property
    def size(self) -> int:
        """The number of real signals in y."""
        return self._spectrum[0].shape[1]

    def matters(self, spacing: int, reach: int) -> bool:
        """Whether Δ mixes any lines up to `reach` that are a multiple of `spacing` apart."""
        if not self._blocks or not self.size:
            return False
        s = 2j * np.pi * self._ring.revolution_frequency * np.array([1e-3, 1e-2, 0.1, 0.5])
        from_beam, _, to_voltage = (part[:, 0] for part in self.transfers(s, np.zeros(1, np.intp))[:3])
        harmonics = self.harmonics(spacing * np.arange(2 * reach // spacing + 1))
        change = abs(to_voltage @ harmonics[:, None] @ from_beam).max(axis=(0, 2, 3))
        return bool((change > _NEGLIGIBLE * np.add(*map(abs, self._impedance(s)))).any())

    def harmonics(self, k: Integers) -> Complex:
        """The harmonics `k` of Δ, by (..., output, input)."""
        return self._spectrum[0][k % self.samples] * self._turned(k)[..., None, None]

    def images(self, lines: Integers, others: Integers) -> Complex:
        """What a sampled signal at each of the `others` is at each of the `lines`: zero but at its images."""
        apart = lines[:, None] - others
        return (apart % self.samples == 0 if self.has_images else apart == 0) * self._turned(apart)

    def _turned(self, k: Integers) -> Complex:
        """The phase of the harmonics `k` at the first bunch. A sample stands for its middle."""
        return np.exp(2j * np.pi * k * (self._first_bucket / self._ring.harmonic_number - 0.5 / self.samples))

    def between(self, lines: Integers, others: Integers) -> Complex:
        """From u at the `others` to y at the `lines`, by (line × output, other, input)."""
        gains = (
            self.harmonics(lines[:, None] - others).swapaxes(1, 2) * self.shares(lines)[:, None, None, None]
        )
        return gains.reshape(-1, *gains.shape[2:])

    def shares(self, lines: Integers) -> Real:
        """1; but the two lines at half the sample rate are one sequence of samples, which they share."""
        return np.where(2 * abs(lines) == self.samples, 0.5, 1)

    def transfers(self, s: Complex, lines: Integers) -> LineTransfers:
        """For motion that goes as exp(st) beside each of the revolution `lines`."""
        points = s[:, None] + 2j * np.pi * self._ring.revolution_frequency * lines
        whole, weights = transfer_on_iq(self._system, points), self._weights(points)
        from_beam, from_phase = self._from_beam(points, whole, weights)
        if self._station.damper is not None:
            # The damper reads the bunches themselves, so their own aliases must not count again.
            once = np.heaviside(max(self._slots, self.samples) - 2 * abs(lines), 0.5)
            from_beam += (
                once[:, None, None] * from_phase * np.array(pickup_gains(self._impedance.beam_current))
            )
        outputs = whole[..., 4:][..., self._spectrum[1]]
        change = TO_SIDES @ whole[..., :2, :2] @ np.linalg.inv(TO_SIDES)
        if time := self._station.sample_time:
            held = (
                self._impedance.held_to_mean(points, time),
                self._impedance.held_to_mean(points.conj(), time).conj(),
            )
            change -= np.stack(held, axis=-1)[..., None] * np.eye(2)
        to_voltage = weights.mT * (TO_SIDES @ outputs[..., :2, :])
        return LineTransfers(
            from_beam, outputs[..., 2:, :], to_voltage, weights * np.eye(2), weights.mT * change
        )

    def from_beam(self, s: Complex) -> tuple[Complex, Complex]:
        """u from the two sides of a current in the cavities, and from the phase that the damper reads."""
        return self._from_beam(s, transfer_on_iq(self._system, s), self._weights(s))

    def _from_beam(self, s: Complex, whole: Complex, weights: Complex) -> tuple[Complex, Complex]:
        reading = 0 if self._station.damper is None else self._impedance.damper_reading(s)[..., None, None]
        return whole[..., 2:, :2] @ np.linalg.inv(TO_SIDES) * weights, whole[..., 2:, 2:3] * reading

    def _weights(self, s: Complex) -> Complex:
        """Between a continuous signal and its samples, by (..., 1, side)."""
        return np.stack([self._impedance.weight(s), self._impedance.weight(s.conj()).conj()], axis=-1)[
            ..., None, :
        ]

    @cached_property
    def _spectrum(self) -> tuple[Complex, Array]:
        """The Fourier terms of Δ by (harmonic, output, input), and which of all outputs those are."""
        from scipy.linalg import block_diag

        parts = [
            each.tangent.slope_changes(each.real[:, : self.samples // self._repeats])
            for each in self._excursions
        ]
        pattern = np.asarray(block_diag(*(np.ones(part.shape[1:], bool) for part in parts)))
        changes: Real = np.zeros((len(parts[0]), *pattern.shape))
        changes[:, pattern] = np.hstack([part.reshape(len(part), -1) for part in parts])
        sizes = abs(changes).max(axis=(0, 2)).reshape(-1, 2)
        rows = (sizes > _ROUNDING * sizes.max(axis=1, keepdims=True)).ravel()
        return np.fft.fft(np.tile(changes[:, rows], (self._repeats, 1, 1)), axis=0, norm="forward"), rows

    @cached_property
    def _system(self) -> Realization:
        """From the beam's current, its phase and each y, to the voltage and each u."""
        net = self._net.copy()
        targets = [net.inputs["beam_current"], net.inputs.get(BEAM_PHASE, net.node())]
        return realize(
            with_remainder_inputs(net, self._blocks, targets, [net.outputs["voltage"], *self.inputs])
        )
