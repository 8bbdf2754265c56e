"""The parts of a station: its cavities, its generators with their limits, and what its controller reads.

They are found in the station's netlist by what they are and how they are wired, never by name. Powers,
limits, tuners and noise inputs all ask the parts, so a station gives the same answers however it is drawn.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import networkx as nx
import numpy as np

from ....blocks import Generator, PhaseDetector
from ....blocks.core import checks
from ....blocks.core.netlist import Netlist, Part
from .cavities import CavityPart, SignalFlow
from .limits import Bound, drive_bounds
from .networks import Network, find_networks
from .pickups import error_terms
from .powers import WholeCavity, whole_cavities


class Effect(NamedTuple):
    """A small error x of a cavity adds x `factor` times its voltage V, or its drive σ R_L I_g, to a `target`.

    The target is dV/dt, or the voltage that the loops read.
    """

    signal: Literal["voltage", "drive"]
    factor: complex
    target: Literal["rate", "reading"]


EFFECTS = {
    "generator": Effect("drive", 1, "rate"),
    "pickup": Effect("voltage", 1, "reading"),
    "detuning": Effect("voltage", 2j * math.pi, "rate"),
}
"""How noise acts on every cavity, by its place. The machine's diagram, the budget and tracking all use it."""


class Parts:
    """The parts in the netlist `net` of a station, whose `owner` begins an error's message.

    `net` has the input beam_current and the output voltage. If it has no input set_point, it works on the
    deviation from that. If it has no input bias, the constant drive is added to the beam current.

    Attributes
    ----------
    netlist
        A copy of `net` with those two inputs, and with the nodes below.
    cavities
        A `CavityPart` for each mode, in the order of the diagram. The modes do not drive one another.
    wholes
        A `WholeCavity` for each cavity. Most have one mode, and coupled ones share theirs.
    driven
        The `Network`s that a generator drives; all of them if it drives none.
    voltages, currents
        The nodes of each mode's voltage in V, and of its generator's current in A.
    offset
        The node of the voltage that is added after the cavities, in V.
    error
        The node of the set point less what the controller reads. The bias holds it at zero.
    """

    def __init__(self, net: Netlist, owner: str) -> None:
        self.netlist = net = net.copy()
        self._has_bias, has_set_point = "bias" in net.inputs, "set_point" in net.inputs
        if not has_set_point:
            net.inputs["set_point"] = net.node()
        if not self._has_bias:
            inner = net.inputs["beam_current"]
            net.inputs["beam_current"], net.inputs["bias"] = beam, bias = net.node(), net.node()
            net.wire(beam, inner)
            net.wire(bias, inner)
        networks = find_networks(net, owner)
        self._found = found = [cell for network in networks for cell in network.cells]
        if not self._has_bias:
            for network in networks:
                self._lead_bias_to_coupler(network)
        self._flow = SignalFlow(net, found)
        if not has_set_point:
            self._add_set_point(owner)
        self.error = net.node(*error_terms(net, found, self._flow))
        self._as_drawn = net.copy()
        self.cavities: list[CavityPart] = []
        self.wholes: list[WholeCavity] = []
        self._add_modes(networks)

    def _add_modes(self, networks: list[Network]) -> None:
        """Diagonalise the `networks`, and add nodes for the offset and each mode's voltage and current."""
        net, strongest = self.netlist, max(self._found, key=lambda cell: abs(cell.residue))
        is_driven = {cell: self._is_driven(cell) for cell in self._found}
        if not any(is_driven[cell] for network in networks if not network.is_dark for cell in network.cells):
            is_driven = {cell: driven or bool(cell.residue) for cell, driven in is_driven.items()}
        self.driven = [n for n in networks if not n.is_dark and any(is_driven[cell] for cell in n.cells)]
        modes, currents = list[CavityPart](), list[complex]()
        for network in networks:
            own, driven = network.diagonalised(net, strongest), [is_driven[cell] for cell in network.cells]
            self.wholes += whole_cavities(network, own, len(modes), driven)
            fed = np.linalg.solve(network.modes[1], network.feeds * driven) / [m.from_beam for m in own]
            modes, currents = modes + own, currents + (fed.tolist() if len(own) > 1 else driven)
        self.offset = net.node((net.outputs["voltage"], 1), *[(m.probe, -m.to_voltage) for m in modes])
        # `currents` are those that one ampere at each coupler gives the modes.
        to_generator = sum(m.impedance * current for m, current in zip(modes, currents, strict=True))
        to_beam = sum(m.impedance for m, current in zip(modes, currents, strict=True) if current)
        self.voltages, self.currents, beam = list[int](), list[int](), net.inputs["beam_current"]
        for m, current in zip(modes, currents, strict=True):
            shares = m.impedance * current / to_generator, m.impedance * bool(current) / to_beam
            drive = net.node((m.drive, 1), (beam, -m.from_beam))
            self.cavities.append(replace(m, drive=drive, share=shares[0], weight=shares[1]))
            self.voltages.append(net.node((m.element.output, m.to_voltage), (self.offset, shares[0])))
            terms = [(drive, 1 / m.from_beam), (self.offset, current / to_generator)]
            self.currents.append(net.node(*terms * bool(current)))

    @cached_property
    def generators(self) -> list[Part]:
        """The `Generator` blocks that drive a cavity, each with its nodes "drive" and "current"."""
        generators = [part for part in self.netlist.parts if isinstance(part.block, Generator)]
        return [part for part in generators if part.nodes["current"] in self._flow.to_drives]

    @cached_property
    def only_generator(self) -> Part | None:
        """The `Generator` that gives all cavities their whole drive through gains alone, if there is one."""
        if len(self.generators) != 1:
            return None
        between = self._flow.after([current := self.generators[0].nodes["current"]]) & self._flow.to_drives
        if between & {element.output for element in self.netlist.elements} - {current}:
            return None
        around = nx.restricted_view(self._flow.graph, [current], [])
        sources = (
            self.netlist.inputs["set_point"],
            self.netlist.inputs["bias"],
            *(c.probe for c in self._found),
        )
        bypassed = any(nx.has_path(around, source, c.drive) for source in sources for c in self._found)
        return None if bypassed else self.generators[0]

    @cached_property
    def bounds(self) -> list[Bound]:
        """For each of the `wholes`: the largest steady generator current in A, and the blocks that set it."""
        net, flow = self._as_drawn, self._flow
        limiters = {step.output for step in net.steps if step.law.largest_output() < math.inf}
        if not self._has_bias:
            # The constant drive then goes around every block, so only a Generator's limit is the station's.
            ends = [generator.nodes for generator in self.generators]
            limiters &= {
                n for end in ends for n in flow.after([end["drive"]]) & flow.before([end["current"]])
            }
        inputs = [net.inputs["set_point"], *[net.inputs["bias"]] * self._has_bias]
        bounds = dict(zip(self._found, drive_bounds(net, self._found, flow, inputs, limiters), strict=True))
        return [
            Bound(bounds[whole.cell].largest / abs(whole.feed), bounds[whole.cell].limiters)
            if whole.feed
            else Bound(0)
            for whole in self.wholes
        ]

    @cached_property
    def drive_detectors(self) -> list[int]:
        """The output nodes of the phase detectors that compare a drive with the bias, as for a tuner."""
        inputs, flow = self.netlist.inputs, self._flow
        constants = flow.after([inputs["bias"]]) - flow.after(
            [inputs["set_point"], *(c.probe for c in self._found)]
        )
        detectors = [step for step in self.netlist.steps if isinstance(step.law, PhaseDetector)]
        return [step.output for step in detectors if step.sources[1] in constants]

    def _lead_bias_to_coupler(self, network: Network) -> None:
        """A bias that comes with the beam's current must drive several modes as their coupler does."""
        has_coupler = [bool(cell.block and cell.block.coupling) for cell in network.cells]
        if len(network.cells) > 1 and any(has_coupler):
            for cell, feed in zip(network.cells, network.feeds * has_coupler, strict=True):
                if feed != cell.from_beam:
                    self.netlist.wire(self.netlist.inputs["bias"], cell.drive, feed - cell.from_beam)

    def _add_set_point(self, owner: str) -> None:
        """Add the set point to the voltage. With a tuner and no loop, the cavities carry it themselves."""
        net, is_tuned = self.netlist, any(cavity.tuner is not None for cavity in self._found)
        has_loop = any(cavity.probe in self._flow.to_drives for cavity in self._found)
        if is_tuned and has_loop:
            checks.warn(
                f"{owner}: the diagram has no input set_point, so its TunedCavity holds only the "
                "deviation from the set point, and its tuner turns no more than that. Add that input."
            )
        if has_loop or not is_tuned:
            net.outputs["voltage"] = net.node((net.outputs["voltage"], 1), (net.inputs["set_point"], 1))

    def _is_driven(self, cavity: CavityPart) -> bool:
        """Whether more than the beam feeds it. A bias that comes with the beam's current needs a coupler."""
        net, others = self.netlist, {"beam_current"}
        if not self._has_bias and not (cavity.block and cavity.block.coupling):
            others.add("bias")
        origins = {e.output for e in net.elements} | {
            n for name, n in net.inputs.items() if name not in others
        }
        return bool(origins & self._flow.before([cavity.drive]))
