"""A bunch's density as a basis of polynomials, and what waves and wakes do to them.

A perturbation of the density is ρ(τ) Σ a_k φ_k(τ), and one of the Haissinski potential is Σ ΔΦ_k φ_k(τ). The
φ_k, k = 1, 2, ..., are orthonormal under the profile ρ, so φ_1 moves the centroid, φ_2 changes the length,
and so on. A bunch that is given time follows the Boltzmann factor, a = -ΔΦ.

For a binomial bunch, -dρ/dΦ takes the place of ρ, which it equals in a bunch that radiates. That keeps a =
-ΔΦ, and lets the bunch's ends move.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real
from ....machine.machine import Machine
from ....machine.ring import Ring
from ....machine.wakes import own_wake_integral
from ...stationary.equilibrium import Equilibrium
from ...stationary.interpolation import EvenInterpolant

_RIPPLE_DEPTH = 12
"""A basis for ripples ends at this potential, where the density is 6e-6 of its peak: its size grows with
the length that it covers."""
_STRETCH = 0.99
"""Polynomials in sin(0.99 π x / 2), for -1 < x < 1, are nearly cosines, which resolve a ripple equally well
everywhere (Kosloff and Tal-Ezer, J. Comput. Phys. 104, 457). At 1, all would be flat at the ends."""
_POINTS_A_POLYNOMIAL = 5
"""Ten points to the shortest wavelength, at which the fourth-order wake integral is good to 0.2%."""


def potential_per_volt(ring: Ring) -> float:
    """1 / (η σ_δ² E T0) in 1/(V s): a voltage V(τ) changes the Haissinski potential by -∫V dτ times this.

    Here and below, η stands for the ring's `energy_slip`, and E for its `energy_voltage`.
    """
    return 1 / (ring.energy_slip * ring.energy_spread**2 * ring.energy_voltage * ring.revolution_period)


def slip_speed(ring: Ring) -> float:
    """|η| σ_δ: the rms of dτ/dt."""
    return abs(ring.energy_slip) * ring.energy_spread


@dataclass(frozen=True, eq=False)
class BunchShape:
    """The shares `weight` of the charge at the evenly spaced times `tau` in s, and `order` polynomials.

    With `ripples`, they are polynomials in a sine of τ, which suits a wake much shorter than the bunch. A
    binomial bunch gives its centroid as `middle`, since its weights are not its charge, nor add up to 1.
    """

    tau: Real
    weight: Real
    order: int
    ripples: bool = False
    middle: float | None = None

    @classmethod
    def of_bunch(cls, state: Equilibrium, bunch: int, order: int, ripples: bool = False) -> "BunchShape":
        """A bunch of the equilibrium, on a grid that is fine enough for its polynomials."""
        tau, potential = state.tau[bunch], state.potential[bunch]
        edge = np.inf if state.edge is None else float(state.edge[bunch])
        if ripples:
            first, last = np.flatnonzero(potential < min(_RIPPLE_DEPTH, edge))[[0, -1]]
            if edge < _RIPPLE_DEPTH:
                first, last = max(first - 1, 0), min(last + 1, tau.size - 1)
            edges = np.linspace(first, last, max(_POINTS_A_POLYNOMIAL * order, last - first) + 1)
            places = (edges[1:] + edges[:-1]) / 2
            tau, potential = tau[0] + (tau[1] - tau[0]) * places, EvenInterpolant(potential)(places)
        if (exponent := state.machine.ring.bunch_exponent) is not None:
            # The mean slope across each cell, as the slope itself may end with a jump.
            half = np.maximum(abs(np.gradient(potential)) / 2, 1e-6)
            lower, profile, upper = (
                np.maximum(1 - (potential + way * half) / edge, 0) ** (exponent + 0.5) for way in (1, 0, -1)
            )
            weight = (upper - lower) / (2 * half * profile.sum())
            return cls(tau, weight, order, ripples, float(state.centroid[bunch]))
        weight = np.exp(-potential)
        return cls(tau, weight / weight.sum(), order, ripples)

    @classmethod
    def gaussian(cls, centroid: float, length: float, order: int) -> "BunchShape":
        """A Gaussian with this centroid and rms length in s."""
        # The polynomial of degree k has weight out to 2√k lengths, and is negligible seven lengths beyond.
        x = np.linspace(-1, 1, 401) * (7 + 2 * np.sqrt(order))
        weight = np.exp(-x * x / 2)
        return cls(centroid + length * x, weight / weight.sum(), order)

    @cached_property
    def centroid(self) -> float:
        return float(self.weight @ self.tau) if self.middle is None else self.middle

    @cached_property
    def length(self) -> float:
        return float(np.sqrt(self.weight @ (self.tau - self.centroid) ** 2))

    @property
    def wavenumber(self) -> float:
        """The highest angular frequency in rad/s of a ripple that the polynomials resolve in the middle."""
        return np.pi * self.order / np.ptp(self.tau) if self.ripples else np.sqrt(self.order) / self.length

    def polynomials(self, tau: Real) -> Real:
        """φ_k(τ), with k along the first axis."""
        values = self._recurrence(np.append(self.tau, tau))[0]
        return values[1:, self.tau.size :].reshape(self.order, *np.shape(tau))

    @cached_property
    def derivative(self) -> Real:
        """⟨φ_k′ φ_j⟩ in 1/s, by (k, j), with the constant φ_0 included."""
        values, slopes = self._on_grid
        return (slopes * self.weight) @ values.T

    @cached_property
    def offset(self) -> Real:
        """⟨φ_k τ⟩ in s: how far each polynomial moves the centroid."""
        return self._densities @ (self.tau - self.centroid)

    def overlaps(self, exponents: Array) -> Complex:
        """⟨φ_k exp(p (τ - centroid))⟩ / p in s, by (p, k), for each exponent p in 1/s."""
        p = np.asarray(exponents, complex)[:, None]
        return np.asarray(np.expm1(p * (self.tau - self.centroid)) @ self._densities.T / p, complex)

    def own_wake(self, machine: Machine, current: float) -> Real:
        """ΔΦ_k for each a_j, by the wake within one passage of a bunch of `current` in A."""
        step, size, ring = float(self.tau[1] - self.tau[0]), self.tau.size, machine.ring
        integral = own_wake_integral(machine, step, size - 1)
        padded = 64 * math.ceil(size / 32)  # Twice the size, with no large prime factor.
        spectrum = np.fft.rfft(self._densities, padded) * np.fft.rfft(integral, padded)
        felt = np.fft.irfft(spectrum)[:, size - 1 : 2 * size - 1]
        return potential_per_volt(ring) * current * ring.revolution_period * self._densities @ felt.T

    @cached_property
    def _on_grid(self) -> tuple[Real, Real]:
        return self._recurrence(self.tau)

    @cached_property
    def _densities(self) -> Real:
        return self.weight * self._on_grid[0][1:]

    def _recurrence(self, tau: Real) -> tuple[Real, Real]:
        """φ_k and φ_k′ from k = 0, by the recurrence of Stieltjes. `tau` begins with the bunch's own grid."""
        x, rate = (tau - self.centroid) / self.length, 1 / self.length
        if self.ripples:
            half = (np.ptp(self.tau) + self.tau[1] - self.tau[0]) / 2
            angle = (tau - self.tau.mean()) * (turning := _STRETCH * np.pi / (2 * half))
            x, rate = np.sin(angle), turning * np.cos(angle)
        values, slopes = np.zeros((2, self.order + 2, x.size))
        values[1] = 1 if self.middle is None else self.weight.sum() ** -0.5
        size, norm = self.tau.size, 0.0
        for k in range(1, self.order + 1):
            shifted = x - self.weight @ (x * values[k] ** 2)[:size]
            values[k + 1] = shifted * values[k] - norm * values[k - 1]
            slopes[k + 1] = shifted * slopes[k] + rate * values[k] - norm * slopes[k - 1]
            norm = np.sqrt(self.weight @ values[k + 1, :size] ** 2)
            values[k + 1] /= norm
            slopes[k + 1] /= norm
        return values[1:], slopes[1:]
