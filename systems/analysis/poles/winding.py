"""Follow the phase of a characteristic function along a line, in steps that skip no zero.

The second derivative of log χ is -Σ 1/(s - zero)². Zeros close to the line all add to it with one sign, so
any between two points h apart make it 4/h² or more at one of them. A step is accepted only if it is below
2/h² at both ends, and the changes of log χ and of its slope are those that the derivatives predict.

A bank, such as a bunch's modes, has the same poles at every revolution line, and χ has a zero near each. So
χ is divided by the bank's own function, whose phase is known, and the first points resolve those poles.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Real, local_maxima
from ....blocks.core.banks import Bank
from ..roots.contours import graded_heights
from .characteristic import Characteristic, apparent_delay

_FIRST_STEP = 2.0  # radians of the longest delay: under half a turn of any term's phase
_CURVATURE = 2.0  # half of the 4/h² that a zero within the step gives
_LOG_MISMATCH = 0.05  # far below the π that a skipped zero adds
_SLOPE_MISMATCH = 0.7  # a tenth of what a skipped zero adds, in units of 1/h
_WORST_CONDITION = 2e13  # χ then has two digits left
_RESOLUTION = 1e-14  # the least relative step: some fifty roundings of s
_CHECKED_DIPS = 32  # the sharpest dips of χ, which are checked for rounding
_MOST_POINTS = 4e6  # about 0.5 GB
_MOST_WORK = 1e9  # products of series: about a minute
_MOST_ROUNDS = 120  # enough halvings to reach the resolution from any step


class Unresolved(ArithmeticError):
    """Poles could not be counted. The message says why."""


class OnContour(Unresolved):
    """A pole lies on the line, to within rounding."""

    def __init__(self, s: complex) -> None:
        super().__init__(
            f"rounding hides whether the poles near {s.imag / (2 * math.pi):.6g} Hz decay. "
            "Build a filter of high order from sections in series"
        )
        self.s = s


class Sweep(NamedTuple):
    """Points in order along a line, and the phase that χ has gained at each since the first."""

    s: Array
    phase: Array


def check_cost(chi: Characteristic, points: float) -> None:
    """Refuse a sweep that would take minutes."""
    if not points <= min(_MOST_POINTS, _MOST_WORK / chi.cost):
        raise Unresolved(
            f"the loop keeps its gain over so many periods of its delays that following it takes over "
            f"{points:.2g} points. Check that delays are in seconds, or add the bandwidth of the real loop"
        )


def sweep(chi: Characteristic, start: complex, stop: complex, strict: bool = True) -> Sweep:
    """Resolve χ from `start` to `stop`, which share their real or their imaginary part.

    Unless `strict`, a zero on the line is resolved and then stepped over, and the phase is not valid.
    """
    bank = _clear_bank(chi, start.real) if start.real == stop.real else None
    evaluate = partial(chi, with_bank=bank is None)
    s = _first_points(chi, bank, start, stop)
    values = evaluate(s)
    scale = chi.rate + abs(chi.rough_poles).max(initial=0) or 1 / (chi.delay or 1)
    ends, at_ends = np.array([s[:-1], s[1:]]), np.array([values[:, :-1], values[:, 1:]])
    accepted, turns, slopes, count = [], [], [], s.size
    for _ in range(_MOST_ROUNDS):
        good, turn = _check_steps(ends[1] - ends[0], *at_ends)
        if strict and not good.all():
            steepness = np.nan_to_num(abs(at_ends[:, 1, ~good]), nan=np.inf)
            _require_regular(chi, ends[:, ~good].ravel()[[steepness.argmax()]])
        finest = _RESOLUTION * abs(ends[0]) + _RESOLUTION**2 * scale
        exhausted = ~good & (abs(ends[1] - ends[0]) < (finest if strict else 1e4 * finest + 1e-10 * scale))
        if strict and exhausted.any():
            raise OnContour(complex(ends[0, exhausted][0]))
        good |= exhausted
        if not strict and np.count_nonzero(~good) > 8:
            good[~good] = _lost_in_rounding(chi, ends[0, ~good])
        accepted.append(ends[1, good])
        turns.append(turn[good])
        slopes.append(abs(at_ends[1, 1, good]))
        if good.all():
            break
        ends, at_ends = _divide(evaluate, ends[:, ~good], at_ends[..., ~good])
        check_cost(chi, count := count + ends.shape[1] // 2)
    else:
        raise OnContour(complex(ends[0, 0]))
    s: Array = np.concatenate(accepted)
    order = np.argsort(s.imag if start.real == stop.real else s.real)
    s, slope = s[order], np.concatenate(slopes)[order]
    if strict:
        peaks = local_maxima(slope)
        sharpest = peaks[np.argsort(slope[peaks] * (abs(s[peaks]) + scale))[-_CHECKED_DIPS:]]
        _require_regular(chi, np.append(s[sharpest], start))
    s, phase = np.append(start, s), np.append(0, np.cumsum(np.concatenate(turns)[order]))
    if bank is not None and strict:
        own = bank.phase(s)
        phase += own - own[0]
    return Sweep(s, phase)


def first_density(chi: Characteristic, sigma: float) -> float:
    """The number of points per unit of Im s, in 1/s, with which a sweep along Re s = sigma begins."""
    bank = _clear_bank(chi, sigma)
    if bank is None:
        return chi.delay / _FIRST_STEP
    marks = bank_offsets(bank, sigma).size
    return apparent_delay(chi.system) / _FIRST_STEP + marks * bank.period / (2 * math.pi)


def bank_offsets(bank: Bank, sigma: float) -> Real:
    """Im s over one period of the line Re s = sigma, in steps that shrink towards each of a bank's poles.

    No pole then adds more than a fraction of 1/h² to the curvature, so none can mask a zero.
    """
    half = math.pi / bank.period
    poles = (bank.poles - sigma + 1j * half * np.array([[-1], [1], [3]])).ravel()
    return graded_heights(poles, 2 * half)[:-1] - half


def _clear_bank(chi: Characteristic, sigma: float) -> Bank | None:
    return chi.bank if chi.bank is not None and chi.bank.is_clear_of(sigma) else None


def _first_points(chi: Characteristic, bank: Bank | None, start: complex, stop: complex) -> Array:
    length = abs(stop - start)
    steps = length * (chi.delay if bank is None else apparent_delay(chi.system)) / _FIRST_STEP + 8
    check_cost(chi, 3 * steps if bank is None else 2 * length * first_density(chi, start.real))
    if start.real != stop.real:
        return np.linspace(start.real, stop.real, int(steps)) + 1j * start.imag
    marks = np.append(chi.rough_poles.imag, 0)
    if bank is not None:
        spacing = 2 * math.pi / bank.period
        lines = spacing * np.arange(round(start.imag / spacing), round(stop.imag / spacing) + 1)
        marks = np.append(marks, lines[:, None] + bank_offsets(bank, start.real))
    marks = marks[(marks > start.imag) & (marks < stop.imag)]
    return start.real + 1j * np.union1d(np.linspace(start.imag, stop.imag, int(steps)), marks)


def _check_steps(step: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Whether each step is safe, and the phase gained over it."""
    with np.errstate(all="ignore"):
        square = step * step
        predicted = step / 2 * (left[1] + right[1]) + square / 12 * (left[2] - right[2])
        mismatch = right[0] - left[0] - predicted
        mismatch.imag -= 2 * math.pi * np.rint(mismatch.imag / (2 * math.pi))
        good = abs(mismatch) < _LOG_MISMATCH
        good &= abs(square) * np.maximum(abs(left[2]), abs(right[2])) < _CURVATURE
        good &= abs(step * (right[1] - left[1]) - square / 2 * (left[2] + right[2])) < _SLOPE_MISMATCH
        return good, predicted.imag + mismatch.imag


