"""Tests on the points of a measured sweep: for an integrator, symmetry, noise, and peaks between them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ....blocks.core.arrays import Array, Complex, Real, divided_differences
from ....blocks.core.sweeps import Sweep

FEWEST_POINTS = 10
"""Fewer cannot show whether they resolve anything."""

_NEAR = 6  # times the least offset: the points that show how the response approaches the carrier
_MOST_INTEGRATORS = 3  # more than any RF loop has
_BETTER_FIT = 5  # an integrator must cut the residual so many times; a needless term cuts it by about 2
_ROUNDING = 1e-3  # of a value: what a file with 0.01 dB and 0.1° keeps
_FIRST_CHANGE = 0.3  # of log H: over so little, a parabola describes any response
# The asymmetry in rad or neper that is put down to the parabola, and the most that is put down to noise.
_ASYMMETRY = (0.01, 0.05)
_LARGEST_STEP = 0.5  # of the values nearby: reached at about four points across a resonance's full width
_UNRESOLVED = 0.6  # eighth over fourth differences: 0.48 at those four points, 0.9 if a peak is stepped over
_OUTLIER = 6  # times the median, which Gaussian noise reaches once in 10¹⁰ points
_NOISE_WINDOW = 51  # points, for a median that is good to about 15%
_WORST_NOISE = 0.08  # of the values nearby; a comb that is sampled off its teeth scatters by 0.1 and more
_PERIODIC = 6.5  # over √points: the autocorrelation that white noise reaches at any lag once in 1000 sweeps


class Quality(NamedTuple):
    """For each point of a sweep: its relative `error`, with the interpolation's, and two kinds of doubt.

    `coarse` marks where the values change too fast, and `hidden` the flanks of a peak between the points.
    """

    error: Real
    coarse: NDArray[np.bool_]
    hidden: NDArray[np.bool_]


class BridgedSweep:
    """A sweep on both sides of the carrier, which takes an integrator through the gap at the carrier.

    `order` is the number of integrators that the nearest points show, and `gap` their two frequencies.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.frequency, values = x, y = _unfold(sweep)
        first = int(np.searchsorted(x, 0))
        self.gap = (float(x[first - 1]), float(x[first])) if x[first] else (0.0, 0.0)
        self._unit = max(-self.gap[0], self.gap[1]) or 1.0
        self.order, self._terms = _near_carrier(x / self._unit, y) if x[first] else (0, np.zeros(1, complex))
        self._smooth = Sweep(x, values * (x / self._unit) ** self.order)

    def __call__(self, frequency: Real) -> Array:
        if not self.order:
            return self._smooth(frequency)
        x, inside = frequency / self._unit, (frequency > self.gap[0]) & (frequency < self.gap[1])
        with np.errstate(all="ignore"):
            return np.where(inside, np.polyval(self._terms, x), self._smooth(frequency)) / x**self.order

    def quality(self, matters: NDArray[np.bool_]) -> Quality:
        """Judge the points. Only those that `matters` marks are searched for a pattern in the noise."""
        x, y = self._smooth.frequency, self._smooth.values
        size = np.maximum(_nearby_max(abs(y), 3), np.finfo(float).tiny)
        second, fourth, eighth = (divided_differences(x, y, order) for order in (2, 4, 8))
        noise = _nearby_median(abs(eighth))
        # Higher differences of a resolved response die away. Those of noise and of a hidden peak do not.
        rough = _nearby_max(abs(eighth), 4) > np.maximum(
            _UNRESOLVED * _nearby_max(abs(fourth), 4), _ROUNDING * size
        )
        steps = abs(np.diff(y))
        coarse = np.maximum(np.append(steps, 0), np.append(0, steps)) > _LARGEST_STEP * size
        hidden = rough & (abs(eighth) > _OUTLIER * noise) & (abs(eighth) > _ROUNDING * size)
        if _is_periodic(np.where(rough & matters, eighth * np.exp(-1j * np.angle(y)) / size, 0)):
            hidden |= rough
        # A straight line misses a parabola by an eighth of its second difference, which is √6 `second`.
        error = (_nearby_max(abs(second), 1) * 6**0.5 / 8 + 3 * noise) / np.maximum(abs(y), _ROUNDING * size)
        return Quality(error, coarse | (noise > _WORST_NOISE * size), hidden)


