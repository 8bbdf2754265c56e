"""The matrix 1 - L between the strong lines of a long train, at one point s.

L is the beam's response times the impedance. The impedance joins only the two sides of one line. The response
between two lines depends only on their channels and on the distance between them, so it is kept as a `beam`
that is flat by (channel, channel, distance).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers
from ....analysis.roots.large_matrices import Factors

_SECOND_ORDER = 0.2
"""The weak lines' sum of squared gains in an estimate. Half of it bounds the second order, which is lost."""
_TRANSFORM_COST = 8
"""A point of a Fourier transform takes as long as so many entries of a product with a matrix."""


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The currents of one sector, two to a line, each with its `channel` and its `place` among the `slots`.

    A `beam` has so many `channels`, and these `distances`.
    """

    channel: Integers
    place: Integers
    slots: int
    channels: int
    distances: Integers

    @cached_property
    def gather(self) -> Integers:
        """For each entry of L, its place in a `beam`."""
        gather = self._numbers[self.place[:, None] - self.place]
        gather += self.channel * self.distances.size
        gather += self.channel[:, None] * self.distances.size * self.channels
        return gather

    @cached_property
    def own_entries(self) -> Integers:
        """The same for each line's own block, by (line, side, side)."""
        sides = self.channel.reshape(-1, 2)
        return (sides[:, :, None] * self.channels + sides[:, None]) * self.distances.size

    @cached_property
    def circle(self) -> tuple[Integers, Integers]:
        """A circle that is twice as long as the lines' span, on which the response is a convolution.

        These are each unknown's point on it, and for each point the distance's place in a `beam`.
        """
        from scipy.fft import next_fast_len

        signed = (self.place + self.slots // 2) % self.slots - self.slots // 2
        points = next_fast_len(2 * int(np.ptp(signed)) + 1) or 1
        lags = (np.arange(points) + points // 2) % points - points // 2
        return signed % points, self._numbers[lags % self.slots]

    @cached_property
    def _numbers(self) -> Integers:
        """Each distance's place among the `distances`. No two lines have any of the others."""
        numbers = np.zeros(self.slots, int)
        numbers[self.distances] = np.arange(self.distances.size)
        return numbers


@dataclass(eq=False)
class LineMatrix:
    """1 - L with `size` rows, of which the first are the `unknowns`.

    `z` is the impedance in ohm by (line, felt side, excited side).
    """

    unknowns: Unknowns
    beam: Complex
    z: Complex
    size: int
    _operator: Complex | None = None

    def loop(self, precision: type = np.complex128, lines: Integers | None = None) -> Array:
        """L between the unknowns, or between those of some `lines`."""
        gather, z = self.unknowns.gather, self.z.astype(precision)
        if lines is not None:
            rows = (2 * lines[:, None] + np.arange(2)).ravel()
            gather, z = gather[rows].take(rows, axis=1), z[lines]
        loop = self.beam.astype(precision).take(gather)
        mirror = z[:, [1, 0], [0, 1]].ravel()
        swapped = loop[:, np.arange(len(loop)) ^ 1] * mirror if mirror.any() else None
        loop *= z[:, [0, 1], [0, 1]].ravel()
        return loop if swapped is None else np.add(loop, swapped, out=loop)

    def entries(self, precision: type) -> Array:
        matrix = LineMatrix(self.unknowns, self.beam, -self.z, self.size).loop(precision)
        matrix = np.pad(matrix, (0, self.size - len(matrix))) if len(matrix) < self.size else matrix
        matrix.flat[:: self.size + 1] += 1
        return matrix

    def times(self, vector: Complex) -> Complex:
        """The product with a `vector`. Where the lines lie close together, it needs no matrix."""
        unknowns, count = self.unknowns, self.unknowns.place.size
        (point, distance), channels = unknowns.circle, unknowns.channels
        if _TRANSFORM_COST * channels**2 * distance.size > count**2:
            if self._operator is None:
                self._operator = self.entries(np.complex128)
            return self._operator @ vector
        if self._operator is None:
            self._operator = np.fft.fft(self.beam.reshape(channels, channels, -1)[..., distance])
        voltages = np.zeros((channels, distance.size), complex)
        voltages[unknowns.channel, point] = (self.z * vector[:count].reshape(-1, 1, 2)).sum(axis=2).ravel()
        currents = np.fft.ifft((self._operator * np.fft.fft(voltages)).sum(axis=1))
        return np.append(vector[:count] - currents[unknowns.channel, point], vector[count:])

    def estimate(self) -> complex:
        """log det(1 - L) with the weak lines taken to first order; NaN where over half of them are strong.

        Off the bunches' resonance most lines are weak, and the determinant of the rest costs little.
        """
        unknowns, z = self.unknowns, self.z
        # By line, a bound on the squares of its two columns of L.
        columns = (abs(self.beam) ** 2).reshape(unknowns.channels, unknowns.channels, -1).sum(axis=(0, 2))
        squares = columns[unknowns.channel].reshape(-1, 2).sum(axis=1) * (abs(z) ** 2).sum(axis=(1, 2))
        order = np.argsort(squares)
        weak, strong = np.split(order, [np.searchsorted(np.cumsum(squares[order]), _SECOND_ORDER)])
        if strong.size > weak.size:
            return np.nan
        rest = np.eye(2 * strong.size) - self.loop(lines=strong)
        exact = Factors(rest).log_determinant if strong.size else 0
        return exact - (self.beam[unknowns.own_entries[weak]] * z[weak].mT).sum()
