"""How far a sampler's images could move the roots that were found without them.

An impedance Z at a sideband moves a root by κZ, with κ = I0 |η| ω_c / (2 E T0 ω_s). The impedance between two
images has the square Z_0 Z_k, as in `samplers`. So with w = κ² |Z_0 Z_k|, an image at the distance d from
a resonance of the beam moves the root by w/d, and by √w at most, as for any two coupled oscillators.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers, Real
from .root_search import ModeRoots
from .samplers import Sampler

_SAFETY = 2
"""Both sidebands of a line act on a root, and a root below the synchrotron frequency moves further."""
_LINES = 16
"""So many lines on either side of the carrier are looked at, mostly low ones, and the fastest mode's."""
_NEIGHBOURS = np.arange(-2, 3)
"""The images that count around each resonance. What a sampler passes falls at least as 1/k²."""


@dataclass(frozen=True, eq=False)
class Aliasing:
    """`samplers` of one period beside the roots `found`, for bunches of a `dipole` frequency in rad/s."""

    samplers: Sequence[Sampler]
    found: ModeRoots
    dipole: float

    @property
    def period(self) -> float:
        return self.samplers[0].period

    def shift(self, s: Array) -> Real:
        """κ|Z| in 1/s, of what passes the samplers at `s` from the carrier, or at its mirror image."""
        machine = self.samplers[0].coupling.machine
        ring, both = machine.ring, np.array([s, s.conj()])
        scale = machine.fill.current * abs(ring.energy_slip) / (2 * ring.energy_voltage * self.dipole)
        sizes = sum(abs(each.wave.exponent) * each.effect(both) for each in self.samplers)
        return scale * ring.revolution_frequency * np.max(sizes, axis=0)

    @cached_property
    def beam_shifts(self) -> tuple[Real, Real]:
        """The rates of the beam's roots, and how far each could move, in 1/s."""
        rates, shifts, is_beam = self._shifts
        return rates[is_beam], shifts[is_beam]

    @property
    def uncertainty(self) -> float:
        """How far the fastest rate could rise, in 1/s."""
        rates, shifts = self.beam_shifts
        return float(max((rates + shifts).max() - self.found.fastest.real.max(), 0))

    def through_equilibrium(self, poles: Complex) -> float:
        """How far the fastest rate could rise, in 1/s, by what the images do to the equilibrium.

        The images of an uneven fill's lines move the bunches along the wave by some angle, and change their
        focusing by that share. Each changes by as much a root's distance from the nearest of the `poles`,
        which are those of a bunch and of the impedance.
        """
        fill = self.samplers[0].coupling.machine.fill
        if fill.is_uniform:
            return 0.0
        spectrum = abs(np.fft.fft(fill.currents))[1 : self.found.fastest.size // 2 + 1] / fill.current
        lines = 1 + np.argsort(-spectrum / np.arange(1, spectrum.size + 1))[:_LINES]
        images = 2 * np.pi / self.period * _NEIGHBOURS[_NEIGHBOURS != 0]
        # Just beside the lines, since an image may fall on the carrier, where an integrator has its pole.
        s = 1j * (self._turn * lines[:, None] + np.append(0, images) + 1e-6 * self.dipole)
        shifts = self.shift(s)
        angle = 4 * spectrum[lines - 1] @ np.sqrt(shifts[:, :1] * shifts[:, 1:]).sum(axis=1) / self.dipole
        roots = self.found.fastest
        moves = _SAFETY * 2 * angle * abs(roots[:, None] - poles).min(axis=1)
        return float((roots.real + moves).max() - roots.real.max())

    @cached_property
    def is_strong(self) -> bool:
        """Whether a loop's own root could cross the axis, or the beam changes the loop gain at two images."""
        rates, shifts, is_beam = self._shifts
        if (shifts > abs(rates) / 2)[~is_beam].any():
            return True
        images, repeated = self._images(1j * np.pi / self.period * np.array([0.1, 0.3, 0.6, 0.8, 0.999]))
        gains = self.shift(images) * ~repeated / np.maximum(self._distance(images), self.dipole / 2)
        return bool((gains.sum(axis=1) - gains.max(axis=1)).max() > 0.1)

    @cached_property
    def _shifts(self) -> tuple[Array, Array, Array]:
        """The rates of the roots that are looked at, how far each could move, and which are the beam's."""
        found, size = self.found, self.found.fastest.size
        lines = self._lines
        listed = np.isin(found.modes, lines % size)
        # A dipole root may be too damped to be listed. It then stands at the rate of its mode's fastest.
        own = found.fastest[lines % size]
        s = np.concatenate([own, own.real + 1j * self.dipole, found.roots[listed]])
        lines = np.concatenate([lines, lines, (found.modes[listed] + size // 2) % size - size // 2])
        is_beam = np.append(
            np.ones(2 * own.size, bool), np.isin(s.real[2 * own.size :], found.dominant.s.real)
        )
        # A real root is looked at beside the carrier, on which an integrator has its pole.
        points = 1j * (np.maximum(s.imag, abs(s.real) * (s.imag == 0)) + self._turn * lines)
        images, repeated = self._images(points)
        repeated |= abs(images - points[:, None]) * self.period < 1
        shifts = np.zeros(images.shape)
        shifts[~repeated] = self.shift(images[~repeated])
        products = np.minimum(self.shift(points), abs(s))[:, None] * shifts
        with np.errstate(divide="ignore", invalid="ignore"):
            moves = _SAFETY * np.fmin(np.sqrt(products), products / self._distance(images)).sum(axis=1)
        return s.real, moves, is_beam

    @property
    def _turn(self) -> float:
        return 2 * np.pi * self.samplers[0].coupling.machine.ring.revolution_frequency

    @property
    def _lines(self) -> Integers:
        size = self.found.fastest.size
        lines = np.rint(np.geomspace(1, size // 2 + 1, _LINES)).astype(int) - 1
        lines = np.concatenate([lines, -lines, [self.found.fastest.real.argmax()]])
        return np.unique((lines + size // 2) % size - size // 2)

    def _images(self, s: Array) -> tuple[Complex, Array]:
        """By (s, image): those around `s` itself and around the carrier's sidebands; and the repeats."""
        rate = 2 * np.pi / self.period
        centres = np.append(self.dipole * np.arange(-2, 3), self.found.fastest[0].imag * np.array([-1, 1]))
        nearest = np.hstack([np.zeros((s.size, 1)), np.rint((centres - s.imag[:, None]) / rate)])
        k = np.sort(np.add.outer(nearest, _NEIGHBOURS).reshape(s.size, -1), axis=1)
        needed = np.diff(k, axis=1, prepend=-np.inf) > 0
        order = np.argsort(~needed, axis=1, kind="stable")[:, : needed.sum(axis=1).max()]
        return s[:, None] + 1j * rate * np.take_along_axis(k, order, 1), ~np.take_along_axis(needed, order, 1)

    def _distance(self, s: Complex) -> Real:
        """From each frequency to the nearest at which any mode resonates, on any line, in rad/s."""
        rest = abs(s.imag - self._turn * np.rint(s.imag / self._turn))
        beam = np.concatenate([self.found.fastest.imag, abs(self.found.dominant.s.imag), [self.dipole]])
        known = np.concatenate([[-np.inf], np.sort(beam), [np.inf]])
        above = np.searchsorted(known, rest)
        return np.minimum(known[above] - rest, rest - known[above - 1])
