"""Which generators, and other limits in the stations, the equilibrium runs into somewhere in the turn."""

import math
from contextlib import suppress

import numpy as np

from ....blocks.core import checks
from ...display.tables import quantity
from ...machine.station.station import Station
from ...machine.station.wiring import is_hard_limit
from .equilibrium import Equilibrium
from .nonlinear import NoPeriodicState
from .ripple import Excursion

_OVERDRIVES = np.geomspace(1, 1e3, 200)
"""A block that does not say how far it reaches is tried with its input raised by these factors."""


def clipping_limits(state: Equilibrium) -> list[str]:
    """One sentence for each station whose loops ask a block for more than it can give, somewhere in the turn.

    That may be a generator, a `Saturation` or a block of your own. Such a machine is never "stable" by linear
    theory, and only tracking can judge it. The equilibrium takes hard limits as not reached.

    Parameters
    ----------
    state
        From `equilibrium`.

    Returns
    -------
    list of str
        Empty if every limit is clear of the signals along the whole turn.
    """
    checks.instance("clipping_limits", "state", state, Equilibrium, "Make one with equilibrium(machine).")
    found = (_clipping_of(state, station) for station in state.machine.stations.values())
    return [sentence for sentence in found if sentence]


def _clipping_of(state: Equilibrium, station: Station) -> str | None:
    point, ripple = state.stations[station.name], state.ripples[station.name]
    clipped = [found for excursion in ripple.excursions if (found := _overdrive(excursion))]
    if not clipped:
        return None if ripple.is_periodic else NoPeriodicState.sentence(station.name)
    available, limiters = (
        station.power_limit,
        {s.output for bound in station.parts.bounds for s in bound.limiters},
    )
    own = [item for item in clipped if item[3] in limiters]
    excess, share, limit, _ = max(own or clipped)
    if not own or available is None:
        what = f"A limit of {limit:.4g} in the station {station.name!r}"
        need = f"the loops ask for {excess * limit:.4g}"
    else:
        what = f"The generator of the station {station.name!r}"
        most = max(bound.largest for bound in station.parts.bounds)
        mean, peak = (quantity(power, "W", 3) for power in (point.generator_power, point.peak_power))
        need = (
            f"the loops ask for {quantity(excess * most, 'A', 3)}, and the limit is {quantity(most, 'A')} "
            f"or {quantity(available, 'W', 3)}. In theory it gives {mean} in the mean and {peak} at the peak"
        )
    return (
        f"{what} clips in {100 * share:.3g}% of the turn: {need}. Linear theory does not hold then. Raise "
        "the limit, lower the gain or shorten the gap, or track the machine."
    )


def _overdrive(excursion: Excursion) -> tuple[float, float, float, int] | None:
    """If a block is asked for too much: the factor, the share of the turn, its limit and its node."""
    tangent, step = excursion.tangent, excursion.tangent.law.step
    is_hard, limit = is_hard_limit(step), step.law.largest_output()
    if step.law.transparent or len(tangent.inputs) > 1:
        return None
    asked = abs(tangent.point[0] + excursion.real[0] if is_hard else tangent.linear(excursion.linear)[0])
    if limit == math.inf:
        strongest = tangent.point[:, None] + excursion.linear[:, [asked.argmax()]]
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            limit = float(np.nanmax(abs(tangent.law.along(strongest * _OVERDRIVES))))
    # A limiter that clips all the time is linearised as such.
    if not asked.max() > limit > 0 or (is_hard and asked.min() > limit):
        return None
    return float(asked.max()) / limit, float(np.mean(asked > limit)), limit, step.output
