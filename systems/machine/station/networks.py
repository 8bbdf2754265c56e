"""Resonators that drive one another or share a coupler, and the independent modes that stand for them.

Every view steps a station's poles one by one, with their drives held over a sample. A coupling that was held
so would make a passive network grow. So its wires are taken out of the netlist, and the network is
diagonalised.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from ....blocks import Cavity, Generator
from ....blocks.cavity import Coupler
from ....blocks.core import checks
from ....blocks.core.arrays import Complex
from ....blocks.core.elimination import StaticMap, eliminate
from ....blocks.core.netlist import Netlist, Pole, Wire
from ....blocks.multimode import mode_as_cavity, normal_modes
from .cavities import CavityPart, find_poles

_DARK = 1e-9
"""A mode that the beam does not meet gets this share of the strongest gains from the beam and to it. That
changes no result, and lets every view step it as any other mode."""
_LOSSLESS = 1e-3
"""The share by which the two gains of a coupling may miss a lossless pair, as when typed with four digits."""


@dataclass(frozen=True, eq=False)
class Network:
    """Resonators that are stepped together. Most are one cavity alone.

    Parameters
    ----------
    cells
        The resonators as they are drawn.
    exchange
        What the output of cell n adds to the rate of cell j, in 1/s, by (j, n).
    coupler
        The one that the cells share, if they are the modes of one cavity.
    """

    cells: list[CavityPart]
    exchange: Complex
    coupler: Coupler | None

    @cached_property
    def modes(self) -> tuple[Complex, Complex]:
        """The `normal_modes`: their poles, and their shapes as columns."""
        return normal_modes([cell.pole for cell in self.cells], self.exchange)

    @cached_property
    def gains(self) -> tuple[complex, complex]:
        """The factors that the diagram puts on the currents of the blocks, and on their voltages."""
        k = int(np.argmax([abs(cell.residue) for cell in self.cells]))
        cell = self.cells[k]
        if self.coupler is not None:
            return cell.from_beam / self.coupler.from_beam[k], cell.to_voltage
        return (
            (cell.from_beam / cell.block.residue, cell.to_voltage) if cell.residue and cell.block else (1, 1)
        )

    @cached_property
    def feeds(self) -> Complex:
        """What an ampere of its generator's current adds to the rate of each cell."""
        if self.coupler is not None:
            return self.gains[0] * self.coupler.from_generator
        return np.array([self.gains[0] * c.block.residue if c.block else c.from_beam for c in self.cells])

    @property
    def is_dark(self) -> bool:
        """Whether the beam meets none of it, as with a passband's mode that is drawn for the loop alone."""
        return not any(cell.residue for cell in self.cells)

    def seen(self, block: Cavity) -> Cavity:
        """A cell's `block` as the beam meets it. A gain of 4 after it makes it four."""
        scale = abs(self.gains[0] * self.gains[1])
        return (
            block if abs(scale - 1) < 1e-14 else replace(block, shunt_impedance=scale * block.shunt_impedance)
        )

    def lumped(self, carrier: float) -> Cavity:
        """The one cavity that is most like it at the `carrier` in Hz."""
        if self.coupler is not None:
            return self.seen(self.coupler.cavity.lumped)
        if len(self.cells) == 1:
            return self.cells[0].as_seen(carrier)
        poles, shapes = self.modes
        met = np.array([cell.to_voltage for cell in self.cells]) @ shapes
        k = np.argmax(abs(met * np.linalg.solve(shapes, [cell.from_beam for cell in self.cells]) / poles))
        cavities = [self.seen(cell.block) for cell in self.cells if cell.block]
        return mode_as_cavity(cavities, poles[k], shapes[:, k] * self.gains[1] / met[k])

    def diagonalised(self, net: Netlist, strongest: CavityPart) -> list[CavityPart]:
        """Put the modes in the place of the cells in `net`, and return them."""
        modes = self._in_place_of_cells(net) if self.exchange.any() else self.cells
        if len(modes) == 1 and not self.is_dark:
            return modes
        least, lit = (_DARK * abs(strongest.from_beam), _DARK * abs(strongest.to_voltage)), []
        for mode in modes:
            if abs(mode.from_beam) < least[0]:
                net.wire(net.inputs["beam_current"], extra := net.node(), least[0] - mode.from_beam)
                net.wire(extra, mode.element.source)
                mode = replace(mode, from_beam=least[0], drive=net.node((mode.drive, 1), (extra, 1)))
            if abs(mode.to_voltage) < least[1]:
                net.wire(mode.probe, net.outputs["voltage"], least[1] - mode.to_voltage)
                mode = replace(mode, to_voltage=least[1])
            lit.append(mode)
        return lit

    def _in_place_of_cells(self, net: Netlist) -> list[CavityPart]:
        (poles, shapes), cells, modes = self.modes, self.cells, []
        net.elements = [element for element in net.elements if all(element != c.element for c in cells)]
        net.wires = [w for w in net.wires if all(w[:2] != (c.element.output, c.probe) for c in cells)]
        for pole, shape, row, own in zip(poles, shapes.T, np.linalg.inv(shapes), cells, strict=True):
            source = net.node(*zip([c.element.source for c in cells], row, strict=True))
            element = Pole(source, output := net.pole(source, pole), complex(pole))
            probe, drive = net.node((output, 1)), net.node(*zip([c.drive for c in cells], row, strict=True))
            for cell, part in zip(cells, shape, strict=True):
                net.wire(probe, cell.probe, part)
                if cell.probe != cell.element.output:
                    net.wire(output, cell.element.output, part)
            gains = (
                complex(row @ [c.from_beam for c in cells]),
                complex(shape @ [c.to_voltage for c in cells]),
            )
            # A cell's tuner acts on all modes. Each mode keeps one cell's node, for a run to hold.
            tuner = own.tuner or (net.node() if any(c.tuner for c in cells) else None)
            modes.append(CavityPart(own.name, None, element, *gains, drive, probe, tuner))
        return modes


