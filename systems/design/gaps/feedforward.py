"""The tables of a station for a flat voltage along the train, or for a flat power along the turn."""

import cmath
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from ....blocks import GainCurve, Generator, NoSteadyState
from ....blocks.core import checks
from ....blocks.core.arrays import Integers
from ...display.activity import shows_progress
from ...display.tables import quantity
from ...dynamics.stationary.clipping import clipping_limits
from ...dynamics.stationary.equilibrium import equilibrium
from ...dynamics.stationary.haissinski import NoEquilibrium
from ...machine.machine import Machine
from ...machine.station.changes import without_generator_limits
from ...machine.station.station import Station
from ..assessment import check_machine, with_station
from .period import Period
from .tables import demand_of, predistorted, with_tables
from .transient import Loading, NoRest, Transient, flattest_demand, step_edges, unevenness

_OWNER = "with_gap_feedforward"
_HEADROOM = 0.01
"""Of the power: enough for the shot noise of tracking. A real loop may want more."""
_ROUNDS, _MOVED = 12, 0.01
"""Several stations take turns, until none moves a bunch by this share of its length."""
_STEPS = 25
"""Equilibria to solve at most. One station takes two or three, and a flat potential about ten."""
_TOLERANCE = 1e-4
"""Of the current and of the voltage: how closely an equilibrium must be the one that its tables are for."""
_OVERSHOOT, _LEAST_SHARE = 1.1, 0.1
"""A step that ends so far over the limit has left the model's reach. Shorter steps than these get nowhere."""
_NEAR_ENOUGH = 1.002
"""Of the usable current: this leaves over half of the default headroom."""
_GAIN = 0.003
"""Under a limit, the search ends when a step changes the voltage's unevenness by less than this share."""


@shows_progress
def with_gap_feedforward(
    machine: Machine,
    name: str | Iterable[str],
    goal: Literal["voltage", "power"],
    *,
    power_limit: float | None = None,
    headroom: float = _HEADROOM,
) -> Machine:
    """The machine with a station's `set_point_table` and `drive_table` designed for its fill.

    The cavity follows dV/dt = λV + σ R_L (I_g + I_b), so a gap in I_b must show in V or in I_g. The tables
    are found together with the equilibrium that they lead to. They hold for any gain of the controller, but
    only for this fill, current, set point and detuning. The mean of the voltage stays at the set point.

    Parameters
    ----------
    machine
        With any fill.
    name
        That of an active station, whose turn is a whole number of samples. Its tables are replaced. Each
        station's tables move the bunches that the others see, so give a list to design several together.
    goal
        - "voltage": I_g cancels the beam's current, so every bunch meets the same voltage. Where that would
          pass the power limit, it is the current within the limit that leaves the least rms distance from
          the set point, over the beam's charge.
        - "power": I_g has a constant size and turns with V. The set point follows the transient, so the loop
          does not fight it. This is the phase modulation of the LHC. Near a flat potential the bunches may
          find no rest in that transient. I_g then takes the phase that "voltage" would give it.
    power_limit
        The most forward power in W. The station's own `power_limit` holds too.
    headroom
        The share of that power which the "voltage" table leaves to the feedback.

    Returns
    -------
    Machine
        An ordinary one, for `equilibrium`, `modes`, `track` and `save_study`.

    Raises
    ------
    NoSteadyState
        If even a flat power is over the limit.
    NoEquilibrium
        If the beam has none with such tables.
    """
    check_machine(_OWNER, machine)
    names = list(name) if isinstance(name, Iterable) and not isinstance(name, str) else [name]
    if not names:
        raise ValueError(f"{_OWNER}: name is empty. Give one station or more.")
    for each in names:
        checks.one_of(_OWNER, "station", checks.instance(_OWNER, "name", each, str), machine.stations)
    return with_gap_goals(machine, dict.fromkeys(names, Goal(goal, power_limit, headroom)))


