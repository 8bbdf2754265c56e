"""Stability of loops that hold delays alone, which obey difference equations.

A z-domain system is such a loop, and so is what remains of any other system at infinite frequency.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, chunks
from ....blocks.core.equations import bordered_matrix
from ....blocks.core.evaluation import transfer_matrix
from ....blocks.core.realization import DELAY, Realization, by_row
from .characteristic import Characteristic, inner_elements
from .winding import OnContour, Sweep, Unresolved, sweep

_MOST_STEPS = 300_000  # of a common step in the longest delay: one circle is then swept in seconds
_PEAK_ALLOWANCE = 1.3  # the samples of a sweep miss a peak by a few per cent at most
_SEARCHED_PERIODS = 3000  # of the longest delay, over which two delays come near every relative phase


class EndlessChain(Unresolved):
    """Infinitely many poles lie right of the line."""

    def __init__(self) -> None:
        super().__init__("a loop of delays keeps a gain above 1 at infinite frequency")


class UndampedChain(OnContour):
    """Infinitely many poles lie on the line, or come ever closer to it."""


class DelayLoop(NamedTuple):
    """A group of delay rows that has no pole right of a line.

    `gain` bounds, in that half-plane, what each row of the system gets from a unit into each row of the
    group. `phase` is the continuous argument of the group's χ at points on the line.
    """

    gain: Array
    phase: Callable[[Array], Array]


def is_contraction(gains: Array, limit: float) -> Array:
    """Whether the spectral radius of each matrix, which has no negative entry, is below `limit`."""
    matrices = limit * np.eye(gains.shape[-1]) - gains
    with np.errstate(all="ignore"):
        result = np.isfinite(np.linalg.slogdet(matrices)[1])
        solved = np.linalg.solve(matrices[result], np.ones((1, gains.shape[-1], 1)))
    result[result] = (solved > 0).all(axis=(1, 2))
    return result


def small_gain_phase(gains: Array) -> Array:
    """The continuous argument of det(1 - G), in a region where G's eigenvalues stay in the unit disc."""
    return np.angle(1 - np.linalg.eigvals(gains)).sum(axis=-1)


def common_step(delays: Array) -> float | None:
    """The longest time of which all delays are whole multiples, if there is one of a useful size."""
    times = np.unique(delays[delays > 0])
    divisions = 1
    for ratio in (times / times[0]).tolist():
        fraction = Fraction(ratio).limit_denominator(_MOST_STEPS)
        divisions = math.lcm(divisions, fraction.denominator)
        if abs(fraction / ratio - 1) > 1e-14 or divisions * times[-1] / times[0] > _MOST_STEPS:
            return None
    return float(times[0]) / divisions


def around_circle(chi: Characteristic, step: float, sigma: float) -> tuple[int, Sweep]:
    """The number of zeros with |z| > exp(sigma step), where χ is a polynomial in 1/z = exp(-s step)."""
    top = complex(sigma, math.pi / step)
    if chi.is_real:
        s, phase = sweep(chi, complex(sigma), top)
        path = Sweep(np.append(s[:0:-1].conj(), s), np.append(-phase[:0:-1], phase) + phase[-1])
    else:
        path = sweep(chi, top.conjugate(), top)
    return round(-path.phase[-1] / (2 * math.pi)), path


