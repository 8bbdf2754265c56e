"""Whether a beam is so near a static instability that next to nothing holds it in place.

At the static Robinson limit, an eigenvalue of the loop gain L(0) reaches 1 and the equilibrium ends. Just
short of it every root still decays, but the share ε = |1 - eigenvalue| of the RF's focusing is all that is
left, and the well is about ε radians wide. No rate shows that, so it is tested apart.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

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
    loop = search.loop(np.zeros(1, int), s)[0]
    factors = lu_factor(np.eye(len(loop)) - loop, check_finite=False)
    shift = np.random.default_rng(0).standard_normal(len(loop))
    for _ in range(_ITERATIONS):
        shift = lu_solve(factors, shift / np.linalg.norm(shift), check_finite=False)
    return bool(np.linalg.norm(shift) * LEAST_FOCUSING > 1)
