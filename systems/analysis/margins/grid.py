"""Frequency grids that resolve every resonance and every comb peak."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Array, Complex, Real
from ....blocks.core.block import BlockLike, as_block
from ....blocks.core.evaluation import transfer_matrix
from ....blocks.core.realization import DELAY, DIFFERENTIATOR, Realization, shift_matrix, total_delay
from ..poles.bounds import response_bound
from ..poles.characteristic import FEW_SAMPLES, apparent_delay
from ..poles.derivatives import characteristics
from ..poles.winding import Unresolved, sweep

MOST_RADIANS = 3e5
"""The widest half-band that is followed, in radians of the longest delay."""

Span = float | tuple[float, float] | None
"""(lowest, highest) in Hz from the carrier, or one number for both sidebands."""

_DELAY_STEP = 0.8  # radians of the longest delay between the first points: eight to a turn
_LONG_DELAY_SAMPLES = 2.5  # up to two samples are a filter's own, as in a biquad
_POINTS_A_DECADE = 12  # so that a first-order slope changes by a fifth
_SLOW_BAND, _SLOW_STEP = 8 * math.pi, math.pi / 16  # radians of a slow block's period: four images
_REFINEMENTS = 10  # halvings of a step, after which only zeros and poles on the axis are left
_CORNER = 0.03  # the slope departs this far from its asymptote at a decade and a half below a corner
_NOTHING = 1e-9  # of the gain further out: below this a slope may be that of rounding


def frequency_grid(system: BlockLike, span: Span = None, step: float = 0.1) -> Real:
    """Frequencies that resolve the response of a block, however narrow its peaks.

    Parameters
    ----------
    system : Block, Diagram or python-control system
    span : float or (float, float), optional
        (lowest, highest) in Hz from the carrier, or one number for both sidebands. By default it holds the
        block's features. With a `MeasuredResponse`, the grid stays within the measured band.
    step : float
        The response changes by about this fraction or less from point to point, except at its zeros and at
        poles on the axis, which are left out.

    Returns
    -------
    array of shape (points,)
        Rising, in Hz. They come no nearer to the carrier than some thirty times below the lowest corner,
        but for the carrier itself.
    """
    checks.positive("frequency_grid", step=step)
    form = as_block(system).linear_form
    if not form.model.d.size:
        raise ValueError("The diagram has no input or no output. Name them with .input() and .output().")
    if not form.sweeps:
        low, high = checked_span(default_span(form.model.visible) if span is None else span)
        return _model_grid(form.model.visible, low, high, step)
    low, high = (-math.inf, math.inf) if span is None else checked_span(span)
    parts = []
    for start, stop in form.bands:
        if (start := max(start, low)) < (stop := min(stop, high)):
            points = np.concatenate(
                [side * sweep.frequency for sweep in form.sweeps for side in form.sides(sweep)]
            )
            if form.model.visible.a.size:
                points = np.append(points, _model_grid(form.model.visible, start, stop, step))
            points = np.union1d(points[(points > start) & (points < stop)], [start, stop])
            parts.append(points[np.isfinite(form.matrix(2j * math.pi * points)).all(axis=(1, 2))])
    if not parts:
        known = ", ".join(f"{start:.6g} to {stop:.6g} Hz" for start, stop in form.bands) or "no frequency"
        raise ValueError(f"The measured response is known at {known}. Give a span that overlaps its band.")
    return np.concatenate(parts)


def _model_grid(system: Realization, low: float, high: float, step: float) -> Real:
    if math.pi * (high - low) * apparent_delay(system.frozen) > MOST_RADIANS:
        raise ValueError(
            f"A span of {high - low:g} Hz holds too many periods of a delay of {total_delay(system):g} s "
            "to resolve. Give a narrower span, in Hz from the carrier."
        )
    omega = resolved_response(system, 2 * math.pi * low, 2 * math.pi * high, step, even=400)[0]
    if low <= 0 <= high:
        least = _below_corners(system, 2 * math.pi * max(-low, high))
        at_carrier, beside = abs(transfer_matrix(system, np.array([0, 1j * least]))).max(axis=(1, 2))
        is_pole = at_carrier * _NOTHING > beside  # which rounding may have left finite
        omega = omega[(abs(omega) >= least) | ((omega == 0) & ~is_pole)]
    return np.unique((omega / (2 * math.pi)).clip(low, high))


def _below_corners(system: Realization, reach: float) -> float:
    """An angular frequency below which the response is a plain power of s, and does not pass through 1."""
    omega = reach * 10.0 ** -np.arange(0, 18, 0.25)
    least = reach / 300
    for side in (1j, -1j):
        values = transfer_matrix(system, side * omega).reshape(omega.size, -1)
        sizes = np.nan_to_num(abs(values), posinf=0)
        with np.errstate(all="ignore"):
            slopes = np.log(values[1:] / values[:-1]) / np.log(omega[1] / omega[0])
            bends = abs(slopes - np.rint(slopes.real)) > _CORNER
        clear = (sizes > _NOTHING * np.maximum.accumulate(sizes.max(axis=1))[:, None])[1:]
        bends |= (slopes.real < -0.5) & (sizes[1:] < 1 / _CORNER)
        least = omega[1:][(bends & clear).any(axis=1)].min(initial=least)
    return float(least)


def checked_span(span: object) -> tuple[float, float]:
    """(lowest, highest) in Hz, from a pair or from one number for both sidebands."""
    ends = checks.array("Frequency range", "span", span, "Hz", real=True)
    if ends.ndim == 0:
        checks.positive("Frequency range", span=span if isinstance(span, int) else float(ends))
        return -float(ends), float(ends)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(
            f"Frequency range: span is {checks.described(span)}; give (lowest, highest) in Hz, or one number."
        )
    return float(ends[0]), float(ends[1])


def default_span(system: Realization) -> float:
    """The offset in Hz that holds a response's features, and where it falls off, its unity gain."""
    if system.hold_periods:
        slow = 1 / system.hold_periods[0]
        return max(default_span(fast), slow) if (fast := system.frozen.visible).a.size else slow
    delay, rates = total_delay(system), own_rates(system)
    nyquist = math.pi / system.sample_time if system.sample_time else math.inf
    omega = min(10 * rates.max(initial=0) or 20 * math.pi / (delay or 10), nyquist)
    if system.sample_time and delay < FEW_SAMPLES * system.sample_time:
        omega = nyquist
    trials = omega * 2.0 ** np.arange(-1, 40)
    gains = abs(transfer_matrix(system, 1j * trials[trials <= nyquist])).max(axis=(1, 2), initial=0)
    if not delay and gains[-1] < 1 <= gains.max():
        omega = max(omega, 10 * trials[np.flatnonzero(gains >= 1)[-1]])
    return min(omega, MOST_RADIANS / 30 / delay if delay else math.inf) / (2 * math.pi)


