"""Whether binomial bunches fit their buckets, and the largest energy spread that would."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ....blocks.core.arrays import Complex
from ...machine.machine import Machine
from .binomial import spread_ratio
from .haissinski import NoEquilibrium, Trial, solve, without_beam
from .induced import BeamLoading, OnGrid
from .wells import find_wells

_MARGIN = 3e-4
"""The spread that is named is this far below the limit, which is about what the grid leaves of its error."""
_HOPELESS = 0.3
"""A bucket that holds less than this share of the spread without beam is too shallow for the solver."""
_ROUNDS = 30
"""The bucket depends on the spread only through the beam's field, so a few rounds usually settle both."""


def solve_within_buckets(
    machine: Machine, currents: Mapping[str, complex], added: Complex
) -> tuple[Trial, str]:
    """`solve` for a ring without damping, with the arguments of `BeamLoading`.

    Raises
    ------
    NoEquilibrium
        If a bunch does not fit. It gives the largest energy spread that does, with the field of that beam.
    """
    loading = BeamLoading(machine, currents, added)
    ratio, bucket = _room(without_beam(loading, trapped=False))
    if ratio > _HOPELESS:
        try:
            solution, branch = solve(loading)
        except NoEquilibrium:
            if ratio >= 1:
                raise
        else:
            ratio, bucket = _room(solution)
            if ratio >= 1:
                return solution, branch
    ring = machine.ring
    spread, found = ring.energy_spread, False
    for _ in range(_ROUNDS):
        spread *= ratio * (1 - _MARGIN)
        unit = 10.0 ** (math.floor(math.log10(spread)) - 3)
        spread = math.floor(spread / unit) * unit
        smaller = replace(machine, ring=replace(ring, energy_spread=spread))
        ratio, bucket = _room(solve(BeamLoading(smaller, currents, added))[0])
        if found := 1 <= ratio < 1 + 2 * _MARGIN + unit / spread:
            break
    largest = f"is {spread:.4g}" if found else f"did not settle, and may be near {spread:.2g}"
    raise NoEquilibrium(
        f"The bunch does not fit in bucket {bucket}. The largest energy_spread that fits {largest}, and the "
        f"ring has {ring.energy_spread:.4g}. Lower it or the binomial_exponent, or raise the voltage."
    )


def _room(solution: Trial) -> tuple[float, int]:
    """The least spread of a bunch that fills its bucket, over the ring's; and that bucket."""
    loading, field, before = solution.law.loading, solution.field, solution.wells
    exponent = loading.machine.ring.bunch_exponent
    assert exponent is not None
    # The solver keeps its wells through its last small steps, and the separatrix is needed as it is now.
    wells = find_wells(loading, field, before.bottom, before.trapped, before.grid)
    height = Trial(OnGrid(loading, wells.grid), wells, field, solution.strength).height
    ratios = spread_ratio(height, wells.depth, exponent)
    return float(ratios.min()), int(loading.buckets[ratios.argmin()])
