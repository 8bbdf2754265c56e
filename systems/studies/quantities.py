"""Reads a study's values as numbers in SI units, and writes numbers as text that reads back exactly."""

import cmath
import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ...blocks.core.checks import Unit
from ...blocks.core.sampling import MAX_DELAY_SAMPLES
from ..display import tables
from ..formats.units import UnitError, WrongDimension, plain, quantity
from ..machine.machine import Machine
from ..machine.operating_point import optimal_detuning
from ..machine.parameters import parameter, parameter_unit
from ..machine.ring import SPEED_OF_LIGHT
from .place import Place

RATIO = Unit("")
_SIGNAL = ("V", "A", "Hz", "rad", "s")
_DELAYS = ("time", "period")
_NEVER = ("inf", "infinity", "inf s")
_LONGEST_DELAY = 0.01  # In s: a hundred turns of the largest rings. A longer one lacks its unit.
_PREFIXED = ("s", "Hz", "Ohm", "A", "V", "eV")
_MOST_COUNTED = 10_000  # Beyond this many samples or buckets, a time is easier to read.
_PER_TURN = re.compile(r"\s*(/|\bper\s)\s*(turn|rev|revolution)\s*$", re.IGNORECASE)
_COUNTED = re.compile(r"(.*\d)\s*([kKM])")
_THOUSANDS = {"k": 10**3, "M": 10**6}


class Written(str):
    """The text of a quantity, such as "25 samples", with the `number` that it stands for."""

    number: complex

    def __new__(cls, text: str, number: complex = 0) -> Self:
        self = super().__new__(cls, text)
        self.number = number
        return self


def number_of(value: Any) -> Any:
    """The number of a `Written` value. Any other is returned as it is."""
    return value.number if isinstance(value, Written) else value


def written(value: Any, unit: Unit, place: Place) -> Any:
    """A value for TOML: with a unit or a count of steps, if that reads back exactly."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple | list):
        return [written(member, RATIO, place) for member in value]
    if isinstance(value, str | bool) or (isinstance(value, int) and unit == RATIO):
        return value
    if value.imag:
        return Written(str(complex(value)).strip("()"), complex(value))
    number = float(value.real)
    for text in _friendly_forms(number, spellings(unit)[0], place) if unit.name else ():
        try:
            if real_value(text, unit, place) == number:
                return Written(text, number)
        except UnitError:
            continue
    return number


def _friendly_forms(number: float, unit: str, place: Place) -> list[str]:
    if not number or math.isinf(number):
        return []
    if unit == "rad":
        return [f"{math.degrees(number):.10g} deg", f"{number!r} rad"]
    counts = {word: number / size for word, size in place.durations().items() if unit == "s"}
    counted = [
        f"{round(count)} {word}{'s' * (round(count) > 1)}"
        for word, count in counts.items()
        if 0.5 < count < _MOST_COUNTED and (word != "sample" or place.sample_time)
    ]
    if unit not in _PREFIXED:
        return [f"{number:.16g} {unit}"] if unit == "m" else []
    return counted + [tables.quantity(number, unit, digits).replace("µ", "u") for digits in (10, 16, 17)]


def solved(is_exact: Callable[[float], bool], guess: float) -> float | None:
    """The shortest number near `guess` that `is_exact`, in that it reads back to the last digit; or None."""
    rounded = [float(f"{guess:.{digits}g}") for digits in range(1, 18)]
    neighbours = [guess + steps * math.ulp(guess) for steps in (1, -1, 2, -2, 3, -3)]
    return next(filter(is_exact, rounded + neighbours), None)


def spellings(unit: Unit) -> tuple[str, ...]:
    """The units that a value's text may have. A bare number is in the first."""
    if unit.name is None:
        return _SIGNAL
    return unit.name.replace("ohm", "Ohm"), *filter(None, [unit.also])


