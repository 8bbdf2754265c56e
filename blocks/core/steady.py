"""The constant state of a netlist, and the linear netlist about it."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .arrays import Complex
from .elimination import eliminate, real_form
from .netlist import Lag, Measured, Netlist, Pole, Regulation, StepElement, sources_of
from .sampling import with_holds

_TOLERANCE = 1e-11  # of the equations' terms: well above their rounding, and far below any use
_ITERATIONS = 60  # Newton's method needs under ten, unless there is no solution
_SHORT_STEP = 0.2  # of a Newton step, for a detector whose arctangent makes whole steps overshoot
_ROUNDING = 1e-13  # of the largest term of a linear solution
_SMALL_STEP = (
    1e-5  # of a signal: a central difference then errs by about 1e-10, by rounding and curvature alike
)
_AGREEMENT = 1e-7  # between two central differences: a thousand times the best that rounding allows
_INTEGRATOR_RELUCTANCE = 1e-3  # where a bias could do its work, an integrator takes this share, squared


class NoSteadyState(ValueError):
    """Constant inputs lead to no constant state."""


@dataclass(frozen=True)
class SteadyState:
    """The value of every node, and the state of each step function by its output node."""

    nodes: Complex
    states: dict[int, Complex]


@dataclass(frozen=True, eq=False)
class Tangent:
    """What stands for a step function in a linearised netlist: the slopes of its `law` at a `point`.

    A small change d of the nodes `inputs` moves the nodes `outputs` by direct @ d + mirror @ conj(d). Both
    lists end with the function's states.
    """

    law: "StepMap"
    point: Complex
    direct: Complex
    mirror: Complex
    inputs: list[int]
    outputs: list[int]

    def values(self, changes: Complex) -> Complex:
        """The function itself by (output, sample), where its inputs are off the point by `changes`."""
        return self.law.along(self.point[:, None] + changes)

    def linear(self, changes: Complex) -> Complex:
        """The same by the tangent."""
        return self.law(self.point)[:, None] + self.direct @ changes + self.mirror @ changes.conj()

    def remainder(self, changes: Complex) -> Complex:
        """What the tangent leaves out of the `values`."""
        return self.values(changes) - self.linear(changes)

    def slope_changes(self, changes: Complex) -> NDArray[np.float64]:
        """The slopes at `changes` less those at the point, by (sample, output, input) on I and Q in turn."""
        changes, columns = np.column_stack([0 * self.point, changes]), []
        sizes = _SMALL_STEP * abs(self.point[:, None] + changes).max(axis=1)
        for step in np.diag(np.where(sizes > _SMALL_STEP**2, sizes, _SMALL_STEP))[..., None]:
            for way in (step, 1j * step):
                slope = (self.values(changes + way) - self.values(changes - way)) / (2 * step.max())
                columns.append(np.ascontiguousarray(slope.T).view(float))
        slopes = np.stack(columns, axis=-1)
        return slopes[1:] - slopes[0]


def steady_state(
    net: Netlist,
    inputs: Mapping[str, complex],
    sample_time: float | None = None,
    regulate: Regulation | None = None,
) -> SteadyState:
    """Solve for constant signals by Newton's method.

    The input that `regulate` names is found, and not given. Where an integrator could do the same work, the
    integrator stays near zero.
    """
    equations = _Equations(_with_one_tap_a_line(net), inputs, sample_time, regulate)
    guess = equations.improved(equations.start, guessing=True)[0]
    attempts = [(guess, 0), (equations.start, 0), (guess, _ITERATIONS // 2)]
    if regulate is None and net.start is not None:
        with suppress(NoSteadyState):
            attempts.insert(0, (equations.unknowns(steady_state(net, inputs, sample_time, net.start)), 0))
    for unknowns, short_steps in attempts:
        for iteration in range(_ITERATIONS):
            following, converged = equations.improved(unknowns)
            if converged:
                return equations.solution(unknowns)
            if not np.isfinite(following).all():
                break
            unknowns = (
                unknowns + _SHORT_STEP * (following - unknowns) if iteration < short_steps else following
            )
    culprits = ", ".join(sorted({step.label for step in net.steps})) or "its integrators"
    raise NoSteadyState(
        f"The diagram has no steady state at these inputs. Check {culprits}: a limit may be too low for "
        "the operating point, or an integrator may have no loop around it."
    )


def linearized(
    net: Netlist, state: SteadyState, sample_time: float | None = None, sources_as_inputs: bool = False
) -> Netlist:
    """Replace each step function by its direct and mirror slopes at `state`.

    With `sources_as_inputs`, whatever a feed-forward table adds becomes an input named by its output node.
    """
    result = net.copy()
    result.elements = [element for element in net.elements if not isinstance(element, StepElement)]
    result.tangents = tangents = []
    for step in net.steps:
        law = StepMap(step, sample_time)
        point = np.concatenate([state.nodes[list(step.sources)], state.states[step.output][: law.states]])
        direct, mirror = law.slopes(point)
        following = [result.node() for _ in range(law.states)]
        memory, time = [result.node() for _ in following], step.period or sample_time or 0
        for ends in zip(following, memory, strict=True):
            result.elements.append(Lag(*ends, time, time, step.label, period=step.period))
        for row, target in enumerate([step.output, *following]):
            for column, source in enumerate([*step.sources, *memory]):
                result.wire(source, target, direct[row, column], mirror[row, column] or None)
        tangents.append(
            Tangent(law, point, direct, mirror, [*step.sources, *memory], [step.output, *following])
        )
        if sources_as_inputs and step.law.added_period() is not None:
            result.inputs[str(step.output)] = added = result.node()
            result.wire(added, step.output)
    return result


def small_signal(net: Netlist, inputs: Mapping[str, complex]) -> Netlist:
    """The linear netlist about the steady state that constant `inputs` lead to."""
    net = with_holds(net)
    if not net.steps:
        return net
    sample_time = min(net.clocks, default=None)
    return linearized(net, steady_state(net, inputs, sample_time), sample_time)


def _with_one_tap_a_line(net: Netlist) -> Netlist:
    """The same constant state with fewer unknowns: all taps of a delay line then carry one value."""
    result, first_taps = net.copy(), dict[int, int]()
    result.elements = []
    for element in net.elements:
        is_tap = isinstance(element, Lag) and not element.integrating
        if (
            is_tap
            and (first := first_taps.setdefault(sources_of(element)[0], element.output)) != element.output
        ):
            result.wire(first, element.output)
        else:
            result.elements.append(element)
    return result


class _Equations:
    """Unknowns: element outputs, inputs, step states. Equations: elements, step states, regulation."""

    def __init__(
        self,
        net: Netlist,
        inputs: Mapping[str, complex],
        sample_time: float | None,
        regulate: Regulation | None,
    ) -> None:
        static, count = eliminate(net), len(net.elements)
        self.maps = {
            k: StepMap(e, sample_time) for k, e in enumerate(net.elements) if isinstance(e, StepElement)
        }
        states = sum(law.states for law in self.maps.values())
        known = count + len(net.inputs)
        self.element_outputs = [element.output for element in net.elements]
        self.direct, self.mirror = (
            np.pad(matrix[np.arange(net.size)], ((0, 0), (0, states)))
            for matrix in (static.direct, static.mirror)
        )
        self.start = np.zeros(known + states, complex)
        self.start[count:known] = [inputs.get(name, 0) for name in net.inputs]
        self.free = np.ones(known + states, bool)
        self.free[count:known] = [regulate is not None and name == regulate.input for name in net.inputs]
        self.readiness = np.ones(known + states)
        self.state_columns: dict[int, list[int]] = {}
        self.linear = np.zeros((2, known + states, known + states), complex)
        self.constant = np.zeros(known + states, complex)
        for k, element in enumerate(net.elements):
            self.linear[0, k, k] = element.pole if isinstance(element, Pole) else -1
            if isinstance(element, Pole | Lag):
                self.linear[:, k] += self.direct[element.source], self.mirror[element.source]
                if element.pole == 0 if isinstance(element, Pole) else element.integrating:
                    self.readiness[k] = _INTEGRATOR_RELUCTANCE if self.linear[:, k].any() else 0
            elif isinstance(element, Measured):
                at_carrier = element.sweep(np.zeros(1))[0]
                self.linear[0, k] += at_carrier * self.direct[element.source]
                self.linear[1, k] += at_carrier * self.mirror[element.source]
            elif isinstance(element, StepElement):
                columns = list(range(known, known := known + self.maps[k].states))
                self.state_columns[k] = columns
                self.linear[0, columns, columns] = -1
        if regulate:
            self.linear[:, count] = self.direct[regulate.node], self.mirror[regulate.node]
            self.constant[count] = -regulate.value

    def improved(self, unknowns: Complex, guessing: bool = False) -> tuple[Complex, bool]:
        """One Newton step, and whether `unknowns` were a solution already."""
        residual, jacobian = self.at(unknowns, guessing)
        if not residual.any():
            return unknowns, True
        free = self.free.repeat(2)
        terms = (abs(jacobian) @ abs(unknowns).repeat(2)).reshape(-1, 2).max(axis=1)
        rows, columns = _equilibrate(jacobian[:, free])
        error = (abs(residual) * rows[::2]).max()
        columns *= self.readiness.repeat(2)[free]
        scaled = rows[:, None] * jacobian[:, free] * columns
        change, following = (
            np.linalg.lstsq(scaled, rows * residual.view(float), _ROUNDING)[0],
            unknowns.copy(),
        )
        # Rounding in place of a zero would give a product a tiny slope, which spoils the next scaling.
        following.view(float)[free] -= columns * change * (abs(change) > _ROUNDING * abs(change).max())
        return following, bool(error <= _TOLERANCE * (terms * rows[::2]).max())

    def at(self, unknowns: Complex, guessing: bool) -> tuple[Complex, NDArray[np.float64]]:
        direct, mirror = self.linear.copy()
        residual = direct @ unknowns + mirror @ unknowns.conj() + self.constant
        for k, law in self.maps.items():
            if law.step.law.from_steady:
                continue  # Its output is zero.
            columns, sources = self.state_columns[k], list(law.step.sources)
            reads = np.vstack([self.direct[sources], np.eye(unknowns.size)[columns]])
            reads_mirror = np.vstack([self.mirror[sources], np.zeros((len(columns), unknowns.size))])
            point = reads @ unknowns + reads_mirror @ unknowns.conj()
            slope, slope_mirror = law.guessed_slopes() if guessing else law.slopes(point)
            residual[[k, *columns]] += slope @ point if guessing else law(point)
            direct[[k, *columns]] += slope @ reads + slope_mirror @ reads_mirror.conj()
            mirror[[k, *columns]] += slope @ reads_mirror + slope_mirror @ reads.conj()
        return residual, real_form(direct, mirror)

    def unknowns(self, state: SteadyState) -> Complex:
        unknowns = self.start.copy()
        unknowns[: len(self.element_outputs)] = state.nodes[self.element_outputs]
        for k, law in self.maps.items():
            unknowns[self.state_columns[k]] = state.states[law.step.output]
        return unknowns

    def solution(self, unknowns: Complex) -> SteadyState:
        nodes = self.direct @ unknowns + self.mirror @ unknowns.conj()
        states = {law.step.output: unknowns[self.state_columns[k]] for k, law in self.maps.items()}
        steps = [law.step for law in self.maps.values() if law.step.law.from_steady]
        return SteadyState(nodes, states | {step.output: nodes[list(step.sources)] for step in steps})


def _equilibrate(matrix: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Row and column factors, alike for I and Q, that bring volts, amperes and radians to one scale."""
    sizes = abs(matrix).reshape(len(matrix) // 2, 2, -1, 2).max(axis=(1, 3))
    present = sizes > 0
    logs = np.log(np.where(present, sizes, 1))
    rows, columns = np.zeros(sizes.shape[0]), np.zeros(sizes.shape[1])
    for _ in range(30):
        rows = -((logs + columns) * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
        columns = -((logs + rows[:, None]) * present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    largest = (sizes * np.exp(rows[:, None] + columns)).max(axis=1, initial=0)
    return (np.exp(rows) / np.where(largest > 0, largest, 1)).repeat(2), np.exp(columns).repeat(2)


class StepMap:
    """One call of a step function as a map from (inputs, state) to (output, next state)."""

    def __init__(self, step: StepElement, sample_time: float | None) -> None:
        self.step, sample_time = step, step.period or sample_time
        self.states = 0 if step.law.transparent else step.law.states
        if self.states and sample_time is None:
            raise ValueError(
                f"{step.label} has state, so its response depends on the sample time. "
                "Call .discretize(sample_time) first, or give its station a sample_time."
            )
        self.parameters = np.asarray(step.law.parameters(sample_time or math.nan), float)

    def __call__(self, point: Complex) -> Complex:
        law, count = self.step.law, len(self.step.sources)
        if law.transparent:
            added = law.added_period()
            return point[:1] + (0 if added is None else added.mean())
        state = point[count:].copy()
        output = law.step(state, self.parameters, *map(complex, point[:count]))
        return np.concatenate([[complex(output)], state])

    def along(self, points: Complex) -> Complex:
        """The results at many `points`, both by (row, point)."""
        if self.states:
            return np.transpose([self(point) for point in points.T])
        step, state = self.step.law.step, np.zeros(0, complex)
        return np.array([[step(state, self.parameters, *point) for point in points.T.tolist()]], complex)

    def guessed_slopes(self) -> tuple[Complex, Complex]:
        """A linear stand-in, from which to search for the steady state."""
        slopes = np.zeros((2, 1 + self.states, len(self.step.sources) + self.states), complex)
        slopes[0, 0, 0] = self.step.law.usual_gain
        return slopes[0], slopes[1]

    def slopes(self, point: Complex) -> tuple[Complex, Complex]:
        """(direct, mirror), such that a small change d moves the result by direct @ d + mirror @ conj(d)."""
        if self.step.law.transparent:
            return np.ones((1, 1), complex), np.zeros((1, 1), complex)
        along_i, along_q = (
            np.column_stack([_derivative(self, point, k, direction) for k in range(point.size)])
            for direction in (1, 1j)
        )
        direct, mirror = (along_i - 1j * along_q) / 2, (along_i + 1j * along_q) / 2
        if not (np.isfinite(direct).all() and np.isfinite(mirror).all()):
            raise ValueError(
                f"{self.step.label} returns NaN or infinity near the input {point[0]:g}, so it cannot be "
                "linearised there. Give the operating point, or guard its step function."
            )
        return direct, np.where(abs(mirror) > _AGREEMENT * abs(direct), mirror, 0)


def _derivative(
    function: Callable[[Complex], Complex], point: Complex, k: int, direction: complex
) -> Complex:
    """Central differences at shrinking steps until two agree, since a signal's scale is not known."""

    def difference(size: float) -> Complex:
        change = np.zeros_like(point)
        change[k] = size * direction
        return (function(point + change) - function(point - change)) / (2 * size)

    magnitude = abs(point[k])
    size, smallest = 1e-3 * max(magnitude, 1), max(1e-8 * magnitude, 1e-18)
    previous = best = difference(size)
    least = math.inf
    while size > smallest:
        size /= 10
        estimate = difference(size)
        gap = abs(estimate - previous).max()
        if gap <= _AGREEMENT * abs(estimate).max() and (estimate.any() or least == math.inf or gap == 0):
            return estimate
        if gap < least:
            best, least = estimate, gap
        previous = estimate
    return best
