"""Whether a beam is so near a static instability that next to nothing holds it in place.

At the static Robinson limit, an eigenvalue of the loop gain L(0) reaches 1 and the equilibrium ends. Just
short of it every root still decays, but the share ε = |1 - eigenvalue| of the RF's focusing is all that is
left, and the well is about ε radians wide. No rate shows that, so it is tested apart.
"""

import numpy as np

from ....analysis.roots.large_matrices import approximate_factors, probe
from .root_search import RootSearch

LEAST_FOCUSING = 0.005
"""The share ε below which a beam is "marginal". A refill, or a phase error of a third of a degree, can use
that up."""
_ITERATIONS = 6
"""Of inverse iteration. An eigenvalue that is this near to 1 dominates after two."""


def is_at_static_limit(search: RootSearch) -> bool:
    """Whether under `LEAST_FOCUSING` is left against a slow shift of the whole beam."""
    # Just beside s = 0, where a controller's integrator has its pole.
    s = np.array([1e-9 * abs(search.train.kinds[0].dipole) + 0j])
    factors = approximate_factors(next(search.equation.differences(np.zeros(1, int), s)))
    if factors.singular:
        return True
    shift = probe(search.equation.size)
    for _ in range(_ITERATIONS):
        shift = factors.solve(shift / np.linalg.norm(shift))
    return bool(np.linalg.norm(shift) * LEAST_FOCUSING > 1)