def readable_span(system: Realization) -> float:
    """`default_span`, less the far frequencies where a sampled loop's one long delay only winds the phase."""
    span, rates = default_span(system), own_rates(system)
    if system.sample_time and rates.size:
        long = np.unique(system.delay[system.delay > _LONG_DELAY_SAMPLES * system.sample_time])
        if long.size == 1:
            return min(span, max(10 * rates.max() / (2 * math.pi), 1 / long[0]))
    return span


def own_rates(system: Realization) -> Array:
    """The sizes in 1/s of the poles that a system has apart from its long delays, without those at zero."""
    rates: list[Array] = [1 / np.array(system.hold_periods)]
    for chi in characteristics(system.frozen, strict=False):
        rates.append(abs(chi.rough_poles))
        if time := system.sample_time:
            short = chi.system.keeping(chi.system.delay < _LONG_DELAY_SAMPLES * time)
            with np.errstate(divide="ignore"):
                found = abs(np.log(np.linalg.eigvals(shift_matrix(short, time)) + 0j))
            rates.append(found[(found > 1e-7) & (found < 1)] / time)
    found = np.concatenate(rates)
    return found[found > 1e-12 * found.max(initial=0)]


def gain_bound(system: Realization) -> Callable[[float], float] | None:
    """`response_bound`, or None where a derivative or an undamped loop of delays leaves none."""
    if not (system.order == DIFFERENTIATOR).any():
        with suppress(Unresolved):
            return response_bound(system)
    return None


def resolved_response(
    system: Realization, low: float, high: float, step: float, even: int = 16
) -> tuple[Array, Array]:
    """Angular frequencies from `low` to `high`, at least `even` of them evenly spaced, and the response."""
    omega = _first_points(system.frozen, low, high, even)
    for period in system.hold_periods:
        band = _SLOW_BAND / period
        ladder = np.geomspace(1e-7 / period, band, 9 * _POINTS_A_DECADE)
        # Between the images themselves, where a slow integrator's pole meets the zero of its hold.
        slow = np.concatenate([np.arange(_SLOW_STEP / 2, _SLOW_BAND, _SLOW_STEP) / period, ladder])
        slow = np.append(slow, -slow)
        omega = np.union1d(
            omega[(omega == 0) | (abs(omega) > ladder[0])], slow[(slow >= low) & (slow <= high)]
        )
    return refine(lambda points: transfer_matrix(system, 1j * points), omega, step)


def _first_points(system: Realization, low: float, high: float, even: int) -> Real:
    delay, reach = apparent_delay(system), max(-low, high)
    parts = [np.linspace(low, high, even + int((high - low) * delay / _DELAY_STEP)), np.zeros(1)]
    if (system.order != DELAY).any() or system.sample_time:
        least = 1e-6 * min(own_rates(system).min(initial=reach), reach * 1e-6 if not delay else reach)
        ladder = np.geomspace(least, reach, int(_POINTS_A_DECADE * math.log10(reach / least)))
        parts += [ladder, -ladder]
    parts += [
        sweep(chi, 1j * low, 1j * high, strict=False).s.imag for chi in characteristics(system, strict=False)
    ]
    omega = np.unique(np.concatenate(parts))
    omega = omega[(omega >= low) & (omega <= high)]
    return omega[np.append(True, np.diff(omega) > 1e-13 * abs(omega[1:]))]


def refine(response: Callable[[Real], Complex], omega: Real, step: float) -> tuple[Real, Complex]:
    """Halve steps until the matrices of `response` change by the fraction `step` at most. Leave out poles."""
    values = response(omega)
    finite = np.isfinite(values).all(axis=(1, 2))
    omega, values = omega[finite], values[finite]
    most = (2000 + 3 * omega.size) / step
    for _ in range(_REFINEMENTS):
        sizes = abs(values).max(axis=(1, 2), initial=0)
        change = abs(np.diff(values, axis=0)).max(axis=(1, 2), initial=0)
        coarse = np.flatnonzero(change > step * np.maximum(sizes[1:], sizes[:-1]))
        if not coarse.size or omega.size + coarse.size > most:
            break
        middle = (omega[coarse] + omega[coarse + 1]) / 2
        added = response(middle)
        new = np.isfinite(added).all(axis=(1, 2)) & (middle > omega[coarse]) & (middle < omega[coarse + 1])
        omega = np.insert(omega, coarse[new] + 1, middle[new])
        values = np.insert(values, coarse[new] + 1, added[new], axis=0)
    return omega, values
