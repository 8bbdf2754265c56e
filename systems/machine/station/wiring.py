"""The diagram of a station: the standard one, and a user's own brought to the same ports."""

import networkx as nx

from ....blocks import Block, Cavity, Delay, Generator, PhaseDetector, Saturation, TunedCavity
from ....blocks.core import checks
from ....blocks.core.netlist import Element, Netlist, StepElement
from ...diagram.diagram import Diagram

CONTROLLER_PORTS = ("in", "set_point", "bias")
_USUAL_NAMES = {
    "beam_current": ("beam_current", "beam", "i_b", "ib"),
    "set_point": ("set_point", "setpoint", "reference", "ref"),
    "bias": ("bias",),
    "voltage": ("voltage", "v"),
}


def passive_diagram(cavity: Cavity) -> Diagram:
    """Beam current to voltage."""
    return Diagram().add("cavity", cavity).input("beam_current", to="cavity").output("voltage", of="cavity")


def active_diagram(
    cavity: Cavity, generator: Block, controller: Block | None, tuner: Block | None
) -> Diagram:
    """set_point - voltage drives the controller; its output plus the bias drives the generator."""
    diagram = Diagram().input("set_point").input("bias")
    if controller is not None:
        diagram.add("controller", controller)
    diagram.add("generator", generator).add("cavity", cavity if tuner is None else TunedCavity(cavity))
    diagram.connect("bias", "generator").connect("generator", "cavity").input("beam_current", to="cavity")
    if controller is not None:
        diagram.connect("set_point", "controller").connect("cavity", "controller", gain=-1)
        diagram.connect("controller", "generator")
        for port in controller.inputs[1:]:
            diagram.connect(port, f"controller.{port}")
    if tuner is not None:
        diagram.add("cavity_phase", PhaseDetector()).add("drive_phase", PhaseDetector()).add("tuner", tuner)
        diagram.connect("cavity", "cavity_phase").connect("set_point", "cavity_phase.reference")
        _connect_drive(diagram, "drive_phase").connect("bias", "drive_phase.reference")
        diagram.connect("drive_phase", "tuner").connect("cavity_phase", "tuner", gain=-1)
        diagram.connect("tuner", "cavity.tuner")
    return diagram.output("voltage", of="cavity").output("generator_current", of="generator")


def add_anti_windup(diagram: Diagram, generator: Generator, gain: float, delay: float) -> None:
    """Add to the controller's input `gain` times what the generator clips off its drive, a sample later."""
    excess = Saturation((generator.limit or 0) * generator.load) - 1
    diagram.add("anti_windup", Delay(delay) * excess)
    _connect_drive(diagram, "anti_windup").connect("anti_windup", "controller", gain=gain)


def _connect_drive(diagram: Diagram, target: str) -> Diagram:
    if "controller" in diagram.blocks:
        diagram.connect("controller", target)
    return diagram.connect("bias", target)


def with_standard_ports(diagram: Diagram, owner: str, given: dict[str, str | None]) -> Diagram:
    """A copy whose ports are called beam_current, voltage and, if it has them, set_point and bias."""
    renamed: dict[str, dict[str, str]] = {"input": {}, "output": {}}
    for standard, usual in _USUAL_NAMES.items():
        kind, ports = ("output", diagram.outputs) if standard == "voltage" else ("input", diagram.inputs)
        name = given.get(standard) or next((p for word in usual for p in ports if p.lower() == word), None)
        if name is None and standard in ("beam_current", "voltage"):
            if len(ports) != 1:
                argument = "output" if standard == "voltage" else standard
                raise ValueError(
                    f"{owner}: the diagram has no {kind} called {standard!r}. Call one so, or name it with "
                    f"{argument}=. {checks.suggestion(standard, ports)}"
                )
            name = ports[0]
        if name is not None:
            checks.one_of(owner, kind, name, ports)
            renamed[kind][name] = standard
    return diagram.copy().rename_ports(renamed["input"], renamed["output"])


def cavity_blocks(diagram: Diagram) -> list[str]:
    """The names of the blocks that hold a `Cavity`."""
    parts = {name: block.netlist().parts for name, block in diagram.blocks.items()}
    return [name for name in parts if any(isinstance(part.block, Cavity) for part in parts[name])]


def loop_graph(diagram: Diagram) -> "nx.DiGraph[str]":
    """Which block feeds which, without the wires to the cavities' tuners."""
    cavities, graph = cavity_blocks(diagram), nx.DiGraph()
    graph.add_nodes_from(diagram.blocks)
    for source, _, target, port, _ in diagram.connections:
        if source in graph and target in graph and not (target in cavities and port == "tuner"):
            graph.add_edge(source, target)
    return graph


def blocks_on_every_loop(diagram: Diagram) -> list[str]:
    """The blocks that all paths from a cavity to a cavity pass, the nearest to those ends first."""
    graph, cavities = loop_graph(diagram), cavity_blocks(diagram)

    def has_loop(graph: "nx.DiGraph[str]") -> bool:
        fed = {after for cavity in cavities for after in graph[cavity]}
        return any(nx.has_path(graph, after, cavity) for after in fed for cavity in cavities)

    if not has_loop(graph):
        return []
    by_distance = nx.multi_source_dijkstra_path_length(graph.reverse(), cavities)
    return [n for n in by_distance if n not in cavities and not has_loop(nx.restricted_view(graph, [n], []))]


def is_hard_limit(element: Element) -> bool:
    """Whether `element` is a `Saturation` that passes a signal below its limit unchanged."""
    return (
        isinstance(element, StepElement)
        and isinstance(element.law, Saturation)
        and element.law.sharpness is None
    )


def without_hard_limits(net: Netlist) -> Netlist:
    """A copy of `net` with a plain wire for each hard limit. The nodes keep their numbers."""
    result = net.copy()
    result.elements = [element for element in net.elements if not is_hard_limit(element)]
    for step in filter(is_hard_limit, net.steps):
        result.wire(step.sources[0], step.output)
    return result
