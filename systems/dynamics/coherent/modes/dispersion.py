"""The loop from the bunches' densities through the impedance and back: L(s), with roots at det(1 - L) = 0.

A fill that repeats R times in a turn splits into R sectors. Sector r holds the harmonics μ = r, r + R, ... of
the slots, on which the impedance is diagonal. An even fill has one bunch and one harmonic in each. A bunch is
kicked once a turn, so Im s runs over half a revolution frequency each way, and the sectors r and -r have
conjugate roots.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers, Real, chunks
from ....jobs.threads import on_threads
from .line_matrix import LineMatrix, Unknowns
from .train import Train

_SIZES = (900, 400, 600, 900)
"""The largest matrix by level. One of 400 takes 6 ms. Level 0 only polishes a few roots of level 1, to see
how far they move, so it can afford more lines and show what those add."""
_WEAK_LINE = 2e-4
"""A line that moves no root by this share of the width of the bunches' resonance is left out."""
MOST_OMITTED_GAIN = 0.5
"""Lines that are left out may go this far towards the point L = 1."""
_FACTOR_ENTRIES = 500_000
"""The factors of L are made for as many points at a time as have so many entries, which is 8 MB."""
_CROSSTALK = 0.02
"""The share of a line's gain that counts for roots of other harmonics. It is of second order in the fill's
unevenness. A line that moves a root of its own harmonic counts in full."""