class _Link(NamedTuple):
    """A `wire` through which the poles' outputs add `gains` to the rate of the pole number `target`."""

    wire: Wire
    target: int
    gains: Complex
    is_drive: bool


def find_networks(net: Netlist, owner: str) -> list[Network]:
    """The cavities of a station's netlist, in the order of its diagram. `owner` begins an error's message.

    Their couplings are taken out of `net`. Each pole gets a source node of its own there, so what is added to
    that later is no part of its drive.
    """
    static = eliminate(net)
    poles = find_poles(net, static, owner)
    number = {pole.element.output: k for k, pole in enumerate(poles)}
    shared = {
        tuple(number[node] for node in part.nodes.values()): part.block
        for part in net.parts
        if isinstance(part.block, Coupler)
    }
    exchange, couplings = np.zeros((len(poles), len(poles)), complex), _couplings(net, static, poles)
    for link in couplings:
        exchange[link.target] += link.gains
    graph = nx.from_numpy_array(exchange != 0)
    for group in shared:
        nx.add_path(graph, group)
    groups = sorted(tuple(sorted(group)) for group in nx.connected_components(graph))
    if any(group not in groups for group in shared):
        raise ValueError(
            f"{owner}: a cavity of several modes cannot be coupled to another. Couple plain Cavity blocks."
        )
    dark = _fed_with_a_cavity(net, poles)
    groups = [group for group in groups if any(poles[k].residue or k in dark for k in group)]
    kept = {k for group in groups for k in group}
    cut = {id(link.wire) for link in couplings if link.target in kept}
    net.wires = [wire for wire in net.wires if id(wire) not in cut]
    for k in sorted(kept):
        pole = poles[k].element
        poles[k] = replace(poles[k], element=replace(pole, source=net.node((pole.source, 1))))
        net.elements[net.elements.index(pole)] = poles[k].element
    found = [Network([poles[k] for k in g], exchange[np.ix_(g, g)], shared.get(g)) for g in groups]
    for network in found:
        _check_reciprocal(network, owner)
    return found


