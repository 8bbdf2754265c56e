"""What is explored: its sliders, and the one place where their values become a machine."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ...blocks import Block
from ...blocks.core import checks
from ...blocks.core.block import is_block_like, single_ported
from ..design.assessment import check_names
from ..design.follow import Follow, apart_from, checked_follow, moved, settled
from ..design.tuning.knobs import Free, bounds_by_name, checked_bounds, knob_of, no_range, usual_names
from ..display.tables import prefix_for
from ..machine.machine import Machine
from ..machine.parameters import parameter, stations_of, with_parameters
from ..machine.station.station import Station

Model = Machine | Station | Block
Values = Mapping[str, Any]

_STEPS = 200  # of a slider, at the least
_GAIN_REACH = 3  # times the present gain: past the margin of most loops, and still finely divided
_PREFIXED = {"s": "s", "Hz": "Hz", "V": "V", "A": "A", "ohm": "Ω", "eV": "eV"}


@dataclass(frozen=True)
class Slider:
    """A free parameter. Its position is in the `unit` that is shown, and its value is `scale` times that.

    `scale` also has the angle of a complex gain. `si_unit` is that of the value, in pint's words.
    """

    name: str
    start: complex
    low: float
    high: float
    step: float
    unit: str
    scale: complex
    si_unit: str | None
    stations: frozenset[str] = frozenset()

    def position(self, value: complex) -> float:
        """Where the slider stands for this value."""
        return (value / self.scale).real

    def value(self, position: float) -> complex:
        """The value at this position, without the rounding of the slider's steps."""
        return float(f"{position:.12g}") * self.scale

    def text(self, value: complex) -> str:
        """The name and this value, in the unit that is shown."""
        return f"{self.name} = {self.position(value):.6g} {self.unit}".strip().replace(" °", "°")

    def checked(self, value: Any) -> complex:
        """A user's value as a plain number. It must be one that the slider can show."""
        value = checks.in_unit("explore", self.name, value, self.si_unit)
        checks.finite("explore", **{self.name: value})
        if abs((value / self.scale).imag) > 1e-9 * abs(value / self.scale):
            raise ValueError(
                f"explore: {self.name} is {value}, but its slider sets only the size. To turn it, "
                f"make {self.name + '.angle'!r} free too."
            )
        return value


@dataclass(frozen=True)
class Subject:
    """The `sliders` by name, and the `base` that they act on: a machine, a station, or a function.

    A machine's settings in `follow` are worked out again for each setting of the sliders.
    """

    base: Machine | Station | Callable[..., Any]
    sliders: dict[str, Slider]
    follow: Follow = None

    @property
    def start(self) -> dict[str, Any]:
        """The values that the sliders begin with."""
        return {name: slider.start for name, slider in self.sliders.items()}

    def build(self, values: Values) -> Model:
        """The machine, the station or the loop gain at these values. Every view gets it from here."""
        changed = {name: value for name, value in values.items() if value != self.sliders[name].start}
        if isinstance(self.base, Machine):
            return moved(self.base, changed, self.follow)
        if isinstance(self.base, Station):
            return with_parameters(self.base, changed)
        built = self.base(**values)
        if self.follow:
            return settled(checks.instance("explore", "what follow acts on", built, Machine), self.follow)
        if isinstance(built, Machine | Station):
            return built
        if not is_block_like(built):
            raise TypeError(
                f"explore: the function returned {checks.described(built)}. Let it return a loop gain as a "
                "block, a Station or a Machine."
            )
        return single_ported(built)


def subject_of(given: object, free: Free, follow: Follow = None) -> Subject:
    """The sliders for `free` on a machine, a station or a function."""
    if follow and isinstance(given, Machine):
        follow = checked_follow("explore", given, follow)
        if free is None:
            free = [name for name in _default_names(given) if apart_from(given, follow, [name]) == follow]
        subject = _of_model(given, free)
        return replace(subject, follow=checked_follow("explore", given, follow, subject.sliders))
    if isinstance(given, Machine | Station):
        if follow:
            raise TypeError("explore: follow needs the beam, so give the Machine and not its Station.")
        return _of_model(given, free)
    if is_block_like(given) or not callable(given):
        raise TypeError(
            f"explore: give a Machine, a Study, a Station or a function, not {checks.described(given)}. For "
            "a loop gain, give a function that builds it, as in explore(lambda gain=1: gain * loop)."
        )
    return replace(_of_function(given, free), follow=follow)


