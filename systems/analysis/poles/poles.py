"""The least damped poles: found by Newton's method, and checked against the count."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ....blocks.core import checks
from ....blocks.core.arrays import Array
from ....blocks.core.block import BlockLike, as_block, feedback
from ....blocks.core.realization import total_delay
from ....blocks.core.state_space import shift_matrix
from ...display.tables import Table, Tabulated, quantity
from .bounds import Bounds
from .carrier import window_poles
from .characteristic import FEW_SAMPLES, Characteristic, factors
from .counting import count_right_of
from .derivatives import without_derivatives
from .difference import right_of_all_zeros, zeros_in_box
from .linear import driven_netlist, with_all_modes, without_images
from .winding import OnContour, Unresolved, first_density, sweep

_ROUNDS = 12  # of finding and counting; one or two are usual
_ITERATIONS = 40  # of Newton's method, which needs under ten from near a zero
_DEFLATED = 40  # known zeros that are divided out, so that seeds pass on to others
_MOST_POINTS = 1e5  # with which a sweep to one side of the carrier may begin: a second or so
_AT_CARRIER = 1e-2  # radians of the delay: how far rounding scatters a cancelled pole of high order
_FEW_SEEDS = 200  # cost no more than one
_SETTLING = 1e-3  # a step, in radians of the delay, after which a seed stays with its zero


@dataclass(frozen=True, repr=False, eq=False)
class Poles(Tabulated):
    """Poles, the least damped first. As an array they are s in 1/s, or z for a z-domain system.

    Attributes
    ----------
    s : array of shape (poles,)
        The poles in 1/s.
    sample_time : float or None
        In s, for a z-domain system.
    searched : float
        In Hz from the carrier. Within it, no pole that is left out is less damped than the last one. It is
        infinite unless an endless chain of poles, as of a comb, is about as little damped.
    """

    s: Array
    sample_time: float | None
    searched: float

    @property
    def growth_rate(self) -> Array:
        """Re s in 1/s; positive grows."""
        return self.s.real

    @property
    def frequency(self) -> Array:
        """Im s / 2π in Hz from the carrier."""
        return self.s.imag / (2 * math.pi)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(np.exp(self.s * self.sample_time) if self.sample_time else self.s, dtype)

    def __len__(self) -> int:
        return self.s.size

    def __iter__(self) -> Iterator[complex]:
        return iter(np.asarray(self))

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def table(self) -> Table:
        """The growth rates and frequencies, as they are printed."""
        rows = [
            (f"{r:.6g}", quantity(f, "Hz", 6)) for r, f in zip(self.growth_rate, self.frequency, strict=True)
        ]
        limited = f"Within ±{quantity(self.searched, 'Hz')}; a chain of poles goes on beyond that."
        title = "Least damped poles" if rows else "No poles"
        return Table(title, ("growth rate (1/s)", "frequency"), rows, limited * math.isfinite(self.searched))


def poles(system: BlockLike, count: int = 10, closed: bool = False) -> Poles:
    """The least damped poles of a block or a diagram, with exact delays.

    Newton's method finds them, and a count confirms that none is missing. Modes that cancel from the
    response are included, but for the integrator of a moving average. A z-domain pole at z = 0 is a plain
    delay, and is left out.

    Parameters
    ----------
    system : Block, Diagram or python-control system
    count : int
        How many are wanted. A system with fewer gives all that it has.
    closed : bool
        Whether `system` is a loop gain L, and the poles are those of the loop closed on 1 + L.

    Returns
    -------
    Poles

    Raises
    ------
    Unresolved
        If the poles that were found do not match their count.
    NeedsModel
        If a part of the system is a `MeasuredResponse`.

    Examples
    --------
    >>> from ringloop.blocks import PID, Delay
    >>> poles(PID(0, ki=1) * Delay(1), count=2, closed=True).s.round(4)
    array([-0.3181+1.3372j, -0.3181-1.3372j])
    """
    count = checks.whole("poles", "count", count)
    checks.flag("poles", closed=closed)
    block = without_images(as_block(system))
    block = feedback(block) if closed else block
    realization, rate = with_all_modes(block)
    cancelled = window_poles(driven_netlist(block), realization, rate) if total_delay(realization) else 0
    found, searched = [np.zeros(0, complex)], math.inf
    for factor in factors(realization):
        for part in without_derivatives(factor):
            zeros, reach = _least_damped(Characteristic(part), count + cancelled)
            found.append(zeros)
            searched = min(searched, reach)
    s = _in_order(np.concatenate(found))[: count + cancelled]
    if cancelled:
        nearest = np.argsort(abs(s))[:cancelled]
        s = np.delete(s, nearest[abs(s[nearest]) * total_delay(realization) < _AT_CARRIER])
    return Poles(s[:count], realization.sample_time, searched / (2 * math.pi))


def _in_order(s: Array) -> Array:
    """The least damped first; among equals, those nearest the carrier and above it."""
    s = s[np.argsort(-s.real)]
    rank = np.cumsum(-np.diff(s.real, prepend=np.inf) > 1e-9 * abs(s.real) + 1e-14 * abs(s))
    return s[np.lexsort((abs(s.imag) * np.where(s.imag < 0, 1 + 1e-9, 1), rank))]


def _least_damped(chi: Characteristic, count: int) -> tuple[Array, float]:
    """At least `count` zeros if there are so many, and the |Im s| up to which none is missing."""
    time = chi.system.sample_time
    if not chi.delay:
        return chi.landmarks[: chi.size], math.inf
    if time and chi.delay < FEW_SAMPLES * time:
        z = np.linalg.eigvals(shift_matrix(chi.system, time)).astype(complex)
        s = np.log(z[abs(z) > 1e-14]) / time
        is_delay = abs(chi(s)[1]) < 2 * FEW_SAMPLES * time  # rounding scatters z = 0 to where χ has no zero
        return s[~is_delay], math.inf
    window = math.pi / time if time else _window(chi, count)
    line, proven, trials, zeros = 0.0, None, np.empty((2, 0), complex), np.empty(0, complex)
    seeds = np.append(chi.landmarks, _seeds(chi, line, window, every=False))
    for attempt in range(_ROUNDS):
        trials = np.hstack(
            [trials, _newton(chi, seeds, _in_order(zeros)[:_DEFLATED], count if not attempt else 0)]
        )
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
        edges = np.array(Bounds(chi.system, 0).loud_bands())
        window = max(window, min(abs(edges).max(initial=0), _MOST_POINTS / first_density(chi, 0)))
    return window


def _counted(chi: Characteristic, sigma: float, window: float) -> tuple[int, float, Array]:
    """The number of zeros right of sigma, the |Im s| up to which it holds, and the path that it took."""
    if chi.system.sample_time:
        total, path = count_right_of(chi, sigma)
        return total, math.inf, path[:0]
    with suppress(Unresolved):
        if (
            np.ptp(Bounds(chi.system, sigma).loud_bands() or [0]) * first_density(chi, sigma)
            < 2 * _MOST_POINTS
        ):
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
    """Points on a vertical line: those that a zero is nearest to and a few more, or `every` one."""
    s = sweep(chi, complex(line, 0 if chi.is_real else -window), complex(line, window), strict=False).s
    if every and s.size < 20_000:
        return s
    nearness = np.pad(abs(chi(s)[2]), 1)
    peaks = (nearness[1:-1] >= nearness[:-2]) & (nearness[1:-1] >= nearness[2:])
    return np.append(s[peaks], s[:: s.size // (5000 if every else 200) + 1])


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
                near = near[
                    np.unique(np.rint(s[near].imag * chi.delay / _SETTLING / 10), return_index=True)[1]
                ]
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