@dataclass(frozen=True)
class Goal:
    """What one station's tables are for. The fields are the arguments of `with_gap_feedforward`."""

    goal: str
    power_limit: float | None = None
    headroom: float = _HEADROOM

    def __post_init__(self) -> None:
        checks.one_of(_OWNER, "goal", checks.instance(_OWNER, "goal", self.goal, str), ("voltage", "power"))
        object.__setattr__(self, "power_limit", checks.in_unit(_OWNER, "power_limit", self.power_limit, "W"))
        object.__setattr__(self, "headroom", checks.number(_OWNER, "headroom", self.headroom, ""))
        checks.positive_or_none(_OWNER, power_limit=self.power_limit)
        if not 0 <= self.headroom < 1:
            raise ValueError(f"{_OWNER}: headroom is {self.headroom:g}; give a share from 0 to below 1.")


def with_gap_goals(machine: Machine, goals: Mapping[str, Goal]) -> Machine:
    """`with_gap_feedforward`, with a goal for each station by its name."""
    for name in goals:
        if (station := machine.stations[name]).kind != "active":
            raise ValueError(f"{_OWNER}: the station {name!r} is {station.kind}. Name one with a generator.")
        machine = with_station(machine, replace(station, set_point_table=None, drive_table=None))
    state, unmoved = None, 0
    for name in list(goals) * _ROUNDS:
        machine = _designed(machine, machine.stations[name], goals[name])
        former, state = state, equilibrium(machine)
        moved = former is None or (abs(state.centroid - former.centroid) > _MOVED * state.bunch_length).any()
        if (unmoved := 1 if moved else unmoved + 1) == len(goals):
            for sentence in clipping_limits(state):
                checks.warn(f"{_OWNER}: {sentence}")
            return machine
    raise NoEquilibrium(
        f"{_OWNER}: the tables of {', '.join(map(repr, goals))} do not settle together, as each moves the "
        'bunches too far. Give one of them the goal "voltage", or no tables.'
    )


def _designed(machine: Machine, station: Station, wanted: Goal) -> Machine:
    search = _Search(machine, station)
    limit = _current_limit(station, search.period, wanted.power_limit)
    # Even with no headroom, the search's own tolerance must not take the peak over the limit.
    usable = limit * min(math.sqrt(1 - wanted.headroom), 1 - 2 * _TOLERANCE)
    if wanted.goal == "voltage":
        search.settle(Transient.with_flat_voltage)
        if len(station.cavity_modes) > len({whole.modes.start for whole in station.wholes}):
            checks.warn(
                f"{_OWNER}: the generator of {station.name!r} returns each bunch's charge, but drives the "
                "modes of its cavity otherwise than the beam does. So a transient is left; see what "
                "`equilibrium` gives."
            )
    if wanted.goal == "power" or search.peak > usable:
        start, is_least = search.transient, True
        try:
            search.settle(Transient.with_least_power)
        except NoEquilibrium:
            search.transient, is_least = start, False
            search.settle(Transient.with_steered_power)
        refusal = NoSteadyState(_too_weak(search, limit))
        # A steered current is not the least, so a table may exist though that one is over the limit.
        if (wanted.goal == "voltage" or search.peak > limit) and (search.peak < usable or not is_least):
            search.flatten(usable, limit, step_edges(start.present.demand))
        if search.peak > limit:
            raise refusal
    found = search.transient.state.machine.stations[station.name]
    tables: dict[str, Any] = {"set_point_table": found.set_point_table, "drive_table": found.drive_table}
    if curve := _curve_of(station):
        tables["drive_table"] = predistorted(search.transient.state, search.period, curve)
    return with_station(machine, replace(station, **tables))


