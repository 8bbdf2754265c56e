"""A station whose loop gain, loop phase, loop delay or detuning has drifted."""

import cmath
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx

from ....blocks import AmplitudePhaseLoop, Block, Comb, Delay, DoubleComb, Gain
from ....blocks.core.block import Parallel, Ports, Series
from ....blocks.core.netlist import Netlist
from ...diagram.connections import Terminal
from ...machine.machine import Machine
from ...machine.station.changes import detuned
from ...machine.station.station import Station
from ...machine.station.wiring import blocks_on_every_loop, cavity_blocks, loop_graph

_SET_POINT = Terminal("input", "set_point")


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
        station = detuned(station, [amount] * len(station.cavities))
    elif kind == "delay" and amount < 0:
        station = _with(
            station, {key: _advanced(block, -amount) for key, block in _delay_holders(station).items()}
        )
    else:
        after = (
            Delay(amount) if kind == "delay" else Gain(amount if kind == "gain" else cmath.rect(1, amount))
        )
        station = _with(station, {key: Followed(block, after) for key, block in loop_blocks(station).items()})
    return replace(machine, stations=machine.stations | {name: station})


def loop_blocks(station: Station) -> dict[str, Any]:
    """The blocks whose outputs carry the whole loop: the controller, or the drivers of the cavities."""
    if station.custom is None:
        return {} if station.controller is None else {"controller": station.controller}
    blocks, graph, cavities = station.custom.blocks, loop_graph(station.custom), cavity_blocks(station.custom)
    # A drift before the comparison with the set point would be a pickup's error, and move the voltage.
    at, fed = station.loop_at, [w.target for w in station.custom.connections if w.source == _SET_POINT]
    between = nx.restricted_view(graph, cavities, [])
    if at is not None and at in between and (not fed or {at, *nx.ancestors(between, at)} & set(fed)):
        return {at: blocks[at]}
    drivers = [name for cavity in cavities for name in graph.predecessors(cavity) if name not in cavities]
    looped = [name for name in drivers if any(nx.has_path(graph, cavity, name) for cavity in cavities)]
    # A driver that another one feeds has that one's drift already.
    return {name: blocks[name] for name in looped if not nx.ancestors(between, name) & set(looped)}


def removable_delay(station: Station) -> float:
    """The delay in s that every path of the loop has, and so the most by which the loop can get shorter."""
    return max(map(_room, _delay_holders(station).values()), default=0.0)


def _with(station: Station, blocks: dict[str, Block]) -> Station:
    if station.custom is None:
        return replace(station, **blocks)
    diagram = station.custom.copy()
    for name, block in blocks.items():
        diagram.replace(name, block)
    return replace(station, custom=diagram)


def _delay_holders(station: Station) -> dict[str, Any]:
    """The controller; in a diagram, the block with the most delay that all loops of the cavities pass."""
    if station.custom is None:
        return loop_blocks(station)
    blocks = station.custom.blocks
    shared = sorted(blocks_on_every_loop(station.custom), key=lambda name: _room(blocks[name]))
    return {name: blocks[name] for name in shared[-1:]}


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
