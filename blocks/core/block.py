"""The Block interface, and the expressions that its operators and methods return."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, TypeAlias

import numpy as np

from . import checks, formulas
from .checks import Seconds, Unit
from .netlist import Netlist
from .rational import build_ratio, foreign_netlist, is_foreign
from .realization import total_delay
from .sampling import METHODS, sampled
from .small_signal import SmallSignal
from .steady import small_signal
from .zeros_and_poles import as_ratio

if TYPE_CHECKING:
    from control import LTI

BlockLike: TypeAlias = "Block | complex | LTI"
"""A block, a number as a gain, or a python-control `tf`, `ss` or `frd`."""

Ports = dict[str, int]


class Block(SmallSignal):
    """A piece of a signal chain, acting on complex envelopes.

    A block of your own is a frozen dataclass with one method, `equivalent`, which builds it from others:

    >>> from dataclasses import dataclass
    >>> from ringloop.blocks import Delay
    >>> @dataclass(frozen=True)
    ... class Echo(Block):
    ...     time: float
    ...     def equivalent(self):
    ...         return 1 + 0.5 * Delay(self.time)
    >>> Echo(1e-6).response(0)
    np.complex128(1.5+0j)

    For a nonlinear one, see `StepBlock`.
    """

    __array_ufunc__ = None

    def equivalent(self) -> "Block":
        """This block, built from other blocks."""
        raise NotImplementedError(f"{type(self).__name__} must define equivalent(), which returns a block.")

    def build(self, net: Netlist, source: int) -> int:
        """Add a block with one input and one output to `net`, fed by the node `source`. Return its output."""
        return as_block(self.equivalent()).build(net, source)

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        """Add a block with any ports to `net`, fed by the nodes `sources`. Return its output nodes."""
        return {self.outputs[0]: self.build(net, sources[self.inputs[0]])}

    def netlist(self) -> Netlist:
        """The block alone, as a netlist."""
        net = Netlist()
        net.inputs = {name: net.node() for name in self.inputs}
        net.outputs = self.build_ports(net, dict(net.inputs))
        return net

    def snapshot(self) -> "Block":
        """The block as it is now, safe from later changes. Only a diagram can change."""
        return self

    def discretize(self, sample_time: float, method: str = "bilinear") -> "Block":
        """The z-domain block. Delays become whole samples, with a warning if one changes by more than 1%.

        Parameters
        ----------
        sample_time : float
            T in s.
        method : {"bilinear", "zoh"}
            Tustin's map, s = 2 (1 - 1/z) / (T (1 + 1/z)), or a zero-order hold at the input and after each
            delay and nonlinear block.

        Returns
        -------
        Block
            With the same ports.
        """
        return Sampled(self, sample_time, method)

    def linearize(self, at: complex | Mapping[str, complex]) -> "Block":
        """The linear block about the steady state that constant inputs lead to.

        Parameters
        ----------
        at : complex or dict
            The constant value of the first input in its own unit, or values by the inputs' names.

        Returns
        -------
        Block
            With the same ports, for deviations from that state. It may have a mirror part.
        """
        values = dict(at) if isinstance(at, Mapping) else {next(iter(self.inputs), "in"): at}
        for name, value in values.items():
            checks.one_of("linearize", "input", name, self.inputs)
            checks.finite("linearize", **{name: value})
        return Circuit(small_signal(self.netlist(), self.resting_inputs() | values), "linearised block")

    def _formula(self) -> str:
        if type(self).equivalent is not Block.equivalent:
            return as_block(self.equivalent())._formula()
        return super()._formula()

    def __mul__(self, other: BlockLike) -> "Block":
        """Series, as a product of operators: in `a * b` the signal passes b first."""
        return series(other, self) if is_block_like(other) else NotImplemented

    def __rmul__(self, other: BlockLike) -> "Block":
        return series(self, other) if is_block_like(other) else NotImplemented

    def __truediv__(self, other: BlockLike) -> "Block":
        """A quotient. `L / (1 + L)` and `G / (1 + G * K)` are feedback loops, which hold each block once.

        Any other divisor is inverted, so it must be free of delays or pass part of its input at once.
        """
        if isinstance(other, numbers.Complex):
            return series(self, 1 / other)  # pyright: ignore[reportArgumentType]
        return _quotient(self, other) if is_block_like(other) else NotImplemented

    def __rtruediv__(self, other: BlockLike) -> "Block":
        return _quotient(other, self) if is_block_like(other) else NotImplemented

    def __pow__(self, power: int) -> "Block":
        """So many copies in series."""
        return series(*[self] * checks.whole(type(self).__name__, "the power", power, least=0) or [1])

    def __add__(self, other: BlockLike) -> "Block":
        return parallel(self, other) if is_block_like(other) else NotImplemented

    def __radd__(self, other: BlockLike) -> "Block":
        return parallel(other, self) if is_block_like(other) else NotImplemented

    def __neg__(self) -> "Block":
        return series(self, -1)

    def __sub__(self, other: BlockLike) -> "Block":
        return self + -as_block(other) if is_block_like(other) else NotImplemented

    def __rsub__(self, other: BlockLike) -> "Block":
        return parallel(other, -self) if is_block_like(other) else NotImplemented


@dataclass(frozen=True)
class Gain(Block):
    """y = k u. A complex k turns the phase: the loop phase.

    Parameters
    ----------
    k : complex
        Output over input.
    """

    k: Annotated[complex, Unit("")]

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.finite("Gain", k=self.k)

    def build(self, net: Netlist, source: int) -> int:
        return net.node((source, self.k))

    def _formula(self) -> str:
        return formulas.number(self.k)


@dataclass(frozen=True)
class Series(Block):
    """Blocks one after another, in the order that the signal passes them."""

    blocks: tuple[Block, ...]

    def build(self, net: Netlist, source: int) -> int:
        for block in self.blocks:
            source = block.build(net, source)
        return source

    def _formula(self) -> str:
        return formulas.product(block._formula() for block in reversed(self.blocks))


@dataclass(frozen=True)
class Parallel(Block):
    """Blocks on one input, with their outputs added."""

    blocks: tuple[Block, ...]

    def build(self, net: Netlist, source: int) -> int:
        return net.node(*[(block.build(net, source), 1) for block in self.blocks])

    def _formula(self) -> str:
        return formulas.total(block._formula() for block in self.blocks)


@dataclass(frozen=True)
class Feedback(Block):
    """y = forward(u - backward(y))."""

    forward: Block
    backward: Block

    def build(self, net: Netlist, source: int) -> int:
        error = net.node((source, 1))
        output = self.forward.build(net, error)
        net.wire(self.backward.build(net, output), error, -1)
        return output

    def _formula(self) -> str:
        forward = self.forward._formula()
        return formulas.fraction(
            forward, formulas.total(["1", formulas.product([self.backward._formula(), forward])])
        )


class Prebuilt(Block):
    """A block whose `netlist` method makes the whole circuit at once."""

    def build(self, net: Netlist, source: int) -> int:
        return self.build_ports(net, {single_ported(self).inputs[0]: source})[self.outputs[0]]

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        return net.include(self.netlist(), sources)


@dataclass(frozen=True, repr=False)
class Circuit(Prebuilt):
    """A netlist as a block: a transfer function or loop gain of a diagram, say."""

    net: Netlist
    description: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.net.inputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.net.outputs)

    @property
    def sample_time(self) -> float | None:
        return self.net.sample_time

    def netlist(self) -> Netlist:
        return self.net.copy()

    def __hash__(self) -> int:
        return hash((self.description, *self.net.wires))

    def __repr__(self) -> str:
        return f"<{self.description}>"


class Clocked(Prebuilt):
    """Another `block`, with its ports, at a rate of its own."""

    block: Block

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.block.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.block.outputs

    def resting_inputs(self) -> dict[str, complex]:
        return self.block.resting_inputs()


@dataclass(frozen=True)
class Sampled(Clocked):
    """The z-domain form of `block`."""

    block: Block
    sample_time: Seconds
    method: str = "bilinear"

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive("discretize", sample_time=self.sample_time)
        checks.one_of("discretize", "method", self.method, METHODS)
        net = self.__dict__["_net"] = sampled(self.block.netlist(), self.sample_time, self.method)
        net.add_domain(net.inputs.values(), 0, self.sample_time)

    def netlist(self) -> Netlist:
        return self.__dict__["_net"].copy()


def is_block_like(value: object) -> bool:
    """Whether `as_block` takes it."""
    return isinstance(value, Block | numbers.Number) or is_foreign(value)


def as_block(value: object) -> Block:
    """A block from anything that can stand for one.

    Parameters
    ----------
    value : Block, number, or python-control `tf`, `ss` or `frd`
        A number is a gain. An `frd` is a measured response, and a real system if no frequency is negative.

    Returns
    -------
    Block
        For a diagram, a copy that later changes do not reach.
    """
    if isinstance(value, Block):
        return value.snapshot()
    if is_foreign(value):
        return Circuit(foreign_netlist(value), f"python-control {type(value).__name__}")
    if isinstance(value, numbers.Number):
        return Gain(value)  # pyright: ignore[reportArgumentType]
    mend = ""
    if hasattr(value, "diagram"):
        mend = " Give its .diagram, or for margins a station's .loop()."
    elif isinstance(value, np.ndarray):
        mend = " For a sweep, use MeasuredResponse(frequency, values)."
    raise TypeError(
        f"Expected a block, a number, or a python-control tf, ss or frd, not {checks.described(value)}.{mend}"
    )


def single_ported(value: object) -> Block:
    """`as_block`, for the places that need one input and one output."""
    block = as_block(value)
    if len(block.inputs) != 1 or len(block.outputs) != 1:
        raise ValueError(
            f"{type(block).__name__} has the inputs {block.inputs} and the outputs {block.outputs}, where "
            "one of each is needed. Wire it in a Diagram, and use .transfer(input, output) or .loop(at)."
        )
    return block


def _flattened(kind: type[Series | Parallel], values: tuple[object, ...]) -> tuple[Block, ...]:
    if not values:
        raise ValueError(f"{kind.__name__.lower()}: give one block or more.")
    blocks = map(single_ported, values)
    return tuple(part for block in blocks for part in (block.blocks if isinstance(block, kind) else [block]))


def series(*blocks: BlockLike) -> Block:
    """Blocks one after another: `series(a, b)` is `b * a`.

    Parameters
    ----------
    *blocks : Block or number
        With one input and one output each, in the order that the signal passes them.

    Returns
    -------
    Block
    """
    return Series(_flattened(Series, blocks))


def parallel(*blocks: BlockLike) -> Block:
    """Blocks on one input, with their outputs added: `parallel(a, b)` is `a + b`.

    Parameters
    ----------
    *blocks : Block or number
        With one input and one output each.

    Returns
    -------
    Block
    """
    return Parallel(_flattened(Parallel, blocks))


def feedback(a: BlockLike, b: BlockLike = 1) -> Block:
    """Negative feedback: y = a (u - b y), so y / u = a / (1 + b a).

    Parameters
    ----------
    a, b : Block or number
        The forward path and the return path, with one input and one output each.

    Returns
    -------
    Block
    """
    return Feedback(single_ported(a), single_ported(b))


def _quotient(above: object, below: object) -> Block:
    """above · below⁻¹, in which the signal passes the inverse first.

    A factor that `above` shares with the X of 1 + X goes into the loop. A second copy outside of it would
    keep its open-loop poles, and an integrator among them would make the closed loop look marginal.
    """
    terms, outside = _flattened(Parallel, (below,)), list(_flattened(Series, (above,)))
    constant = sum(term.k for term in terms if isinstance(term, Gain))
    others = [term for term in terms if not isinstance(term, Gain)]
    if not (constant and others):
        return series(1 / constant if not others else _inverse(single_ported(below)), *outside)
    back, forward = list(_flattened(Series, (others[0] if len(others) == 1 else parallel(*others),))), []
    whole = series(*outside, *back)
    may_swap = not whole.netlist().steps and not whole.linear_form.model.iq
    for factor in list(outside):
        if factor in (back if may_swap else back[:1]):
            forward.append(back.pop(back.index(factor)))
            outside.remove(factor)
        elif not may_swap:
            break
    scale = [] if constant == 1 else [1 / constant]
    loop = feedback(series(*forward or [1]), series(*back + scale or [1]))
    return series(*scale, loop, *outside) if scale or outside else loop


def _inverse(block: Block) -> Block:
    form = block.linear_form
    if not form.sweeps and not block.netlist().steps:
        system, net = form.model.visible, Netlist()
        if not (system.iq or total_delay(system)):
            num, den = as_ratio("The divisor", system)
            net.inputs = {"in": net.node()}
            net.outputs = {"out": build_ratio(net, net.inputs["in"], den, num, None, "The inverse")}
            return Circuit(net, "inverse of a block")
        if np.linalg.matrix_rank(system.d) == len(system.d):
            return feedback(1, block - 1)
    raise ValueError(
        "A block can be divided by 1 + L, or by a linear model that answers at once. The inverse of a delay "
        "would answer before its input. Use feedback(a, b), or divide the values that .response gives."
    )
