"""The transfer matrix of a realization at many complex frequencies.

At a pole on the axis that a zero cancels, as in the moving average (1 - e^(-sT))/s, the equations are
singular, and they lose digits nearby. There the response comes from its Laurent series, which is found from
samples on a circle around the pole. Terms at the level of rounding are those that have cancelled.

A slow block answers an input at s at all the images s + 2πik/T of its period T. The response is the part at s
itself, and a loop through such a block is closed at all of them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Array, Complex, chunks
from .equations import condition, inverses, solve
from .realization import DELAY, INTEGRATOR, Realization, by_row, once_per_system, total_delay

SINGULAR = 1e13
"""A condition number from which on a determinant is zero to within rounding."""

_SAMPLES = 64  # on a circle: enough for 24 powers of each sign, with some to spare
_TERMS = 24  # of each sign; the powers in between hold rounding alone, and show how large it is
_RADII = 4.0 ** -np.arange(20)  # twelve decades, to get inside any slow pole nearby
_WORST_NOISE = 1e-6  # beyond this the series is no better than the equations
_SIGNIFICANT = 30  # times the noise
_DOMINANT = 1e-2  # a weaker highest power may be the tail of a slow pole within the circle
_BESIDE_POLE = 1e-7  # radians of a period: where a slow integrator is large, but has nine digits left

SUMMED_IMAGES = 16
"""On either side. The rest hold 1.2% of the weight at most, and are taken to be like the last."""
_FELT_IMAGES = 64
"""Beyond so many of its sample rates, a slow block passes under 3e-5 of a signal, and is left out."""


def transfer_matrix(system: Realization, s: Array) -> Complex:
    """y / u at each s in 1/s, with shape s.shape + (outputs, inputs).

    It is infinite at a pole, but at one on the axis that a zero cancels it is the limit.
    """
    system, points = system.visible, np.asarray(s, complex).ravel()
    if system.hold_periods:
        return _slowest_sampler(system).response(points).reshape(*np.shape(s), *system.d.shape)
    result = solve(system, points)
    for series in expansions(system):
        offset = _principal(points - series.centre, system.sample_time)
        near = abs(offset) < series.radius / 2
        result[near] = series(offset[near] / series.radius)
    return result.reshape(*np.shape(s), *system.d.shape)


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """A system cut `opened` at its samplers of one `period` in s, which have its last `size` ports.

    They take the mean of samples that are `time` apart in s, or of a continuous signal if that is 0.
    """

    opened: Realization
    period: float
    size: int
    time: float

    @classmethod
    def of(cls, system: Realization, period: float) -> "SampledLoop":
        """The loop through the samplers of `system` that have this `period` in s."""
        opened, delay = system.opened(period), system.delay[system.samplers(period)].max(initial=0)
        return cls(opened, period, len(opened.d) - len(system.d), system.sample_time or period - delay)

    def mean(self, s: Complex) -> Complex:
        """The gain of the mean over the last period, which is also that of the hold."""
        s, time = _principal(s, self.time), self.time
        with np.errstate(invalid="ignore"):
            gain = np.expm1(-s * self.period) / (self.period * (np.expm1(-s * time) / time if time else -s))
        return np.where(s == 0, 1, gain)

    def gain(self, s: Complex) -> Complex:
        """From what the samplers hold to what they read, by (..., size, size). It repeats with their rate.

        This is Σ_k P(s_k) mean(s_k)² over the images s_k, with P the response between the two.
        """
        count = min(round(self.period / self.time) if self.time else math.inf, 2 * SUMMED_IMAGES + 1)
        images, flat = 2j * np.pi / self.period * (np.arange(count) - count // 2), s.ravel()
        result, newest = np.empty((s.size, self.size, self.size), complex), self.time / self.period
        for part in chunks(s.size, images.size * self.size**2):
            points = _principal(flat[part], self.period)[:, None] + images
            weights = self.mean(points) ** 2
            # All weights add up to those of a plain wire: the newest sample, and the rest a period late.
            total = newest + (1 - newest) * np.exp(-points[:, 0] * self.period)
            weights[:, [0, -1]] += (total - weights.sum(axis=1))[:, None] / 2
            with np.errstate(invalid="ignore"):
                result[part] = np.einsum("pk,pkij->pij", weights, transfer_matrix(self.between, points))
        return result.reshape(*s.shape, self.size, self.size)

    @cached_property
    def between(self) -> Realization:
        """From what the samplers hold to what they read, with no other ports."""
        own, whole = slice(-self.size, None), self.opened
        return replace(whole, b=whole.b[:, own], c=whole.c[own], d=whole.d[own, own])

    def response(self, s: Complex) -> Complex:
        """The transfer matrix between the other ports, with the samplers in place, at a flat array `s`."""
        s = _principal(s, self.opened.sample_time)
        result = self._closed(s)
        if (singular := ~np.isfinite(result).all(axis=(1, 2))).any():
            # The loop moves a pole of a slow block, such as an integrator's, so the limit may be finite.
            near, beside, far = (
                self._closed(s[singular] + k * _BESIDE_POLE / self.period) for k in (1, 2, 100)
            )
            result[singular] = np.where(abs(near) <= 50 * abs(far), 2 * near - beside, np.inf)
        return result

    def _closed(self, s: Complex) -> Complex:
        own, others, whole = slice(-self.size, None), slice(-self.size), transfer_matrix(self.opened, s)
        result = whole[:, others, others]
        near = abs(_principal(s, self.time).imag) * self.period < 2 * np.pi * _FELT_IMAGES
        with np.errstate(all="ignore"):
            read = whole[near, own, others] * self.mean(s[near])[:, None, None] ** 2
            if self.between.visible.c.any() or self.between.d.any():
                read = inverses(np.eye(self.size) - self.gain(s[near])) @ read
            result[near] += whole[near, others, own] @ read
        return result


def _principal(s: Complex, time: float | None) -> Complex:
    """The image of `s` that is nearest to the carrier, for samples that are `time` apart."""
    return s - 2j * np.pi / time * np.rint(s.imag * time / (2 * np.pi)) if time else s


@once_per_system
def _slowest_sampler(system: Realization) -> SampledLoop:
    return SampledLoop.of(system, system.hold_periods[-1])


def direct_and_mirror(system: Realization, s: Array) -> tuple[Complex, Complex]:
    """The matrices in y(s) = direct(s) u(s) + mirror(s) conj(u(conj s))."""
    return split_mirror(transfer_matrix(system, s), system.iq)


def transfer_on_iq(system: Realization, s: Array) -> Complex:
    """`transfer_matrix` with a row and a column for each I and each Q in turn, whatever the system."""
    matrix = transfer_matrix(system, s)
    if system.iq:
        return matrix
    other = transfer_matrix(system, np.conj(s)).conj()
    return np.kron((matrix + other) / 2, np.eye(2)) + np.kron((matrix - other) / 2j, [[0, -1], [1, 0]])


def split_mirror(matrix: Complex, iq: bool) -> tuple[Complex, Complex]:
    """The direct and the mirror part of a transfer matrix, which is on I and Q if `iq`."""
    if not iq:
        return matrix, np.zeros_like(matrix)
    with np.errstate(invalid="ignore"):
        from_i = matrix[..., 0::2, 0::2] + 1j * matrix[..., 1::2, 0::2]
        from_q = matrix[..., 0::2, 1::2] + 1j * matrix[..., 1::2, 1::2]
        parts = (from_i - 1j * from_q) / 2, (from_i + 1j * from_q) / 2
    at_pole = ~(np.isfinite(from_i) & np.isfinite(from_q))
    return np.where(at_pole, np.inf, parts[0]), np.where(at_pole, np.inf, parts[1])


class Expansion(NamedTuple):
    """The response near `centre` is Σ terms[k] u^(k - order), with u = (s - centre) / radius in |u| < 1/2.

    `terms` has the shape (powers, outputs, inputs), and `order` is that of the pole which is left.
    """

    centre: complex
    radius: float
    order: int
    terms: Complex

    def __call__(self, u: Complex) -> Complex:
        with np.errstate(all="ignore"):
            values = np.tensordot(u[:, None] ** np.arange(len(self.terms)), self.terms, 1)
            values /= u[:, None, None] ** self.order
        at_centre = np.where(self.terms[: self.order].any(axis=0), np.inf, self.terms[self.order])
        return np.where(u[:, None, None] == 0, at_centre, values)


@once_per_system
def expansions(system: Realization) -> list[Expansion]:
    """The series about each pole on the axis that is cancelled, wholly or in part."""
    found = []
    for centre, count in _axis_poles(system).items() if system.a.size else ():
        if condition(system, np.array([centre]))[0] > SINGULAR:
            series = _laurent_series(system, centre)
            # On I and Q each pole is there twice, but has the same order.
            if series is not None and series.order < max(math.ceil(count / 2) if system.iq else count, 1):
                found.append(series)
    return found


def _axis_poles(system: Realization) -> dict[complex, int]:
    """The poles on the axis that the parts of a system have by themselves, and how often.

    The carrier is always among them, since a loop around a cancelled integrator hides that it is one.
    """
    own = system.order == INTEGRATOR
    poles = np.linalg.eigvals(system.a[system.source[own]][:, own]) if own.any() else np.zeros(0)
    heights = poles.imag[abs(poles.real) <= 1e-12 * abs(poles)].tolist()
    lines = np.unique(system.source[system.order == DELAY])
    for row in lines[abs(by_row(system, system.a)[lines, lines] - 1) < 1e-12]:
        heights += [0.0] * np.count_nonzero(system.a[row, system.source == row])  # an accumulator
    return {complex(0, height): heights.count(height) for height in [0.0, *heights]}


def _laurent_series(system: Realization, centre: complex) -> Expansion | None:
    """From the largest circle that holds no other pole."""
    own = system.order == INTEGRATOR
    fastest = abs(system.a[system.source[own]][:, own]).max(initial=0)
    radii = _RADII * (0.5 / delay if (delay := total_delay(system)) else fastest or 1.0)
    points = centre + np.outer(radii, np.exp(2j * np.pi * np.arange(_SAMPLES) / _SAMPLES))
    with np.errstate(all="ignore"):
        values = solve(system, points.ravel()).reshape(*points.shape, *system.d.shape)
        terms = np.fft.fftshift(np.fft.fft(values, axis=1), axes=1) / _SAMPLES
        sizes = abs(terms) / np.maximum(abs(terms).max(axis=1, keepdims=True), np.finfo(float).tiny)
    zeroth = _SAMPLES // 2
    unused = abs(np.arange(_SAMPLES) - zeroth) > _TERMS
    noise = np.maximum(sizes[:, unused].max(axis=(1, 2, 3), initial=0), np.finfo(float).eps)
    for j, radius in enumerate(radii[:-1]):
        is_converged = noise[j + 1] > noise[j] / 10  # else it is the series' own tail, and not rounding
        significant = sizes[j] > _SIGNIFICANT * noise[j]
        order = zeroth - int(np.flatnonzero(significant.any(axis=(1, 2))).min(initial=zeroth))
        if (
            is_converged
            and noise[j] < _WORST_NOISE
            and (not order or sizes[j, zeroth - order].max() > _DOMINANT)
        ):
            kept = np.where(significant, terms[j], 0)[zeroth - order : zeroth + _TERMS]
            return Expansion(centre, float(radius), order, kept)
    return None
