"""How much room a machine has, point by point, and what to try where that is little.

"Stable" says only that nothing grows. A loop with a phase margin of 5° is stable too.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from ..analysis.margins.margins import Margins
from ..design.check import Check
from ..design.tuning.corner_check import CornerCheck
from ..design.tuning.corners import Corner
from ..display.tables import quantity
from ..dynamics.coherent.modes.result import Modes
from ..dynamics.stationary.clipping import clipping_limits
from ..dynamics.stationary.equilibrium import Equilibrium
from ..machine.machine import Machine
from ..machine.wakes import envelope_limits, wake_limits
from ..tracking.results.growth import rate_text
from .comparison import SIGNIFICANT, Comparison

THIN_MODULUS, THIN_PHASE_DEG, THIN_GAIN = 0.3, 20.0, 1.5
"""A little under what `tune` keeps by default: min |1 + L| = 0.4 ensures 23° and a factor of 1.67."""
THIN_DAMPING = 1 / 3
"""Of the radiation damping rate. A drive that takes the other two thirds needs to be only half as strong
again, which is within what is usually known of an impedance."""
THIN_HEADROOM = 0.2
"""Of the generator's power limit. A klystron's gain falls off this far below its limit, or further."""
_UNEVEN_POWER = 1.5
"""A peak of this many times the mean is more than a generator that was sized for the mean has in hand."""
_SAME_RATE = 0.05
"""Theory and `grow_damp` agree to this share of the rate plus this share of the radiation damping rate."""

Level = Literal["fails", "thin", "good", "unchecked"]


@dataclass(frozen=True)
class WeakPoint:
    """One thing that a verdict rests on.

    Parameters
    ----------
    subject : str
        What it is, such as "the loop of 'main'".
    finding : str
        Its figures, as a clause.
    room : float
        Its margin over the one below which it counts as thin. At 0 or less it has none. None if there
        is no limit to hold it against, or the figure itself is in doubt.
    advice : str
        What to try if it is thin, in sentences.
    """

    subject: str
    finding: str
    room: float | None
    advice: str

    @property
    def level(self) -> Level:
        """Whether it "fails", is "thin", is "good", or is "unchecked"."""
        if self.room is None:
            return "unchecked"
        return "good" if self.room >= 1 else "thin" if self.room > 0 else "fails"

    @property
    def needs_care(self) -> bool:
        """Whether it is thin, or worse."""
        return self.level in ("fails", "thin")


def weak_points(result: Check | Comparison) -> list[WeakPoint]:
    """The least damped mode, each loop's smallest margin and each generator's peak power, weakest first.

    With corners, each is also given at the corner where it is weakest, if it is weaker there.

    Parameters
    ----------
    result : Check or Comparison
        Theory alone, or theory beside tracking. Parts that could not be computed are left out.
    """
    theory = result if isinstance(result, Check) else result.theory
    points = [_of_loop(name, found) for name, found in theory.margins.items()]
    if theory.modes is not None:
        measured = None if isinstance(result, Check) else result.measured_rate()
        points.append(_of_mode(theory.machine, theory.modes, measured))
    if theory.equilibrium is not None:
        points += _of_generators(theory.equilibrium)
        if theory.corners is not None:
            points += _at_corners(theory.equilibrium, theory.corners, points)
    tracked = None if isinstance(result, Check) else result.tracked
    if tracked is not None and tracked.verdict == "unstable" and theory.verdict != "unstable":
        advice = "Track again with more particles and a stride of 1. If it stays unstable, believe tracking."
        points.append(WeakPoint("the tracked beam", tracked.reason.rstrip("."), 0, advice))
    return sorted(points, key=_weakness)


def limits_of_theory(result: Check | Comparison) -> list[str]:
    """Sentences on what theory leaves out for this machine, but for those that the verdict's reason has."""
    theory = result if isinstance(result, Check) else result.theory
    if theory.equilibrium is None:
        return []
    limits = [*clipping_limits(theory.equilibrium), *wake_limits(theory.machine)]
    limits += envelope_limits(theory.machine)
    return [limit for limit in limits if limit.rstrip(".")[1:] not in result.reason]