@dataclass(frozen=True, eq=False)
class ByBunch:
    """L between the first `ports` of each bunch of a period. With all of them, it is exact."""

    train: Train
    ports: int
    omitted_gain = 0.0

    @property
    def size(self) -> int:
        return self.train.kind.size * self.ports

    @property
    def work(self) -> int:
        return len(self.train.coupling.entries) * max(self.train.slots, self.train.kind.size * self.size)

    def __call__(self, sectors: Integers, s: Complex) -> Complex:
        """L by (point, size, size)."""
        train, (a, b), used = self.train, self.train.coupling.entries.T, slice(self.ports)
        harmonics = sectors[:, None] + train.repeats * np.arange(train.slots)
        wakes = impedance(train, harmonics, s[:, None])
        responses = train.responses(s)[:, train.kind, used, used]
        if train.slots == 1:
            return responses[:, 0] @ (wakes[:, 0] @ self.patterns).reshape(s.size, self.size, self.size)
        # The sector's own phase advance from slot to slot changes no eigenvalue, and is left out.
        wakes = np.fft.ifft(wakes, axis=1, norm="forward")[:, train.slot[:, None] - train.slot]
        sources = wakes.transpose(0, 1, 3, 2)[..., None] * train.excited[:, b, used].transpose(1, 0, 2)
        moved = responses @ train.felt[:, a, used].mT
        return (moved @ sources.reshape(*sources.shape[:3], self.size)).reshape(s.size, self.size, self.size)

    def at_lines(self, sector: int, s: Complex, wave: int, places: Integers) -> tuple[Complex, Complex]:
        """From a `wave`'s voltages at these `places` of a sector to the unknowns, and on to its currents.

        They are by (point, unknown, place × side) and by (place × side, unknown).
        """
        train, used, sides = self.train, slice(self.ports), slice(2 * wave, 2 * wave + 2)
        phases = np.exp(2j * np.pi * np.outer(train.slot, places) / train.slots)
        moved = train.responses(s)[:, train.kind, used, used] @ train.felt[:, sides, used].mT
        currents = np.einsum("bl,bcp->lcbp", phases.conj(), train.excited[:, sides, used])
        return (moved[..., None, :] * phases[:, None, :, None]).reshape(
            s.size, self.size, -1
        ), currents.reshape(-1, self.size)

    @cached_property
    def patterns(self) -> Complex:
        """The first bunch's ΔΦ for each a and each ohm, by (entry, port × port)."""
        (a, b), used = self.train.coupling.entries.T, slice(self.ports)
        return (self.train.felt[0, a, used, None] * self.train.excited[0, b, None, used]).reshape(
            a.size, self.ports**2
        )

    def harmonics(self, sector: int, motion: Complex) -> Real:
        """The power of a vector `motion` in each harmonic of the sector."""
        spread = np.zeros((self.train.slots, self.ports), complex)
        spread[self.train.slot] = self.train.current[:, None] * motion.reshape(-1, self.ports)
        return (abs(np.fft.fft(spread, axis=0)) ** 2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class ByLine:
    """L between the beam's currents at the strong lines, for a period with too many bunches.

    A line is a wave and its conjugate at one harmonic. `lines[sector]` holds the waves and the harmonics'
    places in the sector. `omitted_gain` is how far the lines that are left out go towards L = 1.
    """

    train: Train
    lines: list[tuple[Integers, Integers]]
    omitted_gain: float

    @property
    def size(self) -> int:
        return 2 * max(waves.size for waves, _ in self.lines)

    @property
    def work(self) -> int:
        return 2 * len(self.train.coupling.entries) * self.size

    def __call__(self, sectors: Integers, s: Complex) -> Complex:
        """L by (point, size, size)."""
        loops = np.zeros((s.size, self.size, self.size), complex)
        for loop, matrix in zip(loops, self.differences(sectors, s), strict=True):
            used = slice(matrix.unknowns.place.size)
            loop[used, used] = matrix.loop()
        return loops

    def estimate(self, sectors: Integers, s: Complex) -> Complex:
        """log det(1 - L) at each point, as far as `LineMatrix.estimate` gives it."""
        return np.array(on_threads(LineMatrix.estimate, self.differences(sectors, s)), complex)

    def differences(self, sectors: Integers, s: Complex) -> Iterator[LineMatrix]:
        """1 - L at each point."""
        train = self.train
        for part in chunks(s.size, max(self.work, math.prod(self._layout)), _FACTOR_ENTRIES):
            these, points, blocks = sectors[part], s[part], {}
            for sector in np.unique(these).tolist():
                waves, places = self.lines[sector]
                distinct, where = np.unique(places, return_inverse=True)
                entries = impedance(train, sector + train.repeats * distinct, points[these == sector, None])
                blocks[sector] = iter(_by_wave(train, entries)[:, where, waves])
            for sector, beam in zip(these.tolist(), self._beams(points), strict=True):
                yield LineMatrix(self._unknowns[sector], beam, next(blocks[sector]), self.size)

    def at_lines(self, sector: int, s: Complex, wave: int, places: Integers) -> tuple[Complex, Complex]:
        """As for `ByBunch`. The lines must be among those of the sector."""
        numbers = {line: k for k, line in enumerate(zip(*self.lines[sector], strict=True))}
        unknowns = np.array([2 * numbers[wave, place] + side for place in places for side in (0, 1)], np.intp)
        gather, moved = (
            self._unknowns[sector].gather[:, unknowns],
            np.zeros((s.size, self.size, unknowns.size), complex),
        )
        moved[:, : len(gather)] = [beam.take(gather) for beam in self._beams(s)]
        return moved, np.eye(self.size, dtype=complex)[unknowns]

    def _beams(self, s: Complex) -> Complex:
        """The bunches' responses by point, and then flat by (channel, channel, distance between lines)."""
        train, channels = self.train, self._channels
        felt, excited = (part[:, channels] for part in train.ends)
        each = (excited @ train.responses(s) @ felt.mT).reshape(s.size, len(train.kinds), -1)
        return (each.transpose(2, 0, 1).copy() @ self._spectra).transpose(1, 0, 2).reshape(s.size, -1)

    def harmonics(self, sector: int, motion: Complex) -> Real:
        """The power of a vector `motion` in each harmonic of the sector."""
        waves, places = self.lines[sector]
        usual = (abs(self.train.excited[:, ::2]) ** 2).sum(axis=0).sum(axis=1)[waves]
        power = np.zeros(self.train.slots)
        np.maximum.at(power, places, (abs(motion[: 2 * waves.size].reshape(-1, 2)) ** 2).sum(axis=1) / usual)
        return power

    @cached_property
    def _channels(self) -> Integers:
        """Those of the waves that have a line."""
        used = np.unique(np.concatenate([waves for waves, _ in self.lines]))
        return (2 * used[:, None] + np.arange(2)).ravel()

    @cached_property
    def _distances(self) -> Integers:
        """The differences between the places of two lines."""
        met = np.zeros(self.train.slots, bool)
        for _, places in self.lines:
            met[np.subtract.outer(places, places)] = True
        return np.flatnonzero(met)

    @property
    def _layout(self) -> tuple[int, int, int]:
        return self._channels.size, self._channels.size, self._distances.size

    @cached_property
    def _spectra(self) -> Complex:
        """Each kind's current, with its bunches' phases, by (channel × channel, kind, distance)."""
        train = self.train
        phases = train.phases[:, self._channels, 0]
        currents = train.repeats * train.current[:, None, None] * phases[:, None] / phases[:, :, None]
        currents = currents.reshape(train.kind.size, -1)
        spectra = np.empty((currents.shape[1], len(train.kinds), self._distances.size), complex)
        for k in range(len(train.kinds)):
            spread = np.zeros((currents.shape[1], train.slots), complex)
            spread[:, train.slot[train.kind == k]] = currents[train.kind == k].T
            spectra[:, k] = np.fft.fft(spread)[:, self._distances]
        return spectra

    @cached_property
    def _unknowns(self) -> list[Unknowns]:
        """By sector."""
        return [
            Unknowns(
                np.searchsorted(self._channels, 2 * waves[:, None] + np.arange(2)).ravel(),
                places.repeat(2),
                self.train.slots,
                self._channels.size,
                self._distances,
            )
            for waves, places in self.lines
        ]


def impedance(train: Train, harmonics: Integers, s: Array) -> Complex:
    """In ohm, by (..., entry), less the part that is in each bunch's model."""
    return train.coupling(harmonics, s) - train.coupling.far_limit


def dispersion(train: Train, points: Array, sharp: tuple[Integers, Integers], level: int) -> ByBunch | ByLine:
    """L in the smaller form. Lines are ranked at `points` near the axis, but the `sharp` ones always count.

    `sharp` holds waves and harmonics.
    """
    whole, most = ByBunch(train, train.ports), _SIZES[level]
    if whole.size <= min(_SIZES) / 2 or not train.coupling.waves:
        return whole
    gains, approaches = _line_gains(train, points)
    gains *= np.minimum(approaches.sum(axis=1, keepdims=True), 1) ** 2 + _CROSSTALK
    for sign in (1, -1):
        gains[sign * sharp[1] % len(gains), sharp[0]] = np.inf
    lines, omitted_gain = [], 0.0
    for sector in range(train.repeats // 2 + 1):
        own = gains[sector :: train.repeats]
        ranked = np.sort(own, axis=None)[::-1]
        # The harmonics μ and -μ have the same gain, and stay together.
        least = max(ranked[: most // 2][-1], min(_WEAK_LINE * min(_SIZES) / most, ranked[:1].sum()))
        lines.append(np.nonzero(least <= own.T))
        omitted_gain = max(omitted_gain, approaches[sector :: train.repeats][own < least].max(initial=0))
    reduced = ByLine(train, lines, float(omitted_gain))
    if whole.size <= 1.2 * reduced.size:
        return whole
    # If strong lines were left out because the matrix is full, it is better to leave out the weak ports.
    strong = ByBunch(train, max(bunch.strong_ports for bunch in train.kinds))
    room = max(_SIZES) if omitted_gain > MOST_OMITTED_GAIN else 1.2 * most
    return strong if reduced.size >= most and strong.size <= room else reduced


def _by_wave(train: Train, entries: Complex) -> Complex:
    """The impedance by (..., wave, felt side, excited side)."""
    a, b = train.coupling.entries.T
    blocks = np.zeros((*entries.shape[:-1], len(train.coupling.waves), 2, 2), complex)
    blocks[..., a // 2, a % 2, b % 2] = entries
    return blocks


def _line_gains(train: Train, points: Complex) -> tuple[Real, Real]:
    """By (harmonic, wave): the highest gain of a line by itself, and its nearest approach to L = 1.

    A reactive line has a large gain that passes far from 1, so the second is the most of Re L - |Im L|.
    """
    size, waves = train.coupling.slots, len(train.coupling.waves)
    felt, excited = (part.reshape(len(train.kinds), waves, 2, train.ports) for part in train.ends)
    phases, currents = train.phases.reshape(-1, waves, 2), train.repeats * train.current
    # By kind, the sum of its bunches' currents with their phases, of their currents, and of their squares.
    phased = np.zeros((len(train.kinds), waves, 2, 2), complex)
    np.add.at(phased, train.kind, currents[:, None, None, None] * phases[:, :, None] / phases[..., None])
    sums, squares = (np.bincount(train.kind, currents**power, len(train.kinds)) for power in (1, 2))
    gains, approaches = np.zeros((2, size, waves))
    for s, response in zip(points, train.responses(points), strict=True):
        each = excited @ response[:, None] @ felt.mT
        # Bunches that respond unequally could form a pattern with more gain than their mean has.
        sizes = np.linalg.norm(each, axis=(2, 3))
        uneven = np.sqrt(train.slots * squares @ sizes**2) / (sums @ sizes + np.finfo(float).tiny)
        beam, z = (each * phased).sum(axis=0), _by_wave(train, impedance(train, np.arange(size), np.array(s)))
        loop = beam[..., :1] * z[..., :1, :] + beam[..., 1:] * z[..., 1:, :]
        half = (loop[..., 0, 0] + loop[..., 1, 1]) / 2
        split = np.sqrt(half**2 - loop[..., 0, 0] * loop[..., 1, 1] + loop[..., 0, 1] * loop[..., 1, 0])
        values = np.array([half + split, half - split]) * uneven
        gains = np.maximum(gains, abs(values).max(axis=0))
        approaches = np.maximum(approaches, (values.real - abs(values.imag)).max(axis=0))
    opposite = -np.arange(size) % size
    return np.maximum(gains, gains[opposite]), np.maximum(approaches, approaches[opposite])