def looks_symmetric(sweep: Sweep) -> bool:
    """Whether a one-sided sweep nears the carrier as a real system does: its size even, and its phase odd."""
    kept = np.flatnonzero((sweep.frequency != 0) & (sweep.values != 0))
    kept = kept[np.argsort(abs(sweep.frequency[kept]))]
    x, y = abs(sweep.frequency[kept]), sweep.values[kept]
    if x.size < FEWEST_POINTS:
        return False
    for order in range(-1, _MOST_INTEGRATORS + 1):
        flat = y * (1j * x / x[0]) ** order
        change = np.log(flat / flat[0])
        count = int(np.append(abs(change) > _FIRST_CHANGE, True).argmax())
        if count > 4 and x[count - 1] > 2 * x[0]:
            basis = np.vander(x[:count] / x[count - 1], 3)
            terms = (inverse := np.linalg.pinv(basis)) @ change[:count]
            scatter = np.linalg.norm(basis @ terms - change[:count]) / np.sqrt(2 * (count - 3))
            allowed = np.clip(4 * scatter * np.linalg.norm(inverse[1:], axis=1), *_ASYMMETRY)
            return bool(
                (abs(np.array([terms[1].real, np.sin(np.angle(flat[0]) + terms[2].imag)])) < allowed).all()
            )
    return False


def assume_symmetry(sweep: Sweep) -> Sweep:
    """The sweep, made symmetric if it is one-sided, nobody has said otherwise, and its points agree."""
    is_open = sweep.one_sided and sweep.symmetric is None
    return replace(sweep, symmetric=True) if is_open and looks_symmetric(sweep) else sweep


def _unfold(sweep: Sweep) -> tuple[Real, Complex]:
    if not sweep.symmetric:
        return sweep.frequency, sweep.values
    x, first = np.unique(np.append(sweep.frequency, -sweep.frequency), return_index=True)
    return x, np.append(sweep.values, sweep.values.conj())[first]


def _near_carrier(x: Real, y: Complex) -> tuple[int, Complex]:
    """The number n of integrators, and the polynomial that xⁿ y follows nearby. The gap ends at |x| = 1."""
    near = np.argsort(abs(x))[: max(FEWEST_POINTS, np.count_nonzero(abs(x) <= _NEAR))]
    x, y = x[near], y[near]
    best, least = (0, np.zeros(1, complex)), np.inf
    for order in range(_MOST_INTEGRATORS + 1 if y.all() else 0):
        basis = x[:, None] ** np.arange(3, -order - 1, -1.0) / y[:, None]
        sizes = np.linalg.norm(basis, axis=0)
        terms = np.linalg.lstsq(basis / sizes, np.ones(x.size))[0] / sizes
        residual = np.linalg.norm(basis @ terms - 1) / np.sqrt(x.size - terms.size)
        # From afar, 1/(s + p) looks like 1/s - p/s². So a second integrator counts only where it leads.
        leads = order < 2 or abs(terms[-1]) > abs(terms[-2])
        if residual < least / _BETTER_FIT and least > _ROUNDING and leads:
            best, least = (order, terms), residual
    return best


def _nearby_max(values: Array, reach: int) -> Real:
    return sliding_window_view(np.pad(values, reach), 2 * reach + 1).max(axis=1)


def _nearby_median(values: Array) -> Real:
    from scipy.ndimage import median_filter

    return median_filter(values, min(_NOISE_WINDOW, values.size), mode="mirror")


def _is_periodic(pattern: Complex) -> bool:
    """Whether what looks like noise repeats, as a comb's flanks do if the step divides their spacing."""
    power = abs(pattern) ** 2
    if not power.any():
        return False
    correlation = abs(np.fft.ifft(abs(np.fft.fft(pattern, 2 * pattern.size)) ** 2))
    points = power.sum() ** 2 / (power**2).sum()
    # Eighth differences that are fewer than nine points apart share their noise.
    return bool(
        correlation[9 : pattern.size].max(initial=0) > max(0.5, _PERIODIC / points**0.5) * correlation[0]
    )
