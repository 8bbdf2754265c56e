"""Gain, phase, delay, modulus and disk margins from every crossing at both signs of frequency."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Array, Real
from ....blocks.core.block import Block, BlockLike, feedback, single_ported
from ....blocks.core.evaluation import SampledLoop, transfer_matrix
from ....blocks.core.realization import DELAY, DIFFERENTIATOR, INTEGRATOR, Realization, total_delay
from ...display.activity import shows_progress
from ...display.tables import Table, Tabulated, quantity
from ..poles.characteristic import FEW_SAMPLES, apparent_delay
from ..poles.difference import common_step
from ..poles.linear import without_images
from ..poles.slow_loops import images_share
from ..poles.winding import Unresolved
from ..verdicts import Judged, Verdict
from .crossings import NEGLIGIBLE, Crossings, Points, crossings_of, eigenloci, find_crossings
from .grid import MOST_RADIANS, frequency_grid, gain_bound, own_rates, refine
from .measured_loops import MeasuredLoop
from .stability import Stability, stability

Margin = tuple[float, float | None]

_LISTED_GAIN = 0.1  # crossings are sought at least down to this |L|: a gain margin of 20 dB
_REMOTE_GAIN = 1e-3  # and at most down to this, where a long delay makes the search slow
_FAR_RADIANS = 3000.0  # of the delay: some 500 turns of the phase, from where on it is slow
_ROUNDING = 1e-14  # of the largest singular value
_WEAK_IMAGES = 0.05  # of loop gain: what a slow block's images may add and leave the margins as they are
_SLOW_STEP = 0.2  # the relative change of a slow loop's gain between samples
_NEUTRAL_EXCESS = 0.01  # a gain that stays up at infinite frequency is followed to within this of its limit


@dataclass(frozen=True, repr=False, eq=False)
class Margins(Judged, Tabulated):
    """How far the loop 1 + L is from instability. As a condition it is true only if the loop is stable.

    A loop that is not stable has no margin: `gain` is at most 1, `phase_deg` at most 0, `gain_down` is 1,
    and `delay`, `modulus` and `disk` are 0.

    Attributes
    ----------
    verdict, reason, unstable_poles
        As in `Stability`, for the closed loop.
    gain : float
        The factor by which L may grow. If unstable, the factor below 1 to the nearest crossing, or 0.
    gain_down : float
        The factor, below 1, to which L may shrink.
    phase_deg : float
        The phase in degrees that L may gain or lose. If unstable, minus the angle to the nearest crossing.
    delay : float
        The delay in s that may be added.
    modulus : float
        The least |1 + L|; with a mirror part, the least singular value, unless the loop's signal is real.
    closest_approach : float
        The least |1 + L| whatever the verdict. It is a margin only if the loop is stable.
    gain_frequency, gain_down_frequency, phase_frequency, delay_frequency, modulus_frequency : float or None
        Where each margin is set, in Hz from the carrier. It is None where nothing limits the margin, and
        infinite where the limit is approached at ever higher frequency.
    gain_crossings : array of shape (crossings,)
        Where |L| passes through 1, in Hz. A mere touch is not listed, but counts for the margins.
    phase_crossings : array of shape (crossings,)
        Where L is real and negative, in Hz within ±`searched`.
    searched : float
        The offset in Hz beyond which L is too small to set a margin, or at which a sweep ends.
    cut_short : bool
        Whether a sweep ends before the crossing that sets `gain`. With |L| at its end, `gain` is then 1/|L|
        and `modulus` at most 1 - |L|, which are safe as long as |L| rises no more. So is `disk`.
    disk, disk_frequency : float
        The balanced disk margin α = 1 / max |S - 1/2| with S = 1/(1 + L), and where it is set, in Hz. L may
        be multiplied by (1 + δ/2) / (1 - δ/2) for any complex |δ| < α, which changes gain and phase together
        (Seiler, Packard and Gahinet, 2020). With a mirror part, I and Q each have a δ of their own.
    """

    verdict: Verdict
    reason: str
    unstable_poles: int
    gain: float
    gain_down: float
    phase_deg: float
    delay: float
    modulus: float
    closest_approach: float
    gain_frequency: float | None
    gain_down_frequency: float | None
    phase_frequency: float | None
    delay_frequency: float | None
    modulus_frequency: float
    gain_crossings: Real
    phase_crossings: Real
    searched: float
    cut_short: bool = False
    disk: float = 0.0
    disk_frequency: float | None = None

    def table(self) -> Table:
        """The verdict and each margin with its frequency, as they are printed."""
        title = f"Closed loop {self.verdict}: {self.reason}."
        note = f"{self.gain_crossings.size} gain crossings, {self.phase_crossings.size} phase crossings."
        if not self.stable:
            where = f"{self.closest_approach:.4g} at {_frequency(self.modulus_frequency)}"
            return Table(title, (), (), f"It has no margins. min |1 + L| is {where}. {note}")
        rows = [
            ("gain, up", "at least " * self.cut_short + _factor(self.gain), self.gain_frequency),
            ("gain, down", _factor(self.gain_down), self.gain_down_frequency),
            ("phase", f"{self.phase_deg:.4g}°", self.phase_frequency),
            ("delay", quantity(self.delay, "s"), self.delay_frequency),
            ("modulus", "at least " * self.cut_short + f"{self.modulus:.4g}", self.modulus_frequency),
            ("disk", "at least " * self.cut_short + f"{self.disk:.4g}", self.disk_frequency),
        ]
        shown = [
            (name, "no limit", "") if at is None else (name, text, _frequency(at)) for name, text, at in rows
        ]
        return Table(title, ("margin", "value", "at"), shown, note)


@shows_progress
def margins(loop: BlockLike) -> Margins:
    """The verdict and the margins of the loop that closes on 1 + `loop`.

    The verdict counts closed-loop poles, and does not rest on the margins. Every crossing on both sidebands
    is taken into account. With a mirror part, they are those of the two eigenvalues of the loop on I and Q.
    Where a slow block's images add more than 0.05 to the loop gain, the margins of the loop opened at its
    sampler count too.

    Parameters
    ----------
    loop : Block or python-control system
        The loop gain L, such as `station.loop()` or `diagram.loop(at)`. With a `MeasuredResponse` in it,
        the verdict says what it assumes, and is "undecided" if the sweep is too coarse or too short.

    Returns
    -------
    Margins

    Examples
    --------
    >>> from ringloop.blocks import TransferFunction
    >>> round(margins(TransferFunction([1], [1, 3, 3, 1])).gain, 9)
    8.0
    """
    block = single_ported(loop)
    if block.netlist().has_sweeps:
        return _from_sweeps(block)
    block = without_images(block)
    closed, system = feedback(block), _on_its_own_axis(block.realization.visible)
    verdict = stability(closed)
    slow = _at_samplers(closed.realization, system)
    if slow and not (system.frozen.visible.a.size or system.d.any()):
        return _summary(verdict, slow, math.pi / system.hold_periods[0], 0)
    if system.sample_time:
        near, reach = _search_in_z(system, system.sample_time)
        return _summary(verdict, [near, *slow], reach, 0)
    rates = np.append(own_rates(system), own_rates(closed.realization))
    scale = float(rates.max(initial=0)) or 1 / (total_delay(system) or 1)
    distant = _at_infinity(system.frozen, scale)
    far = find_crossings(distant, _far_reach(distant))
    near, reach = _search(system, scale, far, verdict.stable)
    far_gain = abs(eigenloci(transfer_matrix(distant, 1j * np.ones(1) * scale))).max()
    return _summary(verdict, [near, *slow, _moved_to_infinity(far)], reach, far_gain)


def _on_its_own_axis(loop: Realization) -> Realization:
    """A loop gain whose output has one component, as a phase or a detuning has, on that component alone.

    The other one is no signal of the loop. It has no part in the eigenvalues, but would lower the least
    singular value wherever the gain is high.
    """
    if not loop.iq:
        return loop
    axes, sizes, _ = np.linalg.svd(np.hstack([loop.c, loop.d]), full_matrices=False)
    if sizes[1] > _ROUNDING * sizes[0]:
        return loop
    axis = axes[:, :1]
    return replace(loop, b=loop.b @ axis, c=axis.T @ loop.c, d=axis.T @ loop.d @ axis, iq=False).visible


def _at_samplers(closed: Realization, loop: Realization) -> list[Crossings]:
    """The crossings of the loop gain at each slow block's sampler, with all its images and all else closed.

    The `loop`'s own response leaves the images out. Where they are weak and it has a fast path, it serves.
    """
    found, is_slow = [], not (loop.frozen.visible.a.size or loop.d.any())
    for period in loop.hold_periods:
        sampler = SampledLoop.of(closed.visible, period)

        def response(omega: Array, sampler: SampledLoop = sampler) -> Array:
            return -sampler.gain(1j * omega)

        # A little past half the sample rate, so that a crossing there is seen.
        omega = np.union1d(np.geomspace(1e-7, 1, 100), np.linspace(0, 1.05, 150)[1:]) * math.pi / period
        omega = np.append(-omega[::-1], omega)
        if not sampler.size or not (is_slow or images_share(sampler, 1j * omega) > _WEAK_IMAGES):
            continue
        if sampler.size > 2:
            checks.warn(
                "margins: several slow blocks have much gain near their sample rate, and their images may "
                "make a margin smaller. The verdict has them. Cut the loop at each block in turn."
            )
        else:
            found.append(crossings_of(response, *refine(response, omega, _SLOW_STEP)))
    return found


def _from_sweeps(block: Block) -> Margins:
    verdict, form = stability(feedback(block)), block.linear_form
    try:
        loop = MeasuredLoop(form)
    except Unresolved:  # the verdict says why; what is known of L is still searched
        return _summary(verdict, [_within_band(block)], 2 * math.pi * abs(np.array(form.bands)).max(), 0)
    found, end_gain, end = loop.crossings()
    result = _summary(verdict, [found], 2 * math.pi * min(map(abs, loop.band)), 0)
    if result.stable and end_gain * result.gain > 1:
        result = replace(result, gain=1 / end_gain, gain_frequency=end, cut_short=True)
        if (disk := 2 * (1 - end_gain) / (1 + end_gain)) < result.disk:
            result = replace(result, disk=disk, disk_frequency=end)
        if 1 - end_gain < result.modulus:
            return replace(result, modulus=1 - end_gain, modulus_frequency=end)
    return result


def _within_band(block: Block) -> Crossings:
    omega, form = 2 * math.pi * frequency_grid(block), block.linear_form
    omega = omega[omega >= 2 * math.pi * form.bands[-1][0]]
    return crossings_of(lambda points: form.matrix(1j * points), omega, form.matrix(1j * omega))


def _search_in_z(system: Realization, time: float) -> tuple[Crossings, float]:
    """Search the band that sets the margins if a bound shows one, and else up to half the sample rate."""
    nyquist, delay = math.pi / time, total_delay(fast := system.frozen)
    if delay > FEW_SAMPLES * time and (bound := gain_bound(fast)):
        reach = _reach(bound, _LISTED_GAIN, max(1 / delay, _slow_reach(system)), nyquist)
        if reach < nyquist and bound(reach) <= _least_relevant_gain([found := find_crossings(system, reach)]):
            return found, reach
    return _with_ends(find_crossings(system, nyquist), nyquist), nyquist


def _slow_reach(system: Realization) -> float:
    """The angular frequency of the fourth image of the slow blocks, which pass under 1% beyond it."""
    return 8 * math.pi / min(system.hold_periods, default=math.inf)


def _reach(bound: Callable[[float], float], level: float, start: float, widest: float) -> float:
    """An angular frequency from `start` to `widest` beyond which the gain is below `level`."""
    while start < widest and bound(start) > level:
        start *= 1.25
    return min(start, widest)


def _least_relevant_gain(parts: list[Crossings]) -> float:
    """The |L| below which no further crossing can change a margin.

    That holds for the disk margin too, since the disk never reaches past a crossing of the negative axis.
    """
    sizes = abs(np.concatenate([part.negative_axis.value for part in parts]))
    return min(sizes[sizes < 1].max(initial=0), 1 - min(part.closest.value for part in parts))


def _with_ends(found: Crossings, nyquist: float) -> Crossings:
    """The unit circle has no ends: a real L at half the sample rate is a crossing like any other."""
    axis = found.negative_axis
    at_end = np.isclose(abs(axis.omega), nyquist, rtol=1e-12, atol=0)
    return found._replace(negative_axis=axis._replace(crosses=axis.crosses | at_end))


def _at_infinity(system: Realization, scale: float) -> Realization:
    """The system with s frozen far beyond all its rates, except in the delays."""
    huge = 1e13j * scale
    slow = 1 / huge if (system.order == DIFFERENTIATOR).any() else 0
    weight = np.select([system.order == INTEGRATOR, system.order == DIFFERENTIATOR], [slow, huge], 1)
    order = np.full_like(system.order, DELAY)
    return replace(system, a=system.a * weight, c=system.c * weight, order=order).visible


def _far_reach(distant: Realization) -> float:
    """Half a period of a system of delays, or many periods of its delays if they share no step."""
    delay = total_delay(distant)
    if not delay:
        return 1.0
    step = common_step(distant.delay)
    return min(math.pi / step if step else _FAR_RADIANS / delay, 10 * _FAR_RADIANS / delay)


def _moved_to_infinity(far: Crossings) -> Crossings:
    circle, axis = (points._replace(omega=np.full(points.omega.size, np.inf)) for points in far[:2])
    return Crossings(circle, axis, *(least._replace(omega=math.inf) for least in (far.closest, far.disk)))


def _search(system: Realization, scale: float, far: Crossings, stable: bool) -> tuple[Crossings, float]:
    """Widen the search until the loop gain beyond it is too small to change a margin."""
    delay = apparent_delay(system.frozen)
    if not delay:
        return find_crossings(system, 1e6 * scale), 1e6 * scale
    proven = gain_bound(system.frozen)
    bound: Callable[[float], float] = proven or (lambda omega: scale / omega)
    limit, widest = bound(math.inf), MOST_RADIANS / delay
    least = max(_NEUTRAL_EXCESS * limit, NEGLIGIBLE) if proven else _NEUTRAL_EXCESS
    reach, excess = max(min(scale, 2 * math.pi / delay), _slow_reach(system)), _LISTED_GAIN
    while True:
        reach = _reach(bound, limit + excess, reach, widest)
        found = find_crossings(system, reach)
        needed = _least_relevant_gain([found, far]) - limit
        excess = bound(reach) - limit
        if excess <= max(needed, least) or (not stable and excess <= _LISTED_GAIN):
            return found, reach
        if excess < _REMOTE_GAIN and reach * delay > _FAR_RADIANS:
            return found, reach
        if reach >= widest:
            if excess > _LISTED_GAIN or not limit:
                checks.warn(
                    f"margins: crossings were sought only within ±{_frequency(reach / (2 * math.pi))}, and "
                    "further ones may make a margin smaller. The verdict does not depend on them."
                )
            return found, reach
        excess = max(needed, least, excess / 10)


def _summary(verdict: Stability, parts: list[Crossings], reach: float, far_gain: float) -> Margins:
    """`parts` holds the crossings within ±`reach`, and then any at infinity, where |L| gets to `far_gain`."""
    circle, axis = (
        Points(*map(np.concatenate, zip(*(part[kind] for part in parts), strict=True))) for kind in (0, 1)
    )
    closest = min((part.closest for part in parts), key=lambda least: least.value)
    disk = min((part.disk for part in parts), key=lambda least: least.value)
    factors, angles = 1 / abs(axis.value), np.angle(-circle.value)
    up = _smallest(factors, axis.omega, factors > 1)
    down = _smallest(1 / factors, axis.omega, factors < 1)
    down = 1 / down[0], down[1]
    phase = _smallest(np.degrees(abs(angles)), circle.omega, np.isfinite(angles))
    with np.errstate(all="ignore"):
        lags = (angles * np.sign(circle.omega)) % (2 * math.pi) / abs(circle.omega)
    delay = (0.0, math.inf) if far_gain >= 1 else _smallest(lags, circle.omega, circle.omega != 0)
    if verdict.verdict == "unstable":
        up, phase = down, (-min(phase[0], 180), phase[1])
    elif not verdict.stable:
        up, phase = (1.0, None), (0.0, None)
    if not verdict.stable:
        down, delay = (1.0, None), (0.0, None)
    return Margins(
        verdict=verdict.verdict,
        reason=verdict.reason,
        unstable_poles=verdict.unstable_poles,
        gain=up[0],
        gain_down=down[0],
        phase_deg=phase[0],
        delay=delay[0],
        modulus=closest.value if verdict.stable else 0.0,
        closest_approach=closest.value,
        gain_frequency=up[1],
        gain_down_frequency=down[1],
        phase_frequency=phase[1],
        delay_frequency=delay[1],
        modulus_frequency=closest.omega / (2 * math.pi),
        gain_crossings=_listed(parts[0].unit_circle),
        phase_crossings=_listed(parts[0].negative_axis),
        searched=reach / (2 * math.pi),
        disk=disk.value if verdict.stable else 0.0,
        disk_frequency=disk.omega / (2 * math.pi) if verdict.stable and disk.value < math.inf else None,
    )


def _smallest(values: Array, omega: Array, allowed: Array) -> Margin:
    """The least allowed value and its frequency; among equals, the one nearest the carrier and above it."""
    if not allowed.any():
        return math.inf, None
    least = values[allowed].min()
    ties = omega[allowed & (values <= least * (1 + 1e-9))]
    return float(least), float(ties[(abs(ties) * np.where(ties < 0, 1 + 1e-6, 1)).argmin()]) / (2 * math.pi)


def _listed(points: Points) -> Array:
    return np.sort(points.omega[points.crosses]) / (2 * math.pi)


def _factor(value: float) -> str:
    return f"× {value:.4g} ({20 * math.log10(value):+.3g} dB)" if value else ""


def _frequency(value: float) -> str:
    return quantity(value, "Hz") if math.isfinite(value) else "infinite frequency"
