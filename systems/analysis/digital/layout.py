"""A block as a network of filter sections, which keeps its series and parallel paths, delays and combs."""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import networkx as nx
import numpy as np

from ....blocks import FIR, PID, Block, Comb, Delay, DoubleComb, Gain, Saturation, TransferFunction
from ....blocks.core import checks
from ....blocks.core.block import Parallel, Prebuilt, Sampled, Series, as_block, series
from ....blocks.core.netlist import Netlist, Pole
from ...diagram.connections import Terminal
from ...diagram.diagram import Diagram
from .factors import MirrorPart, bilinear_sections, block_sections, polynomial_sections
from .section import INPUT, OUTPUT, Section

_ONE = np.ones(1)


class Nonlinear(NamedTuple):
    """A block that has no coefficients, such as a limit, and the signals that it reads and adds to."""

    block: Block
    source: int
    target: int


@dataclass
class Layout:
    """The sections of a filter, in an order in which each one's source is complete when it runs.

    Parameters
    ----------
    keep_nonlinear : bool
        Whether nonlinear blocks go into `nonlinear` as they are. If not, their small-signal gains stand in.
    """

    keep_nonlinear: bool
    sections: list[Section] = field(default_factory=list)
    nonlinear: list[Nonlinear] = field(default_factory=list)
    signals: int = 2

    def signal(self) -> int:
        """The number of a new signal."""
        self.signals += 1
        return self.signals - 1

    def netlist(self, sample_time: float) -> Netlist:
        """The circuit in the z-domain, for a `sample_time` in s."""
        net = Netlist(self.signals, inputs={"in": INPUT}, outputs={"out": OUTPUT}, clocks={sample_time})
        for section in self.sections:
            net.wire(section.build(net, section.source, sample_time), section.target)
        for block, source, target in self.nonlinear:
            net.wire(block.discretize(sample_time).build(net, source), target)
        net.domains = []
        net.add_domain([INPUT], 0, sample_time)
        return net


class InSections(Prebuilt):
    """A block that has its sections already."""

    sample_time: float

    def layout(self, keep_nonlinear: bool = True) -> Layout:
        """Its sections. `keep_nonlinear` is as for `Layout`."""
        raise NotImplementedError


def layout_of(block: Block, sample_time: float, method: str, keep_nonlinear: bool) -> Layout:
    """`block.discretize(sample_time, method)` as sections, with the sample time in s."""
    # This refuses what cannot be sampled, and warns of rounded delays.
    if block.discretize(sample_time, method).netlist().has_holds:
        raise ValueError(
            f"The filter has a block that is slower than {sample_time:g} s a sample, as a Decimated is. That "
            "samples and holds, which sections cannot describe. Take each block by itself, at its own "
            "sample time."
        )
    layout = Layout(keep_nonlinear)
    with checks.warnings_held():
        try:
            _Walk(layout, sample_time, method).add(block, INPUT, OUTPUT)
        except MirrorPart:
            if keep_nonlinear and block.netlist().steps:
                raise
            # The mirror parts of the members may cancel, as those of equal I and Q paths do.
            layout = Layout(keep_nonlinear)
            _Walk(layout, sample_time, method).add_whole(block, INPUT, OUTPUT)
    return layout


