"""The potential of each bunch, from the stations' settings and from the field that the beam induces.

What reaches a bunch from other passages is a sum of waves Re[a exp(pτ)]: one for each station's carrier, each
cavity mode and each resonator that rings until the next bunch. The bunch's own wake is a convolution.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real
from ...machine.machine import Machine, main_rf
from ...machine.wakes import own_wake_integral
from .interpolation import EvenInterpolant
from .passages import Passages

_WIDE_POINTS = 192
"""Over three RF periods. This grid only has to place the barriers, far from any charge."""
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
        return (tau - self.start[:, None]) / self.step

    def cells(self, tau: Real) -> tuple[Integers, Real]:
        """The flat index of the point before each time, and the part of a step that is left."""
        # Just short of the last point, so that every cell has a point after it.
        position: Array = self.position(tau).clip(0, self.points - 1.001)
        index = position.astype(np.intp)
        return index + self.points * np.arange(self.start.size)[:, None], np.subtract(position, index)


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
        start, step, points = self.grid
        nearest = tau.clip(start[:, None], start[:, None] + step * (points - 1))
        return self._own_between(self.grid.position(tau)) + self._wide_at(tau) - self._wide_at(nearest)

    def _wide_at(self, tau: Real) -> Real:
        index, part = self.wide_grid.cells(tau)
        return self.wide.take(index) * (1 - part) + self.wide.take(index + 1) * part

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
        self.wide_spectrum = self.wake_spectrum(self.wide_grid)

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

    def own_potential(self, shares: Real, spectrum: Complex) -> Real:
        """The potential of each bunch's own wake, on the grid for which `spectrum` is the `wake_spectrum`."""
        points = shares.shape[1]
        return np.fft.irfft(np.fft.rfft(shares, 2 * points) * spectrum)[:, :points] * self.charges[:, None]

    def wake_spectrum(self, grid: Grid) -> Complex:
        """The transform of the potential that a unit charge leaves in its own bunch."""
        integral = own_wake_integral(self.machine, grid.step, grid.points)
        return self.scale * np.fft.rfft(np.fft.ifftshift(integral[:-1]))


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
        return own + (waves * self.phases).view(float) @ self.integrals

    def potential(self, field: Field) -> Real:
        """The whole Φ, with the stations' drive and the loss, for a field on this grid."""
        loading = self.loading
        loss = loading.scale * loading.machine.ring.loss_voltage * self.offsets
        return self.induced_potential(field.waves + loading.drive, field.own) + loss

    def induced(self, shares: Real) -> tuple[Complex, Real]:
        """`waves` and `own` for bunches that have these shares of their charge on the grid points."""
        moments = (shares @ self._sources).view(complex) / self.phases
        return self.loading.waves(moments), self.loading.own_potential(shares, self._wake_spectrum)

    def field(self, shares: Real) -> Field:
        """The whole field of those bunches."""
        loading, wide_grid = self.loading, self.loading.wide_grid
        index, part = wide_grid.cells(self.grid.tau)
        size = len(shares) * wide_grid.points
        coarse = np.bincount(index.ravel(), (shares * (1 - part)).ravel(), size)
        coarse += np.bincount(index.ravel() + 1, (shares * part).ravel(), size)
        wide = loading.own_potential(
            np.asarray(coarse, float).reshape(len(shares), -1), loading.wide_spectrum
        )
        return Field(*self.induced(shares), wide, self.grid, wide_grid)

    @cached_property
    def _sources(self) -> Real:
        """exp(-pτ). A smooth bunch does not drive a wave that is too short for the grid."""
        resolved = abs(np.imag(self.loading.exponents)) * self.grid.step < np.pi
        return (resolved / self.shapes).view(float)

    @cached_property
    def _wake_spectrum(self) -> Complex:
        return self.loading.wake_spectrum(self.grid)
