"""One station as several, each with its own generator and loop."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

from ...blocks import (
    AmplitudePhaseLoop,
    Block,
    Cavity,
    Generator,
    TravellingWaveCavity,
    TunedCavity,
    VectorSum,
)
from ...blocks.core import checks
from ..diagram.connections import Terminal
from ..diagram.diagram import Diagram
from .machine import Machine
from .station.changes import with_blocks
from .station.station import Station

_OWNER = "split_station"


def split_station(machine: Machine, name: str, counts: Mapping[str, int]) -> Machine:
    """The machine with one station as several, each with its own generator and loop.

    Each new station has its share of the cavities, the voltage and the power limit, and the same loop gain.
    So the beam meets the same machine, until one of them trips or is set otherwise.

    Parameters
    ----------
    machine
        The `Machine`.
    name
        The station to split, which stands for as many equal cavities as the counts add up to. The cavities of
        a `VectorSum` are dealt out in their order, and the voltage goes by their loaded impedance.
    counts
        The number of cavities in each new station, by its name: `{"one": 1, "rest": 23}`. It becomes that
        station's `count`.

    Returns
    -------
    Machine
        With the new stations in the place of the old one.
    """
    checks.instance(_OWNER, "machine", machine, Machine)
    checks.one_of(_OWNER, "station", checks.instance(_OWNER, "name", name, str), machine.stations)
    example = 'Give a dict such as {"one": 1, "rest": 23}.'
    if not checks.instance(_OWNER, "counts", counts, Mapping, example):
        raise ValueError(f"{_OWNER}: counts is empty. {example}")
    sizes = {new: checks.whole(_OWNER, f"the count of {new!r}", count) for new, count in counts.items()}
    station, total = machine.stations[name], sum(sizes.values())
    known = len(station.cavity.cavities) if isinstance(station.cavity, VectorSum) else station.count
    if known not in (1, total):
        raise ValueError(
            f"{_OWNER}: the counts add up to {total}, and {name!r} has {known} cavities. Mend them."
        )
    ends = accumulate(sizes.values())
    parts = [
        _part(station, new, slice(end - size, end), total)
        for (new, size), end in zip(sizes.items(), ends, strict=True)
    ]
    stations = [each for old in machine.stations.values() for each in (parts if old is station else [old])]
    return replace(machine, stations=stations)


def _part(station: Station, name: str, members: slice, total: int) -> Station:
    """The station of these `members` among its `total` cavities."""
    count, changes = members.stop - members.start, dict[str, Any]()
    share = count / total
    if station.custom is not None:
        changes["custom"] = _scaled_diagram(station.custom, share, ["set_point"], ["voltage"])
    elif isinstance(whole := station.cavity, VectorSum) and len(whole.cavities) == total:
        own = VectorSum(whole.cavities[members], (whole.drive or ())[members], (whole.pickup or ())[members])
        changes["cavity"], share, count = own, own.loaded_impedance / whole.loaded_impedance, 1
        changes["tuner"] = station.tuner[members] if isinstance(station.tuner, tuple) else station.tuner
    else:
        changes["cavity"] = _scaled_cavity(station.cavity, share)
    if station.controller is not None:
        changes["controller"] = _scaled_controller(station.controller, share)
    if isinstance(generator := station.generator, Generator):
        changes["generator"] = replace(generator, load=share * generator.load)
    elif generator is not None:
        changes["generator"] = generator * (1 / share)
    # A custom diagram's bias is within the gain that scales its voltage.
    for table in ("set_point_table", "drive_table") if station.custom is None else ("set_point_table",):
        if (values := getattr(station, table)) is not None:
            changes[table] = [share * value for value in values]
    return replace(
        station, name=name, voltage=station.voltage and share * station.voltage, count=count, **changes
    )


def _scaled_cavity(cavity: Any, share: float) -> Any:
    """This `share` of a string of equal cavities. The same currents give it that share of the voltage."""

    def scaled(block: Any) -> Block:
        if isinstance(block, TunedCavity):
            modes = [replace(mode, lorentz=mode.lorentz / share**2) for mode in block.mechanical]
            return TunedCavity(_scaled_cavity(block.cavity, share), modes)
        field = "shunt_impedance" if isinstance(block, Cavity) else "series_impedance"
        return replace(block, **{field: share * getattr(block, field)})

    return with_blocks(cavity, (Cavity, TunedCavity, TravellingWaveCavity), scaled)


def _scaled_controller(controller: Block, share: float) -> Block:
    """A controller's levels in V, such as a limit or a step of rounding, shrink with the voltage."""
    if isinstance(controller, AmplitudePhaseLoop) or not controller.netlist().steps:
        return controller
    diagram = Diagram().add("whole", controller).output("out", of=f"whole.{controller.outputs[0]}")
    for port in controller.inputs:
        diagram.input(port, to=f"whole.{port}")
    return _scaled_diagram(diagram, share, list(controller.inputs), ["out"])


def _scaled_diagram(diagram: Diagram, share: float, inputs: list[str], outputs: list[str]) -> Diagram:
    """The same circuit inside, between `inputs` and `outputs` that have this `share` of their voltages."""
    sources, targets = (
        [Terminal("input", port) for port in inputs],
        [Terminal("output", port) for port in outputs],
    )
    wires = diagram.connections
    scaled = [
        w._replace(gain=w.gain * share ** ((w.target in targets) - (w.source in sources))) for w in wires
    ]
    return diagram.copy().rewire(wires, scaled)
