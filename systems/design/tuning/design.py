"""The result of `tune`: the chosen settings, verified at every corner, and what was traded for the limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ....blocks.core.arrays import Real
from ...analysis.margins.margins import Margins
from ...display.tables import Table, Tabulated, quantity
from ...dynamics.coherent.modes.modes import Modes
from ...dynamics.coherent.modes.names import aside, in_words
from ...dynamics.stationary.equilibrium import equilibrium
from ...machine.machine import Machine
from ...machine.parameters import parameter
from ..assessment import unit_of, with_feedback
from ..follow import followed_values
from .corners import NOMINAL, Corner, Corners
from .evaluator import BeamResult, Evaluator, Rejection, frequencies
from .knobs import Point
from .limits import Limit, Limits
from .problem import Candidate, Objective, TuningGoal

_COSTS = {"jitter": ("rms arrival time", "s"), "peak_power": ("sum of the peak powers", "W")}
_NEARLY = 0.05
"""A rate within this share of radiation's from its limit binds, as it is steep at the edge of stability."""


@dataclass(frozen=True, eq=False, repr=False)
class Design(Tabulated):
    """The `values` of the free parameters, the `machine` that has them, and what was verified of it.

    Parameters
    ----------
    values, units
        The chosen settings and their units, by name.
    machine
        The machine with those settings.
    margins
        Those of each loop with no drift, by station.
    modes
        The beam's, at full current with no drift; None if a loop is unstable or there is no equilibrium.
    limits
        Each limit, with its value at the corner that is worst for it.
    at_bounds
        The parameters that lie on a bound.
    evaluations
        How many designs had their beam worked out.
    converged
        False if the search ran out of those while it was still gaining.
    start
        The settings that the machine came with, by name.
    rejection
        By station, |1 + L| from 0.01 Hz to 1 kHz and at the revolution frequency: `frequency`, `before`,
        `after` and `change_db`.
    corners
        The beam's `Modes` at each corner, with `fastest_only` at all but the nominal one. A long uneven
        fill has a `precision` of 0.2 there, and none after the first corner that fails.
    worst_corners
        By (station, quantity) of each limit, the corner at which it has its value.
    objective, cost
        What was minimised, and its value: the highest growth rate of all corners in 1/s, the rms arrival
        time in s, or the sum of each station's highest peak power in W. For "lifetime" it is what was
        maximised, the Touschek ratio at full current with no drift.
    failure
        Why a corner has no modes, such as a generator that cannot hold its voltage; else empty.
    followed
        The values in SI units of the settings that followed, by name.
    beyond
        For "lifetime": the mode that has too little damping in the nearest design with a longer one, or
        only just enough in this one; else empty. `binds` gives it with the other causes.
    least_ratio
        For "lifetime": the least Touschek ratio at full current over the errors of voltage and phase; None
        if the corners have none.
    """

    values: dict[str, Any]
    machine: Machine
    margins: dict[str, Margins]
    modes: Modes | None
    limits: tuple[Limit, ...]
    units: dict[str, str] = field(default_factory=dict)
    at_bounds: tuple[str, ...] = ()
    evaluations: int = 0
    converged: bool = True
    start: dict[str, Any] = field(default_factory=dict)
    rejection: dict[str, Rejection] = field(default_factory=dict)
    corners: dict[Corner, Modes] = field(default_factory=dict)
    worst_corners: dict[tuple[str, str], Corner] = field(default_factory=dict)
    objective: Objective = "growth_rate"
    cost: float = math.nan
    failure: str = ""
    followed: dict[str, float] = field(default_factory=dict)
    beyond: str = ""
    least_ratio: float | None = None

    @property
    def growth_rate(self) -> float:
        """That of the least damped mode at full current with no drift, in 1/s; infinite with no `modes`."""
        return math.inf if self.modes is None else self.modes.fastest.growth_rate

    @property
    def worst_corner(self) -> Corner:
        """The corner at which the beam is least stable."""
        rank = {c: (not found.stable, found.fastest.growth_rate) for c, found in self.corners.items()}
        return max(rank, key=rank.__getitem__, default=NOMINAL)

    @property
    def feasible(self) -> bool:
        """Whether loops and beam are stable and every limit is met. It is true of all that `tune` returns."""
        stable = all(found is not None and found.stable for found in (self.modes, *self.corners.values()))
        return stable and not self.failure and all(limit.met for limit in self.limits)

    @property
    def traded(self) -> tuple[str, ...]:
        """A sentence for each loop that rejects slow disturbances less than it did; empty if none does."""
        sentences = []
        for name, found in self.rejection.items():
            if found.traded:
                own = [limit.shown()[0] for limit in self.limits if limit.station == name and limit.binds]
                cause = f" What binds is {' and '.join(own)}." if own else ""
                sentences.append(
                    f"Traded: the loop of {name!r} rejects {-found.change_db.min():.2g} dB less than it did, "
                    f"at {found.shown()[0]}.{cause}"
                )
        return tuple(sentences)

    @property
    def binds(self) -> tuple[str, ...]:
        """What holds the design back, in words: the beam's damping, each limit, and each bound."""
        limits = [
            limit.shown()[0] + f" at {self.where(limit)}" * bool(self.where(limit))
            for limit in self.limits
            if limit.binds and not (self.beyond and limit.quantity == "growth_rate")
        ]
        return (*filter(None, [self.beyond]), *limits, *(f"the bound on {name}" for name in self.at_bounds))

    def where(self, limit: Limit) -> str:
        """The corner at which `limit` has its value, as text; empty for the nominal one."""
        corner = self.worst_corners.get((limit.station, limit.quantity), NOMINAL)
        return "" if corner == NOMINAL else str(corner)

    def table(self) -> Table:
        """The settings, the limits, the rejection and the beam, with what was traded in a note."""
        rows = [self._setting(name) for name in self.values]
        for name, value in self.followed.items():
            rows.append((name, _exact(value, unit_of(self.machine, name), 6), "follows"))
        for limit in self.limits:
            (label, value, needed), where = limit.shown(), self.where(limit)
            state = ": BROKEN" if not limit.met else ": binds" * limit.binds
            rows.append((label, value, needed + state + f", at {where}" * bool(where)))
        for name, found in self.rejection.items():
            frequency, after, before = found.shown()
            rows.append(
                (f"rejection of {name!r} at {frequency}", after, f"was {before}" + ": TRADED" * found.traded)
            )
        if self.objective in _COSTS and math.isfinite(self.cost):
            label, unit = _COSTS[self.objective]
            rows.append((label, quantity(self.cost, unit), "minimised"))
        is_lengthened = self.objective == "lifetime" and self.modes is not None
        rows += self._lifetime_rows() if is_lengthened else []
        notes = [f"The best of {self.evaluations} designs."]
        if self.modes is not None:
            rows.append(("growth rate", f"{self.growth_rate:.4g} 1/s", f"beam {self.modes.verdict}"))
            notes = [f"The best of {self.evaluations} designs, by the model {self.modes.model!r}."]
        if len(self.corners) > 1:
            worst = self.corners[self.worst_corner]
            label, rate = f"worst of {len(self.corners)} corners", f"{worst.fastest.growth_rate:.4g} 1/s"
            rows.append((label, rate, f"beam {worst.verdict}, at {self.worst_corner}"))
        if is_lengthened and self.feasible:
            notes += [self._what_binds(), equilibrium(self.machine).branch]
        if not self.converged:
            notes.append("The search was still gaining: raise evaluations.")
        if self.rejection and not self.traded:
            notes.append("No loop lost rejection from 0.01 Hz to 1 kHz.")
        title = (
            "Loops and beam are stable, and every limit is met." if self.feasible else "NOT a usable design."
        )
        note = " ".join(filter(None, [*notes, *self.traded, self.failure]))
        return Table(title, ("quantity", "value", "remark"), rows, note)

    def _lifetime_rows(self) -> list[tuple[str, str, str]]:
        length = float(equilibrium(self.machine).bunch_length.mean())
        rows = [
            ("Touschek ratio", f"{self.cost:.4g}", "maximised"),
            ("mean bunch length", quantity(length, "s"), ""),
        ]
        if self.least_ratio is not None:
            rows.append(
                ("least Touschek ratio", f"{self.least_ratio:.4g}", "with the errors, at full current")
            )
        return rows

    def _what_binds(self) -> str:
        if self.binds:
            return f"What binds is {'; and '.join(self.binds)}."
        weakest = self.corners[self.worst_corner].fastest_name
        near = f" But {in_words(weakest)} has lost over half of its damping." * bool(weakest)
        return "No limit binds: the search found no longer lifetime nearby." * self.converged + near

    def _setting(self, name: str) -> tuple[str, str, str]:
        unit, before = self.units.get(name, ""), self.start.get(name)
        was = "" if before is None else f"was {_exact(before, unit, 6)}"
        remarks = "; ".join(filter(None, [was, "at a bound" * (name in self.at_bounds)]))
        return name, _exact(self.values[name], unit), remarks


