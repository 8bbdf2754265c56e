"""The search for the best fit from a poor start.

A wrong delay turns the phase by many radians across a sweep, and a plain least-squares fit then stops in a
false minimum. Close to one frequency it turns it little. So the fit begins in a narrow band, which it widens
in steps. If what is left is not noise, it scans each parameter, and starts again from other guesses.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Real
from .statistics import even_weight, noise_level, pattern_in
from .unknowns import Unknowns

# The steps for slopes, as shares of a parameter's reach. Each balances rounding against curvature.
_FORWARD_STEP, _CENTRAL_STEP = 1e-6, 1e-4
# The first band is this share of the sweep: it holds the phase to a radian if the whole is off by 80.
_FIRST_BAND = 1 / 81
# More points than this cost time in the search and add nothing to it. The last fit takes them all.
_MOST_SEARCHED = 1500
# A narrow band has only to lead into the next, so it gets few steps.
_BAND_STEPS, _FULL_STEPS = 10, 60
# Starts besides the user's. Each costs about 250 values of the model, so a fit gives up within seconds.
_RESTARTS = 10
# A minimum that this many starts lead to, with none lower, is taken as the lowest.
_ENOUGH_AGREE = 4
# Sums of squares that agree to this share are one minimum: it is well above the tolerance of `solve`.
_SAME_MINIMUM = 1e-4
# If a sweep jumps by this share from point to point, being noisy or coarse, a false minimum may hide in it.
_ROUGH = 0.1
# Scans and restarts reach a little beyond a factor of two from the start.
_FACTOR = 2.3


class Minimum(NamedTuple):
    """The parameters at a least sum of squares, that sum, and whether the optimiser came to rest there."""

    x: Real
    cost: float
    settled: bool


class Search:
    """Least squares of `data`, of shape (points,), against the model of `unknowns`."""

    def __init__(self, unknowns: Unknowns, data: Complex) -> None:
        self.unknowns, self.data, self.weight = unknowns, data, even_weight(data)
        self._all = _thinned(np.arange(data.size))
        # The median second difference is about twice the rms of white noise. Clean data get a nominal 0.1%.
        self._noise = max(float(np.median(abs(np.diff(data, 2)) * self.weight[1:-1])) / 2, 1e-3)

    def best(self) -> tuple[Minimum, list[Minimum]]:
        """The lowest minimum, weighted by the noise, and all that were met on the way.

        In a smooth sweep, the first that leaves only noise is taken as the lowest.
        """
        lowest, result, met = np.inf, Minimum(self.unknowns.start, np.inf, False), []
        for found in self._minima():
            met.append(found)
            if found.cost < lowest * (1 - _SAME_MINIMUM):
                lowest, result = found.cost, self.weighted_by_noise(found.x)
                is_noise = pattern_in(self.data, self.unknowns.response(result.x)).is_noise
                if result.settled and is_noise and self._noise < _ROUGH:
                    break
            if sum(other.cost <= lowest * (1 + _SAME_MINIMUM) for other in met) >= _ENOUGH_AGREE:
                break
        return result, met

    def weighted_by_noise(self, x: Real) -> Minimum:
        """The minimum near `x` with each point weighted by its noise, which the residual shows."""
        found = Minimum(x, np.inf, False)
        for _ in range(2):
            model = self.unknowns.response(found.x)
            weight = 1 / noise_level(self.data - model, model)
            found = self.solve(found.x, np.arange(self.data.size), weight)
        return found

    def solve(self, x: Real, points: Array, weight: Real, narrow: bool = False) -> Minimum:
        """The minimum near `x` on some points. If `narrow`, what they cannot fix is held near the start."""
        from scipy.optimize import least_squares

        known, data, weight = self.unknowns, self.data[points], weight[points]
        # The optimiser's first step is one unit, which is then half of a parameter's width.
        unit, steps = known.width / 2, _FORWARD_STEP * known.reach
        hold = np.where(known.period == 0, self._noise * narrow / known.width, 0)
        last: dict[bytes, Complex] = {}

        def model(u: Real) -> Complex:
            if (key := u.tobytes()) not in last:
                last.clear()
                last[key] = known.response(x + unit * u, points)
            return last[key]

        def residual(u: Real) -> Real:
            return np.append((weight * (model(u) - data)).view(float), hold * (x + unit * u - known.start))

        def jacobian(u: Real) -> Real:
            columns = weight * self._slopes(x + unit * u, model(u), steps, points)
            return np.vstack([columns.view(float).T, np.diag(hold)]) * unit

        # The optimiser needs a start strictly within the limits.
        x = np.clip(x, known.lower + 1e-9 * unit, known.upper - 1e-9 * unit)
        if not np.isfinite(model(np.zeros(x.size))).all():
            return Minimum(x, np.inf, False)
        found = least_squares(
            residual,
            np.zeros(x.size),
            jacobian,  # pyright: ignore[reportArgumentType]
            bounds=((known.lower - x) / unit, (known.upper - x) / unit),
            ftol=1e-3 if narrow else 1e-7,
            xtol=1e-11,
            gtol=1e-14,
            max_nfev=_BAND_STEPS if narrow else _FULL_STEPS,
        )
        return Minimum(x + unit * found.x, found.cost, found.status > 0)

    def slopes(self, x: Real) -> Complex:
        """d model / dx by central differences, with shape (points, places)."""
        steps, here = _CENTRAL_STEP * self.unknowns.reach_at(x), self.unknowns.response(x)
        # A parameter of little effect has a long reach, but the model is linear only over its own size.
        steps = np.minimum(steps, np.maximum(_CENTRAL_STEP * abs(x), _FORWARD_STEP * steps / _CENTRAL_STEP))
        above, below = (self._slopes(x, here, sign * steps, slice(None)) for sign in (1, -1))
        return (above + below).T / 2

    def _slopes(self, x: Real, here: Complex, steps: Real, points: Array | slice) -> Complex:
        """One-sided differences, with shape (places, points), from the side that the model accepts."""
        rows = np.zeros((x.size, here.size), complex)
        for place, step in enumerate(steps):
            for value in (x[place] + step, x[place] - step):
                there = self.unknowns.response(self.unknowns.moved(x, place, value), points)
                if value != x[place] and np.isfinite(there).all():
                    rows[place] = (there - here) / (value - x[place])
                    break
        return rows

    def _minima(self) -> Iterator[Minimum]:
        known, random = self.unknowns, np.random.default_rng(0)
        frequency = known.frequency
        peak = frequency[abs(self.data).argmax()]
        is_at_rf = abs(frequency).min() > np.ptp(frequency)
        centres = (peak, frequency.mean()) if is_at_rf else (0.0, peak)
        yield (best := self._widening(known.start, centres[0], _FIRST_BAND))
        for attempt in range(_RESTARTS):
            # A scan that leads back to the same minimum does not count as an independent start.
            if attempt % 4 == 0 and (found := self._rescanned(best.x)).cost < best.cost * (1 - _SAME_MINIMUM):
                yield (best := found)
            spread = random.uniform(-1, 1, known.start.size) * (attempt > 0)
            found = self._widening(self._guess(spread), centres[attempt % 2], _FIRST_BAND**2)
            best = min(best, found, key=lambda minimum: minimum.cost)
            yield found

    def _widening(self, x: Real, centre: float, first: float) -> Minimum:
        """Fit in bands about `centre`, from the share `first` of the sweep, each three times the last."""
        distance = abs(self.unknowns.frequency - centre)
        # Four points for each parameter keep the noise from steering the first band.
        least = np.sort(distance)[min(max(4 * x.size, 12), distance.size - 1)]
        edge, count = max(first * distance.max(), least), 0
        while edge < distance.max():
            if (points := np.flatnonzero(distance <= edge)).size > count:
                if not count:
                    x = self._scanned(x, np.flatnonzero(self.unknowns.period), _thinned(points), 8)
                x, count = self.solve(x, _thinned(points), self.weight, narrow=True).x, points.size
            edge *= 3
        return self.solve(x, self._all, self.weight)

    def _rescanned(self, x: Real) -> Minimum:
        return self.solve(self._scanned(x, np.arange(x.size), self._all, 24), self._all, self.weight)

    def _scanned(self, x: Real, places: Array, points: Array, count: int) -> Real:
        """The best of `count` values across the likely range of each of `places` in turn."""

        def cost(trial: Real) -> float:
            residual = self.weight[points] * (self.unknowns.response(trial, points) - self.data[points])
            return float(np.nan_to_num(np.linalg.norm(residual), nan=np.inf))

        guesses = np.array(
            [self._guess(np.full(x.size, s)) for s in np.linspace(-1, 1, count, endpoint=False)]
        )
        for place in places:
            x = min([x, *(self.unknowns.moved(x, place, value) for value in guesses[:, place])], key=cost)
        return x

    def _guess(self, spread: Real) -> Real:
        """The start, with each parameter moved across its likely range as `spread` goes from -1 to 1."""
        known = self.unknowns
        origin = np.where(known.upper - known.start < abs(known.start), known.upper, 0)
        # A start far below its width, such as no detuning, says nothing of the size or the sign.
        has_size = (abs(known.start - origin) > known.width / 4) & (known.period == 0)
        scaled = origin + (known.start - origin) * _FACTOR**spread
        return np.clip(
            np.where(has_size, scaled, known.start + known.width * spread), known.lower, known.upper
        )


def _thinned(points: Array) -> Array:
    if points.size <= _MOST_SEARCHED:
        return points
    # At random, since a regular choice may step over every tooth of a comb.
    return np.sort(np.random.default_rng(0).choice(points, _MOST_SEARCHED, replace=False))
