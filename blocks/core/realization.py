"""A linear netlist as matrices: a small state space plus a list of exact delays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .arrays import Array, Complex, Integers, Real
from .elimination import NodeMatrix, eliminate, real_form
from .netlist import Lag, Netlist, Pole, Slope, ordered_components, reachable, sources_of

INTEGRATOR, DELAY, DIFFERENTIATOR = -1, 0, 1
"""The kinds of element, as the power of s that each multiplies by."""

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Realization:
    """v = a w + b u and y = c w + d u, closed by w[k] = s**order[k] * exp(-s delay[k]) * v[source[k]].

    Each w[k] is an integrator, a delay or a differentiator. Delays may share a row of v, so an FIR filter
    is one row; the others have a row of their own. A z-domain block has delays alone.

    A block with a mirror part has `iq` set. Its matrices are then real, and u and y are interleaved
    (I, Q) pairs. Without one, the matrices are complex.

    The shapes are (rows, elements) for a, (rows, inputs) for b, (outputs, elements) for c, (outputs, inputs)
    for d, and (elements,) for `source`, `order` and `delay`, which is in seconds. `sample_time` is None
    unless the system is wholly in the z-domain.

    A system with slow blocks has each element's `period`, which is 0 for a fast one, and marks the samplers
    in `holds`. Those stand here as plain delays, and `evaluation.transfer_matrix` has their true law.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    source: NDArray[np.intp]
    order: NDArray[np.intp]
    delay: Real
    iq: bool
    sample_time: float | None
    period: Real | None = None
    holds: NDArray[np.bool_] | None = None

    def keeping(self, kept: NDArray[np.bool_]) -> "Realization":
        """The same system with only the elements marked in `kept`."""
        rows, source = np.unique(self.source[kept], return_inverse=True)
        is_slow = self.period is not None and self.period[kept].any()
        return replace(
            self,
            a=self.a[rows][:, kept],
            b=self.b[rows],
            c=self.c[:, kept],
            source=source,
            order=self.order[kept],
            delay=self.delay[kept],
            period=self.period[kept] if is_slow and self.period is not None else None,
            holds=self.holds[kept] if is_slow and self.holds is not None else None,
        )

    @cached_property
    def hold_periods(self) -> list[float]:
        """The periods in s of the slow blocks' samplers, the shortest first."""
        return [] if self.period is None else np.unique(self.period[self.holds]).tolist()

    @property
    def slow_periods(self) -> list[float]:
        """Those of all slow blocks, whether or not they read anything."""
        return [] if self.period is None else np.unique(self.period[self.period > 0]).tolist()

    def at_period(self, period: float) -> NDArray[np.bool_]:
        """The elements, samplers included, of the blocks with this `period` in s; for 0, the fast ones."""
        return np.full(self.source.size, period == 0) if self.period is None else self.period == period

    def samplers(self, period: float) -> NDArray[np.bool_]:
        """The elements that are the samplers of this `period` in s."""
        return self.at_period(period) & (False if self.holds is None else self.holds)

    def opened(self, period: float) -> "Realization":
        """Without the samplers of this `period`. What they hold and what they read are the last ports."""
        cut = self.samplers(period)
        read = self.source[cut]
        c, d = np.vstack([self.c, self.a[read]]), np.vstack([self.d, self.b[read]])
        whole = replace(self, b=np.hstack([self.b, self.a[:, cut]]), c=c, d=np.hstack([d, c[:, cut]]))
        return whole.keeping(~cut)

    @cached_property
    def frozen(self) -> "Realization":
        """The fast part, while the slow blocks' outputs stand still."""
        return self if self.period is None else self.keeping(self.at_period(0))

    def require_one_rate(self, wanted: str) -> None:
        """Raise ValueError if a slow block samples and holds. `wanted` names what the system then lacks."""
        if self.hold_periods:
            raise ValueError(
                f"A block that runs every {self.hold_periods[-1]:g} s among faster ones, as a Decimated "
                f"does, samples and holds, so the whole has no {wanted}. Take each block by itself, at its "
                "own sample time."
            )

    @cached_property
    def visible(self) -> "Realization":
        """Only the elements on a path from an input to an output: the same response, but fewer poles."""
        feeds = by_row(self, self.a != 0)
        seen_rows = reachable(feeds.T, by_row(self, self.c != 0).any(axis=0))
        seen = self.c.any(axis=0) | self.a[seen_rows].any(axis=0)
        kept = _driven(self) & seen
        return self if kept.all() else self.keeping(kept)

    @property
    def is_real(self) -> bool:
        """Whether no matrix has an imaginary part, so that the response at -f is the conjugate of f's."""
        return not any(np.iscomplex(matrix).any() for matrix in (self.a, self.b, self.c, self.d))

    def as_iq(self) -> "Realization":
        """The real system on (I, Q) pairs."""
        if self.iq:
            return self
        return _paired(self, [np.zeros_like(m) for m in (self.a, self.b, self.c, self.d)])


def once_per_system(function: Callable[[Realization], T]) -> Callable[[Realization], T]:
    """Keep what `function` gives for a system for as long as that system lives."""

    @wraps(function)
    def cached(system: Realization) -> T:
        if function.__name__ not in system.__dict__:
            system.__dict__[function.__name__] = function(system)
        return system.__dict__[function.__name__]

    return cached


def by_row(system: Realization, weights: Array) -> Array:
    """Add up the columns of `weights`, one for each element, whose elements share a row."""
    return weights @ (system.source[:, None] == np.arange(len(system.a)))