def _exact(value: complex, unit: str, digits: int = 10) -> str:
    """With all the digits that a setting has, so that the design that is printed is the one verified."""
    if unit in ("s", "Hz", "V", "A") and not isinstance(value, complex):
        return quantity(value, unit, digits)
    return f"{value:.{digits}g} {unit}".strip()


class NoDesign(ValueError):
    """The search found nothing that meets the limits with a stable beam.

    Parameters
    ----------
    closest
        The design that came nearest. The attribute `binding` holds the limits that stood in its way: those
        that it breaks, or else those that it only just meets.
    """

    def __init__(self, closest: Design) -> None:
        super().__init__(closest)
        broken = tuple(limit for limit in closest.limits if not limit.met)
        self.closest = closest
        self.binding = broken or tuple(limit for limit in closest.limits if limit.binds)

    def __str__(self) -> str:
        closest, corner = self.closest, self.closest.worst_corner
        listed = "; ".join(map(self._described, self.binding))
        binds = f"What binds is {listed}." if listed else "No limit binds."
        if not all(limit.met for limit in self.binding):
            text = f"No design was found that meets the limits. The nearest breaks the limit on {listed}."
            others = [limit for limit in closest.limits if limit.met and limit.binds]
            text += f" What holds it back is {'; '.join(map(self._described, others))}." * bool(others)
        elif closest.failure or closest.modes is None:
            text = f"No design was found with a stable beam. {closest.failure} {binds}"
        else:
            found = closest.corners.get(corner, closest.modes)
            text = (
                f"No design was found with a stable beam. At best it is {found.verdict}, with a growth rate "
                f"of {found.fastest.growth_rate:.4g} 1/s{aside(found.instability)}"
                f"{f' at {corner}' * (corner != NOMINAL)}. "
                + f"It is undecided since {found.reason.rstrip('.')}. " * (found.verdict == "undecided")
                + binds
            )
        bounds = f" On a bound: {', '.join(closest.at_bounds)}." if closest.at_bounds else ""
        mend = "Relax that limit, widen" if listed else "Widen"
        return f"tune: {text}{bounds} {mend} the bounds, or free more parameters."

    def _described(self, limit: Limit) -> str:
        (name, value, needed), where = limit.shown(), self.closest.where(limit)
        return f"{name} ({value}{f' at {where}' * bool(where)}, and must be {needed})"


