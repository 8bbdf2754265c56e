"""The value of a parameter at which a machine turns from stable to unstable."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ...blocks.core import checks
from ..display.activity import shows_progress, stage
from ..display.tables import Table, Tabulated
from ..dynamics.coherent.modes.modes import Modes, modes
from ..dynamics.coherent.modes.names import aside
from ..dynamics.stationary.haissinski import NoEquilibrium
from ..machine import parameters
from ..machine.machine import Machine
from .follow import Follow, NotSettled, checked_follow, moved, settled
from .ponderomotive import ponderomotive_instability

_FACTORS = (1.1, 1.25, 1.5, 2, 3, 5, 8, 15, 30, 100)
"""Without bounds, the search goes out by these factors, finely at first so as to find the nearest change."""
_CRITERIA = {"stability": "stable", "landau_damping": "Landau damped"}
_STEPS = 8
"""Bounds are searched in so many steps, as the verdict may change more than once between them."""


class NoThreshold(ValueError):
    """The verdict is the same at every value that was tried."""


@dataclass(frozen=True, repr=False)
class Threshold(Tabulated):
    """Where the verdict changes, and what lies just beyond.

    Parameters
    ----------
    parameter
        The name of what was varied.
    value
        Its value at the threshold, in its SI unit. This is also `float(result)`.
    stable_below
        Whether the machine is stable at lower values, and not at higher ones.
    reason
        What is wrong on the other side.
    beyond
        The modes on the side that is not stable, or None if the beam has no equilibrium there.
    criterion
        As for `threshold`. With "landau_damping", stable means that Landau damping holds.
    """

    parameter: str
    value: float
    stable_below: bool
    reason: str
    beyond: Modes | None
    criterion: str = "stability"

    def __float__(self) -> float:
        return self.value

    def table(self) -> Table:
        side = "below" if self.stable_below else "above"
        state = _CRITERIA[self.criterion]
        where = f"just {side} {self.parameter} = {self.value:.4g}"
        return Table(f"{state.capitalize()} {where}. Beyond it, {self.reason}.", (), ())


@shows_progress
def threshold(
    machine: Machine | Callable[[float], Machine],
    parameter: str | Callable[..., Machine] = "current",
    bounds: tuple[float, float] | None = None,
    *,
    mode: int | None = None,
    criterion: str = "stability",
    tolerance: float = 1e-3,
    follow: Follow = None,
    **options: Any,
) -> Threshold:
    """The nearest value of `parameter` at which the verdict of `modes(machine, **options)` changes.

    Parameters
    ----------
    machine
        The machine, or a function from the value to the machine, which needs `bounds`.
    parameter
        A name that `with_parameters` takes. A tuner loop moves its cavity's detuning as it would in the ring,
        and all else stays but for `follow`. For any other change, give a function of `(value)` or of
        `(machine, value)` that returns the machine, and `bounds`.
    bounds
        (low, high) in the parameter's SI unit, which are searched in eight steps. By default the search goes
        out to 100 times more or less than the present value.
    mode
        The one coupled-bunch mode whose growth rate counts. By default the whole verdict does.
    criterion
        "stability", or "landau_damping" for the value at which `landau_damping_lost` changes, in a ring
        without radiation damping. That may come first, since a mode that has left the band need not grow.
    tolerance
        That of the value, relative.
    follow
        Settings that are worked out again at each value, as `settled` takes them.
    **options
        For `modes`, such as `model`.

    Returns
    -------
    Threshold
        "undecided", a lost equilibrium, and a setting that cannot follow all count as not stable.

    Raises
    ------
    NoThreshold
        If the verdict is the same at every value that was tried.

    Examples
    --------
    >>> from ringloop.systems import petra4
    >>> threshold(petra4("timing", comb_gain=0), model="point", tolerance=0.01)  # doctest: +ELLIPSIS
    Stable just below current = 0.012... Beyond it, mode 3 grows, with a frequency of 9... Hz.
    """
    from scipy.optimize import brentq

    checks.positive("threshold", tolerance=tolerance)
    checks.one_of("threshold", "criterion", criterion, tuple(_CRITERIA))
    if mode is not None and criterion != "stability":
        raise ValueError("threshold: Landau damping is judged for the whole beam. Leave out mode.")
    if mode is not None:
        mode = checks.whole("threshold", "mode", mode, least=-(2**31))
    function = next((given for given in (parameter, machine) if callable(given)), None)
    if not isinstance(parameter, str):
        machine, parameter = _from_function(machine, parameter), "the value"
    build, present = _builder(machine, parameter, bounds, follow)
    if function is not None and parameter in ("current", "the value"):
        parameter = _argument_name(function)
    failures: dict[float, str] = {}

    @cache
    def modes_at(value: float) -> Modes | None:
        stage(f"{parameter} = {value:.4g}")
        try:
            return modes(build(value), **options)
        except NotSettled as error:
            failures[value] = str(error).rstrip(".")
            return None
        except NoEquilibrium as error:
            failures[value] = f"the beam has no equilibrium ({str(error).rstrip('.')})"
            return None

    rates: dict[float, float] = {}

    def excess(value: float) -> float:
        found = modes_at(value)
        rates[value] = _excess(found, mode) if criterion == "stability" else _loss_of_landau_damping(found)
        return rates[value]

    is_current = parameter.endswith("current") and bounds is None
    for pair in _brackets(present, bounds, is_current and math.copysign(1, -excess(present))):
        if excess(pair[0]) * excess(pair[1]) < 0:
            break
    else:
        verdict = "not " * (max(rates.values()) > 0) + _CRITERIA[criterion]
        raise NoThreshold(
            f"threshold: the machine is {verdict} at all {len(rates)} values of {parameter} that were "
            f"tried, from {min(rates):.4g} to {max(rates):.4g}. Give other bounds, or narrower ones to find "
            "a small window." + "".join(f" At {v:.4g}, {why}." for v, why in list(failures.items())[:1])
        )
    width = 1e-3 * tolerance * abs(pair[1] - pair[0])
    value: Any = brentq(excess, *pair, xtol=width, rtol=max(tolerance, 1e-12))  # pyright: ignore[reportArgumentType]
    below, above = (
        min((v for v in rates if rates[v] * s > 0), key=lambda v: abs(v - value)) for s in (-1, 1)
    )
    beyond = modes_at(above)
    if _only_close(beyond):
        clear = (v for v in rates if (v - below) * (above - below) > 0 and not _only_close(modes_at(v)))
        beyond = modes_at(min(clear, key=lambda v: abs(v - value), default=above))
        beyond = modes_at(above) if beyond is None or beyond.stable else beyond
    reason = failures.get(above) or (mode is None and ponderomotive_instability(build(above), beyond))
    return Threshold(parameter, value, below < above, reason or _reason(beyond, mode), beyond, criterion)


def _argument_name(function: Callable[..., Machine]) -> str:
    """What a user's function calls the value that it is given: its last argument with no default."""
    arguments = inspect.signature(function).parameters.values()
    needed = [a.name for a in arguments if a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD]
    return [*(a.name for a in list(arguments)[:1]), *needed][-1]


