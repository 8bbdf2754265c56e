"""The parameters that `tune` may change, called knobs, and their bounds."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ....blocks.core import checks
from ...machine.machine import Machine
from ...machine.parameters import parameter, parameters, stations_of, with_parameters
from ...machine.station.station import Station
from ..assessment import check_names, operating_current, unit_of, with_feedback
from .lifetime import usual_range

Free = str | Iterable[str] | Mapping[str, tuple[float, float] | None] | None
Point = tuple[float, ...]
"""A setting for each knob."""

_RATES = ("ki", "kd")
_GAINS = ("kp", "gain", "k", *_RATES)
_SHORT = {"comb.gain": "comb_gain", "generator.phase": "loop_phase"}
_GAIN_REACH = 100
"""Without bounds, a gain may rise by 40 dB, which is beyond the margin of any loop that is in use."""
_LEAST_INTEGRATOR = 1e-6
"""An integrator keeps this share of its gain, even if it is too slow to show in the loop's rejection."""
_LEAD = 3
"""Without bounds, a comb's advance may turn its phase by so many rad where its peaks have fallen to 1."""


@dataclass(frozen=True)
class Knob:
    """A free parameter, as a real setting from `low` to `high`.

    The parameter is `direction` times the setting, so that a gain keeps its sign or its angle. A generator's
    load is `direction` over the setting, which makes that the gain of the whole loop. A knob is `in_loop`
    if it sets a controller or a generator, and `integrates` if it is an integrator's gain that stays on. A
    delay in a sampled loop has the sample time as its `grain`. The search takes a change of `scale` as a
    large one, if the bounds are further apart.
    """

    name: str
    kind: Literal["gain", "phase", "advance", "other"]
    stations: frozenset[str]
    unit: str
    start: float
    low: float
    high: float
    direction: complex = 1
    inverse: bool = False
    in_loop: bool = False
    integrates: bool = False
    grain: float = 0
    scale: float = math.inf

    def value(self, setting: float) -> Any:
        return self.direction / setting if self.inverse else self.direction * setting

    def is_at_bound(self, setting: float) -> bool:
        """To within 2% of the range, or of the bound itself if that is less."""
        span = self.high - self.low
        return any(abs(setting - end) <= 0.02 * min(span, abs(end)) for end in (self.low, self.high))

    def clipped(self, setting: float) -> float:
        """The nearest setting within the bounds, in whole grains where there is such a one."""
        setting = min(max(setting, self.low), self.high)
        if not self.grain:
            return setting
        lowest, highest = math.ceil(self.low / self.grain - 1e-6), math.floor(self.high / self.grain + 1e-6)
        nearest = min(max(round(setting / self.grain), lowest), highest)
        return self.grain * nearest if lowest <= highest else setting


def knobs_of(
    machine: Machine,
    free: Free,
    keep_integrators: bool = True,
    advances: bool = False,
    lengthening: Iterable[str] | None = None,
) -> list[Knob]:
    """The knobs for `free`: names, or bounds by name; by default every loop's gains and phase.

    With `advances`, each comb's advance is among those too. So are the settings in `lengthening`. If that is
    given, set points and passive detunings have a usual range.
    """
    if free is None:
        free = [
            name for station in with_feedback(machine) for name in usual_names(machine, station, advances)
        ]
        free += lengthening or ()
        if not free and lengthening is not None:
            raise ValueError(
                "tune: no setting of a harmonic station is left to choose. Add such a station, let fewer of "
                'its settings follow, or name parameters, such as free={"main.voltage": (1e6, 2e6)}.'
            )
        if not free:
            raise ValueError(
                "tune: no station has a controller, so there are no gains to choose. Name other parameters, "
                'such as free={"harmonic.detuning": (50e3, 150e3)}.'
            )
    bounds, knobs = bounds_by_name("tune", free), []
    check_names("tune", machine, bounds)
    for name, given in bounds.items():
        *ends, scale = (lengthening is not None and usual_range(machine, name)) or (math.inf,)
        wanted = (ends or None) if given is None else given
        if (knob := knob_of("tune", machine, name, wanted, keep_integrators)) is None:
            raise no_range("tune", name)
        knobs.append(replace(knob, scale=scale))
    return knobs


