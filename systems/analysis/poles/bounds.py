"""Small-gain bounds: the bands of frequency in which a system can have no pole, whatever its delays' phases.

With D the characteristic function of the delays alone and p the poles of the integrators alone,
χ(s) = D(s) Π(s - p) det(1 - G(s) / (s - p)). Right of a line on which D is stable, |G| has a bound, entry by
entry. A band has small gain, and so no pole, if that bound over the distance to p has a spectral radius
below 1.

In the z-domain the one-sample delays play the part of the integrators, with z in place of s.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ....blocks.core.arrays import Array, Complex, Real
from ....blocks.core.banks import Bank, bank_of
from ....blocks.core.equations import bordered_matrix
from ....blocks.core.realization import INTEGRATOR, Realization, by_row, loop_rows
from .characteristic import apparent_delay, inner_elements
from .difference import delay_loop, is_contraction, small_gain_phase
from .winding import bank_offsets

_SMALL_GAIN = 0.95  # the spectral radius that counts as below 1, with room for rounding
_WORST_BASIS = 1e4  # the condition number up to which a loop of integrators is taken in its modes
_POLE_ROUNDING = 1e-9  # how far such modes' poles may be off, as a part of the loop's fastest rate
_NARROWEST = 30.0  # radians of the longest delay: a narrower band is quicker to sweep than to bound
_BANK_ALLOWANCE = 1.1  # samples a quarter of the distance to a pole apart miss its peak by about 1%


class Bounds:
    """The bounds for Re s >= sigma of a system without ports or differentiators."""

    def __init__(self, system: Realization, sigma: float, rate: float = 0) -> None:
        self.sigma, self.delay = sigma, apparent_delay(system)
        self.is_real = not np.iscomplex(system.a).any()
        self.sample_time = system.sample_time
        system = _with_states(system)
        own = system.order == INTEGRATOR
        self.states, self.lines = system.source[own], np.unique(system.source[~own])
        self.system, sizes = _in_modes(system)
        self.rounding = _POLE_ROUNDING * (sizes + rate)
        self.poles: Array = self.system.a[self.states, own]
        gains = by_row(system, abs(self.system.a))
        gains[self.states, self.states] = 0
        groups = [self.lines[group].tolist() for group in loop_rows(system.keeping(~own))]
        self.phases: list[Callable[[Complex], Real]] = []
        bank, in_bank = _bounded_bank(self.system, groups, sigma)
        for rows in groups:
            if rows[0] not in in_bank:
                loop = delay_loop(self.system, rows, sigma)
                gains[:, rows] = loop.gain
                self.phases.append(loop.phase)
        if bank is not None:
            gains[in_bank], gains[:, in_bank] = 0, 0
            others = np.setdiff1d(np.arange(len(gains)), in_bank)
            offsets = np.append(bank_offsets(bank, sigma), math.pi / bank.period)
            offsets = np.append(offsets, (offsets[1:] + offsets[:-1]) / 2)
            peaks = _BANK_ALLOWANCE * abs(bank.entries(sigma + 1j * offsets)).max(axis=1)
            peaks *= np.exp(-sigma * bank.rest.delay[bank.feeders])
            np.add.at(gains, (others[bank.readers], others[bank.rest.source[bank.feeders]]), peaks)
            self.phases.append(bank.phase)
        for row in self.lines:
            gains += np.outer(gains[:, row], gains[row])
            gains[:, row] = 0
        self.gains = gains[np.ix_(self.states, self.states)]
        radius = abs(np.linalg.eigvals(self.gains)).max(initial=0)
        slack = 1.1 * radius / _SMALL_GAIN + 1e-3 * abs(self.poles).max(initial=0)
        slack = slack + 2 * self.rounding.max(initial=0) + abs(sigma) or 1.0
        self.centres = np.angle(self.poles) / self.sample_time if self.sample_time else self.poles.imag
        highest = float(abs(self.poles.imag).max(initial=0) + slack)
        self.height = math.pi / self.sample_time if self.sample_time else highest
        """No pole with Re s >= sigma has a larger |Im s|."""
        self.right = float(self.poles.real.max(initial=sigma) + slack)
        """In the s-domain, no pole has a larger Re s."""

    def high_gain_bands(self) -> list[tuple[float, float]]:
        """Intervals of Im s that hold every pole with Re s >= sigma; symmetric for a real system."""
        low, high, high_gain = np.array([-self.height]), np.array([self.height]), []
        while low.size:
            below, above = low[:, None] - self.centres, self.centres - high[:, None]
            nearest, farthest = np.maximum(below, above).clip(0), -np.minimum(below, above)
            kept = ~self._has_small_gain(self.distances(nearest, farthest))
            final = ~self._has_small_gain(self.distances(farthest, nearest))
            final |= ((high - low) * self.delay < _NARROWEST) | (high - low < 1e-9 * abs(high))
            high_gain += zip(low[kept & final].tolist(), high[kept & final].tolist(), strict=True)
            edges = np.linspace(low[kept & ~final], high[kept & ~final], 5)
            low, high = edges[:-1].ravel(), edges[1:].ravel()
        if self.is_real:
            high_gain += [(-high, -low) for low, high in high_gain]
        merged: list[tuple[float, float]] = []
        for low, high in sorted(high_gain):
            if merged and (low - merged[-1][1]) * self.delay <= _NARROWEST:
                low, high = merged[-1][0], max(high, merged.pop()[1])
            merged.append((low, high))
        return merged

    def phase(self, s: Array) -> Array:
        """The argument of χ at points of small gain on the line, continued horizontally from Re s = +∞."""
        matrix, states, lines = bordered_matrix(self.system, s), self.states, self.lines
        variable = np.exp(s * self.sample_time) if self.sample_time else s
        matrix[:, states, states] += (variable - s)[:, None]
        through = np.linalg.solve(matrix[:, lines][:, :, lines], matrix[:, lines][:, :, states])
        reduced = matrix[:, states][:, :, states] - matrix[:, states][:, :, lines] @ through
        distance = variable[:, None] - self.poles
        coupled = small_gain_phase(np.eye(len(states)) - reduced / distance[:, None, :])
        own = distance / variable[:, None] if self.sample_time else distance
        return coupled + np.angle(own).sum(axis=1) + sum(phase(s) for phase in self.phases)

    def distances(self, offset: Array, other: Array) -> Array:
        """The distance from each of `poles` to the half-line Re s >= sigma whose Im s is `offset` away.

        In the z-domain the frequency wraps around, so the band's `other` end may be the nearer one.
        """
        if self.sample_time is None:
            return np.hypot(offset, (self.sigma - self.poles.real).clip(0))
        angle = np.minimum(offset * self.sample_time, 2 * math.pi - other * self.sample_time).clip(0, math.pi)
        radius = np.maximum(math.exp(self.sigma * self.sample_time), abs(self.poles) * np.cos(angle))
        return abs(radius * np.exp(1j * angle) - abs(self.poles))

    def _has_small_gain(self, distances: Array) -> Array:
        distance = distances - self.rounding
        clear: Any = (distance > 0).all(axis=1)
        clear[clear] = is_contraction(self.gains / distance[clear][:, None, :], _SMALL_GAIN)
        return clear


def _bounded_bank(
    system: Realization, groups: list[list[int]], sigma: float
) -> tuple[Bank | None, list[int]]:
    """The system's bank and its rows, if it can be bounded as a whole, which is far tighter than by states.

    It must be damped, be in no loop with other delays, and be fed by no such loop.
    """
    bank = bank_of(system)
    if bank is None or not bank.is_clear_of(sigma) or bank.poles.real.max() > sigma:
        return None, []
    rows = system.source[bank.members].tolist()
    is_apart = all(set(group) <= set(rows) or set(group).isdisjoint(rows) for group in groups)
    feeding = set(system.source[~bank.members][bank.feeders].tolist())
    is_fed_by_loop = any(feeding & set(group) and inner_elements(system, group).any() for group in groups)
    return (bank, rows) if is_apart and not is_fed_by_loop else (None, [])


def _with_states(system: Realization) -> Realization:
    """A z-domain system with each row that is only delayed by one sample marked as an integrator."""
    if system.sample_time is None:
        return system
    alone = np.bincount(system.source)[system.source] == 1
    order = np.where(alone & (system.delay < 1.5 * system.sample_time), INTEGRATOR, system.order)
    return replace(system, order=order, delay=np.where(order == INTEGRATOR, 0, system.delay))


def _in_modes(system: Realization) -> tuple[Realization, Array]:
    """The same χ with each delay-free loop of integrators diagonal, where that is well conditioned.

    Also the size in 1/s of each integrator's loop.
    """
    own = np.flatnonzero(system.order == INTEGRATOR)
    a, sizes = system.a.astype(complex), abs(system.a[system.source[own], own])
    alone = system.keeping(system.order == INTEGRATOR)
    for group in loop_rows(alone):
        if len(group) == 1:
            continue
        from scipy.linalg import matrix_balance

        members = np.flatnonzero(np.isin(alone.source, group))
        rows, columns = system.source[own[members]], own[members]
        balanced, scaling = matrix_balance(a[np.ix_(rows, columns)], permute=False)
        sizes[members] = abs(balanced).max()
        scaling = np.asarray(scaling)
        vectors = np.linalg.eig(balanced)[1]
        if np.linalg.cond(vectors) < _WORST_BASIS:
            a[rows] = np.linalg.solve(vectors, a[rows] / scaling.diagonal()[:, None])
            a[:, columns] = a[:, columns] @ scaling @ vectors
    return replace(system, a=a), sizes


def response_bound(system: Realization) -> Callable[[float], float]:
    """A function of ω that bounds the response's largest gain at all angular frequencies beyond ±ω.

    The ports are entered as integrators that nothing feeds or that nothing reads.
    """
    (outputs, inputs), size = system.d.shape, len(system.a)
    ports = inputs + outputs
    a = np.zeros((size + ports, len(system.source) + ports), complex)
    a[np.r_[:size, size + inputs : size + ports], :-outputs] = np.block(
        [[system.a, system.b], [system.c, system.d]]
    )
    joined = replace(
        system,
        a=a,
        b=a[:, :0],
        c=a[:0],
        d=a[:0, :0],
        source=np.append(system.source, size + np.arange(ports)),
        order=np.append(system.order, [INTEGRATOR] * ports),
        delay=np.append(system.delay, np.zeros(ports)),
    )
    bounds = Bounds(joined, 0)
    gains = bounds.gains
    inner, b = gains[:-ports, :-ports], gains[:-ports, -ports:-outputs]
    c, d = gains[-outputs:, :-ports], gains[-outputs:, -ports:-outputs]

    def bound(omega: float) -> float:
        offsets = (omega - abs(bounds.centres)).clip(0)
        distance = bounds.distances(offsets, offsets)[:-ports]
        if not distance.all() or not is_contraction((inner / distance)[None], 1)[0]:
            return math.inf
        return float(
            np.linalg.norm(d + c / distance @ np.linalg.solve(np.eye(len(b)) - inner / distance, b), 2)
        )

    return bound
