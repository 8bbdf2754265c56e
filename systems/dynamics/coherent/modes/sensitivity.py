"""How little the loop gain L would have to change for another verdict. No rate shows that.

At the static Robinson limit, an eigenvalue of L(0) reaches 1 and the equilibrium ends. Just short of it every
root still decays, but the share ε = |1 - eigenvalue| of the RF's focusing is all that is left, and the well
is about ε radians wide. Further off, a small error of the gain still moves the slow root far.
"""

import numpy as np

from ....analysis.roots.equation import Equation, Roots
from ....analysis.roots.large_matrices import approximate_factors, probe
from .root_search import RootSearch

LEAST_FOCUSING = 0.005
"""The share ε below which a beam is "marginal". A refill, or a phase error of a third of a degree, can use
that up."""
_ITERATIONS = 6
"""Of inverse iteration. An eigenvalue that is near enough to 1 to matter dominates after two."""


def is_at_static_limit(search: RootSearch) -> bool:
    """Whether under `LEAST_FOCUSING` is left against a slow shift of the whole beam."""
    # Just beside s = 0, where a controller's integrator has its pole.
    s = 1e-9 * abs(search.train.kinds[0].dipole)
    return abs(_inverse_distance(search.equation, 0, s)) * LEAST_FOCUSING > 1


def rate_per_gain(equation: Equation, dominant: Roots) -> float:
    """|Re ds/d ln g| in 1/s for the first of the `dominant` roots s of det(1 - g L(s)) = 0, at g = 1.

    The eigenvalue λ of L that is 1 at the root gives ds/d ln g = -1/λ′. For a weak impedance, this is the
    part of the rate that it drives.
    """
    if not dominant.s.size:
        return 0.0
    # To the right there is no other root, and the step is well above the error of this one.
    step = min(5 * equation.tolerance, abs(root := dominant.s.item(0)))
    return abs(step * _inverse_distance(equation, dominant.rows.item(0), root + step).real) if step else 0.0


def _inverse_distance(equation: Equation, row: int, s: complex) -> complex:
    """1/(1 - λ) for the eigenvalue λ of L(s) that is nearest to 1."""
    factors = approximate_factors(next(equation.differences(np.array([row]), np.array([s], complex))))
    if factors.singular:
        return np.inf
    before = after = probe(equation.size)
    for _ in range(_ITERATIONS):
        after = factors.solve(before := after / np.linalg.norm(after))
    return complex(np.linalg.norm(after) * np.exp(1j * np.angle(np.vdot(before, after))))
