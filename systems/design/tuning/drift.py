"""A station whose loop gain, loop phase, loop delay or detuning has drifted."""

import cmath
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx

from ....blocks import AmplitudePhaseLoop, Block, Cavity, Comb, Delay, DoubleComb, Gain
from ....blocks.core.block import Parallel, Ports, Series
from ....blocks.core.netlist import Netlist
from ...machine.machine import Machine
from ...machine.parameters import parameters, with_parameters
from ...machine.station.station import Station
from ...machine.station.wiring import blocks_in


@dataclass(frozen=True)
class Followed(Block):
    """A block of any ports, with `after` on each of its outputs."""

    block: Block
    after: Block

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.block.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.block.outputs

    def build(self, net: Netlist, source: int) -> int:
        return self.after.build(net, self.block.build(net, source))

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        return {
            port: self.after.build(net, node) for port, node in self.block.build_ports(net, sources).items()
        }


def drifted(machine: Machine, name: str, kind: str, amount: float) -> Machine:
    """The machine after a drift of the station `name`: a factor of "gain", or rad, s or Hz of the others."""
    station = machine.stations[name]
    if kind == "detuning":
        return with_parameters(
            machine, {path: value + amount for path, value in detunings(machine, name).items()}
        )
    blocks = loop_blocks(station)
    if kind == "delay" and amount < 0:
        blocks = {key: _advanced(block, -amount) for key, block in _delay_holders(station).items()}
    else:
        after = (
            Delay(amount) if kind == "delay" else Gain(amount if kind == "gain" else cmath.rect(1, amount))
        )
        blocks = {key: Followed(block, after) for key, block in blocks.items()}
    if station.custom is None:
        station = replace(station, **blocks)
    else:
        diagram = station.custom.copy()
        nx.set_node_attributes(diagram.graph, blocks, "block")
        station = replace(station, custom=diagram)
    return Machine(
        machine.ring, machine.fill, machine.stations | {name: station}, machine.impedances, machine.feedback
    )


def detunings(machine: Machine, name: str) -> dict[str, float]:
    """The detuning of each cavity mode of a station, by its full name."""
    return {
        path: value
        for path, value in parameters(machine).items()
        if path.startswith(f"{name}.") and path.endswith("cavity.detuning")
    }


def loop_blocks(station: Station) -> dict[str, Any]:
    """The blocks whose outputs carry the whole loop: the controller, or a diagram's cavity's drivers."""
    if station.custom is None:
        return {} if station.controller is None else {"controller": station.controller}
    blocks, graph, cavities = station.custom.blocks, station.custom.graph, _cavities(station)
    if station.loop_at in blocks and station.loop_at not in cavities:
        return {station.loop_at: blocks[station.loop_at]}
    return {
        wire.source: blocks[wire.source]
        for wire in station.custom.connections
        if wire.target in cavities
        and wire.target_port != "tuner"
        and isinstance(wire.source, str)
        and wire.source not in cavities
        and nx.has_path(graph, wire.target, wire.source)
    }


def removable_delay(station: Station) -> float:
    """The delay in s that every path of the loop has, and so the most by which the loop can get shorter."""
    return max(map(_room, _delay_holders(station).values()), default=0.0)


def _cavities(station: Station) -> list[str]:
    blocks = {} if station.custom is None else station.custom.blocks
    return [name for name, block in blocks.items() if any(blocks_in(block, Cavity))]


def _delay_holders(station: Station) -> dict[str, Any]:
    """The controller; in a diagram, the block with the most delay that all loops of the cavity pass."""
    if station.custom is None:
        return loop_blocks(station)
    blocks, graph, cavities = station.custom.blocks, station.custom.graph, _cavities(station)

    def opens_all(name: str) -> bool:
        rest = nx.restricted_view(graph, [name], [])
        return not any(
            nx.has_path(rest, after, cavity) for cavity in cavities for after in rest.successors(cavity)
        )

    shared = [name for name in blocks if name not in cavities and opens_all(name)]
    return {name: blocks[name] for name in sorted(shared, key=lambda name: _room(blocks[name]))[-1:]}


def _room(block: object) -> float:
    if isinstance(block, Delay):
        return block.time
    if isinstance(block, Comb | DoubleComb):
        return block.period - block.advance
    if isinstance(block, Series):
        return sum(map(_room, block.blocks))
    if isinstance(block, AmplitudePhaseLoop):
        return min(_room(block.amplitude), _room(block.phase))
    return min(map(_room, block.blocks)) if isinstance(block, Parallel) else 0.0


def _advanced(block: Any, time: float) -> Block:
    if isinstance(block, Delay):
        return Delay(max(block.time - time, 0))
    if isinstance(block, Comb | DoubleComb):
        return replace(block, advance=min(block.advance + time, block.period))
    if isinstance(block, AmplitudePhaseLoop):
        return AmplitudePhaseLoop(_advanced(block.amplitude, time), _advanced(block.phase, time))
    if isinstance(block, Parallel):
        return Parallel(tuple(_advanced(part, time) for part in block.blocks))
    if isinstance(block, Series):
        parts = list(block.blocks)
        for k in sorted(range(len(parts)), key=lambda k: -_room(parts[k])):
            share = min(_room(parts[k]), time)
            parts[k], time = _advanced(parts[k], share), time - share
        return Series(tuple(parts))
    return block
