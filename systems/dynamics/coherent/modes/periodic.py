"""The dispersion relation with stations whose gains change along the turn.

What those gains add to their blocks' outputs, y at each line near the carrier, joins the beam's unknowns:

    L = [ L_beam             beam ← voltage ← y ]
        [ y ← u ← beam       y ← u ← y          ]

So det(1 - L) has only the poles of the bunches and of the time-invariant stations, and its roots include
those of a loop that the changing gains alone make unstable. A station with few samples in a turn also reads
and drives the images of those lines, and L_beam then gains what its loops alias from one to another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers, Real
from ..periodic_gains import PeriodicGains
from .dispersion import ByBunch, ByLine, dispersion
from .train import Train

_ROWS = (360, 120, 240, 360)
"""The most unknowns that the gains add, by level. As in `dispersion`, level 0 shows what more would do."""
_REACHES = (3, 1, 2, 3)
"""By level: the lines that are mixed, as a multiple of those on which the loops act."""
_IMAGES = (8, 4, 6, 8)
"""By level, on either side. They count if the lines reach a tenth of the sample rate, and fall as 1/k²."""
_FEWEST_LINES = 4
"""On either side of the carrier, in each sector. The harmonics of a gap's transient fall as 1/k²."""


class MixedLines(NamedTuple):
    """The `gains` of the station of a `wave`, which mix the lines up to ±`reach` and their `images`."""

    wave: int
    gains: PeriodicGains
    reach: int
    images: int

    def lines(self, sector: int, repeats: int) -> Integers:
        """Those of y in a sector of a fill that `repeats` so many times in a turn."""
        return np.arange((sector + self.reach) % repeats - self.reach, self.reach + 1, repeats)

    def with_images(self, lines: Integers, repeats: int) -> Integers:
        """These `lines` and their images in the same sector."""
        shifts = self.gains.samples * np.arange(-self.images, self.images + 1)
        return np.unique(lines[:, None] + shifts[shifts % repeats == 0])


