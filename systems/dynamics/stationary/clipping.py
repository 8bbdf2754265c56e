"""Which generators, and other limits in the stations, the equilibrium runs into somewhere in the turn."""

import numpy as np

from ....blocks import Saturation
from ....blocks.core import checks
from ...display.tables import quantity
from ...machine.station.station import Station
from .equilibrium import Equilibrium
from .ripple import ripple

_STEADY = 0.01
"""At a soft limit, a signal that varies by less than this share meets one slope, as in linear theory."""


def clipping_limits(state: Equilibrium) -> list[str]:
    """One sentence for each station in which a generator or a `Saturation` clips somewhere in the turn.

    The equilibrium and the growth rates are those of loops that never clip. With any of these sentences, they
    say nothing of the real machine, and only tracking does.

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
    limited = [(step, step.law) for step in station.netlist.steps if isinstance(step.law, Saturation)]
    if not limited:
        return None
    point = state.stations[station.name]
    means = station.steady_state(station.netlist, point.beam_current).nodes
    ripples = ripple(state.machine, station, state.form_factor[station.name]).step_inputs
    clipped = []
    for step, law in limited:
        size = abs(means[step.sources[0]] + ripples[step.output]) / law.limit
        # A limiter that clips all the time is linearised as such.
        if size.max() > 1 and (np.ptp(size) > _STEADY * size.max() if law.sharpness else size.min() <= 1):
            clipped.append((float(size.max()), float(np.mean(size > 1)), law.limit, step.output))
    if not clipped:
        return None
    available, limiters = (
        station.power_limit,
        {s.output for bound in station.parts.bounds for s in bound.limiters},
    )
    own = [item for item in clipped if item[3] in limiters]
    excess, share, limit, _ = max(own or clipped)
    if not own or available is None:
        what = f"A limit of {limit:.4g} in the station {station.name!r}"
        need = f"its input reaches {excess * limit:.4g}"
    else:
        what = f"The generator of the station {station.name!r}"
        most = max(bound.largest for bound in station.parts.bounds)
        mean, peak = (quantity(power, "W", 3) for power in (point.generator_power, point.peak_power))
        need = (
            f"the loops ask for {quantity(excess * most, 'A', 3)}, and the limit is {quantity(most, 'A')} "
            f"or {quantity(available, 'W', 3)}. Unclipped, it would give {mean} in the mean and {peak} at "
            "the peak"
        )
    return (
        f"{what} clips in {100 * share:.3g}% of the turn: {need}. Linear theory does not hold then. Raise "
        "the limit, lower the gain or shorten the gap, or track the machine."
    )
