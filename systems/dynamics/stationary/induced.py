"""The potential of each bunch, from the stations' settings and from the field that the beam induces.

What reaches a bunch from other passages is a sum of waves Re[a exp(pτ)]: one for each station's carrier, each
cavity mode and each resonator that rings until the next bunch. The bunch's own wake is a convolution.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Complex, Integers, Real
from ...machine.machine import Machine, main_rf
from ...machine.wakes import own_wake_integral
from .interpolation import EvenInterpolant
from .passages import Passages

_WIDE_POINTS = 192
"""Over three RF periods. This grid only has to place the barriers, far from any charge."""
_FEW_POINTS = 256
"""Up to so many, a convolution is quicker as a product with a matrix than by Fourier transforms."""
_CHUNK = 1 << 20
"""Exponentials to take at a time: 16 MB."""


class Grid(NamedTuple):
    """`points` times in s for each bunch, `step` apart from the bunch's own `start`."""

    start: Real
    step: float
    points: int

    @property
    def tau(self) -> Real:
        """The times in s, shape (bunches, points)."""
        return self.start[:, None] + self.step * np.arange(self.points)

    def position(self, tau: Real) -> Real:
        """Times by (bunch, point) as distances from the first point, in steps."""
        position = tau - self.start[:, None]
        return np.divide(position, self.step, out=position)

    def cells(self, tau: Real) -> tuple[Integers, Real]:
        """The flat index of the point before each time, and the part of a step that is left."""
        # Just short of the last point, so that every cell has a point after it.
        position = self.position(tau)
        index = position.clip(0, self.points - 1.001, out=position).astype(np.intp)
        position -= index
        index += self.points * np.arange(self.start.size)[:, None]
        return index, position


@dataclass(frozen=True)
class Field:
    """What the beam induces. Fields on the same grid can be added and scaled.

    Parameters
    ----------
    waves
        The amplitudes in V, shape (bunches, waves).
    own, grid
        The potential of each bunch's own wake, shape (bunches, points), and its grid.
    wide, wide_grid
        That potential again, coarsely, for when a bunch moves or spreads off its grid.
    """

    waves: Complex
    own: Real
    wide: Real
    grid: Grid
    wide_grid: Grid

    @cached_property
    def _own_between(self) -> EvenInterpolant:
        return EvenInterpolant(self.own)

    def own_at(self, tau: Real) -> Real:
        """The own wake's potential at any times in s, by (bunch, point)."""
        if not (self.own.any() or self.wide.any()):
            return np.zeros(tau.shape)
        position, last = self.grid.position(tau), self.grid.points - 1
        before, inside = position < 0, (position >= 0) & (position <= last)
        if inside.all():
            return self._own_between(position)
        # Beyond either end of its grid, it goes on as the coarse one does.
        ends = self.own[:, [0, last]] - self._wide_at(self.grid.start[:, None] + [0, self.grid.step * last])
        potential = self._wide_at(tau)
        potential += np.where(before, ends[:, :1], ends[:, 1:])
        potential[inside] = self._own_between(position[inside], np.nonzero(inside)[0])
        return potential

    def _wide_at(self, tau: Real) -> Real:
        index, part = self.wide_grid.cells(tau)
        part *= np.diff(self.wide.ravel()).take(index)
        return np.add(part, self.wide.take(index), out=part)

    def on(self, grid: Grid) -> "Field":
        """The same field with `own` on another grid."""
        return self if grid is self.grid else replace(self, own=self.own_at(grid.tau), grid=grid)

    def __add__(self, other: "Field") -> "Field":
        return replace(
            self, waves=self.waves + other.waves, own=self.own + other.own, wide=self.wide + other.wide
        )

    def __mul__(self, factor: float) -> "Field":
        return replace(self, waves=factor * self.waves, own=factor * self.own, wide=factor * self.wide)