def _of_model(model: Any, free: Free) -> Subject:
    bounds = bounds_by_name("explore", _default_names(model) if free is None else free)
    check_names("explore", model, bounds)
    sliders = {name: _parameter_slider(model, name, given) for name, given in bounds.items()}
    # A slider has one value, so all that its name stands for must begin with that.
    unlike = {n: s.start for n, s in sliders.items() if set(parameter(model, n).values()) != {s.start}}
    for name in unlike:
        if len(values := parameter(model, name)) > 1:
            checks.warn(
                f"explore: {name!r} stands for numbers that differ, and all now begin at the first one's "
                f"value. To keep them apart, name each: {', '.join(map(repr, values))}."
            )
    return Subject(with_parameters(model, unlike), sliders)


def _default_names(model: Machine | Station) -> list[str]:
    """Those of `tune`; or, with no controller to set, the detunings and the current."""
    names = [name for station in stations_of(model).values() for name in usual_names(station, station)]
    if names:
        return names
    for name in (f"{station}.detuning" for station in stations_of(model)):
        with suppress(ValueError):  # An ideal station has none.
            names += [name] * (len(set(parameter(model, name).values())) == 1)
    if not names and isinstance(model, Station):
        raise ValueError(
            f"explore: the station {model.name!r} has no gain and no detuning. Name some in free."
        )
    return names + ["current"] * isinstance(model, Machine)


def _parameter_slider(model: Machine | Station, name: str, bounds: Any) -> Slider:
    full, value = next(iter(parameter(model, name).items()))
    knob = knob_of("explore", model, name, bounds)
    if knob is None or knob.inverse:
        knob = knob_of("explore", model, name, _range_around(model, name, full, value))
        assert knob is not None
    elif bounds is None and knob.kind == "gain":
        knob = replace(knob, high=_GAIN_REACH * (knob.start or 1))
    start = knob.value(knob.start) if value is None else value
    slider = _slider(name, start, (knob.low, knob.high), knob.unit, knob.direction, knob.grain)
    return replace(slider, stations=knob.stations)


def _range_around(model: Machine | Station, name: str, full: str, value: Any) -> tuple[float, float]:
    """A range for a parameter for which `tune` has none."""
    field, own = (
        full.rpartition(".")[2],
        [s for n, s in stations_of(model).items() if full.startswith(f"{n}.")],
    )
    if field == "detuning" and own:
        reach = max(abs(value), *(-2 * mode.pole.real / math.tau for mode in own[0].cavity_modes))
        return value - reach, value + reach
    if field in ("phase", "phase_deg"):
        reach = math.pi / 4 if field == "phase" else 45
        return value - reach, value + reach
    if field == "alpha" and 0 < value < 1:
        return max(1 - 4 * (1 - value), 0), 1 - (1 - value) / 8
    return _around(name, value)


def _around(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, numbers.Real) or not value or not math.isfinite(value):
        raise no_range("explore", name)
    return min(2 * float(value), 0), max(2 * float(value), 0)


def _of_function(function: Callable[..., Any], free: Free) -> Subject:
    signature = inspect.signature(function)
    defaults = {
        name: taken.default
        for name, taken in signature.parameters.items()
        if isinstance(taken.default, numbers.Real) and not isinstance(taken.default, bool)
    }
    bounds = (
        {}
        if free is None and not defaults
        else bounds_by_name("explore", list(defaults) if free is None else free)
    )
    try:
        signature.bind(**bounds)
        fault = "" if bounds else "it has no argument with a number as its default"
    except TypeError as error:
        fault = str(error)
    if fault:
        raise TypeError(
            f"explore: the sliders do not fit the function: {fault}. Give each argument a default, or its "
            'bounds, as in free={"kp": (0, 10)}.'
        )
    sliders = {}
    for name, given in bounds.items():
        ends = _around(name, defaults.get(name)) if given is None else checked_bounds("explore", name, given)
        start: Any = defaults.get(name, sum(ends) / 2)
        sliders[name] = _slider(name, start, ends, None)
    return Subject(function, sliders)


def _slider(
    name: str,
    start: complex,
    ends: tuple[float, float],
    unit: str | None,
    direction: complex = 1,
    grain: float = 0,
) -> Slider:
    """With angles in degrees, an SI prefix that suits the range, and round steps or whole samples."""
    scale, shown = 1.0, unit or ""
    if unit in ("rad", "deg"):
        scale, shown = math.radians(1) if unit == "rad" else 1, "°"
    elif unit in _PREFIXED:
        scale, prefix = prefix_for(max(map(abs, ends)))
        shown = prefix + _PREFIXED[unit]
    low, high = (end / scale for end in ends)
    decade = 10.0 ** math.floor(math.log10((high - low) / _STEPS))
    step = grain / scale or max(k * decade for k in (1, 2, 5) if k * decade <= 1.001 * (high - low) / _STEPS)
    return Slider(name, start, low, high, step, shown, scale * direction, unit)
