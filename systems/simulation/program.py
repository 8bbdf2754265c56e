"""A z-domain netlist, compiled and ready to step."""

import hashlib
import inspect
import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...blocks.core import checks
from ...blocks.core.arrays import Array, Complex, Real
from ...blocks.core.netlist import Netlist
from ...blocks.core.steady import SteadyState
from .internals import lanes, phasors
from .internals.cache import cached_jit, fingerprint, jit
from .internals.calls import address_of, check_step
from .internals.names import Compiled
from .source import StepFunction, listing, text_for, with_real_gains

_KEPT_FUNCTIONS = 256
"""More topologies than a scan goes through in turn."""
_LANES_FOR_REAL_GAINS = 3
"""From so many lanes on, code that knows which gains are real is twice as fast. With fewer it gains too
little to pay for compiling again when a gain turns complex."""
Code = tuple[tuple[str, ...], tuple[tuple[str, StepFunction], ...]]
"""The statements of a `Listing`, and its step functions by name."""


class ProgramArrays(NamedTuple):
    """The last arguments of the compiled function: what changes, and then the numbers of `Listing`."""

    state: Complex
    clock: NDArray[np.uint64]
    gains: Complex
    sizes: NDArray[np.uint64]
    parameters: Real


class Program:
    """The compiled function with its numbers and its state, which starts at zero.

    Parameters
    ----------
    net, sample_time
        A z-domain netlist, and its sample time in s.
    varying
        The names of the inputs that are rows of the array `inputs` of `run`.
    constants
        The values of other inputs, by name. The rest are 0.
    outputs
        The nodes that are rows of the array `outputs` of `run`.
    watched
        Whether `run` sums its signals to show an overflow, which takes a tenth of a small diagram's time.
    """

    def __init__(
        self,
        net: Netlist,
        sample_time: float,
        varying: Sequence[str],
        constants: dict[str, complex],
        outputs: Sequence[int],
        watched: bool = True,
    ) -> None:
        self.listing = code = listing(net, sample_time, varying, constants, outputs, watched)
        self.arrays = ProgramArrays(
            np.zeros(code.state_size, complex),
            np.zeros(1 + bool(code.periods), np.uint64),
            np.array(code.gains, complex),
            np.array(code.sizes, np.uint64),
            np.array(code.parameters, float),
        )
        self._unheard = [step for step in net.steps if step.law.states and step.output in code.step_memory]
        for step in net.steps:
            if not _is_built_in(step.law.step):
                check_step(partial(_compiled_step, step.law.step), len(step.sources), step.label)
        self.code: Code = code.statements, tuple(code.steps.items())

    @cached_property
    def _function(self) -> Compiled:
        return _compiled(self.code, 1)

    def run(self, start: int, stop: int, inputs: Complex, outputs: Complex) -> complex:
        """Step through the columns start..stop. The result is finite if every watched signal was."""
        rows = [array[None] for array in self.arrays]
        return self._function(start, stop, inputs[..., None], outputs[..., None], *rows)

    def load(self, steady: SteadyState) -> None:
        """Fill every delay line and state with its constant value."""
        for node, place in [*self.listing.memory.items(), *self.listing.held.items()]:
            self.arrays.state[place] = steady.nodes[node]
        for node, place in self.listing.step_memory.items():
            if steady.states[node].size:
                self.arrays.state[place] = steady.states[node]

    def align(self, sample: int) -> None:
        """Let the slow blocks run as if the next sample had this number. They run at sample 0."""
        clock = self.arrays.clock
        clock[1:] = (sample - int(clock[0])) % math.lcm(*self.listing.periods)

    def warn_of_states(self) -> None:
        """Give the `complaint` of each step block about the run so far, once."""
        for step in list(self._unheard):
            if text := step.law.complaint(self.arrays.state[self.listing.step_memory[step.output]]):
                self._unheard.remove(step)
                checks.warn(text)

    def take_over(self, other: "Program") -> bool:
        """Go on from the other's state. Returns False, and does nothing, if that is laid out differently."""
        mine, theirs = self.listing, other.listing
        names = ("memory", "step_memory", "held")
        if mine.periods != theirs.periods:
            return False
        if any(list(getattr(mine, name).values()) != list(getattr(theirs, name).values()) for name in names):
            return False
        self.arrays = self.arrays._replace(state=other.arrays.state, clock=other.arrays.clock)
        return True


class ProgramGroup:
    """`programs` with the same `code`, each in a lane of one function that kernels call by its `address`.

    The group's `arrays` have a row for each program, and that row becomes the program's own array.
    """

    def __init__(self, programs: Sequence[Program]) -> None:
        self.arrays = ProgramArrays(
            *map(_stacked, zip(*(program.arrays for program in programs), strict=True))
        )
        for lane, program in enumerate(programs):
            pairs = zip(self.arrays, program.arrays, strict=True)
            program.arrays = ProgramArrays._make(rows[lane, : own.size] for rows, own in pairs)
        statements, steps = programs[0].code
        if len(programs) >= _LANES_FOR_REAL_GAINS:
            statements = with_real_gains(statements, (self.arrays.gains.imag == 0).all(axis=0).tolist())
        self._function = _compiled((statements, steps), len(programs))
        self.address = address_of(self._function)


def _stacked(rows: Sequence[Array]) -> Array:
    result = np.zeros((len(rows), max(row.size for row in rows)), rows[0].dtype)
    for place, row in zip(result, rows, strict=True):
        place[: row.size] = row
    return result


def _is_built_in(step: StepFunction) -> bool:
    return getattr(step, "__module__", "").startswith("ringloop.blocks.")


@lru_cache(maxsize=_KEPT_FUNCTIONS)
def _compiled_step(step: StepFunction) -> Compiled:
    return jit(getattr(step, "py_func", step), boundscheck=not _is_built_in(step))


@lru_cache(maxsize=_KEPT_FUNCTIONS)
def _compiled(code: Code, count: int) -> Compiled:
    """A user's step function may read globals, which no key can cover, so it is not kept on disk."""
    text, steps = text_for(code[0], count), code[1]
    built_in = all(_is_built_in(step) for _, step in steps)
    sources = [(step.__qualname__, fingerprint(inspect.getfile(step))) for _, step in steps if built_in]
    tools = fingerprint(__file__, lanes.__file__, phasors.__file__)
    key = hashlib.sha256(repr((text, sources, tools)).encode()).hexdigest()
    name = f"run_{key[:16]}"
    namespace = vars(phasors) | {"__name__": __name__, "uint64": np.uint64}
    namespace |= {variable: _compiled_step(step) for variable, step in steps}
    exec(
        f"def {name}(start, stop, inputs, outputs, state, clock, gains, sizes, parameters):\n{text}",
        namespace,
    )
    return cached_jit(namespace[name], key) if built_in else jit(namespace[name])
