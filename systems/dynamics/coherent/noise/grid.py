"""An adaptive frequency grid for the noise integrals, which resolves the resonances of the beam and loops."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real
from ....display.activity import stage

_POINTS_A_DECADE = 6
"""Of the first grid. Each of its steps is halved at least once."""
_AROUND_A_PEAK = np.array([-27, -9, -3, -1, 0, 1, 3, 9, 27])
"""In half widths. A resonance has 98% of its power between the outer two."""
_SHARED = 0.7
"""A point moves by up to half of this share of its distance from its pole, to one that others use too."""
_TOLERANCE = 4e-3
"""Of each variance, for the grid before its last halving. That halving cuts the error fourfold or more."""
_ROUNDS = 40
"""Halvings of a step, after which it is at the rounding of a frequency."""
MOST_POINTS = 400_000
"""They take about a minute for an even fill."""
TINY = 1e-300
"""Keeps the logarithm of a gain of zero finite."""


def first_grid(ends: Sequence[float], spacing: float, poles: Complex, lines: Sequence[Array]) -> Real:
    """Frequencies in Hz between the `ends`, which are among them, with points on every resonance.

    Each of the `poles` in 1/s shows beside its `lines`, which are multiples of `spacing` in Hz.
    """
    low, high = min(ends), max(ends)
    marks, sizes = [np.zeros(0)], [np.zeros(0)]
    for pole, shown in zip(poles / (2 * np.pi), lines, strict=True):
        offsets = pole.real * _AROUND_A_PEAK
        offsets = offsets[abs(offsets) < spacing / 2]
        marks.append(abs(shown[:, None] + pole.imag + offsets).ravel())
        sizes.append(np.tile(np.hypot(offsets, pole.real), shown.size))
    points, scales = np.concatenate(marks), np.concatenate(sizes)
    # Resonances crowd together, and one point serves all those that are near it for their own scale.
    cells = 2.0 ** np.floor(np.log2(np.maximum(_SHARED * scales, 1e-11 * spacing)))
    nearest = np.rint(points / spacing) * spacing
    parts = [
        nearest + np.rint((points - nearest) / cells) * cells,
        np.arange(math.ceil(2 * low / spacing), 2 * high / spacing) * spacing / 2,
        np.geomspace(low, high, math.ceil(_POINTS_A_DECADE * math.log10(high / low)) + 2),
    ]
    points = np.unique(np.concatenate([ends, *parts]))
    points = points[(points >= low) & (points <= high)]
    apart = np.diff(points) > 1e-12 * points[1:]
    return points[(np.append(True, apart) & np.append(apart, True)) | np.isin(points, ends)]


def refined(
    gains: Callable[[Real], Real], variances: Callable[[Real], Real], grid: Real
) -> tuple[Real, Real, float]:
    """Halve the steps of `grid` until the integrals of gain times density have converged.

    Parameters
    ----------
    gains
        Gives the power gains by (frequency, integral).
    variances
        Gives the integrals of the densities between frequencies, by (step, integral).
    grid
        Rising, in Hz.

    Returns
    -------
    frequency, gain
        The finer grid, and the gains on it.
    error
        The most, as a share of an integral, by which the last halving of all steps changed it. It is infinite
        if that does not come down to the tolerance.
    """
    frequency = np.insert(grid, np.arange(1, grid.size), (grid[:-1] + grid[1:]) / 2)
    stage(f"noise at {frequency.size} frequencies")
    gain = gains(frequency)
    for _ in range(_ROUNDS):
        # Each panel is two steps. Its middle is compared with the power law through its ends.
        logs, power = np.log(gain + TINY), variances(frequency)
        left, middle, right = frequency[:-1:2, None], frequency[1::2, None], frequency[2::2, None]
        share = np.log(middle / left) / np.log(right / left)
        missed = abs(np.exp(logs[:-1:2] + share * (logs[2::2] - logs[:-1:2])) - gain[1::2])
        totals = (np.exp((logs[:-1] + logs[1:]) / 2) * power).sum(axis=0)
        errors = missed * (power[::2] + power[1::2]) / (totals + TINY)
        if (error := float(errors.sum(axis=0).max())) <= _TOLERANCE:
            return frequency, gain, error
        # The worst panels of each integral are halved, until the others are within half of the tolerance.
        ranked = np.sort(errors, axis=0)
        least = np.where(ranked.cumsum(axis=0) > _TOLERANCE / 2, ranked, np.inf).min(axis=0)
        steps = np.flatnonzero(((errors >= least) & (errors.sum(axis=0) > _TOLERANCE)).any(axis=1).repeat(2))
        middles = (frequency[steps] + frequency[steps + 1]) / 2
        if (
            not steps.size
            or frequency.size > MOST_POINTS
            or (middles - frequency[steps] < 1e-13 * middles).any()
        ):
            break
        frequency = np.insert(frequency, steps + 1, middles)
        stage(f"noise at {frequency.size} frequencies")
        gain = np.insert(gain, steps + 1, gains(middles), axis=0)
    return frequency, gain, math.inf
