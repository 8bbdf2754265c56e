"""The zeros of a characteristic function: found by Newton's method, and checked against the count."""

import math
from contextlib import suppress

import numpy as np

from ....blocks.core.arrays import Array, local_maxima
from ....blocks.core.realization import Realization, shift_matrix
from .bounds import Bounds
from .characteristic import FEW_SAMPLES, Characteristic
from .counting import count_right_of
from .derivatives import characteristics
from .difference import right_of_all_zeros, zeros_in_box
from .winding import OnContour, Unresolved, first_density, sweep

_ROUNDS = 12  # of finding and counting; one or two are usual
_ITERATIONS = 40  # of Newton's method, which needs under ten from near a zero
_DEFLATED = 40  # known zeros that are divided out, so that Newton's method finds others
_MOST_POINTS = 1e5  # with which a sweep to one side of the carrier may begin: a second or so
_FEW_SEEDS = 200  # so many starting points take no longer than one
_SETTLING = 1e-3  # a step, in radians of the delay, after which a seed stays with its zero


def poles_near_axis(system: Realization) -> Array:
    """The poles in 1/s that show on the imaginary axis, found by Newton's method from the path of the count.

    Nothing proves that the list is complete. A loop whose poles cannot be counted is left out of it.
    """
    found = [np.zeros(0, complex)]
    for chi in characteristics(system, strict=False):
        with suppress(Unresolved):
            seeds = _nearest_to_zeros(chi, np.sort_complex(count_right_of(chi, 0)[1]))
            if chi.delay:
                found.append(
                    _distinct(chi, _newton(chi, np.append(seeds, chi.rough_poles), found[0], 0), 1e3)
                )
            else:
                found.append(chi.rough_poles[: chi.size])
    return np.concatenate(found)


def in_order(s: Array) -> Array:
    """The least damped first; among equals, those nearest the carrier and above it."""
    s = s[np.argsort(-s.real)]
    rank = np.cumsum(-np.diff(s.real, prepend=np.inf) > 1e-9 * abs(s.real) + 1e-14 * abs(s))
    return s[np.lexsort((abs(s.imag) * np.where(s.imag < 0, 1 + 1e-9, 1), rank))]


def least_damped(chi: Characteristic, count: int) -> tuple[Array, float]:
    """At least `count` zeros if there are so many, and the |Im s| up to which none is missing."""
    time = chi.system.sample_time
    if not chi.delay:
        return chi.rough_poles[: chi.size], math.inf
    if time and chi.delay < FEW_SAMPLES * time:
        z = np.linalg.eigvals(shift_matrix(chi.system, time)).astype(complex)
        s = np.log(z[abs(z) > 1e-14]) / time
        is_delay = abs(chi(s)[1]) < 2 * FEW_SAMPLES * time  # rounding scatters z = 0 to where χ has no zero
        return s[~is_delay], math.inf
    window = math.pi / time if time else _window(chi, count)
    line, proven, trials, zeros = 0.0, None, np.empty((2, 0), complex), np.empty(0, complex)
    seeds = np.append(chi.rough_poles, _seeds(chi, line, window, every=False))
    for attempt in range(_ROUNDS):
        known = in_order(zeros)[:_DEFLATED]
        trials = np.hstack([trials, _newton(chi, seeds, known, 0 if attempt else count)])
        zeros = _distinct(chi, trials, looseness=10.0 ** max(attempt - 5, 0))
        sigma = (
            _line_after(zeros, count, chi.delay) if zeros.size >= count else line - 1.5**attempt / chi.delay
        )
        try:
            total, reach, path = _counted(chi, sigma, window)
        except OnContour:
            total, reach, path = -1, window, np.zeros(0)
        inside = zeros[(zeros.real > sigma) & (abs(zeros.imag) < reach)]
        if inside.size == total:
            proven = inside, reach
            if total >= count:
                break
            window, line = window if time else 1.5 * window, sigma
        else:
            line = sigma + (zeros.real.max(initial=0) + attempt / chi.delay - sigma) * (0.618 * attempt % 1)
            window = max(window, abs(path.imag).max(initial=0))
        seeds = _seeds(chi, line, window, every=attempt > 0)
    if proven is None:
        raise Unresolved(
            "poles: the poles found do not match their count. Ask for fewer, or use stability()."
        )
    return proven


def _window(chi: Characteristic, count: int) -> float:
    """An |Im s| that holds more than `count` zeros, and all of those that may be unstable."""
    window = 2.1 * math.pi * (count + 2) / chi.system.delay.max()
    with suppress(Unresolved):
        edges = np.array(Bounds(chi.system, 0).high_gain_bands())
        window = max(window, min(abs(edges).max(initial=0), _MOST_POINTS / first_density(chi, 0)))
    return window


