"""Estimate a machine's fastest rate by continuation: polish the known roots of machines much like it."""

from collections.abc import Sequence

import numpy as np

from ....analysis.roots.equation import NO_ROOTS, Roots
from ....analysis.roots.polishing import polish
from ....machine.machine import Machine
from ...stationary.equilibrium import equilibrium
from ..bunch.models import SELF_CONSISTENT, BunchModel
from ..coupling import Coupling, waves, with_simplest_beam
from .own_loops import impedance_poles
from .result import Modes
from .root_search import RootSearch
from .train import make_train

_FEWEST, _MOST = 3, 32
"""So many roots of each neighbour are followed: the fewest where a matrix has hundreds of rows."""
_WORK = 20_000
"""The matrix entries of all those roots together. Fewer would save nothing beside the bunch's own model."""


def followed_rate(machine: Machine, neighbours: Sequence[Modes]) -> float | None:
    """The highest rate in 1/s among the roots that the fastest of the `neighbours` become in `machine`.

    Nothing is counted, so a faster root may be missed. This guides a search; `modes` gives the verdict.
    The neighbours have the same fill pattern and model, and the nearest comes first. The result is None if
    its fastest root is lost on the way, or if its model has no roots to follow.
    """
    nearest = neighbours[0]
    if nearest.model not in SELF_CONSISTENT:
        return None
    machine = with_simplest_beam(machine)
    state = equilibrium(machine)
    currents = {name: point.beam_current for name, point in state.stations.items()}
    coupling = Coupling(machine, waves(machine, currents, float(state.bunch_length.mean())), state=state)
    train = make_train(BunchModel(nearest.model, coupling, state, nearest.damping_rate))
    search = RootSearch(train, impedance_poles(machine, coupling.waves, {}), 1)
    count = int(np.clip(_WORK // search.loop.size**2, _FEWEST, _MOST))
    starts = NO_ROOTS
    for found in neighbours:
        starts = starts.joined(_dominant_roots(found, count, train.repeats))

    found, converged = polish(search.equation, starts)
    # A root that has hardly left a pole of the bunch is too close to it to be found from anywhere else.
    lost, poles = starts.only(~converged), np.concatenate([bunch.poles for bunch in train.kinds])
    closest = poles[abs(lost.s[:, None] - poles).argmin(axis=1)]
    at_pole = abs(lost.s - closest) < abs(closest.real) / 2
    if not converged[0] and not at_pole[0]:
        return None
    beside, left = polish(search.equation, Roots(lost.rows, closest).only(at_pole), at_poles=True)
    return float(np.concatenate([found.s, beside.s, closest[at_pole][~left]]).real.max())


def _dominant_roots(found: Modes, count: int, repeats: int) -> Roots:
    """The fastest distinct roots, in the sectors up to `repeats`/2. The others have their conjugates."""
    rows, s = found.mode % repeats, found.growth_rate + 2j * np.pi * found.frequency
    mirrored = rows > repeats // 2
    rows, s = np.where(mirrored, repeats - rows, rows), np.where(mirrored, s.conj(), s)
    first = np.unique(np.column_stack([-np.real(s), np.imag(s), rows]), axis=0, return_index=True)[1][:count]
    return Roots(rows[first], s[first])
