"""What the design functions share: checks of their arguments, and the loops and margins of a machine."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ...blocks import Block
from ...blocks.core import checks
from ..analysis.margins.margins import Margins, margins
from ..dynamics.stationary.equilibrium import equilibrium
from ..machine.machine import Machine
from ..machine.parameters import numbers_set_by, parameter, parameter_unit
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


def unit_of(machine: Machine | Station, name: str) -> str:
    """The unit of a parameter; empty for a ratio, and where it is not known."""
    return parameter_unit(next(iter(parameter(machine, name)))).name or ""


def check_names(owner: str, machine: Machine | Station, names: Iterable[str]) -> None:
    """Require names of parameters, no two of which set the same number."""
    setters: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f'{owner}: a parameter is named by text, such as "harmonic.kp", not by {name!r}.')
        for number in numbers_set_by(machine, name):
            if number in setters:
                raise ValueError(
                    f"{owner}: {setters[number]!r} and {name!r} both set {number!r}. Leave one out, or put "
                    "a station's name before it."
                )
            setters[number] = name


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
    return station.loop(sampled and station.sample_time is not None, beam_current, compare=False)


def operating_loop(machine: Machine, station: Station, sampled: bool = True) -> Block:
    """The `running_loop` at the `operating_current`."""
    return running_loop(station, operating_current(machine, station), sampled)


def loop_margins(machine: Machine, sampled: bool = True) -> dict[str, Margins]:
    """The margins of each station that has a loop."""
    return {s.name: margins(operating_loop(machine, s, sampled)) for s in with_feedback(machine)}


def loop_faults(loops: Mapping[str, Any]) -> str:
    """What is wrong with the loops, from their margins or their stability; empty if all are stable."""
    return "; ".join(
        f"the loop of {name!r} is {found.verdict}: {found.reason}"
        for name, found in loops.items()
        if not found.stable
    )