class BeamLoading(Passages):
    """The linear law from the profiles of one period of the fill to their potentials.

    The parameters are those of `Passages`.

    Attributes
    ----------
    scale
        1 / (η σ_δ² E T0), from ∫ V dτ to Φ, in 1/(V s).
    well_period
        The period in s of the main RF, which is the width of a bucket.
    """

    def __init__(self, machine: Machine, beam_currents: Mapping[str, complex], added: Complex) -> None:
        super().__init__(machine, beam_currents, added)
        ring, self.machine = machine.ring, machine
        self.scale = 1 / (
            ring.energy_slip * ring.energy_spread**2 * ring.energy_voltage * ring.revolution_period
        )
        self.well_period = 1 / main_rf(machine)[0]
        reach = 1.5 * self.well_period
        self.wide_grid = Grid(np.full(self.buckets.size, -reach), 2 * reach / _WIDE_POINTS, _WIDE_POINTS)
        self.wide_wake = OwnWake(self, self.wide_grid)

    def potential(self, field: Field, grid: Grid) -> Real:
        """Φ = -∫ (V - U0) dτ / (η σ_δ² E T0), up to a constant for each bunch."""
        return OnGrid(self, grid).potential(field.on(grid))

    def potential_at(self, field: Field, tau: Real) -> Real:
        """The same at any times, by (bunch, point)."""
        integral = -self.machine.ring.loss_voltage * tau
        amplitudes, size = (self.drive + field.waves) / self.exponents, max(_CHUNK // tau.size, 1)
        for first in range(0, self.exponents.size, size):
            some = slice(first, first + size)
            integral += (np.exp(tau[..., None] * self.exponents[some]) @ amplitudes[:, some, None])[
                ..., 0
            ].real
        return field.own_at(tau) - self.scale * integral

    def no_field(self) -> Field:
        """The field of no beam."""
        grid = self.wide_grid
        nothing = np.zeros((grid.start.size, grid.points))
        return Field(np.zeros_like(self.drive), nothing, nothing, grid, grid)


class OwnWake:
    """The law from each bunch's shares of its charge on a `grid` to the potential of its own wake there."""

    def __init__(self, loading: BeamLoading, grid: Grid) -> None:
        self.charges, self.points = loading.charges[:, None], grid.points
        self.by_lag = loading.scale * own_wake_integral(loading.machine, grid.step, grid.points)

    def __call__(self, shares: Real, first: int = 0) -> Real:
        """By (bunch, point), for `shares` at the points from the `first` on, and none at the others."""
        count, points = shares.shape[1], self.points
        if points <= _FEW_POINTS:
            return (shares * self.charges) @ self._matrix[first : first + count]
        spectrum = np.fft.rfft(shares * self.charges, 2 * points) * self._spectrum
        return np.fft.irfft(spectrum)[:, points - first : 2 * points - first]

    @cached_property
    def _matrix(self) -> Real:
        """By (source, point)."""
        return np.lib.stride_tricks.sliding_window_view(self.by_lag[1:-1], self.points)[::-1].copy()

    @cached_property
    def _spectrum(self) -> Complex:
        return np.fft.rfft(self.by_lag[:-1])


class OnGrid:
    """The law of `loading`, tabulated for one `grid`.

    exp(pτ) is the product of `phases` by (bunch, wave), at the middle of each bunch's grid, and of `shapes`
    by (point, wave), which all bunches share. So each sum over points or over waves is one real matrix
    product.
    """

    def __init__(self, loading: BeamLoading, grid: Grid) -> None:
        self.loading, self.grid = loading, grid
        middle, exponents = grid.step * (grid.points - 1) / 2, loading.exponents
        self.offsets = grid.step * np.arange(grid.points) - middle
        self.phases = np.exp((grid.start[:, None] + middle) * exponents)
        # Half a bucket ahead of the bunch, a damped wave stops growing: it began at the bunch before.
        decay = np.maximum(self.offsets, -0.5 / loading.machine.ring.rf_frequency)[:, None] * np.real(
            exponents
        )
        self.shapes = np.exp(decay + 1j * self.offsets[:, None] * np.imag(exponents))
        self.integrals = (-loading.scale * self.shapes / exponents).conj().view(float).T

    def induced_potential(self, waves: Complex, own: Real) -> Real:
        """Φ of these `waves` and this `own` potential, shape (bunches, points)."""
        potential = (waves * self.phases).view(float) @ self.integrals
        return np.add(potential, own, out=potential)

    def potential(self, field: Field) -> Real:
        """The whole Φ, with the stations' drive and the loss, for a field on this grid."""
        loading = self.loading
        loss = loading.scale * loading.machine.ring.loss_voltage * self.offsets
        potential = self.induced_potential(field.waves + loading.drive, field.own)
        return np.add(potential, loss, out=potential)

    def induced(self, shares: Real) -> tuple[Complex, Real]:
        """`waves` and `own` for bunches that have these shares of their charge on the grid points."""
        moments = (shares @ self._sources).view(complex) / self.phases
        return self.loading.waves(moments), self._own_wake(shares)

    def field(self, shares: Real) -> Field:
        """The whole field of those bunches."""
        first, width, index, part = self._wide_cells
        later, size = shares * part, len(shares) * width
        coarse = np.bincount(index, (shares - later).ravel(), size).astype(float)
        coarse[1:] += np.bincount(index, later.ravel(), size)[:-1]
        wide = self.loading.wide_wake(coarse.reshape(-1, width), first)
        return Field(*self.induced(shares), wide, self.grid, self.loading.wide_grid)

    @cached_property
    def _wide_cells(self) -> tuple[int, int, Integers, Real]:
        """The first and the number of the wide points that this grid spans, and its `cells` among those."""
        wide = self.loading.wide_grid
        index, part = wide.cells(self.grid.tau)
        index -= wide.points * (rows := np.arange(len(index))[:, None])
        first, width = int(index.min()), int(np.ptp(index)) + 2
        index += width * rows - first
        return first, width, index.ravel(), part

    @cached_property
    def _sources(self) -> Real:
        """exp(-pτ). A smooth bunch does not drive a wave that is too short for the grid."""
        resolved = abs(np.imag(self.loading.exponents)) * self.grid.step < np.pi
        return (resolved / self.shapes).view(float)

    @cached_property
    def _own_wake(self) -> OwnWake:
        return OwnWake(self.loading, self.grid)
