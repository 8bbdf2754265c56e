"""Settings that follow the others: a synchronous phase, the best detuning, a passive voltage, gap tables."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, NamedTuple

from ...blocks import Cavity, CoupledCavities, TravellingWaveCavity, VectorSum
from ...blocks.core import checks
from ..formats.passive_voltages import with_passive_voltages
from ..machine.machine import Machine
from ..machine.operating_point import optimal_detuning
from ..machine.parameters import numbers_set_by, parameter, with_parameters
from ..machine.set_points import SetPoint, resolve_flat, resolve_synchronous
from ..machine.station.station import Station
from .assessment import check_machine, with_station
from .gaps.feedforward import Goal, with_gap_goals
from .tuners import follow_tuners

Follow = Mapping[str, Any] | None
"""Words by name, as `settled` takes them."""

_KEYS = ("phase", "voltage", "detuning", "gap_feedforward")
_EXAMPLE = 'Give a dict such as {"main.phase": "synchronous", "main.detuning": "optimal"}.'


class NotSettled(ValueError):
    """No value of a setting does what its word asks, as when a passive cavity cannot reach its voltage."""


class _Words(NamedTuple):
    """What follows, by station; but `optimal` has the full names of detunings."""

    phases: dict[str, str]
    voltages: dict[str, Any]
    optimal: list[str]
    goals: dict[str, Goal]


def settled(machine: Machine, follow: Follow) -> Machine:
    """The machine with the settings in `follow` worked out from its others, as a study file's words are.

    `scan`, `stability_map`, `threshold` and `tune` do this at each point. Phases and driven voltages come
    first, then optimal detunings, then passive voltages, and the gap tables last.

    Parameters
    ----------
    machine
        The `Machine`.
    follow
        By a station's name and a key, such as "main.phase"; None changes nothing.

        - phase: "synchronous", at which Σ V cos φ makes up U0 and the loss 2 I0 Re Z in each passive
          cavity, for point bunches at τ = 0; or "flat", that of `flat_potential`.
        - voltage: "flat"; or for a passive station a number in V, to which it is detuned by
          `passive_detuning`.
        - detuning: "optimal", tan ψ = 2 I0 R_L Im(1/V), for the least generator power.
        - gap_feedforward: "voltage" or "power"; or a dict of `goal`, `power_limit` in W and `headroom`, as
          for `with_gap_feedforward`.

    Returns
    -------
    Machine
        An ordinary one, with numbers for those settings.

    Raises
    ------
    ValueError
        If a word does not suit its station, or no value does what it asks.

    Examples
    --------
    >>> from ringloop.systems import maxiv
    >>> weaker = with_parameters(maxiv(), {"current": 0.1})
    >>> round(settled(weaker, {"main.detuning": "optimal"}).stations["main"].cavity.detuning)
    -2901
    """
    check_machine("settled", machine)
    return with_tables(with_settings(machine, follow), follow)


def moved(machine: Machine, values: Mapping[str, Any], follow: Follow = None) -> Machine:
    """`machine` with other `values` of its parameters, once `follow` and its tuner loops have followed.

    A tuner does not move a cavity whose detuning is among the values, or follows a word.
    """
    given = _numbers(machine, values) | set(_words(machine, follow).optimal)
    detuned = {_station_of(machine, full).name for full in given if _is_of_a_cavity(machine, full)}
    changed = with_settings(with_parameters(machine, values), follow)
    return with_tables(follow_tuners(machine, changed, but=detuned), follow)


def with_settings(machine: Machine, follow: Follow) -> Machine:
    """The first steps of `settled`. The stations whose tables follow are left with none."""
    if not follow:
        return machine
    words = _words(machine, follow)
    for name in words.goals:
        bare = replace(machine.stations[name], set_point_table=None, drive_table=None)
        machine = with_station(machine, bare)
    stations, ring = machine.stations, machine.ring
    points = {
        name: SetPoint(
            s.kind == "passive", words.voltages.get(name, s.voltage), words.phases.get(name, s.phase)
        )
        for name, s in stations.items()
    }
    harmonics = {name: machine.harmonic(station) for name, station in stations.items()}
    resolve_flat(points, ring, harmonics.__getitem__, "follow", _blamed)
    resolve_synchronous(points, ring, machine.fill.current, stations.__getitem__, _blamed)
    driven = {name: point for name, point in points.items() if not point.is_passive}
    values = {f"{name}.{key}": getattr(p, key) for name, p in driven.items() for key in ("voltage", "phase")}
    machine = with_parameters(machine, values)
    machine = with_parameters(machine, {full: best_detuning(machine, full) for full in words.optimal})
    wanted = {name: points[name].voltage for name in words.voltages if name not in driven}
    with _blamed():
        return with_passive_voltages(machine, wanted)


def with_tables(machine: Machine, follow: Follow) -> Machine:
    """The last step of `settled`."""
    if not (goals := _words(machine, follow).goals):
        return machine
    with _blamed():
        return with_gap_goals(machine, goals)


def best_detuning(machine: Machine, full: str) -> float:
    """The "optimal" value in Hz of the detuning of this full name. A `VectorSum` shares its voltage."""
    station = _station_of(machine, full)
    cavity, voltage = station.lumped, station.set_point
    if isinstance(station.cavity, VectorSum) and (number := re.findall(r"\.cavity(\d+)\.", full)):
        members = station.cavity.cavities
        cavity, voltage = members[int(number[-1]) - 1].lumped, voltage / len(members)
    assert cavity is not None
    return optimal_detuning(cavity, voltage, -2 * machine.fill.current)


def checked_follow(
    owner: str, machine: Machine, follow: Follow, varied: Iterable[str] = ()
) -> dict[str, Any]:
    """`follow` as a plain dict, if it suits the machine and sets none of the parameters that are `varied`."""
    try:
        words = _words(machine, follow)
    except (ValueError, TypeError) as error:
        raise type(error)(f"{owner}: {error}") from None
    for name in varied:
        for key in (follow or {}).keys() - apart_from(machine, follow, [name]).keys():
            raise ValueError(
                f"{owner}: {name!r} is varied, and {key!r} in follow would set it too. Leave one of them out."
            )
    # A voltage may have come as a quantity with a unit, which a scan's file could not hold.
    return dict(follow or {}) | {f"{name}.voltage": value for name, value in words.voltages.items()}


def apart_from(machine: Machine, follow: Follow, names: Iterable[str]) -> dict[str, Any]:
    """`follow` without the words that would set one of these parameters."""
    taken = _numbers(machine, names)
    return {
        key: word
        for key, word in (follow or {}).items()
        if not taken & _numbers(machine, followed_names(machine, {key: word}))
    }


def followed_names(machine: Machine, follow: Follow) -> list[str]:
    """The parameters that `follow` sets. For a passive station's voltage, that is its detuning."""
    names = []
    for key in follow or {}:
        station, _, last = key.rpartition(".")
        if last == "voltage" and machine.stations[station].kind == "passive":
            names.append(f"{station}.detuning")
        elif last != "gap_feedforward":
            names.append(key)
    return names