def delay_loop(system: Realization, rows: list[int], sigma: float) -> DelayLoop:
    """Prove that the delay rows `rows` have no pole with Re s >= sigma, or raise `Unresolved`."""
    inner = inner_elements(system, rows)
    sizes = by_row(system, abs(system.a) * np.exp(-sigma * system.delay))[:, rows]
    own = sizes[rows]
    sizes[rows] = 0
    if not inner.any():
        return DelayLoop(sizes, lambda s: np.zeros(s.shape))
    loop, unit = system.keeping(inner), np.eye(len(rows))
    if is_contraction(own[None], 1 - 1e-9)[0]:
        return DelayLoop(
            sizes @ np.linalg.inv(unit - own).clip(0),
            lambda s: small_gain_phase(unit - bordered_matrix(loop, s)),
        )
    chi, step = Characteristic(loop), common_step(loop.delay)
    if step is None:
        raise _without_common_step(chi, sigma)
    try:
        outside, path = around_circle(chi, step, sigma)
    except OnContour as error:
        raise UndampedChain(error.s) from None
    if outside:
        raise EndlessChain

    def phase(s: Array) -> Array:
        near = np.interp(s.imag, path.s.imag[:-1], path.phase[:-1], period=2 * math.pi / step)
        return near + np.angle(np.exp(1j * (chi(s)[0].imag - chi(path.s[:1])[0].imag - near)))

    gain = _peak_gain(system, rows, np.append(path.s, (path.s[1:] + path.s[:-1]) / 2))
    gain[rows] = 0
    return DelayLoop(gain, phase)


def _peak_gain(system: Realization, rows: list[int], s: Array) -> Array:
    """The bound from points `s` that resolve one period of the line, where the maximum lies."""
    inner, size = inner_elements(system, rows), len(rows)
    gain = np.zeros((len(system.a), size))
    # Only the rows that something enters, and those whose value leaves, need a bound.
    fed = np.flatnonzero(system.a[rows][:, ~inner].any(axis=1))
    other_taps = by_row(system, abs(system.a) * np.exp(-s[0].real * system.delay) * ~inner)[:, rows]
    tapped = np.flatnonzero(other_taps.any(axis=0))
    readers = np.setdiff1d(np.flatnonzero(system.a[:, inner].any(axis=1)), rows)
    if not fed.size or not tapped.size + readers.size:
        return gain
    loop, unit = system.keeping(inner), np.eye(size)
    outputs = np.vstack([loop.a[tapped], system.a[readers][:, inner]])
    direct = np.vstack([unit[tapped], np.zeros((readers.size, size))])
    probed = replace(loop, b=unit[:, fed], c=outputs, d=direct[:, fed])
    by_chunk = [abs(transfer_matrix(probed, s[part])).max(axis=0) for part in chunks(s.size, probed.d.size)]
    peaks = _PEAK_ALLOWANCE * np.max(by_chunk, axis=0)
    gain[:, fed] = other_taps[:, tapped] @ peaks[: tapped.size]
    gain[np.ix_(readers, fed)] += peaks[tapped.size :]
    return gain


def _without_common_step(chi: Characteristic, sigma: float) -> Unresolved:
    """Look for one zero right of the line. As χ is almost periodic, that proves infinitely many."""
    height, right = 2 * math.pi * _SEARCHED_PERIODS / chi.delay, max(sigma, 0) + right_of_all_zeros(chi)
    if zeros_in_box(chi, complex(sigma, -height), complex(right, height)):
        return EndlessChain()
    return Unresolved(
        "a loop of delays that share no common step keeps a large gain at infinite frequency. "
        "Add the bandwidth of the real loop, or discretize it"
    )


def right_of_all_zeros(chi: Characteristic) -> float:
    """A positive Re s beyond which the loops of delays alone have a small gain."""
    lines, right = chi.system.keeping(chi.system.order == DELAY), 1 / chi.delay
    while not is_contraction(by_row(lines, abs(lines.a) * np.exp(-right * lines.delay))[None], 0.9)[0]:
        right *= 2
    return right


def zeros_in_box(chi: Characteristic, low: complex, high: complex) -> int:
    """The number of zeros in the rectangle with the lower left corner `low` and the upper right `high`."""
    sides = [(complex(high.real, low.imag), 1), (complex(low.real, high.imag), -1)]
    turn = sum(
        sign * (sweep(chi, low, via).phase[-1] + sweep(chi, via, high).phase[-1]) for via, sign in sides
    )
    return round(turn / (2 * math.pi))
