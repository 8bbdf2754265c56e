"""The graph of blocks and wires, and its reduction to a netlist."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import networkx as nx

from ...blocks.core import checks
from ...blocks.core.block import Block, BlockLike, Circuit, Prebuilt, Sampled, as_block
from ...blocks.core.linear_form import LinearForm, linear_form
from ...blocks.core.netlist import Netlist, Regulation
from ...blocks.core.steady import small_signal
from .connections import Connection, Terminal
from .drawing import to_svg


class Wired(Prebuilt):
    """A block whose inner signals have names."""

    def transfer(self, input: str, output: str) -> Block:
        """The closed-loop transfer function between two signals.

        Nonlinear blocks are linearised at the steady state of the inputs' constant values.

        Parameters
        ----------
        input : str
            An input, or a block's name or port. What comes in is then added to that signal.
        output : str
            An output, or a block's name or port. A signal in a nested diagram is `"outer.inner"`.

        Returns
        -------
        Block
            Between real signals, such as two phases, read it with `real_response` or `bode`.
        """
        net = small_signal(self.netlist(), self.resting_inputs()).copy()
        net.wire(source := net.node(), find_signal(net, input, net.inputs))
        between = net.between(source, find_signal(net, output, net.outputs))
        return Circuit(between, f"transfer function from {input!r} to {output!r}")

    def loop(self, at: str) -> Block:
        """The loop gain L at one signal, with all other loops closed.

        Parameters
        ----------
        at : str
            The block at whose output the loop is cut, or a port.

        Returns
        -------
        Block
            Signed so that the loop closes on 1 + L, as `margins` takes it.
        """
        net = small_signal(self.netlist(), self.resting_inputs())
        node = find_signal(net, at, {})
        if node in (*net.inputs.values(), *net.outputs.values()):
            raise ValueError(
                f"Diagram: {at!r} is one of the diagram's own ports, which lie on no loop. Name the block "
                "after which to cut."
            )
        return Circuit(net.cut(node), f"loop gain at {at!r}")


@dataclass(frozen=True)
class SampledDiagram(Sampled, Wired):
    """A diagram in the z-domain."""


class Diagram(Wired):
    """Named blocks and the wires between them, in any topology. It is itself a block, so diagrams nest.

    A port is written `"name"`, or `"name.port"` where a block has several. Wires into one port add up.

    >>> from ringloop.blocks import Gain
    >>> diagram = Diagram().add("plant", Gain(3)).connect("plant", "plant", gain=-1)
    >>> diagram.input("u", to="plant").output("y", of="plant").transfer("u", "y").response(0)
    np.complex128(0.75+0j)
    """

    def __init__(self) -> None:
        self.graph: Any = nx.MultiDiGraph()

    @property
    def blocks(self) -> dict[str, Block]:
        """The blocks by name."""
        return {name: block for name, block in self.graph.nodes(data="block") if isinstance(name, str)}

    @property
    def connections(self) -> list[Connection]:
        """The wires, those of the inputs and outputs included."""
        return [
            Connection(source, wire["source_port"], target, wire["target_port"], wire["gain"])
            for source, target, wire in self.graph.edges(data=True)
        ]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._terminals("input")

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._terminals("output")

    def add(self, name: str, block: BlockLike) -> Self:
        """Add a block, and return the diagram.

        Parameters
        ----------
        name : str
            A name that no other block has.
        block : Block, number, python-control system or Diagram
            A number is a gain, and a diagram is copied.
        """
        _check_name(name)
        if name in self.graph:
            raise ValueError(f"Diagram: there is already a block named {name!r}. Choose another name.")
        self.graph.add_node(name, block=as_block(block))
        return self

    def connect(self, source: str, target: str, gain: complex = 1) -> Self:
        """Add a wire, and return the diagram.

        Parameters
        ----------
        source : str
            An output port, or one of the diagram's inputs.
        target : str
            An input port. Wires into one port add up.
        gain : complex
            What the wire multiplies by; -1 for negative feedback.
        """
        return self._wire(self._port(source, "outputs"), self._port(target, "inputs"), gain)

    def input(
        self, name: str, to: str | None = None, gain: complex = 1, value: complex | None = None
    ) -> Self:
        """Name an input and wire it, and return the diagram. Call it again to feed more ports.

        Parameters
        ----------
        name : str
        to : str, optional
            The input port that it feeds.
        gain : complex
            What that wire multiplies by.
        value : complex, optional
            The input's constant level in its SI unit: where nonlinear blocks are linearised, and what
            `simulate` applies if it is given no signal for this input.
        """
        _check_name(name)
        checks.finite(f"Diagram input {name!r}", gain=gain, value=0 if value is None else value)
        target, terminal = None if to is None else self._port(to, "inputs"), Terminal("input", name)
        self.graph.add_node(terminal, **({} if value is None else {"value": value}))
        return self if target is None else self._wire((terminal, None), target, gain)

    def output(self, name: str, of: str | None = None, gain: complex = 1) -> Self:
        """Name an output and wire it, and return the diagram. Call it again to add more signals.

        Parameters
        ----------
        name : str
        of : str, optional
            The output port that feeds it.
        gain : complex
            What that wire multiplies by.
        """
        _check_name(name)
        source, terminal = None if of is None else self._port(of, "outputs"), Terminal("output", name)
        if source is None:
            self.graph.add_node(terminal)
        return self if source is None else self._wire(source, (terminal, None), gain)

    def replace(self, name: str, block: BlockLike) -> Self:
        """Put `block` in the place of the block `name`, with the same wires, and return the diagram."""
        checks.one_of("Diagram", "block", name, self.blocks)
        self.graph.nodes[name]["block"] = as_block(block)
        return self

    def rewire(self, remove: Iterable[Connection] = (), add: Iterable[Connection] = ()) -> Self:
        """`remove` some of the `connections` and `add` others, and return the diagram."""
        for wire in list(remove):
            keys = self.graph.get_edge_data(wire.source, wire.target, default={})
            same = {"source_port": wire.source_port, "target_port": wire.target_port, "gain": wire.gain}
            if (key := next((key for key in keys if keys[key] == same), None)) is None:
                raise ValueError(f"Diagram: there is no wire {wire}. Give one of .connections.")
            self.graph.remove_edge(wire.source, wire.target, key)
        for wire in list(add):
            self._wire(wire[:2], wire[2:4], wire.gain)
        return self

    def rename_ports(self, inputs: Mapping[str, str], outputs: Mapping[str, str]) -> Self:
        """Give `inputs` and `outputs` the new names that these map them to, and return the diagram."""
        sides = ("input", inputs), ("output", outputs)
        names = {Terminal(kind, old): Terminal(kind, side[old]) for kind, side in sides for old in side}
        self.graph = nx.relabel_nodes(self.graph, names)
        return self

    def remove_input(self, name: str) -> Self:
        """Remove the input `name` with its wires, and return the diagram."""
        checks.one_of("Diagram", "input", name, self.inputs)
        self.graph.remove_node(Terminal("input", name))
        return self

    def start_at(self, output: str, value: complex, by: str) -> Self:
        """Choose among several steady states, as of a resonance curve that folds over. Returns the diagram.

        Parameters
        ----------
        output, value
            The search for the steady state starts where this output has this value, in its SI unit.
        by
            The input that is adjusted to reach that start. It then gets its own `value` back.
        """
        checks.one_of("Diagram", "output", output, self.outputs)
        checks.one_of("Diagram", "input", by, self.inputs)
        checks.finite("Diagram.start_at", value=value)
        self.graph.graph["start"] = by, output, value
        return self

    def resting_inputs(self) -> dict[str, complex]:
        """The `value` of each input that has one."""
        return {node.name: value for node, value in self.graph.nodes(data="value") if value}

    def copy(self) -> "Diagram":
        """A diagram that can be changed without changing this one."""
        copied = Diagram()
        copied.graph = self.graph.copy()
        return copied

    def snapshot(self) -> "Diagram":
        return self.copy()

    def discretize(self, sample_time: float, method: str = "bilinear") -> SampledDiagram:
        """The z-domain diagram, as by `Block.discretize`. It keeps `transfer` and `loop`."""
        return SampledDiagram(self.copy(), sample_time, method)

    def _repr_latex_(self) -> None:
        """A notebook shows the drawing."""

    @property
    def linear_form(self) -> LinearForm:  # pyright: ignore[reportIncompatibleVariableOverride]
        """As for any block, but made anew each time, since a diagram can change."""
        return linear_form(small_signal(self.netlist(), self.resting_inputs()))

    def netlist(self) -> Netlist:
        net, signals = Netlist(), dict[str, int]()
        targets: dict[tuple[str | Terminal, str | None], int] = {}
        sources: dict[tuple[str | Terminal, str | None], int] = {}
        for name in self.inputs:
            net.inputs[name] = sources[Terminal("input", name), None] = net.node()
        for name in self.outputs:
            net.outputs[name] = targets[Terminal("output", name), None] = net.node()
        named = net.inputs | net.outputs
        for name, block in self.blocks.items():
            self._check_connected(name, block)
            fed = {port: net.node() for port in block.inputs}
            net.signals, earlier = {}, len(net.parts)
            given = {port: net.node((node, 1)) for port, node in block.build_ports(net, fed).items()}
            net.parts[earlier:] = [part.within(name) for part in net.parts[earlier:]]
            targets |= {(name, port): node for port, node in fed.items()}
            sources |= {(name, port): node for port, node in given.items()}
            signals |= {f"{name}.{inner}": node for inner, node in (net.signals | fed | given).items()}
            if len(given) == 1:
                (named[name],) = given.values()
        for wire in self.connections:
            net.wire(
                sources[wire.source, wire.source_port], targets[wire.target, wire.target_port], wire.gain
            )
        net.signals = signals | named
        by, output, value = self.graph.graph.get("start", (None, None, 0))
        if by in net.inputs and output in net.outputs:
            net.start = Regulation(by, net.outputs[output], value)
        return net

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diagram) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(frozenset(self.graph))

    def __repr__(self) -> str:
        return f"<Diagram of {list(self.blocks)}, inputs {list(self.inputs)}, outputs {list(self.outputs)}>"

    def _repr_svg_(self) -> str:
        return to_svg(self)

    def _content(self) -> tuple[Any, ...]:
        wires = sorted((repr(wire[:4]), wire.gain.real, wire.gain.imag) for wire in self.connections)
        return self.blocks, self.inputs, self.outputs, self.resting_inputs(), wires

    def _terminals(self, kind: str) -> tuple[str, ...]:
        return tuple(node.name for node in self.graph if isinstance(node, Terminal) and node.kind == kind)

    def _wire(self, source: tuple[Any, str | None], target: tuple[Any, str | None], gain: complex) -> Self:
        checks.finite("Diagram wire", gain=gain)
        self.graph.add_edge(source[0], target[0], source_port=source[1], target_port=target[1], gain=gain)
        return self

    def _port(self, text: str, side: str) -> tuple[str | Terminal, str | None]:
        """The end of a wire that `text` names among the blocks' "inputs" or "outputs"."""
        _check_name(text)
        blocks = self.blocks
        if text in blocks:
            ports = getattr(blocks[text], side)
            main = ports if len(ports) == 1 else [port for port in ports if port in ("in", "out")]
            if len(main) != 1:
                listed = checks.suggestion(text, [f"{text}.{port}" for port in ports])
                raise ValueError(f"Diagram: the block {text!r} has {len(ports)} {side}; name one. {listed}")
            return text, main[0]
        ends: dict[str, tuple[str | Terminal, str | None]] = {
            f"{name}.{port}": (name, port) for name, block in blocks.items() for port in getattr(block, side)
        }
        if side == "outputs":
            ends |= {name: (Terminal("input", name), None) for name in self.inputs}
        if text not in ends:
            listed = checks.suggestion(text, [*blocks, *ends])
            raise ValueError(f"Diagram: unknown block or {side[:-1]} port {text!r}. {listed}")
        return ends[text]

    def _check_connected(self, name: str, block: Block) -> None:
        wired = {port for _, _, port in self.graph.in_edges(name, data="target_port")}
        for port in block.inputs:
            if port not in wired and port not in block.optional_inputs:
                raise ValueError(
                    f"Diagram: the input port {port!r} of the block {name!r} is unconnected. Wire it with "
                    f".connect(source, {f'{name}.{port}'!r}) or .input(name, to={f'{name}.{port}'!r})."
                )


def find_signal(net: Netlist, name: str, preferred: dict[str, int]) -> int:
    """The node of a named signal, looking in `preferred` first."""
    known = net.signals | preferred
    checks.one_of("Diagram", "signal", name, known)
    return known[name]


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name:
        raise TypeError(f"Diagram: a name must be text that is not empty, not {checks.described(name)}.")