def bounds_by_name(owner: str, free: Free) -> dict[Any, Any]:
    """`free` as a dict, with None for a name that comes without bounds."""
    checks.instance(owner, "free", free, Iterable, "Give a list of names, or their (low, high) by name.")
    bounds = (
        dict(free)
        if isinstance(free, Mapping)
        else dict.fromkeys([free] if isinstance(free, str) else free or ())
    )
    if not bounds:
        raise ValueError(
            f"{owner}: free is empty. Name a parameter, or leave it out for the gains and loop phases."
        )
    return bounds


def knob_of(
    owner: str, machine: Machine | Station, name: str, bounds: Any, keep_integrators: bool = False
) -> Knob | None:
    """The knob for one name. It is None if there are no `bounds` and the parameter has no usual range."""
    knob = _knob(machine, name, None if bounds is None else checked_bounds(owner, name, bounds))
    return knob and _placed(machine, knob, keep_integrators)


def no_range(owner: str, name: str) -> ValueError:
    """The error for a parameter that needs bounds."""
    return ValueError(
        f"{owner}: {name!r} has no usual range. Give its bounds: free={{{name!r}: (low, high)}}."
    )


def _placed(machine: Machine | Station, knob: Knob, keep_integrators: bool) -> Knob:
    """With its part in the loop. An integrator that is kept has a lower bound above zero."""
    full, value = next(iter(parameter(machine, knob.name).items()))
    parts = set(words := full.split("."))
    in_loop = bool({"controller", "generator", "custom"} & parts) and not {"cavity", "damper"} & parts
    times = {stations_of(machine)[name].sample_time for name in knob.stations}
    if in_loop and words[-1] in ("advance", "time") and len(times) == 1:
        knob = replace(knob, grain=times.pop() or 0)
    if keep_integrators and value and words[-1] == "ki" and knob.low <= 0 < knob.start:
        return replace(knob, low=knob.start * _LEAST_INTEGRATOR, in_loop=in_loop, integrates=True)
    return replace(knob, in_loop=in_loop)


def usual_names(machine: Machine | Station, station: Station, advances: bool = False) -> list[str]:
    """The gains and the phase of a station's loop.

    An integrator or a derivative that is off stays off. With no gain to name, the generator's is used.
    """
    if station.controller is None and station.custom is None:
        return []
    own = {name: value for name, value in parameters(machine).items() if name.startswith(f"{station.name}.")}
    in_loop = [
        name for name in own if name.startswith((f"{station.name}.controller.", f"{station.name}.custom."))
    ]
    gains = [name for name in in_loop if _field(name) in _GAINS[:2] or (_field(name) in _RATES and own[name])]
    plain = [name for name in in_loop if _field(name) == "k" and "backward" not in name.split(".")]
    gains += _independent(machine, station, gains, plain) if plain else []
    phases = [name for name in own if name.endswith("generator.phase")] or [f"{name}.angle" for name in gains]
    gains = gains or [name for name in own if name.endswith("generator.load")]
    phases += [name for name in in_loop if advances and _is_advance(machine, name)]
    return [_shortest(machine, station, name) for name in gains + phases]


def _independent(
    machine: Machine | Station, station: Station, gains: list[str], plain: list[str]
) -> list[str]:
    """Those `Gain` blocks that change the loop in a way that no other gain does, unlike a sign or a scale."""
    current = operating_current(machine, station) if isinstance(machine, Machine) else 0
    present = parameters(machine)
    frequency = np.geomspace(10, 1e7, 31) * (-1) ** np.arange(31)

    def response(values: dict[str, Any]) -> Any:
        loop = with_parameters(station, values).loop(False, current, compare=False)
        return np.append(loop.response(frequency), loop.mirror_response(frequency))

    start = {name: present[name] or 1 for name in gains + plain}
    before, slopes, kept = response(start), [], []
    for name in start:
        change = (response(start | {name: start[name] * (1 + 1e-6)}) - before) / (abs(before) + 1e-12) * 1e6
        ranks = [np.linalg.matrix_rank(rows, 1e-4) if rows else 0 for rows in (slopes, [*slopes, change])]
        slopes.append(change)
        if name in plain and ranks[1] > ranks[0]:
            kept.append(name)
    return kept


