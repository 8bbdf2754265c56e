"""Where a station's controller compares its pickups with the set point.

The bias holds that comparison at zero, so an error of a pickup moves the true voltage, as in a real station.
"""

from collections import defaultdict
from collections.abc import Sequence

import networkx as nx

from ....blocks import AmplitudeDetector, Generator, PhaseDetector
from ....blocks.core.netlist import Element, Lag, Netlist, Pole
from .cavities import CavityPart, SignalFlow

Terms = list[tuple[int, complex]]


def error_terms(net: Netlist, cavities: Sequence[CavityPart], flow: SignalFlow) -> Terms:
    """The nodes, with their gains, whose sum is the set point less what the controller reads.

    Several comparisons add up. If some feed an integrator, those count alone, since it has no rest until its
    own error is zero. If the diagram compares nothing, the true voltage stands for the reading.
    """
    found = _comparisons(net, cavities, flow)
    acting = {node for cavity in cavities for node in nx.ancestors(flow.acting, cavity.drive)}
    integrators = acting & {element.output for element in net.elements if _integrates(element)}
    counted = [node for node in found if integrators & nx.descendants(flow.acting, node)] or found
    terms = [term for node in counted for term in found[node]]
    return terms or [(net.inputs["set_point"], 1), (net.outputs["voltage"], -1)]


def _comparisons(net: Netlist, cavities: Sequence[CavityPart], flow: SignalFlow) -> dict[int, Terms]:
    """The sums and the detectors in which a voltage first meets the set point, by their nodes."""
    by_cavity = [flow.after([cavity.probe]) for cavity in cavities]
    by_voltage, by_set_point = set[int]().union(*by_cavity), flow.after([net.inputs["set_point"]])
    by_current = flow.after([net.inputs["bias"], net.inputs["beam_current"]])
    voltages, references = by_voltage - by_set_point - by_current, by_set_point - by_voltage - by_current
    # Where the two first meet in the drive itself, one is fed forward and the other back, and none compared.
    drives = {node for constant in by_current - by_voltage - by_set_point for node in flow.graph[constant]}
    drives |= {part.nodes["drive"] for part in net.parts if isinstance(part.block, Generator)}
    wires = [wire for wire in net.wires if wire.gain and wire.target in flow.to_drives - drives]
    sums, read, found = (
        nx.DiGraph(wire[:2] for wire in wires),
        defaultdict[int, set[int]](set),
        dict[int, Terms](),
    )
    for wire in wires:
        if wire.source in voltages:
            read[wire.target] |= {k for k, nodes in enumerate(by_cavity) if wire.source in nodes}
    for wire in wires:
        if wire.source in references and read[wire.target]:
            # A vector sum may be taken off the set point one cavity after another.
            last, seen = wire.target, set[int]()
            for node in nx.dfs_preorder_nodes(sums, wire.target):
                if read[node] - seen:
                    last, seen = node, seen | read[node]
            found[last] = [(last, abs(wire.gain) / wire.gain)]
    for step in net.steps:
        if isinstance(step.law, AmplitudeDetector | PhaseDetector) and step.output in flow.to_drives:
            for voltage, reference in (step.sources, step.sources[::-1]):
                if voltage in voltages and reference in references:
                    found[step.output] = [(reference, 1), (voltage, -1)]
    return found


def _integrates(element: Element) -> bool:
    return (
        element.pole == 0 if isinstance(element, Pole) else isinstance(element, Lag) and element.integrating
    )
