"""The generator's current that keeps the voltage flattest along the train, without passing a limit."""

import numpy as np

from ....blocks.core.arrays import Complex, Integers, Real
from .transient import Transient

_EVEN_STEPS, _JUMPS, _GROUPS = 192, 128, 512
"""The current is constant on even steps of the period, which are cut again at the greatest jumps of the fill.
The bunches are taken in groups. The matrices then have under 1000 rows, however large the ring."""
_DIFFERENCE = 1e-6
"""In rad, and as a share of the limit: the step of the slopes, whose error is as small."""
_MEAN_WEIGHT, _SMOOTHING = 1e3, 1e-3
"""Against the flatness: the first holds the mean voltage, and the second settles what no bunch feels."""
_BARRIER_GAP, _LEAST_GAP = 1e-4, 1e-14
"""The search ends within this share of the least sum of squares, or at the rounding of the first."""
_NEWTON_STEPS = 50
"""For each height of the barrier, where about five are needed."""


def unevenness(transient: Transient) -> float:
    """The rms distance in V of the bunches' voltage from the set point, weighted by their charge."""
    period, beam = transient.period, transient.present
    return float(np.sqrt(period.shares @ abs(beam.voltage - period.held) ** 2))


def flattest_demand(transient: Transient, limit: float, edges: Integers) -> Complex:
    """The demand of at most `limit` in A with the least `unevenness`, if the bunches follow it linearly.

    It is constant from each of the samples `edges` to the next.
    """
    period, present = transient.period, transient.present
    widths = np.diff(edges, append=period.samples)
    step = np.arange(edges.size).repeat(widths)
    _, group = np.unique(period.slot * _GROUPS // period.slots, return_inverse=True)
    members, weights = np.bincount(group), np.sqrt(np.bincount(group, period.shares))
    start = np.add.reduceat(present.demand, edges) / widths / limit

    def outcome(unknowns: Real) -> Real:
        """Each group's distance from its rest, its voltage's error, and the mean demand's error."""
        demand = unknowns[: 2 * edges.size].view(complex)[step]
        beam, off = transient.moved(np.asarray(limit * demand, complex), unknowns[2 * edges.size :][group])
        error = beam.voltage - period.held
        errors = [np.bincount(group, part) * weights / members for part in (error.real, error.imag)]
        mean = demand.mean() - beam.demand.mean() / limit
        return np.concatenate([np.bincount(group, off) / members, *errors, [mean.real, mean.imag]])

    origin = np.append(start.view(float), np.zeros(members.size))
    value = outcome(origin)
    slopes = [(outcome(origin + _DIFFERENCE * unit) - value) / _DIFFERENCE for unit in np.eye(origin.size)]
    by_demand, by_shift = np.split(np.array(slopes).T, [2 * edges.size], axis=1)
    # The last column is the outcome for no demand at all. The shifts are those that bring each group to rest.
    linear, rest = np.column_stack([by_demand, value - by_demand @ start.view(float)]), slice(members.size)
    linear = (linear - by_shift @ np.linalg.solve(by_shift[rest], linear[rest]))[members.size :]
    scale = float(np.linalg.norm(linear[:-2, :-1])) or 1.0
    linear[:-2] /= scale
    linear[-2:] *= _MEAN_WEIGHT
    pull = _SMOOTHING * np.sqrt(widths / period.samples).repeat(2)
    wanted = np.add.reduceat(period.flat_voltage_demand(present.form_factor), edges) / widths / limit
    matrix = np.vstack([linear[:, :-1], np.diag(pull)])
    return limit * least_squares_in_disks(matrix, np.append(-linear[:, -1], pull * wanted.view(float)))[step]


def step_edges(flat_demand: Complex) -> Integers:
    """The samples at which a limited demand may change, from the demand that would be needed."""
    size = flat_demand.size
    if size <= _EVEN_STEPS + _JUMPS:
        return np.arange(size)
    jumps = np.argsort(-abs(flat_demand - np.roll(flat_demand, 1)), kind="stable")[:_JUMPS]
    return np.union1d(np.arange(_EVEN_STEPS) * size // _EVEN_STEPS, jumps)


def least_squares_in_disks(matrix: Real, target: Real) -> Complex:
    """The complex z within the unit circle with the least |matrix x - target|² for x = Re z₀, Im z₀, ...

    The problem is convex. This is Newton's method under a logarithmic barrier that is lowered step by step.
    """
    from scipy.linalg import cho_factor, cho_solve

    gram, x = matrix.T @ matrix, np.zeros(matrix.shape[1])
    count, pairs = x.size // 2, np.arange(x.size).reshape(-1, 2)

    def room(x: Real) -> Real:
        return 1 - (x[pairs] ** 2).sum(axis=1)

    def squares(x: Real) -> float:
        return float(np.sum((matrix @ x - target) ** 2))

    def cost(x: Real, height: float) -> float:
        return squares(x) - height * np.log(room(x)).sum() if room(x).min() > 0 else np.inf

    height = (first := squares(x)) / count
    while height * count > max(_BARRIER_GAP * squares(x), _LEAST_GAP * first):
        height /= 10
        for _ in range(_NEWTON_STEPS):
            push = x[pairs] / room(x)[:, None]
            slope, curvature = matrix.T @ (matrix @ x - target) + height * push.ravel(), gram.copy()
            curvature[pairs[:, :, None], pairs[:, None]] += height * (
                2 * push[:, :, None] * push[:, None] + np.eye(2) / room(x)[:, None, None]
            )
            change = -cho_solve(cho_factor(curvature, check_finite=False), slope)
            if (gain := -slope @ change) < height / 10:
                break
            length, before = 1.0, cost(x, height)
            while cost(x + length * change, height) > before - length * gain / 2 and length > _LEAST_GAP:
                length /= 2
            x += length * change
    return x.view(complex)