def _couplings(net: Netlist, static: StaticMap, poles: Sequence[CavityPart]) -> list[_Link]:
    """The links that are no feedback: those that a block declares as no drive, and the lossless pairs.

    The two gains between a pair of resonators have a negative product if they only move energy to and fro.
    """
    links = list(_links(net, static, poles))

    def is_paired(link: _Link, source: int) -> bool:
        products = [link.gains[source] * back.gains[link.target] for back in links if back.target == source]
        return any(abs(product.imag) < -_LOSSLESS * product.real for product in products)

    found = [
        k for k in links if not k.is_drive or all(is_paired(k, j) for j in np.flatnonzero(k.gains).tolist())
    ]
    # A cavity that is linked to itself alone has a loop, with a phase of 90°.
    coupled = {link.target for link in found if np.delete(link.gains, link.target).any()}
    return [link for link in found if link.target in coupled]


def _links(net: Netlist, static: StaticMap, poles: Sequence[CavityPart]) -> Iterator[_Link]:
    """The last wires on which nothing but the voltages of `Cavity` blocks comes to one of them."""
    incoming, readers = defaultdict[int, list[Wire]](list), Counter(wire.source for wire in net.wires)
    for wire in net.wires:
        incoming[wire.target].append(wire)
    columns = [net.elements.index(pole.element) for pole in poles]
    cells = [column for column, pole in zip(columns, poles, strict=True) if pole.block]
    generators = {part.nodes["current"] for part in net.parts if isinstance(part.block, Generator)}

    def is_voltage(node: int) -> bool:
        return not (np.delete(static.has_direct[node], cells).any() or static.has_mirror[node].any())

    for k, pole in enumerate(poles):
        waiting = [(pole.element.source, 1 + 0j, False)] * (pole.block is not None)
        while waiting:
            node, gain, is_drive = waiting.pop()
            is_drive |= node == pole.drive
            for wire in incoming[node]:
                if wire.mirror or not wire.gain or wire.source in generators:
                    continue
                gains = static.direct[wire.source][columns] * is_voltage(wire.source)
                # A sum that only this pole reads is taken apart, since its terms may be of different kinds.
                is_sum = wire.source == pole.drive or np.count_nonzero(gains) != 1
                if is_sum and readers[wire.source] == 1 and incoming[wire.source]:
                    waiting.append((wire.source, gain * wire.gain, is_drive))
                elif gains.any():
                    yield _Link(wire, k, gain * wire.gain * gains, is_drive)


def _fed_with_a_cavity(net: Netlist, poles: Sequence[CavityPart]) -> set[int]:
    """The poles that get their drive, through gains alone, from where a cavity of the beam's gets its own.

    Such a `Cavity` is one more mode of that cavity. Any other that the beam does not meet is a filter.
    """
    if all(pole.residue for pole in poles):
        return set()
    wires = nx.DiGraph(wire[:2] for wire in net.wires)
    sources = [nx.ancestors(wires, pole.drive) for pole in poles]
    feeding = set[int]().union(*(nodes for nodes, pole in zip(sources, poles, strict=True) if pole.residue))
    generators = {part.nodes["current"] for part in net.parts if isinstance(part.block, Generator)}
    return {k for k, nodes in enumerate(sources) if nodes & (feeding & generators or feeding)}


def _check_reciprocal(network: Network, owner: str) -> None:
    if network.coupler is None and len(network.cells) > 1:
        admittance = network.exchange / network.feeds[:, None] * network.gains[0]
        if (abs(admittance + admittance.conj().T) > _LOSSLESS * abs(admittance)).any():
            checks.warn(
                f"{owner}: the gains between the coupled cavities "
                f"{', '.join(repr(c.name) for c in network.cells)} differ in size in the two directions, so "
                "their powers do not add up. Give each pair one imaginary gain in A/V both ways, or use "
                "CoupledCavities."
            )
