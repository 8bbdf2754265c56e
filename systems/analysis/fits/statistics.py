"""Statistics of a fit's residual: the noise level, tests for misfit, and the standard errors."""

import math
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Real
from ....blocks.core.netlist import ordered_components

# No response is computed to better than this share, so a smaller residual is taken as of this size.
_EXACT = 1e-9
# A misfit below this share is the optimiser's own tolerance, and says nothing about the model.
_NEGLIGIBLE = 1e-6
# White noise gives neighbouring points a correlation of more than z standard deviations with the
# probability exp(-z²), which is 1e-6 here.
_CORRELATED = 3.7
# Even noise in phase alone has a point beyond 2 (ln N + x) variances with a probability below exp(-x).
_OUTLYING = 12.0
# The median of seven points passes over a spike of up to three. One that stands out of it by five times the
# usual step from point to point is no noise: that would be six standard deviations.
_NEIGHBOURS, _SPIKE = 7, 5
# Slopes by central differences are good to about 1e-8, so a singular value 100 times that may be zero.
_SINGULAR = 1e-6
# At this correlation, an error is 70 times what it would be if the other parameter were known.
_INSEPARABLE = 0.9999
# A parameter takes part in a combination that the sweep cannot see if its share is above this.
_INVOLVED = 1e-3


class Pattern(NamedTuple):
    """What a residual holds besides white noise.

    `correlation` is that of neighbouring points, or 0 if it is not significant. `misfit` is the correlated
    part as a share of the response. `outliers` marks the points that lie far off.
    """

    correlation: float
    misfit: float
    outliers: np.ndarray

    @property
    def is_noise(self) -> bool:
        """Whether there is nothing else."""
        return not self.correlation and not self.outliers.any()


def even_weight(data: Complex) -> Real:
    """Weights by which peaks and skirts count alike, while the weakest half, which may be noise, does not."""
    return 1 / np.hypot(abs(data), np.median(abs(data[data != 0])))


def noise_level(residual: Complex, model: Complex) -> Real:
    """The rms noise at each point, as √(a + b |model|²): a floor, and a share of the signal.

    a and b have the greatest likelihood for Gaussian noise, found by reweighted least squares.
    """
    from scipy.optimize import nnls

    unit = abs(model).max() or 1.0
    power, squares = abs(model / unit) ** 2, abs(residual / unit) ** 2
    terms = np.column_stack([np.ones_like(power), power])
    variance = power + (np.median(power) or 1.0)
    for _ in range(12):  # Each round gains about a digit.
        scaled = terms / variance[:, None]
        norms = np.maximum(np.linalg.norm(scaled, axis=0), np.finfo(float).tiny)
        floor, share = nnls(scaled / norms, squares / variance)[0] / norms
        # With no floor at all, a zero of the response would take all the weight.
        variance = max(floor, 1e-6 * share * np.median(power), _EXACT**2) + share * power
    return unit * np.sqrt(variance)


def pattern_in(data: Complex, model: Complex) -> Pattern:
    """Test data - model, of shape (points,) by rising frequency, for correlation and for outliers."""
    residual, weight = data - model, even_weight(data)
    even, size = weight * residual, np.linalg.norm(weight * data)
    if np.linalg.norm(even) < _NEGLIGIBLE * size:
        return Pattern(0.0, 0.0, np.zeros(data.size, bool))
    scaled = residual / noise_level(residual, model)
    outliers = is_outlying(scaled)
    products = scaled[1:] * scaled[:-1].conj()
    # Directions alone are tested as well, since a few large products would hide the correlation of the rest.
    directions = np.exp(1j * np.angle(products[products != 0]))
    if all(abs(terms.sum()) <= _CORRELATED * np.linalg.norm(terms) for terms in (products, directions)):
        return Pattern(0.0, 0.0, outliers)
    correlation = abs(products.sum()) / np.linalg.norm(scaled) ** 2
    return Pattern(float(correlation), math.sqrt(abs(np.vdot(even[:-1], even[1:]))) / float(size), outliers)


def is_outlying(scaled: Complex) -> np.ndarray:
    """Which of a whole sweep's residuals, each divided by its noise level, noise cannot explain."""
    return abs(scaled) ** 2 > 2 * (math.log(scaled.size) + _OUTLYING)


def spikes_in(data: Complex, most: int) -> Array:
    """The places of up to `most` points that stand far out of their neighbours, found without a model."""
    from scipy.ndimage import median_filter

    smooth = [median_filter(part, _NEIGHBOURS, mode="mirror") for part in (data.real, data.imag)]
    steps = median_filter(abs(np.diff(data, append=data[-2])), 2 * _NEIGHBOURS + 1, mode="mirror")
    heights = abs(data - smooth[0] - 1j * smooth[1]) / np.maximum(steps, _EXACT * abs(data).max())
    highest = np.argsort(-heights)[:most]
    return highest[heights[highest] > _SPIKE]


def dependent_columns(slopes: Complex) -> list[int]:
    """The columns of `slopes`, of shape (points, parameters), that are real combinations of earlier ones."""
    columns = np.vstack([slopes.real, slopes.imag]) / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    kept: list[int] = []
    for place in range(columns.shape[1]):
        if np.linalg.matrix_rank(columns[:, [*kept, place]], tol=_SINGULAR) > len(kept):
            kept.append(place)
    return [place for place in range(columns.shape[1]) if place not in kept]


def covariance(slopes: Complex, residual: Complex, correlation: float) -> tuple[Real, list[list[int]]]:
    """The covariance of the parameters, and the groups of them that cannot be told apart.

    `slopes`, of shape (points, parameters), and `residual` are divided by the noise level. Each variance is
    the larger of the usual s² (JᵀJ)⁻¹ and the jackknife form of White's, which holds whatever the noise at
    each point is (MacKinnon and White, J. Econometrics 29, 305, 1985). A `correlation` ρ of neighbouring
    points multiplies it by (1 + ρ) / (1 - ρ). It is infinite for a parameter that the sweep cannot see.
    """
    points, count = slopes.shape
    norms = np.linalg.norm(slopes, axis=0)
    norms[norms == 0] = 1
    left, singular, right = np.linalg.svd(np.vstack([slopes.real, slopes.imag]) / norms, full_matrices=False)
    seen = singular > _SINGULAR
    left, inverse = left[:, seen], right[seen].T / singular[seen]
    parts = np.concatenate([residual.real, residual.imag])
    usual = inverse @ inverse.T * (parts @ parts) / (parts.size - count)
    leverage = np.minimum((left**2).sum(axis=1), 1 - 1 / parts.size)
    pulls = (left * (parts / (1 - leverage))[:, None]).reshape(2, points, -1).sum(axis=0) @ inverse.T
    errors = np.sqrt(np.maximum(usual.diagonal(), (pulls**2).sum(axis=0)))
    errors *= math.sqrt(min((1 + correlation) / (1 - correlation), points)) / norms

    directions = inverse / np.maximum(np.linalg.norm(inverse, axis=1, keepdims=True), np.finfo(float).tiny)
    correlations = directions @ directions.T
    unseen = abs(right[~seen].T @ right[~seen]) > _INVOLVED**2
    blind = unseen.diagonal()
    linked = np.where(blind | blind[:, None], unseen, abs(correlations) > _INSEPARABLE)
    groups = ordered_components([np.flatnonzero(row).tolist() for row in linked])
    result = correlations * errors * errors[:, None]
    result[blind] = result[:, blind] = np.inf
    return result, sorted(group for group in groups if len(group) > 1 or blind[group[0]])
