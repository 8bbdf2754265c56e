"""The parameters of a fit as one vector, with scales, limits and periods found by probing the model."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Array, Complex, Real

Values = dict[str, float | complex]
Curve = Callable[[Values, Real], Complex]
"""A model's response for the values of its parameters, at frequencies in Hz."""

# An angle in turns, radians or degrees.
_PERIODS = (1.0, 2 * math.pi, 360.0)
# Two responses that agree to this share are the same but for rounding.
_SAME = 1e-8
# A probe's relative change of the response lies between these: above rounding, and still linear.
_LINEAR = (1e-7, 0.03)
# Each probe changes its step by up to 1000, so these span from 1e-15 (a delay) to 1e15 (a frequency).
_PROBES = 12


class Unknowns:
    """The parameters as one real vector x, in which a complex one takes two places.

    Parameters
    ----------
    curve : callable
        The model's response.
    start : mapping
        The first guess, by name.
    frequency : array, shape (points,)
        In Hz.
    weight : array, shape (points,)
        Makes the points count alike when a change of the response is sized.

    Attributes
    ----------
    owners : list of str
        The parameter that each place belongs to.
    start, lower, upper : array, shape (places,)
        The first guess, and the limits at 0 and 1 beyond which the model refuses a value.
    reach : array, shape (places,)
        The change that would alter the response by its own size, were it linear.
    width : array, shape (places,)
        How far from the start the truth may well be.
    period : array, shape (places,)
        That of an angle, and else 0.
    """

    def __init__(self, curve: Curve, start: Mapping[str, complex], frequency: Real, weight: Real) -> None:
        self._curve, self.frequency, self._weight = curve, frequency, weight
        self._complex = {name: bool(np.iscomplexobj(value)) for name, value in start.items()}
        self.owners = [name for name, both in self._complex.items() for _ in range(1 + both)]
        self.start = self.vector(start)
        # Outside `response`, so that a mistake in the model or the start is shown as it is.
        first = curve(self.values(self.start), frequency)
        if np.shape(first) != frequency.shape:
            raise ValueError("fit: the model must return a block with one input and one output.")
        if not np.isfinite(first).all():
            raise ValueError(
                f"fit: the model is infinite at {frequency[~np.isfinite(first)][0]:g} Hz, where the sweep "
                "has a point. Leave that point out."
            )
        places = range(self.start.size)
        self.reach = self.reach_at(self.start)
        self.period = np.array([self._period(k, first) for k in places])
        self.lower = np.array([0 if self._stops_at_zero(k) else -np.inf for k in places])
        self.upper = np.array([1 if self._stops_at_one(k) else np.inf for k in places])
        self.width = np.maximum(np.minimum(abs(self.start), self.upper - self.start), self.reach)
        self.width = np.where(self.period, self.period / 2, self.width)

    def vector(self, values: Mapping[str, complex]) -> Real:
        """x, from the parameters by name."""
        pairs = ((values[name].real, values[name].imag)[: 1 + both] for name, both in self._complex.items())
        return np.array([part for pair in pairs for part in pair], float)

    def values(self, x: Real) -> Values:
        """The parameters by name."""
        numbers = iter(x.tolist())
        return {
            name: complex(next(numbers), next(numbers)) if both else next(numbers)
            for name, both in self._complex.items()
        }

    def response(self, x: Real, points: Array | slice = slice(None)) -> Complex:
        """The model at some of the frequencies. It is NaN if the model refuses the values."""
        frequency = self.frequency[points]
        try:
            return self._curve(self.values(x), frequency)
        except (ValueError, ArithmeticError):
            return np.full(frequency.shape, np.nan, complex)

    def moved(self, x: Real, place: int, value: float) -> Real:
        """A copy of `x` with another value at one place."""
        return np.where(np.arange(x.size) == place, value, x)

    def change(self, response: Complex, other: Complex) -> float:
        """The relative rms difference of two responses; NaN if the model refused one."""
        size = np.linalg.norm(self._weight * response) or math.sqrt(response.size)
        return float(np.linalg.norm(self._weight * (other - response)) / size)

    def reach_at(self, x: Real) -> Real:
        """`reach` at the point `x`."""
        here = self.response(x)
        return np.array([self._reach(x, place, here) for place in range(x.size)])

    def simplest(self, x: Real) -> Real:
        """The same model, with the signs of the start where it can, and angles within half a turn of 0.

        A gain of -g at one phase is a gain of g at the opposite one.
        """
        flipped = np.flatnonzero((x * self.start < 0) & (self.period == 0)).tolist()
        here, angles = self.response(x), np.flatnonzero(self.period).tolist()
        for group in [flipped, *([place] for place in flipped)] if flipped else []:
            for turned in [[], *([place] for place in angles), angles]:
                trial = x.copy()
                trial[group] = np.copysign(x[group], self.start[group])
                trial[turned] += self.period[turned] / 2
                if self.change(here, self.response(trial)) < _SAME:
                    x = trial
                    break
        x = x.copy()
        x[angles] -= self.period[angles] * np.rint(x[angles] / self.period[angles])
        return x

    def _reach(self, x: Real, place: int, here: Complex) -> float:
        step = 1e-4 * abs(x[place]) or 1e-15
        for _ in range(_PROBES):
            change = self.change(here, self.response(self.moved(x, place, x[place] + step)))
            if math.isnan(change):
                change = self.change(here, self.response(self.moved(x, place, x[place] - step)))
            if _LINEAR[0] <= change <= _LINEAR[1]:
                return step / change
            step *= 1000 if change < _LINEAR[0] else 0.01
        return abs(x[place]) or 1.0

    def _period(self, place: int, here: Complex) -> float:
        for period in _PERIODS:
            # An angle's reach is about a radian, or less near a pole of a closed loop. On a grid of whole
            # hertz a delay repeats after a second too, but its reach is far shorter.
            if self.reach[place] > period * (1e-2 if period == 1 else 1e-5):
                same, other = (
                    self.change(here, self.response(self.moved(self.start, place, self.start[place] + turn)))
                    for turn in (period, period / 3)
                )
                if same < _SAME < other:
                    return period
        return 0.0

    def _refuses(self, place: int, value: float) -> bool:
        return bool(np.isnan(self.response(self.moved(self.start, place, value), slice(1))).any())

    def _stops_at_zero(self, place: int) -> bool:
        return self.start[place] >= 0 and self._refuses(
            place, -1e-3 * (self.start[place] or self.reach[place])
        )

    def _stops_at_one(self, place: int) -> bool:
        return self.start[place] < 1 and self._refuses(place, 1.001) and not self._refuses(place, 0.999)


def checked_start(start: object) -> Values:
    """`start` as a dict of Python numbers, or an error that says what it should be."""
    if not isinstance(start, Mapping) or not start or not all(isinstance(name, str) for name in start):
        raise TypeError(
            f"fit: start is {checks.described(start)}; give a first guess for each of the model's "
            'parameters by name, such as {"gain": 1, "delay": 1e-6}.'
        )
    for name, value in start.items():
        checks.finite("fit", **{f"start[{name!r}]": value})
    return {name: complex(v) if np.iscomplexobj(v) else float(v) for name, v in start.items()}
