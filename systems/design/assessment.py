"""The verdict on a whole machine: first its loops without the beam's response, then the beam."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ...blocks import Block
from ...blocks.core import checks
from ..analysis.margins.margins import Margins, margins
from ..dynamics.stationary.equilibrium import equilibrium
from ..machine.machine import Machine
from ..machine.station.station import Station


def check_machine(owner: str, machine: object) -> None:
    """Require a Machine."""
    if not isinstance(machine, Machine):
        hint = " Give its .machine." if hasattr(machine, "machine") else ""
        raise TypeError(f"{owner}: machine must be a Machine, not a {type(machine).__name__}.{hint}")


def check_options(owner: str, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Require that `function(machine, **options)` is a valid call."""
    signature = inspect.signature(function)
    if all(taken.kind != taken.VAR_KEYWORD for taken in signature.parameters.values()):
        known = list(signature.parameters)[1:]
        for name in options.keys() - known:
            raise TypeError(f"{owner}: unknown option {name!r}. {checks.suggestion(name, known)}")
    try:
        signature.bind(None, **options)
    except TypeError as error:
        raise TypeError(f"{owner}: {error}. Give it by name.") from None


def with_station(machine: Machine, station: Station) -> Machine:
    """`machine` with `station` in place of the one of that name."""
    return replace(machine, stations={**machine.stations, station.name: station})


def with_feedback(machine: Machine) -> list[Station]:
    """The stations that have a loop."""
    return [station for station in machine.stations.values() if station.has_feedback]


def operating_current(machine: Machine, station: Station) -> complex:
    """The phasor in A at which a nonlinear station is linearised. A linear one needs none, and gets 0."""
    return equilibrium(machine).stations[station.name].beam_current if station.netlist.steps else 0


def running_loop(station: Station, beam_current: complex, sampled: bool = True) -> Block:
    """The loop gain as it runs: sampled, if the station has a sample time."""
    return station.loop(sampled and station.sample_time is not None, beam_current)


def loop_margins(machine: Machine, sampled: bool = True) -> dict[str, Margins]:
    """The margins of each station that has a loop."""
    return {
        station.name: margins(running_loop(station, operating_current(machine, station), sampled))
        for station in with_feedback(machine)
    }


def loop_faults(loops: Mapping[str, Any]) -> str:
    """What is wrong with the loops, from their margins or their stability; empty if all are stable."""
    return "; ".join(
        f"the loop of {name!r} is {found.verdict}: {found.reason}"
        for name, found in loops.items()
        if not found.stable
    )