def _weakness(point: WeakPoint) -> tuple[bool, float]:
    return point.room is None, point.room or 0


def _at_corners(state: Equilibrium, over: CornerCheck, nominal: list[WeakPoint]) -> Iterator[WeakPoint]:
    """A machine that is barely stable after a drift must not look better than one that is so without."""
    groups: list[dict[Corner, WeakPoint]] = [
        {corner: _of_loop(name, found) for corner, found in at.items()} for name, at in over.margins.items()
    ]
    groups.append({corner: _of_mode(state.machine, found, None) for corner, found in over.modes.items()})
    groups += [
        {corner: point for corner, peak in at.items() for point in _of_generators(state, {name: peak})}
        for name, at in over.peak_power.items()
    ]
    known = {point.subject: point for point in nominal}
    for group in filter(None, groups):
        corner, point = min(group.items(), key=lambda item: _weakness(item[1]))
        before = known.get(point.subject)
        if before is None or (point.finding != before.finding and _weakness(point) < _weakness(before)):
            yield replace(point, subject=f"{point.subject} at its worst corner ({corner})")


def _of_loop(name: str, found: Margins) -> WeakPoint:
    subject = f"the loop of {name!r}"
    advice = "Lower its gains, shorten its delay or turn its loop phase."
    tune = " `ringloop tune` seeks settings that keep min |1 + L| above 0.4."
    if not found.stable:
        return WeakPoint(subject, f"{found.verdict} even without beam", 0, advice + tune)
    # Each as (room, text). Gains are compared in decibels, so that a factor and its inverse have equal room.
    margins = [(found.modulus / THIN_MODULUS, f"min |1 + L| {found.modulus:.3g}")]
    if found.phase_frequency is not None:
        margins.append((found.phase_deg / THIN_PHASE_DEG, f"phase margin {found.phase_deg:.3g}°"))
    if found.gain_frequency is not None:
        margins.append((math.log(found.gain, THIN_GAIN), f"gain margin × {found.gain:.3g}"))
    if found.gain_down_frequency is not None and found.gain_down > 0:
        margins.append((-math.log(found.gain_down, THIN_GAIN), f"gain margin down × {found.gain_down:.3g}"))
        if margins[-1][0] < 1:
            advice = "It goes unstable if its gain falls, as when the generator saturates. Raise its gain."
    margins.sort()
    return WeakPoint(subject, ", ".join(text for _, text in margins), margins[0][0], advice + tune)


def _of_mode(machine: Machine, found: Modes, measured: tuple[int, float, float] | None) -> WeakPoint:
    """`measured` is a mode with its rate and standard error in 1/s. The worse of the two rates counts."""
    mode, rate, damping = found.fastest.mode, found.fastest.growth_rate, found.damping_rate
    if found.landau_damping_lost is not None and rate <= 0:
        return _of_landau_damping(machine, found)
    finding = f"mode {mode} {'grows' if rate > 0 else 'decays'} at {abs(rate):.4g} 1/s in theory"
    worst, advice = rate + found.uncertainty, _advice_on_modes(machine)
    doubt = math.inf
    if measured is not None:
        seen_mode, seen, error = measured
        which = "" if (seen_mode - mode) % found.mode.size == 0 else f"mode {seen_mode} "
        finding += (
            f", and {which}{'grows' if seen > 0 else 'decays'} at {rate_text(abs(seen), error)} in tracking"
        )
        worst = max(worst, seen - SIGNIFICANT * error)
        allowed = _SAME_RATE * (abs(rate) + damping) + SIGNIFICANT * error
        if rate < 0 and abs(seen - rate) > allowed:
            # A root that the kick hardly excites can be missed, so a faster decay in tracking proves nothing.
            finding += ", which differs by more than the errors"
            doubt = allowed / (seen - rate) if seen > rate else doubt
    if damping:
        finding += f"; radiation alone damps at {damping:.4g} 1/s"
    # With no radiation there is no rate to hold a decay against.
    room = min(-worst / (THIN_DAMPING * damping) if damping else math.inf if worst < 0 else 0, doubt)
    subject = "the least damped mode" if rate <= 0 else "the fastest mode"
    if found.verdict == "undecided" and room >= 1:
        return WeakPoint(subject, f"{finding}; but theory does not cover all of this machine", None, advice)
    return WeakPoint(subject, finding, room if found.verdict != "unstable" else min(room, 0), advice)


