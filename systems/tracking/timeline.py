"""The events of a run, such as steps, ramps and injections: checked first, then applied when due."""

import bisect
from collections.abc import Sequence

import numpy as np

from ...blocks.core import checks
from ..machine.machine import Machine
from ..machine.parameters import parameter, with_parameters
from .engine import Engine
from .events import CloseLoop, Event, Inject, Kick, OpenLoop, Ramp, Step, Trip
from .rf.fields import Fields

_CURRENT = "fill.current"
_FREE_IN_RING = ("ring.energy_loss", "ring.damping_time", "ring.energy_spread")
"""The rest would change the meaning of the particles' coordinates, or the timing of the samples."""


def check_events(machine: Machine, events: Sequence[Event]) -> None:
    """Try every event, so that a bad one fails before the run and not hours into it.

    Every value is checked by its block. A circuit's form can change only at zero or beyond some size, so it
    is built only for a parameter's extremes.
    """
    steps = [event for event in events if isinstance(event, Step)]
    present, sizes = _parameters_of(machine, steps), dict[str, list[float]]()
    for event in steps:
        sizes.setdefault(event.parameter, []).append(abs(event.value))
    extremes = {(name, of(values)) for name, values in sizes.items() for of in (min, max)}
    fields, changes, tried = None, dict[str, complex](), set[frozenset[tuple[str, complex]]]()
    for event in events:
        if isinstance(event, OpenLoop | CloseLoop | Trip):
            checks.one_of(type(event).__name__, "station", event.station, machine.stations)
        if not isinstance(event, Step):
            continue
        for name, value in present[event.parameter].items():
            if name.endswith(".sample_time") or (name.startswith("ring.") and name not in _FREE_IN_RING):
                raise ValueError(f"An event cannot change {name!r} during a run. Start a new run with it.")
            if value is None:
                raise ValueError(
                    f"An event changes {name!r}, which is not set. Give it a value at the start."
                )
            changes[name] = event.value
        if (key := frozenset(changes.items())) in tried:
            continue
        tried.add(key)
        changed = with_parameters(machine, changes)
        if changes.keys() - {_CURRENT} and (event.parameter, abs(event.value)) in extremes:
            fields = fields or Fields(machine, machine.fill.buckets[:1], {})
            fields.rebuild(changed)


def _parameters_of(machine: Machine, steps: Sequence[Step]) -> dict[str, dict[str, complex]]:
    """For each name that the `steps` use, the values in `machine` that it stands for, by their full names."""
    return {name: parameter(machine, name) for name in dict.fromkeys(step.parameter for step in steps)}


def changes_the_potential(events: Sequence[Event]) -> bool:
    """Whether any of the events may leave the bunches in another well."""
    return any(isinstance(event, Trip | Step | OpenLoop) for event in events)


def greatest_bunch_current(machine: Machine, events: Sequence[Event]) -> float:
    """The most current in A that any bunch has in the course of `events`."""
    pattern, currents = machine.fill.with_current(1).currents, machine.fill.currents.copy()
    greatest, named = currents.max(), _parameters_of(machine, [e for e in events if isinstance(e, Step)])
    for event in events:
        if isinstance(event, Inject):
            currents[list(event.buckets)] += event.current
        elif isinstance(event, Step) and _CURRENT in named[event.parameter]:
            currents = event.value.real * (currents / currents.sum() if currents.any() else pattern)
        else:
            continue
        greatest = max(greatest, currents.max())
    return float(greatest)


def last_event_turn(events: Sequence[Event], turn: int) -> int:
    """The turns that are done when all events that began before `turn` are over; 0 if there was none."""
    ends = [
        event.turn + (event.turns if isinstance(event, Ramp) else 1) for event in events if event.turn < turn
    ]
    return max(ends, default=0)


class Timeline:
    """The events by turn. It has no state of its own, so a run can resume in the middle of a ramp."""

    def __init__(self, events: Sequence[Event]) -> None:
        self._ramps = [event for event in events if isinstance(event, Ramp)]
        self._by_turn: dict[int, list[Event]] = {}
        for event in events:
            if not isinstance(event, Ramp):
                self._by_turn.setdefault(event.turn, []).append(event)
        self._turns = sorted({event.turn for event in events})
        self._ramp_turns = np.array([(r.turn, r.turn + r.turns) for r in self._ramps], float).reshape(-1, 2).T

    def next_turn(self, turn: int) -> float:
        """The first turn after `turn` at which something is due, or infinity."""
        if self._ramps_in(turn + 1):
            return turn + 1
        k = bisect.bisect_right(self._turns, turn)
        return self._turns[k] if k < len(self._turns) else np.inf

    def _ramps_in(self, turn: int) -> list[Ramp]:
        first, end = self._ramp_turns
        return [self._ramps[k] for k in np.flatnonzero((first <= turn) & (turn < end))] if self._ramps else []

    def apply(self, engine: Engine) -> None:
        """Do what is due just before the turn `engine.turn`."""
        for event in self._by_turn.get(engine.turn, ()):
            if isinstance(event, Step):
                _move_towards(engine, event, 1)
            elif isinstance(event, OpenLoop | CloseLoop | Trip):
                engine.fields.switch(event.station, isinstance(event, CloseLoop), isinstance(event, Trip))
            elif isinstance(event, Inject):
                _inject(engine, event)
            elif isinstance(event, Kick):
                engine.shift(*event.offsets(engine.machine.ring, engine.buckets, engine.length))
        for ramp in self._ramps_in(engine.turn):
            _move_towards(engine, ramp, ramp.turn + ramp.turns - engine.turn)


def _move_towards(engine: Engine, event: Step, steps: int) -> None:
    period, changed = engine.machine.ring.revolution_period, False
    for name, present in parameter(engine.machine, event.parameter).items():
        if name == _CURRENT:
            present = engine.charges.sum() / period
        value = event.value if steps == 1 else present + (event.value - present) / steps
        if name == _CURRENT:
            pattern = (
                engine.charges if present else engine.initial.fill.with_current(1).currents[engine.buckets]
            )
            engine.set_charges(pattern * (value.real * period / pattern.sum()))
        else:
            engine.changes.pop(name, None)
            engine.changes[name], changed = value, True
    if changed:
        engine.apply_changes()


def _inject(engine: Engine, event: Inject) -> None:
    added, mine = event.current * engine.machine.ring.revolution_period, engine.ranks.mine
    for bunch in map(int, np.searchsorted(engine.buckets, list(event.buckets))):
        engine.charges[bunch] = engine.sources.charge[bunch] + added
        if mine.start <= bunch < mine.stop:
            row = bunch - mine.start
            engine.issued[row] += engine.settings.particles - engine.bunches.active[row]
            place = (engine.centroid[bunch] + event.offset, engine.length[bunch], event.energy_offset)
            engine.bunches.inject(row, added / engine.charges[bunch], place, engine.turn)
    engine.survey()
