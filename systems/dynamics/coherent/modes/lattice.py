"""The loop from the values that a sampler holds, through the beam, and back to its samples.

A sampler with the period T joins the frequencies that are 1/T apart. A fill that repeats R times in a turn
joins those that are R f0 apart. If T R f0 = p/q, all lie on one lattice of the spacing 1/(qT), on which every
qth point has the same z, and every pth is the same motion of the beam. With X the beam's answer between those
points while the samplers are frozen, the roots are those of det(1 - closed(z) Σ reads X drives) = 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers, chunks
from .dispersion import ByBunch, ByLine
from .samplers import Sampler

_IMAGES = 6
"""So many count on either side of the sidebands. What passes a sampler and a cavity twice falls as 1/k⁴."""
_SIDEBANDS = 3
"""The images reach at least this harmonic of the synchrotron frequency."""
_MOST_PHASES = 32
"""The largest q. With more, the samples slip through the fill, and what joins its lines averages out."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """The `samplers` of one period, closed through the `beam`, which is the loop with them frozen."""

    samplers: Sequence[Sampler]
    beam: ByBunch | ByLine

    @cached_property
    def ratio(self) -> Fraction | None:
        """p/q, or None if the samples slip through the fill."""
        train = self.beam.train
        ratio = self.samplers[0].period * train.repeats * train.coupling.machine.ring.revolution_frequency
        nearest = Fraction(ratio).limit_denominator(_MOST_PHASES)
        return nearest if abs(nearest / ratio - 1) < 1e-9 else None

    @property
    def phases(self) -> int:
        """q."""
        return self.ratio.denominator if self.ratio else 1

    @property
    def spacing(self) -> float:
        """That of the lattice, in rad/s."""
        return 2 * np.pi / (self.phases * self.samplers[0].period)

    @property
    def turn(self) -> float:
        """The revolution frequency in rad/s."""
        return 2 * np.pi * self.beam.train.coupling.machine.ring.revolution_frequency

    @cached_property
    def reach(self) -> int:
        """The number of points on either side of the carrier."""
        train = self.beam.train
        reach = _IMAGES * self.phases + math.ceil(_SIDEBANDS * abs(train.kinds[0].dipole) / self.spacing)
        # Off a common lattice, each motion of the beam may be met once only.
        return reach if self.ratio else min(reach, int(train.repeats * self.turn / (2 * self.spacing) - 1))

    @cached_property
    def points(self) -> tuple[Integers, Array]:
        """The points' numbers by (motion of the beam, alias), and which of them are within reach."""
        count = 2 * self.reach + 1
        motions = min(self.ratio.numerator, count) if self.ratio else count
        numbers = np.arange(-(-count // motions) * motions).reshape(-1, motions).T - self.reach
        return numbers, numbers <= self.reach

    @cached_property
    def size(self) -> int:
        """The rows of the loop."""
        return self.phases * sum(
            each.closed(np.array([self.spacing + 0j])).shape[1] for each in self.samplers
        )

    @property
    def work(self) -> float:
        """About the number of operations that one value of the loop takes."""
        motions, aliases = self.points[0].shape
        rows, bunches, size = self._beam.size, self.beam.train.kind.size, self.size
        solving = rows**2 * (rows / 3 + size) + 3000
        return motions * (solving + 4 * aliases * size * (size + bunches)) + size**3

    def __call__(self, s: Complex) -> Complex:
        """The loop gain by (s, size, size)."""
        each = (
            self.points[0].shape[0] * max(self._beam.size**2, self._beam.work)
            + self.points[0].size * self.size
        )
        return np.concatenate([self._loop(s[part])[0] for part in chunks(s.size, each, 500_000)])

    def strongest(self, s: Complex) -> Complex:
        """For each root, its image at which the beam's current is strongest."""
        numbers, strongest = self.points[0].ravel(), s.copy()
        for k, root in enumerate(s):
            (loop,), (currents,) = self._loop(np.array([root + 1e-9 * self.spacing]))
            held = np.linalg.svd(np.eye(self.size) - loop)[2][-1].conj()
            power = (abs(currents @ held) ** 2).reshape(numbers.size, -1).sum(axis=1)
            # The aliases of one harmonic are equally strong, and the lowest stands for them.
            strongest[k] += 1j * self.spacing * numbers[(power * (1 - 1e-6 * abs(numbers))).argmax()]
        return strongest

    def _loop(self, s: Complex) -> tuple[Complex, Complex]:
        """The loop gain; and the beam's currents for each held value, by (s, point × channel, held)."""
        (numbers, used), phases = self.points, self.phases
        images = s[:, None, None] + 1j * self.spacing * numbers
        phase = (numbers[..., None] % phases == np.arange(phases)) * used[..., None]
        at_phase = s[:, None] + 1j * self.spacing * np.arange(phases)
        shape, first = (*images.shape, 2 * len(self.samplers), phases, self.size // phases), 0
        drives, returns = np.zeros((2, *shape), complex)
        for k, sampler in enumerate(self.samplers):
            closed = sampler.closed(at_phase)[:, numbers % phases] @ sampler.reads(images)
            own = np.s_[..., 2 * k : 2 * k + 2, :, first : (first := first + closed.shape[-2])]
            drives[own] = sampler.drives(images)[..., None, :] * phase[:, :, None, :, None]
            returns[own] = closed.mT[..., None, :] * phase[:, :, None, :, None]
        lines = np.rint(images[..., :1].imag / self.turn)
        rest = images[..., 0] - 1j * self.turn * lines[..., 0]
        lines = lines.astype(int) + self.beam.train.repeats * np.arange(numbers.shape[1])
        lines = lines.reshape(rest.size, -1)
        currents = self._currents(rest.ravel(), lines, drives.reshape(*lines.shape, -1))
        currents = currents.reshape(s.size, -1, self.size)
        return returns.reshape(currents.shape).mT @ currents, currents

    def _currents(self, s: Complex, lines: Integers, voltages: Complex) -> Complex:
        """The beam's currents in A for the `voltages` in V at s + iω0 `lines`.

        Both are by (s, line, channel × input). The lines of one s are in one sector.
        """
        beam, train = self._beam, self.beam.train
        machine, channels = train.coupling.machine, (2 * self._waves[:, None] + np.arange(2)).ravel()
        places, sectors = np.divmod(lines, train.repeats)
        sectors, start = sectors[:, 0], machine.fill.buckets[0] / machine.ring.harmonic_number
        # The samples are timed from bucket 0, and the slots from the first bunch.
        origin = np.exp(2j * np.pi * start * lines)
        pattern = origin[:, None] * np.exp(2j * np.pi * train.slot[:, None] * places[:, None] / train.slots)
        moved = train.responses(s)[:, train.kind] @ train.felt[:, channels].mT
        free = moved @ (pattern @ voltages).reshape(*pattern.shape[:2], channels.size, -1)
        difference = np.eye(beam.size) - beam(sectors, s)
        if isinstance(beam, ByBunch):
            driven = free[:, :, : beam.ports]
            motion = np.linalg.solve(difference, driven.reshape(s.size, beam.size, -1)).reshape(driven.shape)
            sources = train.excited[:, channels, : beam.ports] @ motion
            currents = pattern.conj().mT @ sources.reshape(*pattern.shape[:2], -1)
        else:
            currents = np.empty((*lines.shape, channels.size, free.shape[-1]), complex)
            for k, sector in enumerate(sectors):
                solved = self._by_lines(beam, sector, difference[k], free[k])
                currents[k] = solved[places[k] % train.slots][:, channels] / origin[k, :, None, None]
        return currents.reshape(voltages.shape)

    def _by_lines(self, beam: ByLine, sector: int, difference: Complex, free: Complex) -> Complex:
        """The currents at the strong lines by (place, channel, input), from the bunches' `free` motion."""
        train, (waves, places) = beam.train, beam.lines[sector]
        currents = np.zeros((train.slots, train.felt.shape[1], free.shape[-1]), complex)
        currents[train.slot] = train.excited @ free
        currents, size = np.fft.fft(currents, axis=0), 2 * waves.size
        rows = places.repeat(2), (2 * waves[:, None] + np.arange(2)).ravel()
        currents[rows] = np.linalg.solve(difference[:size, :size], currents[rows])
        return currents

    @property
    def _waves(self) -> Integers:
        return np.array([sampler.number for sampler in self.samplers])

    @cached_property
    def _beam(self) -> ByBunch | ByLine:
        """`beam`, with lines for every sector, among which are those of the lattice."""
        if isinstance(self.beam, ByBunch):
            return self.beam
        train, lines = self.beam.train, []
        last = math.ceil((self.reach + 2) * self.spacing / self.turn)
        for sector in range(train.repeats):
            flipped = sector > train.repeats // 2
            waves, places = self.beam.lines[train.repeats - sector if flipped else sector]
            strong = np.zeros((len(train.coupling.waves), train.slots), bool)
            strong[waves, train.slots - 1 - places if flipped else places] = True
            own = np.arange(-last, last + 1)
            strong[np.ix_(self._waves, own[own % train.repeats == sector] // train.repeats % train.slots)] = (
                True
            )
            lines.append(np.nonzero(strong))
        return replace(self.beam, lines=lines)