def _shortest(machine: Machine | Station, station: Station, name: str) -> str:
    words, meant = name.split("."), parameter(machine, name).keys()
    tails = [".".join(words[-count:]) for count in (1, 2, 3)]
    for tail in [_SHORT.get(tails[1], tails[0]), *tails[1:]]:
        with suppress(ValueError):
            if parameter(machine, short := f"{station.name}.{tail}").keys() == meant:
                return short
    return name


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _is_advance(machine: Machine | Station, full: str) -> bool:
    """Whether it is the advance of a station's comb."""
    siblings = {full.removesuffix("advance") + field for field in ("gain", "period")}
    in_station = any(full.startswith(f"{name}.") for name in stations_of(machine))
    return _field(full) == "advance" and in_station and siblings <= parameters(machine).keys()


def _advance_bounds(machine: Machine | Station, full: str) -> tuple[float, float]:
    """A comb of gain G has peaks above 1 out to G half bandwidths, where the cavity lags by nearly 90°."""
    present, stem = parameters(machine), full.removesuffix("advance")
    station = next(s for name, s in stations_of(machine).items() if full.startswith(f"{name}."))
    width = max(-mode.pole.real for mode in station.cavity_modes)
    reach = _LEAD / (width * max(abs(present[stem + "gain"]), 1))
    # The filter needs some of the turn for itself.
    latest = min(present[full] + reach, present[stem + "period"] / 2)
    return max(present[full] - reach, 0), max(latest, present[full])


def _knob(machine: Machine | Station, name: str, bounds: tuple[float, float] | None) -> Knob | None:
    present, unit = parameter(machine, name), unit_of(machine, name)
    full, value = next(iter(present.items()))
    stations = frozenset(s for s in stations_of(machine) if any(path.startswith(f"{s}.") for path in present))
    is_gain = _field(full) in _GAINS
    is_phase = full.removesuffix("_deg").endswith(("generator.phase", ".angle"))
    direction = value / abs(value) if value and is_gain else 1
    if bounds is not None:
        low, high = bounds
        kind = "gain" if is_gain and low >= 0 else "phase" if is_phase else "other"
        direction = direction if direction.imag else 1
        start = (low + high) / 2 if value is None else (value / direction).real
        return Knob(name, kind, stations, unit, min(max(start, low), high), low, high, direction)
    if is_phase:
        half_turn = 180 if unit == "deg" else math.pi
        return Knob(
            name, "phase", stations, unit, math.remainder(value, 2 * half_turn), -half_turn, half_turn
        )
    if _is_advance(machine, full):
        return Knob(name, "advance", stations, unit, value, *_advance_bounds(machine, full))
    if full.endswith("generator.load"):
        return Knob(name, "gain", stations, unit, 1, 1 / _GAIN_REACH, _GAIN_REACH, value, inverse=True)
    if is_gain and (value or not unit):
        usual = abs(value) if value and _field(full) in ("k", *_RATES) else max(abs(value), 1)
        return Knob(name, "gain", stations, unit, abs(value), 0, _GAIN_REACH * usual, direction)
    return None


def checked_bounds(owner: str, name: str, bounds: Any) -> tuple[float, float]:
    """(low, high) as two rising numbers."""
    ends = checks.vector(owner, f"the bounds of {name!r}", bounds)
    if ends.size != 2 or ends.dtype.kind == "c" or ends[0] >= ends[1]:
        raise ValueError(
            f"{owner}: the bounds of {name!r} are {bounds!r}. Give (low, high), with low below high."
        )
    return float(ends[0]), float(ends[1])