@dataclass(frozen=True, eq=False)
class WithPeriodicGains:
    """L for the unknowns of `beam`, and then for y at the lines of each station that is `mixed`."""

    beam: ByBunch | ByLine
    mixed: list[MixedLines]
    typical: complex
    """A point s in 1/s near the bunches' resonance."""

    @property
    def train(self) -> Train:
        return self.beam.train

    @property
    def omitted_gain(self) -> float:
        return self.beam.omitted_gain

    @cached_property
    def size(self) -> int:
        repeats = self.train.repeats
        return self.beam.size + sum(m.gains.size * (2 * m.reach // repeats + 1) for m in self.mixed)

    @property
    def work(self) -> int:
        return self.beam.work + 4 * self.size**2

    @property
    def sectors(self) -> Integers:
        """Those that hold any of the mixed lines."""
        return np.arange(min(max(m.reach for m in self.mixed), self.train.repeats // 2) + 1)

    def __call__(self, sectors: Integers, s: Complex) -> Complex:
        """L by (point, size, size)."""
        loops, beam = np.zeros((s.size, self.size, self.size), complex), slice(self.beam.size)
        loops[:, beam, beam] = self.beam(sectors, s)
        for sector in np.unique(sectors).tolist():
            points = np.flatnonzero(sectors == sector)
            for number, lines, rows in self.stations(sector):
                aliased, to_beam, from_beam, own = self._blocks(number, sector, lines, s[points])
                loops[points, beam, beam] += aliased
                scale = np.tile(self.scales[number], lines.size)
                loops[points, beam, rows] = to_beam * scale
                loops[points, rows, beam] = from_beam / scale[:, None]
                loops[points, rows, rows] = own * (scale / scale[:, None])
        return loops

    def harmonics(self, sector: int, motion: Complex) -> Real:
        """The power of the beam's part of a vector `motion` in each harmonic of the sector."""
        return self.beam.harmonics(sector, motion[: self.beam.size])

    def stations(self, sector: int) -> Iterator[tuple[int, Integers, slice]]:
        """For each of `mixed` that has lines in the sector: its number, those lines, and its rows of L."""
        first = self.beam.size
        for number, mixed in enumerate(self.mixed):
            if (lines := mixed.lines(sector, self.train.repeats)).size:
                yield number, lines, slice(first, first := first + lines.size * mixed.gains.size)

    def add_voltages(self, sector: int, s: complex, unknowns: Complex, voltages: Complex) -> None:
        """Add to `voltages`, by (place, channel, input), what the `unknowns` drive beyond `Coupling`."""
        for number, lines, rows in self.stations(sector):
            mixed, points = self.mixed[number], np.array([s])
            places = self.places(sector, mixed.with_images(lines, self.train.repeats))
            currents = self.beam.at_lines(sector, points, mixed.wave, places)[1] @ unknowns[: self.beam.size]
            aliased, of_y, *_ = self._through(mixed, lines, points, np.eye(2 * places.size)[None], currents)
            driven = aliased[0] + of_y[0] * np.tile(self.scales[number], lines.size) @ unknowns[rows]
            np.add.at(
                voltages[:, 2 * mixed.wave : 2 * mixed.wave + 2], places, driven.reshape(places.size, 2, -1)
            )

    def places(self, sector: int, lines: Integers) -> Integers:
        """Where these revolution `lines` are among the harmonics of the sector."""
        return (lines - sector) // self.train.repeats % self.train.slots

    @cached_property
    def scales(self) -> list[Real]:
        """For each station, the y for a unit of its unknowns. In volts and radians L would be lopsided."""
        scales = []
        for number, mixed in enumerate(self.mixed):
            lines = mixed.lines(0, self.train.repeats)
            _, to_beam, from_beam, _ = self._blocks(number, 0, lines, np.array([self.typical]))
            sizes = [
                np.linalg.norm(part.reshape(-1, lines.size, mixed.gains.size), axis=(0, 1))
                for part in (to_beam, from_beam.mT)
            ]
            both = (sizes[0] > 0) & (sizes[1] > 0)
            scales.append(np.sqrt(np.divide(sizes[1], sizes[0], out=np.ones(both.size), where=both)))
        return scales

    def _blocks(self, number: int, sector: int, lines: Integers, s: Complex) -> tuple[Array, ...]:
        """The parts of L from the beam to itself, from y to the beam, from the beam to y, and from y to y."""
        mixed = self.mixed[number]
        places = self.places(sector, mixed.with_images(lines, self.train.repeats))
        return self._through(mixed, lines, s, *self.beam.at_lines(sector, s, mixed.wave, places))

    def _through(
        self, mixed: MixedLines, lines: Integers, s: Complex, moved: Array, currents: Complex
    ) -> tuple[Array, ...]:
        """The same for any map `moved` from the voltages at the `lines` and their images, and `currents`."""
        gains, coupling, every = (
            mixed.gains,
            self.train.coupling,
            mixed.with_images(lines, self.train.repeats),
        )
        parts, tilt = gains.transfers(s, every), coupling.waves[mixed.wave].tilt
        # With the tilt of the beam's own block, a pole of the station stays a simple one of det(1 - L).
        points = s[:, None] + 2j * np.pi * coupling.machine.ring.revolution_frequency * every
        tilted = (1 + points[..., None] * [tilt, np.conj(tilt)])[..., None] * currents.reshape(
            every.size, 2, -1
        )
        moved = moved.reshape(len(moved), -1, every.size, 2).swapaxes(1, 2)
        driven, read = moved @ parts.samples_to_voltage, parts.beam_to_samples @ tilted
        images, own = gains.images(every, lines), np.searchsorted(every, lines)
        changes = gains.between(lines, every).swapaxes(0, 1)

        def side_by_side(by_line: Array) -> Array:
            return by_line.swapaxes(1, 2).reshape(s.size, by_line.shape[2], -1)

        def stacked(by_line: Array) -> Array:
            return by_line.reshape(s.size, -1, by_line.shape[3])

        def folded(by_line: Array, weights: Array) -> Array:
            return np.moveaxis(np.tensordot(by_line, weights, (1, 0)), -1, 1)

        # Each line's answer to itself is in the beam's own block already.
        aliased = side_by_side(folded(driven, images)) @ stacked(
            folded(read, images.conj() * gains.shares(lines))
        )
        return (
            aliased - side_by_side(driven) @ stacked(read),
            side_by_side(folded(moved @ parts.outputs_to_voltage, images)),
            changes.swapaxes(0, 1).reshape(changes.shape[1], -1) @ stacked(parts.beam_to_inputs @ tilted),
            side_by_side(changes[own] @ parts.outputs_to_inputs[:, own]),
        )


def with_periodic_gains(
    train: Train, points: Array, sharp: tuple[Integers, Integers], level: int
) -> ByBunch | ByLine | WithPeriodicGains:
    """`dispersion`, with the gains that change along the turn where they have any effect."""
    repeats = train.repeats
    changing = [each for each in train.coupling.periodic if each[1].matters(repeats, each[2])]
    if not changing:
        return dispersion(train, points, sharp, level)
    most = max(_ROWS[level] // (2 * sum(gains.size for _, gains, _ in changing)), 1) * repeats
    mixed = []
    for wave, gains, reach in changing:
        wanted = _REACHES[level] * max(reach, _FEWEST_LINES * repeats)
        reach = min(wanted, most, gains.samples // 2)
        mixed.append(
            MixedLines(wave, gains, reach, _IMAGES[level] * (gains.has_images and 10 * reach > gains.samples))
        )
        lines = mixed[-1].with_images(np.arange(reach + 1), repeats)
        sharp = np.append(sharp[0], np.full(lines.size, wave)), np.append(sharp[1], lines)
    typical = complex(points[abs(points.imag - abs(train.kinds[0].dipole)).argmin()])
    return WithPeriodicGains(dispersion(train, points, sharp, level), mixed, typical)