def _of_landau_damping(machine: Machine, found: Modes) -> WeakPoint:
    """No rate says how far such a beam is from its threshold."""
    finding = f"no mode grows faster than {found.uncertainty:.2g} 1/s in theory"
    advice = f"Lengthen the bunches, for more spread in their frequencies. {_advice_on_modes(machine)}"
    if found.verdict == "undecided":
        return WeakPoint(
            "Landau damping", f"{finding}, which does not cover all of this machine", None, advice
        )
    if found.landau_damping_lost:
        return WeakPoint("Landau damping", f"it is lost, so a kick rings on, though {finding}", 0.5, advice)
    return WeakPoint(
        "Landau damping", f"it holds, and {finding}; a scan of the current gives its margin", None, advice
    )


def _advice_on_modes(machine: Machine) -> str:
    """The means that this machine has, most direct first."""
    stations, means = machine.stations.values(), []
    if any(station.has_feedback for station in stations):
        means.append("let `ringloop tune` choose the loops' gains and phases")
    elif any(station.kind == "active" for station in stations):
        means.append("close a feedback loop around the cavity")
    if names := [station.name for station in stations if station.cavity is not None]:
        means.append(f"scan the detuning of {' and '.join(map(repr, names))}")
    if machine.impedances:
        means.append("see which impedance drives it by leaving them out in turn")
    means.append(f"{'add' if machine.feedback is None else 'strengthen the'} bunch-by-bunch feedback")
    top = 1.5 * machine.fill.current
    scan = f"ringloop scan STUDY current={top / 15:.3g}:{top:.3g}:15"
    return f"To damp it, {'; or '.join(means)}. `{scan}` shows at which currents it is stable."


def _of_generators(state: Equilibrium, peaks: Mapping[str, float] | None = None) -> Iterator[WeakPoint]:
    """With `peaks`, in W, only of those stations, and for that power in place of the equilibrium's."""
    for name in state.machine.stations if peaks is None else peaks:
        station = state.machine.stations[name]
        point, cavity = state.stations[name], station.cavity
        if station.kind != "active" or cavity is None or not cavity.coupling or not point.peak_power > 0:
            continue
        subject, peak, mean = f"the generator of {name!r}", point.peak_power, point.generator_power
        peak = peak if peaks is None else peaks[name]
        finding = f"{quantity(peak, 'W', 3)} at the peak"
        if peaks is None and quantity(mean, "W", 3) != quantity(peak, "W", 3):
            finding += f" and {quantity(mean, 'W', 3)} in the mean"
        advice = "Detune the cavity for the least power, match its coupling to the beam, or raise the limit."
        if peak > _UNEVEN_POWER * mean:
            advice = "The loops ask for the peak as the fill passes. Shorten the gap, or lower the gain."
        if (limit := station.power_limit) is not None:
            finding += f", {peak / limit:.0%} of its limit of {quantity(limit, 'W', 3)}"
            yield WeakPoint(subject, finding, (1 - peak / limit) / THIN_HEADROOM, advice)
        else:
            room = _UNEVEN_POWER * mean / peak if peak > _UNEVEN_POWER * mean else None
            advice += " Give the generator its limit, to have the peak checked against it."
            yield WeakPoint(subject, f"{finding}, with no limit given", room, advice)