class _Search:
    """Tables from a model of the transient, then their equilibrium, and then the model about that."""

    def __init__(self, machine: Machine, station: Station) -> None:
        # Neither a limit nor a damper changes an equilibrium, but a limit could refuse one on the way.
        station = without_generator_limits(
            replace(station, set_point_table=None, drive_table=None, damper=None)
        )
        if _curve_of(station):
            # The tables are made for a linear generator, and then predistorted.
            station = replace(station, generator=replace(station.generator, curve=None))
        self.machine = with_station(machine, station)
        self.period = Period(self.machine, station)
        ideal = Station.ideal(station.name, station.carrier, *cmath.polar(self.period.held))
        self.transient = Transient(self.period, equilibrium(with_station(machine, ideal)), None)

    @property
    def peak(self) -> float:
        """The most that is asked of the generator, in A."""
        return _peak(self.transient.present)

    def settle(self, design: Callable[[Transient], Loading]) -> None:
        """Go on until the equilibrium is the beam that `design` expects of the model about the one before."""
        for _ in range(_STEPS):
            try:
                wanted = design(self.transient)
                self.transient = self._solved(wanted)
            except (NoRest, NoEquilibrium):
                break
            if _agree(self.transient.present, wanted):
                return
        raise NoEquilibrium(
            f"{_OWNER}: no equilibrium was found with such tables in {self.period.station.name!r}: the "
            "transient that they leave is too large for the bunches to settle. Shorten the gap, lower the "
            'current or the harmonic voltage, or allow the goal "voltage" more power.'
        )

    def flatten(self, usable: float, limit: float, edges: Integers) -> None:
        """Make the voltage as flat as a demand of up to `usable` allows, in steps that begin at `edges`.

        A step that overshoots is taken back and halved. If the steps do not settle, the best equilibrium that
        kept the `limit` stands in.
        """
        kept, share, aim = [self.transient] * (self.peak <= limit), 1.0, None
        settled = False
        for _ in range(_STEPS):
            now = self.transient
            aim = flattest_demand(now, usable, edges) if aim is None else aim
            demand = now.present.demand + share * (aim - now.present.demand)
            try:
                wanted = now.at_rest(lambda _, demand=demand: demand)
                following = self._solved(wanted)
            except (NoRest, NoEquilibrium):
                share /= 2
            else:
                if _peak(following.present) > _OVERSHOOT * max(usable, self.peak):
                    share /= 2
                else:
                    self.transient, aim = following, None
                    if self.peak <= min(limit, _NEAR_ENOUGH * usable):
                        kept.append(following)
                        before, least = unevenness(now), _TOLERANCE * abs(wanted.voltage).max()
                        if settled := abs(unevenness(following) - before) <= share * _GAIN * (before + least):
                            break
            if share < _LEAST_SHARE:
                break
        self.transient = min(kept, key=unevenness, default=self.transient)
        if not settled and self.peak <= limit:
            checks.warn(
                f"{_OWNER}: the search within the limit of {self.period.station.name!r} did not settle. "
                "These tables keep the limit, but others may give a flatter voltage."
            )

    def _solved(self, wanted: Loading) -> Transient:
        """The model about the equilibrium with the tables for `wanted`."""
        station = with_tables(self.machine, self.period, wanted)
        state = equilibrium(with_station(self.machine, station))
        factors = state.form_factor[station.name][: self.period.buckets.size]
        return Transient(self.period, state, demand_of(self.machine, self.period, station, factors))


def _curve_of(station: Station) -> GainCurve | None:
    return station.generator.curve if isinstance(station.generator, Generator) else None


def _peak(beam: Loading) -> float:
    return float(abs(beam.demand).max())


def _agree(found: Loading, wanted: Loading) -> bool:
    pairs = (found.demand, wanted.demand), (found.voltage, wanted.voltage)
    return all(abs(a - b).max() <= _TOLERANCE * abs(b).max() for a, b in pairs)


def _current_limit(station: Station, period: Period, power_limit: float | None) -> float:
    """The largest demand in A that the station's limits and the given one allow; infinite with neither."""
    pairs = zip(station.parts.bounds, period.by_cavity, strict=True)
    own = min(bound.largest / float(share) for bound, share in pairs if share)
    if power_limit is None:
        return own
    if period.power_of(1) == math.inf:
        raise ValueError(
            f"{_OWNER}: the cavity of {station.name!r} has no coupling, so no power. Give it one."
        )
    return min(own, math.sqrt(power_limit / period.power_of(1)))


def _too_weak(search: _Search, limit: float) -> str:
    station, power_of = search.period.station, search.period.power_of
    needed, available = (
        quantity(power_of(current), "W") if power_of(1) < math.inf else quantity(current, "A")
        for current in (search.peak, limit)
    )
    best = quantity(search.transient.state.stations[station.name].optimal_detuning, "Hz")
    return (
        f"{_OWNER}: even with a flat power, {station.name!r} needs {needed}, and its limit is {available}. "
        f"Raise the limit, lower the current or the voltage, or bring the detuning nearer to {best}."
    )