def _divide(evaluate: Callable[[Complex], Complex], ends: Array, at_ends: Array) -> tuple[Array, Array]:
    """Subdivide each step, into more parts if there are few steps, since each round has a fixed cost."""
    parts = 2 if ends.shape[1] > 400 else 4 if ends.shape[1] > 20 else 8
    inner = ends[0] + (ends[1] - ends[0]) * (np.arange(1, parts) / parts)[:, None]
    s = np.vstack([ends[0], inner, ends[1]])
    values = evaluate(inner.ravel()).reshape(3, *inner.shape)
    values = np.concatenate([at_ends[0][:, None], values, at_ends[1][:, None]], axis=1)
    pairs = np.array([values[:, :-1].reshape(3, -1), values[:, 1:].reshape(3, -1)])
    return np.array([s[:-1].ravel(), s[1:].ravel()]), pairs


def _lost_in_rounding(chi: Characteristic, s: Array) -> Array:
    """The points at which χ is lost in rounding, as around a multiple zero. A few are tested first."""
    if chi.condition(s[:: s.size // 4]).max() < _WORST_CONDITION / 1e3:
        return np.zeros(s.size, bool)
    return chi.condition(s) > _WORST_CONDITION / 1e3


def _require_regular(chi: Characteristic, s: Array) -> None:
    condition = chi.condition(s)
    if condition.max() > _WORST_CONDITION:
        raise OnContour(complex(s[condition.argmax()]))