@dataclass(frozen=True)
class _Walk:
    """Adds blocks to a layout."""

    layout: Layout
    sample_time: float
    method: str

    def add(self, block: Block, source: int, target: int) -> None:
        """Add the block's response to the signal `source` to the signal `target`."""
        if isinstance(block, Parallel):
            for member in block.blocks:
                self.add(member, source, target)
        elif isinstance(block, Series) and len(parts := self._separable(block)) > 1:
            for part, ends in zip(parts, self._ends(len(parts), source, target), strict=True):
                self.add(part, *ends)
        elif isinstance(block, Series) and len(block.blocks) == 1:
            self.add(block.blocks[0], source, target)
        elif isinstance(block, InSections):
            self._add_layout(block.layout(self.layout.keep_nonlinear), source, target)
        elif isinstance(block, Sampled):
            replace(self, method=block.method).add(block.block, source, target)
        elif isinstance(block, PID) and (self.method == "bilinear" or block.limit is None):
            self._add_pid(block, source, target)
        elif isinstance(block, Diagram) and self._is_separable(block):
            self._add_diagram(block, source, target)
        elif sections := self._sections_by_formula(block):
            self._add_cascade(sections, source, target)
        elif type(block).build is Block.build and type(block).equivalent is not Block.equivalent:
            self.add(as_block(block.equivalent()), source, target)
        elif block.netlist().steps and self.layout.keep_nonlinear:
            self._keep(block, source, target)
        else:
            self.add_whole(block, source, target)

    def add_whole(self, block: Block, source: int, target: int) -> None:
        """`add` by the block's poles and zeros, whatever it is built of."""
        self._add_cascade(block_sections(block, self.sample_time, self.method), source, target)

    def _samples(self, time: float) -> int:
        return round(time / self.sample_time)

    def _ends(self, count: int, source: int, target: int) -> list[tuple[int, int]]:
        return list(itertools.pairwise([source, *(self.layout.signal() for _ in range(count - 1)), target]))

    def _append(self, section: Section, source: int, target: int) -> None:
        self.layout.sections.append(replace(section, source=source, target=target))

    def _add_cascade(self, sections: list[Section], source: int, target: int) -> None:
        for section, ends in zip(sections, self._ends(len(sections), source, target), strict=True):
            self._append(section, *ends)

    def _add_layout(self, inner: Layout, source: int, target: int) -> None:
        signals = [source, target, *(self.layout.signal() for _ in range(inner.signals - 2))]
        for section in inner.sections:
            self._append(section, signals[section.source], signals[section.target])
        self.layout.nonlinear += [Nonlinear(b, signals[s], signals[t]) for b, s, t in inner.nonlinear]

    def _keep(self, block: Block, source: int, target: int) -> None:
        if block.netlist().elements != block.netlist().steps:
            raise ValueError(
                f"{type(block).__name__} has filters in a loop with a nonlinear block, so it cannot be cut "
                "into sections. Quantize each filter in it, and wire those."
            )
        self.layout.nonlinear.append(Nonlinear(block, source, target))

    def _separable(self, chain: Series) -> list[Block]:
        """Parts that may be sampled one by one. A zero-order hold steps the poles between delays as one."""
        if self.method == "bilinear":
            return list(chain.blocks)
        parts: list[Block] = []
        for _, group in itertools.groupby(chain.blocks, lambda member: isinstance(member, Delay)):
            members = list(group)
            poles = [k for k, member in enumerate(members) if _has_poles(member)]
            if len(poles) > 1:
                members[poles[0] : poles[-1] + 1] = [series(*members[poles[0] : poles[-1] + 1])]
            parts += members
        return parts

    def _sections_by_formula(self, block: Block) -> list[Section]:
        """The sections of the blocks whose coefficients are known in closed form, and none for others."""
        if isinstance(block, Gain):
            return [Section(np.array([block.k]) * 1.0, _ONE)]
        if isinstance(block, Delay):
            return [Section(_ONE, _ONE, delay=self._samples(block.time))]
        if isinstance(block, Comb | DoubleComb) and (turn := self._samples(block.period)):
            delay, alpha = self._samples(block.period - block.advance), block.alpha
            if isinstance(block, Comb):
                return [Section(np.array([block.gain * (1 - alpha)]), np.array([1.0, -alpha]), turn, delay)]
            cosine = math.cos(2 * math.pi * block.synchrotron_frequency * block.period)
            a = np.array([1, -2 * alpha * cosine, alpha**2])
            return [Section(block.gain * np.array([1.0, -1.0]), a, turn, delay)]
        if isinstance(block, FIR):
            return [Section(np.array(block.taps), _ONE, self._samples(block.sample_time))]
        if not isinstance(block, TransferFunction):
            return []
        num, den = np.array(block.num), np.array(block.den)
        if block.sample_time is None:
            return bilinear_sections(num, den, self.sample_time) if self.method == "bilinear" else []
        den, stride = np.trim_zeros(den, "f"), self._samples(block.sample_time)
        sections = polynomial_sections(np.pad(num, (den.size, 0))[-den.size :], den)
        return [replace(part, spacing=part.spacing * stride, delay=part.delay * stride) for part in sections]

    def _add_pid(self, pid: PID, source: int, target: int) -> None:
        """Three parallel paths: in a single section, a small ki would be lost in the last bits of kp."""
        limit = pid.limit if self.layout.keep_nonlinear else None
        demand = target if limit is None else self.layout.signal()
        self.add(Gain(pid.kp), source, demand)
        if pid.ki and pid.limit is None:
            self.add(TransferFunction([pid.ki], [1, 0]), source, demand)
        elif pid.ki:
            # Anti-windup feeds the integrator from the output, so it is stepped with a zero-order hold, as
            # a pole at the rate of unwinding.
            rate, unwinding = self.layout.signal(), abs(pid.ki / (pid.kp or 1))
            share = -math.expm1(-unwinding * self.sample_time)
            self.add(Gain(pid.ki * share / unwinding), source, rate)
            self._append(Section(_ONE, np.array([1.0, -1.0]), delay=1), rate, demand)
            if limit is not None:
                self._append(Section(_ONE, _ONE), demand, excess := self.layout.signal())
                self._keep(-Saturation(limit), demand, excess)
                self.add(Gain(-share), excess, rate)
        if pid.kd:
            lag = 0 if pid.derivative_cutoff is None else 1 / (2 * math.pi * pid.derivative_cutoff)
            self.add(TransferFunction([pid.kd, 0], [lag, 1]), source, demand)
        if limit is not None:
            self._keep(Saturation(limit), demand, target)

    def _is_separable(self, diagram: Diagram) -> bool:
        return (
            nx.is_directed_acyclic_graph(_signal_flow(diagram))
            and all(len(block.inputs) == len(block.outputs) == 1 for block in diagram.blocks.values())
            and (self.method == "bilinear" or sum(map(_has_poles, diagram.blocks.values())) <= 1)
        )

    def _add_diagram(self, diagram: Diagram, source: int, target: int) -> None:
        outputs: dict[str | Terminal, int] = {Terminal("input", diagram.inputs[0]): source}
        for node in nx.topological_sort(_signal_flow(diagram)):
            if node in outputs:
                continue
            wires = [wire for wire in diagram.connections if wire.target == node]
            is_block = isinstance(node, str)
            if is_block and len(wires) == 1 and wires[0].gain == 1:
                fed = outputs[wires[0].source]
            else:
                fed = self.layout.signal() if is_block else target
                for wire in wires:
                    self.add(Gain(wire.gain), outputs[wire.source], fed)
            if is_block:
                outputs[node] = self.layout.signal()
                self.add(diagram.blocks[node], fed, outputs[node])


def _signal_flow(diagram: Diagram) -> nx.DiGraph:
    """Which of the diagram's blocks and terminals feed which."""
    flow = nx.DiGraph()
    flow.add_nodes_from(diagram.blocks)
    flow.add_edges_from((wire.source, wire.target) for wire in diagram.connections)
    return flow


def _has_poles(block: Block) -> bool:
    return any(isinstance(element, Pole) for element in block.netlist().elements)