def verified_design(
    evaluator: Evaluator,
    point: Point,
    limits: Limits,
    corners: Corners,
    goal: TuningGoal,
    before: Mapping[str, Real],
) -> Design:
    """The design at `point`, with its loops' poles and its beam's roots counted at every corner.

    This uses no approximation of the search. `before` is each loop's rejection before tuning.
    """
    machine = evaluator.at(point)
    names = [station.name for station in with_feedback(machine)]
    loops = {name: evaluator.margins(point, name) for name in names}
    found, failure = list[tuple[Corner, Limit]](), ""
    for name in names:
        for corner in corners.of_loop(machine, name):
            try:
                loop = evaluator.margins(point, name, corner)
                found += [(corner, limit) for limit in limits.on_loop(name, loop)]
            except (ValueError, ArithmeticError) as error:
                failure = f"At {corner}: {error}"

    beams: dict[Corner, BeamResult] = {}
    if all(loop.stable for loop in loops.values()):
        beams[NOMINAL] = evaluator.beam(point)
        if beams[NOMINAL].stable and all(limit.met for _, limit in found):
            for corner, beam in evaluator.beams(point, corners.of_beam(machine), False):
                beams[corner] = beam
                if evaluator.is_long_uneven and not beam.stable:
                    break
    for corner, beam in beams.items():
        if beam.modes is None:
            failure = f"At {corner}: {beam.failure}"
        else:
            found += [(corner, limit) for limit in (*limits.on_power(beam.peaks), *limits.on_beam(beam.rate))]

    if goal.is_lifetime and beams and beams[NOMINAL].modes is not None:
        found.append((NOMINAL, evaluator.lifetime(point)[1]))

    worst: dict[tuple[str, str], tuple[Corner, Limit]] = {}
    for corner, limit in found:
        if limit.slack < worst.setdefault(key := (limit.station, limit.quantity), (corner, limit))[1].slack:
            worst[key] = corner, limit
    knobs = evaluator.knobs
    counted = {
        c: modes for c in corners.of_beam(machine) if c in beams and (modes := beams[c].modes) is not None
    }
    off = {
        Corner(errors=c.errors)
        for c in counted
        if goal.is_lifetime and c.errors and not (c.current is not None or c.flattest)
    }
    return Design(
        evaluator.values(point),
        machine,
        loops,
        counted.get(NOMINAL),
        tuple(limit for _, limit in worst.values()),
        {knob.name: knob.unit for knob in knobs},
        tuple(knob.name for knob, setting in zip(knobs, point, strict=True) if knob.is_at_bound(setting)),
        start={knob.name: _common(parameter(evaluator.machine, knob.name)) for knob in knobs},
        rejection={
            name: Rejection(frequencies(machine.ring), before[name], evaluator.rejection(machine, name))
            for name in before
        },
        corners=counted,
        worst_corners={key: corner for key, (corner, _) in worst.items()},
        objective=goal.objective,
        cost=_cost(evaluator, point, goal, list(beams.values())),
        failure=failure,
        followed=followed_values(machine, evaluator.follow),
        least_ratio=min((equilibrium(c.of(machine)).touschek_ratio for c in off), default=None),
    )