def loop_rows(system: Realization) -> list[list[int]]:
    """The groups of rows that feed each other."""
    return ordered_components([system.source[row != 0].tolist() for row in system.a])


def total_delay(system: Realization) -> float:
    """A bound in seconds on the delay of any term of the characteristic function or of the response."""
    longest = np.zeros(len(system.a))
    np.maximum.at(longest, system.source, system.delay)
    return float(longest.sum())


def realize(net: Netlist) -> Realization:
    """The matrices of a linear netlist.

    Hidden modes are kept, since a cancelled unstable pole is still unstable. Only what can never move or
    never matter is left out: an integrator with zero gain, and the Q half of a real signal.
    """
    net.require_model()
    elements = [element for element in net.elements if isinstance(element, Pole | Lag | Slope)]
    if len(elements) < len(net.elements):
        raise ValueError("A nonlinear netlist has no matrices; linearise it first.")
    static, count = eliminate(net), len(elements)
    (rows, source), outputs = element_rows(net), list(net.outputs.values())

    def quadrants(matrix: NodeMatrix) -> list[Complex]:
        return [matrix[rows, :count], matrix[rows, count:], matrix[outputs, :count], matrix[outputs, count:]]

    (a, b, c, d), mirrors = quadrants(static.direct), quadrants(static.mirror)
    for k, element in enumerate(elements):
        if isinstance(element, Pole):
            a[source[k], k] += element.pole
    kinds = {Pole: INTEGRATOR, Lag: DELAY, Slope: DIFFERENTIATOR}
    order = np.array([kinds[type(element)] for element in elements], np.intp)
    delay = np.array([element.time if isinstance(element, Lag) else 0.0 for element in elements])
    system = Realization(a, b, c, d, source, order, delay, False, net.sample_time)
    if net.has_holds:
        period = np.array([isinstance(e, Lag) and e.period or 0.0 for e in elements])
        system = replace(
            system, period=period, holds=np.array([isinstance(e, Lag) and e.holds for e in elements])
        )
    if any(mirror.any() for mirror in mirrors):
        system = _without_idle_halves(_paired(system, mirrors))
    return _without_dead_ends(system)


def element_rows(net: Netlist) -> tuple[list[int], NDArray[np.intp]]:
    """The node of each row, and the row of each element. The taps of a delay line share one."""
    row_of: dict[tuple[int, int], int] = {}
    keys = [(sources_of(e)[0], -1 if isinstance(e, Lag) else k) for k, e in enumerate(net.elements)]
    source = np.array([row_of.setdefault(key, len(row_of)) for key in keys], np.intp)
    return [node for node, _ in row_of], source


def _paired(system: Realization, mirrors: list[Complex]) -> Realization:
    a, b, c, d = map(real_form, (system.a, system.b, system.c, system.d), mirrors)
    source = (2 * system.source[:, None] + np.arange(2)).ravel()
    order, delay = system.order.repeat(2), system.delay.repeat(2)
    period = None if system.period is None else system.period.repeat(2)
    holds = None if system.holds is None else system.holds.repeat(2)
    return Realization(a, b, c, d, source, order, delay, True, system.sample_time, period, holds)


def _driven(system: Realization) -> NDArray[np.bool_]:
    """The elements that an input reaches."""
    return reachable(by_row(system, system.a != 0), system.b.any(axis=1))[system.source]


def _without_idle_halves(system: Realization) -> Realization:
    driven = _driven(system)
    partner_driven = driven.reshape(-1, 2)[:, ::-1].ravel()
    return system.keeping(driven | ~partner_driven)


def _without_dead_ends(system: Realization) -> Realization:
    while True:
        own, wired = system.a[system.source, np.arange(len(system.source))], system.a != 0
        accumulates_only = (own == 0) | ((own == 1) & (system.order == DELAY))
        fed = (wired.sum(axis=1)[system.source] > (own != 0)) | system.b[system.source].any(axis=1)
        read = (np.bincount(system.source, minlength=len(wired)) @ wired > (own != 0)) | system.c.any(axis=0)
        dead = accumulates_only & ~(fed & read)
        if not dead.any():
            return system
        system = system.keeping(~dead)


def shift_matrix(system: Realization, time: float) -> Array:
    """The matrix A that steps the delay lines by one sample of `time` seconds."""
    heads, taps = _line_states(system, time)
    matrix = np.eye(taps.max(initial=-1) + 1, k=-1, dtype=system.a.dtype)
    matrix[heads] = 0
    np.add.at(matrix, (heads[:, None], taps), system.a)
    return matrix


def state_space(system: Realization, time: float) -> tuple[Array, Array, Array]:
    """(A, B, C) in x[n + 1] = A x[n] + B u[n] and y[n] = C x[n] + d u[n]."""
    a, (heads, taps) = shift_matrix(system, time), _line_states(system, time)
    b, c = np.zeros((len(a), system.b.shape[1]), complex), np.zeros((len(system.c), len(a)), complex)
    b[heads] = system.b
    np.add.at(c.T, taps, system.c.T)
    return a, b, c


def _line_states(system: Realization, time: float) -> tuple[Integers, Integers]:
    """The state that each row writes, and the state that each element reads."""
    taps, lengths = np.rint(system.delay / time).astype(int), np.zeros(len(system.a), int)
    np.maximum.at(lengths, system.source, taps)
    heads = np.cumsum(lengths) - lengths
    return heads, heads[system.source] + taps - 1
