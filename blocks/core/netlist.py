"""The one form that every block and diagram reduces to: nodes, weighted wires and a few elements.

A node carries a complex envelope, and is the sum of the wires that end on it. A wire multiplies by a
constant. All memory and all nonlinearity sit in four kinds of element. A fifth holds a measured sweep,
and is refused by all but the analysis of responses.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from .sweeps import NeedsModel, Sweep


class Wire(NamedTuple):
    """target += gain * source + mirror * conj(source). A zero gain is kept: it is a number, not a cut."""

    source: int
    target: int
    gain: complex
    mirror: complex | None = None


class StepLaw(Protocol):
    """What a netlist needs of a block with its own step function."""

    @property
    def states(self) -> int: ...
    @property
    def feedthrough(self) -> bool: ...
    @property
    def step(self) -> Any: ...
    @property
    def transparent(self) -> bool: ...
    @property
    def from_steady(self) -> bool: ...
    @property
    def usual_gain(self) -> float: ...
    def parameters(self, sample_time: float) -> Sequence[float] | NDArray[np.float64]: ...
    def added_period(self) -> NDArray[np.complex128] | None: ...
    def largest_output(self) -> float: ...
    def complaint(self, state: NDArray[np.complex128]) -> str | None: ...


@dataclass(frozen=True)
class Pole:
    """d(output)/dt = pole * output + source."""

    source: int
    output: int
    pole: complex


@dataclass(frozen=True)
class Slope:
    """output = d(source)/dt."""

    source: int
    output: int


@dataclass(frozen=True)
class Lag:
    """output(t) = source(t - time). `clock` is the sample time of the z-domain block it belongs to.

    A lag of a block that is slower than the rest has that block's `period`. One that `holds` is its sampler:
    it takes the mean over each period and holds it, which delays a slow signal by `time`.
    """

    source: int
    output: int
    time: float
    clock: float | None = None
    label: str = "Delay"
    integrating: bool = False
    period: float | None = None
    holds: bool = False


@dataclass(frozen=True)
class StepElement:
    """output = law.step(state, parameters, *sources), once a sample, or in a slow block once a `period`."""

    sources: tuple[int, ...]
    output: int
    law: StepLaw
    label: str
    period: float | None = None


@dataclass(frozen=True)
class Measured:
    """output = sweep(f) * source, which is known on a band of real frequencies alone."""

    source: int
    output: int
    sweep: Sweep


Element = Pole | Slope | Lag | StepElement | Measured


def sources_of(element: Element) -> tuple[int, ...]:
    """The nodes that an element reads."""
    return element.sources if isinstance(element, StepElement) else (element.source,)


class Part(NamedTuple):
    """A `block` that stands for hardware, such as a cavity, with its `nodes` by their role.

    Its `name` is that of the diagram's block that holds it.
    """

    block: Any
    nodes: dict[str, int]
    name: str = ""

    def within(self, holder: str) -> "Part":
        """The same part, named as one of the block `holder`."""
        return self._replace(name=f"{holder}.{self.name}" if self.name else holder)


class Domain(NamedTuple):
    """The `nodes` of a block with a rate of its own, which it reads at its `entries`.

    It runs once in a `period` in s, or once in `every` samples of its surroundings, or both. An `every` of 0
    says nothing of those. `sampling.with_holds` gives it its samplers, once the surroundings are known.
    """

    entries: tuple[int, ...]
    nodes: range
    period: float | None
    every: int = 0


class Regulation(NamedTuple):
    """The constant value of the `input` is the one that gives the `node` this `value`."""

    input: str
    node: int
    value: complex = 0


@dataclass
class Netlist:
    """A signal-flow graph under construction. Transformations only append nodes, so numbers stay valid.

    Of several steady states, the one that counts is that nearest to the state which `start` leads to. A
    linearised netlist has the `tangents` that stand for its step functions.
    """

    size: int = 0
    wires: list[Wire] = field(default_factory=list)
    elements: list[Element] = field(default_factory=list)
    inputs: dict[str, int] = field(default_factory=dict)
    outputs: dict[str, int] = field(default_factory=dict)
    signals: dict[str, int] = field(default_factory=dict)
    clocks: set[float] = field(default_factory=set)
    parts: list[Part] = field(default_factory=list, compare=False)
    start: Regulation | None = None
    tangents: Sequence[Any] = field(default=(), compare=False)
    domains: list[Domain] = field(default_factory=list, compare=False)

    def node(self, *terms: tuple[int, complex]) -> int:
        """A new node, which is the sum of the (node, gain) terms."""
        self.size += 1
        for source, gain in terms:
            self.wire(source, self.size - 1, gain)
        return self.size - 1

    def wire(self, source: int, target: int, gain: complex = 1, mirror: complex | None = None) -> None:
        """target += gain * source + mirror * conj(source)."""
        self.wires.append(Wire(source, target, complex(gain), mirror))

    def pole(self, source: int, pole: complex = 0) -> int:
        """The node source / (s - pole)."""
        self.elements.append(Pole(source, self.node(), complex(pole)))
        return self.size - 1

    def slope(self, source: int) -> int:
        """The node s * source."""
        self.elements.append(Slope(source, self.node()))
        return self.size - 1

    def lag(self, source: int, time: float, clock: float | None = None, label: str = "Delay") -> int:
        """The node source * exp(-s time)."""
        if time == 0:
            return self.node((source, 1))
        self.elements.append(Lag(source, self.node(), time, clock, label))
        return self.size - 1

    def measured(self, source: int, sweep: Sweep) -> int:
        """The node source * sweep(f)."""
        self.elements.append(Measured(source, self.node(), sweep))
        return self.size - 1

    def add_domain(self, entries: Iterable[int], first: int, period: float | None, every: int = 0) -> None:
        """Record that the nodes from `first` on are one `Domain`."""
        self.domains.append(Domain(tuple(entries), range(first, self.size), period, every))

    def copy(self) -> "Netlist":
        """A netlist that can be added to without changing this one."""
        return Netlist(
            self.size,
            list(self.wires),
            list(self.elements),
            dict(self.inputs),
            dict(self.outputs),
            dict(self.signals),
            set(self.clocks),
            list(self.parts),
            self.start,
            self.tangents,
            list(self.domains),
        )

    def include(self, other: "Netlist", inputs: dict[str, int]) -> dict[str, int]:
        """Append a copy of `other`, fed from the nodes `inputs`, and return its output nodes."""
        shift = self.size
        self.size += other.size
        self.wires += [Wire(w.source + shift, w.target + shift, w.gain, w.mirror) for w in other.wires]
        for element in other.elements:
            if isinstance(element, StepElement):
                sources = tuple(node + shift for node in element.sources)
                self.elements.append(replace(element, sources=sources, output=element.output + shift))
            else:
                moved = replace(element, source=element.source + shift, output=element.output + shift)
                self.elements.append(moved)
        self.signals.update({name: node + shift for name, node in other.signals.items()})
        self.clocks |= other.clocks
        for entries, nodes, period, every in other.domains:
            moved_nodes = range(nodes.start + shift, nodes.stop + shift)
            self.domains.append(Domain(tuple(node + shift for node in entries), moved_nodes, period, every))
        self.parts += [p._replace(nodes={k: n + shift for k, n in p.nodes.items()}) for p in other.parts]
        for name, node in inputs.items():
            self.wire(node, other.inputs[name] + shift)
        return {name: node + shift for name, node in other.outputs.items()}

    def between(self, source: int, target: int, gain: complex = 1) -> "Netlist":
        """The same circuit with one input, `in`, and one output, `out`. Other inputs are held at zero."""
        net = self.copy()
        net.inputs, net.outputs = {"in": source}, {"out": net.node((target, gain))}
        return net

    def with_ports(self, targets: Iterable[int], outputs: Iterable[int]) -> "Netlist":
        """The same circuit with an input that adds to each of the nodes `targets`, and these `outputs`."""
        net = self.copy()
        net.inputs, net.outputs = {}, {str(k): node for k, node in enumerate(outputs)}
        for k, target in enumerate(targets):
            net.inputs[str(k)] = net.node()
            net.wire(net.inputs[str(k)], target)
        return net

    def cut(self, node: int) -> "Netlist":
        """The loop gain L at `node`, signed so that the loop closes on 1 + L."""
        net = self.copy()
        injected = net.node()
        net.wires = [w._replace(source=injected) if w.source == node else w for w in net.wires]
        net.elements = [
            replace(e, source=injected) if not isinstance(e, StepElement) and e.source == node else e
            for e in net.elements
        ]
        return net.between(injected, node, -1)

    @property
    def steps(self) -> list[StepElement]:
        """The elements with a step function, which may be nonlinear."""
        return [element for element in self.elements if isinstance(element, StepElement)]

    @property
    def has_sweeps(self) -> bool:
        """Whether any part is known only from a sweep."""
        return any(isinstance(element, Measured) for element in self.elements)

    @property
    def has_holds(self) -> bool:
        """Whether a slow block has been given its sampler."""
        return any(isinstance(element, Lag) and element.holds for element in self.elements)

    def require_model(self) -> None:
        """Raise `NeedsModel` if any part is known only from a sweep."""
        if self.has_sweeps:
            raise NeedsModel

    @property
    def sample_time(self) -> float | None:
        """The sample time if the circuit is wholly in the z-domain, else None."""
        if not self.clocks or max(self.clocks) > min(self.clocks) * (1 + 1e-9):
            return None
        clocked = all(isinstance(e, StepElement) or (isinstance(e, Lag) and e.clock) for e in self.elements)
        return min(self.clocks) if clocked else None

    def names_of(self, nodes: Iterable[int]) -> list[str]:
        """The names of the signals among `nodes`, in the same order."""
        named = {node: name for name, node in self.signals.items()}
        return [named[node] for node in nodes if node in named]


def ordered_components(predecessors: Sequence[Iterable[int]]) -> list[list[int]]:
    """The strongly connected components, each after all those that feed it."""
    return [list(members) for members in _ordered_components(tuple(map(tuple, predecessors)))]


@lru_cache(maxsize=64)
def _ordered_components(predecessors: tuple[tuple[int, ...], ...]) -> list[list[int]]:
    """They depend on the topology alone, which like stations and the steps of a ramp have in common."""
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(predecessors)))
    graph.add_edges_from((source, node) for node, sources in enumerate(predecessors) for source in sources)
    condensed = nx.condensation(graph)
    return [sorted(condensed.nodes[group]["members"]) for group in nx.topological_sort(condensed)]


def reachable(feeds: NDArray[np.bool_], start: Any) -> NDArray[np.bool_]:
    """The nodes that `start` reaches, where feeds[i, j] says that j feeds i."""
    reached, front = start.copy(), start
    while front.any():
        front = feeds[:, front].any(axis=1) & ~reached
        reached |= front
    return reached