def beam_beyond(evaluator: Evaluator, point: Point, trial: Candidate, most_rate: float) -> str:
    """Why the beam rules out the design at `point`, or nearly does, with its roots counted; else empty.

    `trial` is what the search found there, and `most_rate` the highest growth rate that it took, in 1/s.
    """
    corner = max(trial.rates, key=lambda c: (c in trial.not_stable, trial.rates[c]))
    beam, at = evaluator.beam(point, corner), f" at {corner}" * (corner != NOMINAL)
    longer = f"with a Touschek ratio of {evaluator.lifetime(point)[0]:.4g}"
    if (found := beam.modes) is None:
        return f"the equilibrium{at}, which is lost {longer}"
    if beam.rate > most_rate - _NEARLY * found.damping_rate:
        name = in_words(found.fastest_name) or f"mode {found.fastest.mode}"
        return (
            f"{name}{at}: {longer} its rate is {beam.rate:.3g} 1/s, and must be at most {most_rate:.3g} 1/s"
        )
    return "" if found.stable else f"the verdict{at}, which is {found.verdict} {longer} ({found.reason})"


def _common(values: Mapping[str, complex | None]) -> complex | None:
    """The value that all stations share, or None."""
    first, *others = set(values.values())
    return None if others else first


def _cost(evaluator: Evaluator, point: Point, goal: TuningGoal, beams: list[BeamResult]) -> float:
    if goal.is_lifetime:
        return evaluator.lifetime(point)[0] if beams and beams[0].modes is not None else 0.0
    if not beams or any(beam.modes is None for beam in beams):
        return math.inf
    if goal.objective == "peak_power":
        return sum(max(beam.peaks[name] for beam in beams) for name in beams[0].peaks)
    if goal.jitter is None:
        return max(beam.rate for beam in beams)
    nominal = beams[0].modes
    return goal.jitter(evaluator.at(point), nominal) if nominal is not None and nominal.stable else math.inf