def _counted(chi: Characteristic, sigma: float, window: float) -> tuple[int, float, Array]:
    """The number of zeros right of sigma, the |Im s| up to which it holds, and the path that it took."""
    if chi.system.sample_time:
        total, path = count_right_of(chi, sigma)
        return total, math.inf, path[:0]
    with suppress(Unresolved):
        width = np.ptp(Bounds(chi.system, sigma).high_gain_bands() or [0])
        if width * first_density(chi, sigma) < 2 * _MOST_POINTS:
            total, path = count_right_of(chi, sigma)
            return total, math.inf, path
    right = max(right_of_all_zeros(chi), sigma + 1 / chi.delay)
    if chi.integrators.size:
        right = max(right, Bounds(chi.system, right).right)
    return zeros_in_box(chi, complex(sigma, -window), complex(right, window)), window, np.zeros(0)


def _line_after(zeros: Array, count: int, delay: float) -> float:
    """A value of Re s in the first clear gap after the first `count` zeros."""
    rates = np.sort(zeros.real)[::-1][count - 1 :]
    gaps = np.minimum(-np.diff(rates, append=-np.inf), 0.5 / delay)
    first = np.flatnonzero(gaps > 1e-5 / delay)[0]
    return float(rates[first] - gaps[first] / 2)


def _seeds(chi: Characteristic, line: float, window: float, every: bool) -> Array:
    """Starting points on a vertical line: those nearest to a zero and a few more, or `every` one."""
    s = sweep(chi, complex(line, 0 if chi.is_real else -window), complex(line, window), strict=False).s
    if every and s.size < 20_000:
        return s
    return np.append(_nearest_to_zeros(chi, s), s[:: s.size // (5000 if every else 200) + 1])


def _nearest_to_zeros(chi: Characteristic, path: Array) -> Array:
    """The points of a `path` at which log χ has a peak of curvature, as it has beside each zero."""
    return path[local_maxima(abs(chi(path)[2]))]


def _newton(chi: Characteristic, seeds: Array, known: Array, wanted: int) -> Array:
    """Where each seed ends, and its last step, as two rows.

    The `known` zeros are divided out. Newton's method on χ/χ' is as quick for a multiple zero as for any.
    If only so many zeros are `wanted`, seeds that head for a zero far left of those are given up.
    """
    s = seeds + (1e-7 + 1e-7j) * np.minimum(1 / chi.delay, abs(seeds) + 1e-9 / chi.delay)
    steps, active = np.full(s.size, np.inf, complex), np.arange(s.size)
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            value, slope, curvature = chi(s[active])
            near = 1 / (s[active, None] - known)
            slope, curvature = slope - near.sum(axis=1), curvature + (near * near).sum(axis=1)
            hit = value.real == -np.inf
            step = np.where(hit, 0, slope / curvature)
            step = np.where(abs(slope * step) < 0.3, -1 / slope, step)
            step = np.where(hit, 0, step / np.maximum(1, abs(step) * chi.delay / 5))
            s[active] += step
            steps[active] = step
            active = active[abs(step) > 1e-3 * _tolerance(chi, s[active])]
            if wanted and active.size > _FEW_SEEDS:
                near = np.flatnonzero(abs(steps) * chi.delay < _SETTLING)
                # Several seeds may share a zero, so they are told apart by their frequency.
                bins = np.rint(s[near].imag * chi.delay / _SETTLING / 10)
                near = near[np.unique(bins, return_index=True)[1]]
                if near.size > 2 * wanted:
                    floor = np.sort(s[near].real)[-2 * wanted]
                    active = active[s[active].real + 2 * abs(steps[active]) > floor]
    return np.array([s, steps])[:, np.isfinite(steps)]


def _tolerance(chi: Characteristic, s: Array) -> Array:
    return 1e-11 * abs(s) + 1e-10 / chi.delay


def _distinct(chi: Characteristic, trials: Array, looseness: float) -> Array:
    """Each zero that Newton's method has settled on, as often as its multiplicity."""
    s: Array = trials[0, abs(trials[1]) < looseness * _tolerance(chi, trials[0])]
    if chi.is_real:
        s = np.append(s, s.conj())
    if time := chi.system.sample_time:
        edge = math.pi / time * (1 + 1e-9)
        s = s.real + 1j * (edge - (edge - s.imag) % (2 * math.pi / time))
    s = s[np.argsort(s.imag)]
    radius = 10 * looseness * _tolerance(chi, s)
    level = np.cumsum(np.diff(s.imag, prepend=-np.inf) > radius)
    order = np.lexsort((s.real, level))
    s, radius = s[order], radius[order]
    first = abs(s - np.append(np.inf, s[:-1])) > 2 * radius
    s, radius = s[first], radius[first]
    multiplicity = np.nan_to_num(np.rint((chi(s + radius)[1] * radius).real))
    return np.repeat(s, multiplicity.clip(0, chi.size * 8).astype(int))