def followed_values(machine: Machine, follow: Follow) -> dict[str, float]:
    """Their values in SI units. A name that stands for several numbers gives each by its full name."""
    values = {}
    for name in followed_names(machine, follow):
        found = parameter(machine, name)
        values |= found if len(found) > 1 else dict.fromkeys([name], *found.values())
    return values


@contextmanager
def _blamed(*where: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        what = f"a setting of {where[0]!r}" if where else "a setting"
        raise NotSettled(f"{what} cannot follow: {error}") from None


def _numbers(machine: Machine, names: Iterable[str]) -> set[str]:
    return {full for name in names for full in numbers_set_by(machine, name)}


def _is_of_a_cavity(machine: Machine, full: str) -> bool:
    return full.endswith(".detuning") and any(full.startswith(f"{name}.") for name in machine.stations)


def _station_of(machine: Machine, full: str) -> Station:
    return machine.stations[max((name for name in machine.stations if full.startswith(f"{name}.")), key=len)]


def _words(machine: Machine, follow: Follow) -> _Words:
    """`follow` by kind. It raises an error for a word that could suit this machine at no point."""
    words = _Words({}, {}, [], {})
    if follow is not None and not isinstance(follow, Mapping):
        raise TypeError(f"follow is {checks.described(follow)}. {_EXAMPLE}")
    for key, word in (follow or {}).items():
        name, _, last = checks.instance("follow", "a name", key, str, _EXAMPLE).rpartition(".")
        if last not in _KEYS:
            raise ValueError(f"{key!r} cannot follow. Name a station's {', '.join(_KEYS[:3])} or {_KEYS[3]}.")
        if last == "detuning":
            words.optimal.extend(_optimal(machine, key, word))
            continue
        if name not in machine.stations:
            known = [f"{station}.{last}" for station in machine.stations]
            raise ValueError(f"{key!r} in follow names no station. {checks.suggestion(key, known)}")
        station = machine.stations[name]
        if last == "voltage":
            words.voltages[name] = _voltage(station, key, word)
        elif station.kind == "passive" or (station.kind == "ideal" and last != "phase"):
            raise ValueError(f"{key!r} cannot follow, as that station is {station.kind}. Leave it out.")
        elif last == "phase":
            words.phases[name] = _word(key, word, "synchronous", "flat")
        else:
            words.goals[name] = _goal(key, word)
    return words


def _word(key: str, word: Any, *known: str) -> str:
    if not isinstance(word, str) or word not in known:
        raise ValueError(f"{key!r} in follow is {word!r:.80}. Give {' or '.join(map(repr, known))}.")
    return word


def _optimal(machine: Machine, key: str, word: Any) -> list[str]:
    _word(key, word, "optimal")
    names = list(parameter(machine, key))
    for full in names:
        station = _station_of(machine, full) if _is_of_a_cavity(machine, full) else None
        if station is None or station.kind != "active":
            raise ValueError(
                f'{full!r} has no "optimal" value. Name the detuning of an active station, or give a passive '
                "one its voltage."
            )
        if isinstance(station.cavity, CoupledCavities | TravellingWaveCavity):
            raise ValueError(
                f'a {type(station.cavity).__name__} has no "optimal" detuning. Leave out {key!r}.'
            )
    return names


def _voltage(station: Station, key: str, word: Any) -> Any:
    if station.kind == "passive" and (station.custom is not None or not isinstance(station.cavity, Cavity)):
        raise ValueError(f"{key!r} cannot follow, as that station is no plain Cavity. Give its detuning.")
    if station.kind != "passive" or isinstance(word, str):
        return _word(key, word, "flat")
    if not 0 < (volts := checks.number("follow", key, word, "V")) < math.inf:
        raise ValueError(f"{key!r} in follow is {volts:g} V. Give a positive voltage.")
    return volts


def _goal(key: str, word: Any) -> Goal:
    if not isinstance(word, Mapping):
        return Goal(_word(key, word, "voltage", "power"))
    for name in word:
        checks.one_of("follow", f"key of {key!r},", name, [entry.name for entry in fields(Goal)])
    return Goal(**{**word, "goal": _word(f"{key}.goal", word.get("goal"), "voltage", "power")})