def _only_close(found: Modes | None) -> bool:
    """Whether the verdict is open merely because the rate is within its uncertainty."""
    return (
        found is not None
        and found.verdict == "undecided"
        and abs(found.fastest.growth_rate) <= found.uncertainty
    )


def _from_function(machine: object, function: object) -> Callable[[float], Machine]:
    """The function from value to machine, from one that was given as the parameter."""
    if callable(function):
        for before in ((), (machine,)):
            with suppress(TypeError):
                inspect.signature(function).bind(*before, 0)
                return partial(function, *before)  # pyright: ignore[reportReturnType]
    raise TypeError(
        f"threshold: parameter is {function!r:.80}. Give a name such as 'current', or a function of (value) "
        "or of (machine, value) that returns the machine, with bounds=(low, high)."
    )


def _builder(
    machine: Any, name: str, bounds: Any, follow: Follow
) -> tuple[Callable[[float], Machine], float]:
    """The function from value to machine, and the value to start from."""
    if bounds is not None:
        ends = checks.vector("threshold", "bounds", bounds)
        if ends.size != 2 or np.iscomplexobj(ends) or ends[0] >= ends[1]:
            raise ValueError(f"threshold: bounds is {bounds!r}; give two real numbers, the lower first.")
    if not isinstance(machine, Machine):
        if not callable(machine):
            raise TypeError(f"threshold: give a Machine, or a function from a value to one, not {machine!r}.")
        if bounds is None:
            raise ValueError(
                "threshold: a function has no present value to start from. Give bounds=(low, high)."
            )

        def from_function(value: float) -> Machine:
            if not isinstance(built := machine(value), Machine):
                raise TypeError(f"threshold: the function must return a Machine, not {built!r:.80}.")
            return settled(built, checked_follow("threshold", built, follow))

        return from_function, bounds[0]
    present = next(iter(parameters.parameter(machine, name).values()))
    if not isinstance(present, numbers.Real) or (present == 0 and bounds is None):
        if bounds is None:
            raise ValueError(f"threshold: {name} is {present}, which sets no scale. Give bounds=(low, high).")
        present = bounds[0]
    follow = checked_follow("threshold", machine, follow, [name])
    return lambda value: moved(machine, {name: value}, follow), float(present)


def _brackets(present: float, bounds: Any, direction: float) -> Iterator[tuple[float, float]]:
    """Pairs of neighbouring values, those nearest to the present one first."""
    if bounds is not None:
        values = np.linspace(bounds[0], bounds[1], _STEPS + 1).tolist()
        yield from sorted(
            zip(values, values[1:], strict=False), key=lambda pair: abs(sum(pair) / 2 - present)
        )
        return
    for near, far in zip((1, *_FACTORS), _FACTORS, strict=False):
        for power in [direction] if direction else [1, -1]:
            yield present * near**power, present * far**power


def _excess(found: Modes | None, mode: int | None) -> float:
    """The size of the growth rate, with the sign of the verdict."""
    if found is None:
        return 1.0
    rate = float(found.fastest.growth_rate if mode is None else found.growth_rate[mode % found.mode.size])
    # A marginal beam is at the edge of its static limit, and that limit is what is searched for.
    holds = found.stable or (found.verdict == "marginal" and not found.unstable_stations)
    stable = holds if mode is None else rate <= 0
    return max(abs(rate + found.uncertainty * (mode is None)), 1e-3) * (-1 if stable else 1)


def _loss_of_landau_damping(found: Modes | None) -> float:
    """-1 if the beam is stable and Landau damped, and else 1."""
    if found is not None and found.landau_damping_lost is None:
        raise ValueError(
            'threshold: only the model "vlasov" on a ring with damping_time=inf judges Landau damping. '
            "Leave out criterion, or use such a ring with the default model."
        )
    return -1.0 if found and not found.landau_damping_lost else 1.0


def _reason(found: Any, mode: int | None) -> str:
    if mode is None and (found.verdict != "unstable" and not _only_close(found) or found.unstable_stations):
        return found.reason
    index = (found.fastest.mode if mode is None else mode) % found.mode.size
    name = aside(found.fastest_name) if found.mode[index] == found.fastest.mode else ""
    return f"mode {found.mode[index]} grows, with a frequency of {found.frequency[index]:.4g} Hz{name}"
