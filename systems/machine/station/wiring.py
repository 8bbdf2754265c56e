"""The diagram of a station: the standard one, and a user's own brought to the same ports."""

import math

import networkx as nx

from ....blocks import Block, Cavity, Delay, GainCurve, PhaseDetector, Saturation
from ....blocks.cavity import CavityBlock
from ....blocks.core import checks
from ....blocks.core.netlist import Element, Netlist, StepElement
from ....blocks.polar import Deviation
from ...diagram.diagram import Diagram

Tuners = Block | tuple[Block, ...] | None
"""One block for all cavities of a station, or one for each."""

CONTROLLER_PORTS = ("in", "set_point", "bias")
_USUAL_NAMES = {
    "beam_current": ("beam_current", "beam", "i_b", "ib"),
    "set_point": ("set_point", "setpoint", "reference", "ref"),
    "bias": ("bias",),
    "voltage": ("voltage", "v"),
}


def passive_diagram(cavity: CavityBlock) -> Diagram:
    """Beam current to voltage."""
    return _with_beam(Diagram().add("cavity", cavity), cavity).output("voltage", of="cavity.out")


def active_diagram(cavity: CavityBlock, generator: Block, controller: Block | None, tuner: Tuners) -> Diagram:
    """set_point - voltage drives the controller; its output plus the bias drives the generator."""
    diagram, cavity = (
        Diagram().input("set_point").input("bias"),
        cavity if tuner is None else cavity.with_tuners(),
    )
    if controller is not None:
        diagram.add("controller", controller)
    diagram.add("generator", generator).add("cavity", cavity)
    _with_beam(diagram.connect("bias", "generator").connect("generator", "cavity.in"), cavity)
    if controller is not None:
        diagram.connect("set_point", "controller").connect(_pickup(cavity), "controller", gain=-1)
        diagram.connect("controller", "generator")
        for port in controller.inputs[1:]:
            diagram.connect(port, f"controller.{port}")
    if tuner is not None:
        _add_tuners(diagram, cavity, tuner)
    return diagram.output("voltage", of="cavity.out").output("generator_current", of="generator")


def tuner_numbers(cavity: CavityBlock) -> list[str]:
    """What follows "tuner" in the name of each such input that the `cavity` has once it is tuned."""
    return [port.removeprefix("tuner") for port in cavity.with_tuners().inputs if port.startswith("tuner")]


def _add_tuners(diagram: Diagram, cavity: CavityBlock, tuners: Block | tuple[Block, ...]) -> None:
    """Each cavity's tuner gets the drive's phase less that cavity's, both from their steady values."""
    for k, number in enumerate(tuner_numbers(cavity)):
        phase, tuner = f"cavity_phase{number}", f"tuner{number}"
        diagram.add(phase, PhaseDetector()).connect(_pickup(cavity, number), phase)
        diagram.connect("set_point", f"{phase}.reference")
        if not k:
            _connect_drive(diagram.add("drive_phase", PhaseDetector()), "drive_phase")
            diagram.connect("bias", "drive_phase.reference")
        if number:
            # Only the sum of the cavities has the phase of the set point.
            diagram.add(f"phase_change{number}", Deviation()).connect(phase, phase := f"phase_change{number}")
        diagram.add(tuner, tuners[k] if isinstance(tuners, tuple) else tuners)
        diagram.connect("drive_phase", tuner).connect(phase, tuner, gain=-1).connect(tuner, f"cavity.{tuner}")


def _with_beam(diagram: Diagram, cavity: CavityBlock) -> Diagram:
    """Add the inputs for the beam current and for each piezo."""
    diagram.input("beam_current", to="cavity.beam" if "beam" in cavity.inputs else "cavity.in")
    for port in cavity.inputs:
        if port.startswith("piezo"):
            diagram.input(port, to=f"cavity.{port}")
    return diagram


def _pickup(cavity: CavityBlock, number: str = "") -> str:
    return f"cavity.pickup{number}" if "pickup" in cavity.outputs else "cavity.out"


def largest_drive(generator: Block | None) -> float:
    """The drive in V that a `Generator` turns into its largest current; infinite for any other block."""
    return getattr(generator, "largest_drive", math.inf)


def add_anti_windup(diagram: Diagram, generator: Block, gain: float, delay: float) -> None:
    """Add to the controller's input `gain` times the drive that the generator cannot use, a sample later."""
    excess = Saturation(largest_drive(generator)) - 1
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
        if (
            source in graph
            and target in graph
            and not (target in cavities and str(port).startswith(("tuner", "piezo")))
        ):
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


def is_limit(element: Element) -> bool:
    """Whether `element` is a hard limit or a `GainCurve`, either of which is a wire for small signals."""
    return is_hard_limit(element) or (isinstance(element, StepElement) and isinstance(element.law, GainCurve))


def without_limits(net: Netlist) -> Netlist:
    """A copy of `net` with a plain wire for each element that `is_limit`. The nodes keep their numbers."""
    result = net.copy()
    result.elements = [element for element in net.elements if not is_limit(element)]
    for step in filter(is_limit, net.steps):
        result.wire(step.sources[0], step.output)
    return result
