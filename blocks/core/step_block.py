"""Blocks that are given by a step function."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from . import formulas
from .block import Block, Ports, single_ported
from .netlist import Netlist, StepElement

State = NDArray[np.complex128]
Parameters = NDArray[np.float64]


class StepBlock(Block):
    """A block given by a function that is called once a sample. It may be nonlinear.

    Write `step(state, p, u)` as a static method, in the Python that numba compiles. `state` is a complex
    array of `states` numbers, to be changed in place; `p` holds the dataclass's fields as floats, unless
    you define `parameters`. Simulation and tracking run it as it is. Analysis uses its slopes at the
    operating point, mirror part included.

    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Compressor(StepBlock):
    ...     knee: float
    ...     @staticmethod
    ...     def step(state, p, u):
    ...         return u / (1 + abs(u) / p[0])
    >>> round(Compressor(knee=1).linearize(1).mirror_response(0).real, 6)
    np.float64(-0.125)

    For several inputs, name them in `ports`; `step` then takes one argument for each. Set `feedthrough`
    to False if the output depends on the state alone, so that the block may close a loop with no delay.
    """

    ports: ClassVar[tuple[str, ...]] = ("in",)
    """The names of the inputs."""
    states: ClassVar[int] = 0
    """The length of `state`."""
    feedthrough: ClassVar[bool] = True
    """Whether the output depends on the inputs of the same sample."""
    transparent: ClassVar[bool] = False
    """Whether analysis takes the block as a plain wire, as it does noise and quantisation."""
    from_steady: ClassVar[bool] = False
    """Whether a transparent block takes off its input's steady value, which is then its one state."""
    usual_gain: ClassVar[float] = 1
    """A rough gain from the first input, from which the search for a steady state starts."""
    if TYPE_CHECKING:

        @staticmethod
        def step(*args: Any, **kwargs: Any) -> complex: ...

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.ports

    def parameters(self, sample_time: float) -> Sequence[float] | Parameters:
        """The numbers that `step` gets as `p`, at a `sample_time` in s. That is NaN in the s-domain."""
        values = [getattr(self, field.name) for field in fields(self)] if is_dataclass(self) else []
        try:
            return [float(value) for value in values]
        except (TypeError, ValueError):
            raise TypeError(
                f"{type(self).__name__} has a field that is not a real number. "
                "Define parameters(self, sample_time), which returns a list of floats."
            ) from None

    def added_period(self) -> State | None:
        """One period of the signal that a transparent block adds, if it adds one."""
        return None

    def largest_output(self) -> float:
        """The largest magnitude that the output can have, in its SI unit. It sets a station's power limit."""
        return math.inf

    def complaint(self, state: State) -> str | None:
        """A warning about a run that has left the block in this `state`, or None."""
        return None

    def _formula(self) -> str:
        return formulas.name(type(self).__name__)

    def _repr_latex_(self) -> None:
        """Alone, its repr says more than its name."""

    def build(self, net: Netlist, source: int) -> int:
        return self.build_ports(net, {single_ported(self).inputs[0]: source})["out"]

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        name = type(self).__name__
        if not _takes(getattr(self, "step", None), 2 + len(self.ports)):
            raise TypeError(
                f"{name} must define step(state, p, u) under @staticmethod, with no self, and with one "
                f"argument after p for each of its ports, {self.ports}."
            )
        law: Any = self
        reads = tuple(net.node((sources[port], 1)) for port in self.ports)
        net.elements.append(StepElement(reads, output := net.node(), law, name))
        return {"out": output}


def _takes(function: Any, count: int) -> bool:
    """Whether `function` is a plain function that can be called with `count` arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return not inspect.ismethod(function)
