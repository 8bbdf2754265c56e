"""Finds the detunings of passive cavities for which a study or a lattice gives the voltage."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from ...blocks import Cavity
from ..dynamics.robinson import passive_detuning
from ..machine.machine import Machine

_PASSES = 30  # The cavities act on one another only through the bunches' shape, so a few passes settle it.
_SETTLED = 1e-6  # The relative change of a detuning, and so about that of its voltage.


def with_passive_voltages(
    machine: Machine,
    wanted: Mapping[str, float],
    blame: Callable[[str], AbstractContextManager[object]] = nullcontext,
) -> Machine:
    """The machine with each station of `wanted` detuned to its voltage in V, to lengthen the bunches.

    Each search runs within `blame(name)`, which may add to its errors where the station was given.
    """

    def detuned(name: str, detuning: float) -> Machine:
        station = machine.stations[name]
        assert isinstance(station.cavity, Cavity)
        changed = replace(station, cavity=replace(station.cavity, detuning=detuning))
        return replace(machine, stations={**machine.stations, name: changed})

    # The start is so far off resonance that the cavities induce next to nothing.
    detunings = {name: machine.stations[name].carrier / 100 for name in wanted}
    for name, detuning in detunings.items():
        machine = detuned(name, detuning)
    for _ in range(_PASSES):
        before = dict(detunings)
        for name, voltage in wanted.items():
            with blame(name):
                detunings[name] = passive_detuning(machine, name, voltage)
            machine = detuned(name, detunings[name])
        if len(wanted) < 2 or all(math.isclose(before[n], detunings[n], rel_tol=_SETTLED) for n in wanted):
            return machine
    raise ValueError(
        f"no detunings give {', '.join(map(repr, wanted))} their voltages together. Give a detuning."
    )