def real_value(value: Any, declared: Unit, place: Place, key: str = "") -> float:
    """The number in the `declared` unit that `value` stands for. The `key` tells a delay from other times."""
    units, durations = spellings(declared), place.durations()
    if units == ("rad",) and type(value) in (int, float) and 2 * math.pi < abs(value) < math.inf:
        raise UnitError(f'{value} is more than a turn. A bare number is in radians; write "{value} deg".')
    if key == "damping_time" and not place.ring and str(value).strip().lower() in _NEVER:
        return math.inf  # In [ring], where it means that there is no radiation.
    if units[0] == "eV" and isinstance(value, str):
        value = _PER_TURN.sub("", value[:1000])
    refusals = []
    for unit in units:
        try:
            number = quantity(value, unit, durations if unit == "s" else None)
            break
        except UnitError as error:
            refusals.append(error)
    else:
        extra = ", or turns, samples or buckets" if units[0] == "s" and durations else ""
        wrong = isinstance(refusals[0], WrongDimension) or "unknown unit" in str(refusals[0])
        raise UnitError(f"{str(refusals[0])[:-1]}{extra if wrong else ''}.")
    longest = MAX_DELAY_SAMPLES * durations.get("sample", math.inf)
    longest = longest if place.in_tuner else min(longest, _LONGEST_DELAY)
    if key in _DELAYS and number > longest:
        raise UnitError(
            f"{number:g} s is longer than the limit of {longest:g} s. A bare number is in seconds; write a "
            'unit, as in "1 us".'
        )
    speed = place.ring.speed if place.ring else SPEED_OF_LIGHT
    return number / speed if units[0] == "s" and unit == "m" else number


def complex_value(value: Any, declared: Unit, place: Place, key: str = "") -> complex:
    """A real quantity, text such as "1+2j", or a table of `magnitude` and `phase`."""
    if isinstance(value, dict):
        if set(value) != {"magnitude", "phase"}:
            raise UnitError('give a complex number as "1+2j", or as { magnitude = 1, phase = "45 deg" }.')
        size = real_value(value["magnitude"], declared, place, key)
        return cmath.rect(size, real_value(value["phase"], Unit("rad"), place))
    if isinstance(value, str) and re.fullmatch(r"[-+.\deE (]{1,100}[ij]\)?", text := plain(value)):
        try:
            number = complex(re.sub(r" *([-+]) *", r"\1", text).replace("i", "j"))
        except ValueError:
            raise UnitError(f'{value!r} is not a complex number; write one such as "1+2j".') from None
        if not cmath.isfinite(number):
            raise UnitError(f"{value!r} is not a finite number; give one.")
        return number
    return real_value(value, declared, place, key)


def whole_value(value: Any, place: Place, key: str = "") -> int:
    """A whole number, which may end in k or M. A number of turns may also be a time, which is rounded."""
    if type(value) is int:
        return value
    counted = _COUNTED.fullmatch(value.strip()) if isinstance(value, str) else None
    in_turns = key in ("turn", "turns", "record_every") and place.ring is not None
    if in_turns and not counted and isinstance(value, str) and value.rstrip()[-1:].isalpha():
        try:
            return round(real_value(value, Unit("s"), place) / place.durations()["turn"])
        except UnitError as error:
            raise UnitError(f'{error} Or give a count, such as 15000, "15k" or "1M".') from None
    words = {"bucket": 1} if key in ("spacing", "every") else None
    try:
        if (number := quantity(value, "", _THOUSANDS if counted else words)).is_integer():
            return int(number)
    except UnitError:
        pass
    raise UnitError(f"{value!r:.80} is not a whole number; give one.")


def parameter_values(machine: Machine, name: str, written: Any, place: Place) -> dict[str, Any]:
    """What `with_parameters` takes to set `name` to a quantity, which may differ from station to station.

    "125 samples" are those of each station. "optimal" is a detuning, and "none" unsets an optional number.

    Parameters
    ----------
    machine, name
        As for `with_parameters`.
    written
        A number in SI units, or text as in a study file.
    place
        Where it was given, for messages.

    Returns
    -------
    dict
        Values in SI units: one under `name`, or one under each full name if they differ.
    """
    with place.blamed():
        values = {full: _value(machine, full, written, place) for full in parameter(machine, name)}
    return values if len(set(values.values())) > 1 else {name: next(iter(values.values()))}


def _value(machine: Machine, full_name: str, written: Any, place: Place) -> Any:
    key = full_name.rpartition(".")[2]
    holders = [station for name, station in machine.stations.items() if full_name.startswith(f"{name}.")]
    station = max(holders, key=lambda station: len(station.name), default=None)
    word = written.strip().lower() if isinstance(written, str) else None
    if word == "none":
        return None
    if word == "optimal" and key == "detuning":
        if station is None or station.kind != "active" or station.lumped is None:
            place.fail(f'{full_name} has no "optimal" value. Name the detuning of an active station.')
        return optimal_detuning(station.lumped, station.set_point, -2 * machine.fill.current)
    once_a_turn = machine.ring.revolution_period if full_name.startswith("feedback.") else None
    inside = replace(place, ring=machine.ring, sample_time=station.sample_time if station else once_a_turn)
    inside = replace(inside, in_tuner=".tuner." in full_name)
    return complex_value(written, parameter_unit(full_name), inside, key)
