"""Count poles by the argument principle: those right of a vertical line, and those at the carrier.

The poles are the zeros of the characteristic function χ, the determinant of the diagram's equations. χ itself
has no poles, so unstable open loops and integrators need no special contour. A count has three steps:

1. The loops of delays alone, which remain at infinite frequency, are checked (`difference.py`).
2. A small-gain bound rules out unstable poles in most bands of frequency (`bounds.py`).
3. In the other bands, the phase of χ is followed along the line or the unit circle (`winding.py`).

Where χ is smaller than its own rounding error, the count fails. `stability` then repeats it just right of the
axis, and its verdict cannot be "stable".
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....blocks.core.arrays import Array
from ....blocks.core.evaluation import SINGULAR, expansions
from ....blocks.core.netlist import Lag, Netlist
from ....blocks.core.realization import Realization, realize
from .bounds import Bounds
from .characteristic import FEW_SAMPLES, Characteristic
from .derivatives import characteristics
from .difference import around_circle
from .winding import Unresolved, check_cost, first_density, sweep

_CIRCLE = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
_RADII = 10.0 ** np.arange(-13, 0)  # of the system's fastest rate, from the level of rounding up
_CLEAR = 1e10  # a condition number at which χ has five digits
_OFF_CENTRE = 1e-4  # of the radius: ten times what those digits leave of the poles' mean place


def count_right_of(chi: Characteristic, sigma: float, whole_circle: bool = True) -> tuple[int, Array]:
    """The number of zeros of one factor with Re s > sigma, and the points of the line that it took to count.

    In the z-domain they are the zeros within half the sample rate. Bands in which a bound rules out zeros are
    skipped, but in the z-domain only without `whole_circle`.
    """
    time = chi.system.sample_time
    if time is None:
        bounds = Bounds(chi.system, sigma, chi.rate)
        return _in_bands(chi, bounds, bounds.high_gain_bands())
    if not whole_circle and chi.delay > FEW_SAMPLES * time:
        with suppress(Unresolved):
            bounds = Bounds(chi.system, sigma)
            if abs(np.array(bands := bounds.high_gain_bands())).max(initial=0) < bounds.height:
                return _in_bands(chi, bounds, bands)
    poles, path = around_circle(chi, time, sigma)
    return _checked(poles, [path.s])


def _in_bands(chi: Characteristic, bounds: Bounds, high_gain: list[tuple[float, float]]) -> tuple[int, Array]:
    sigma, bands = bounds.sigma, [band for band in high_gain if band[1] > 0 or not chi.is_real]
    check_cost(chi, sum(high - low for low, high in bands) * 2 * first_density(chi, sigma))
    turns, paths = 0.0, [np.zeros(0, complex)]
    for low, high in bands:
        halved = chi.is_real and low < 0
        path = sweep(chi, complex(sigma, 0 if halved else low), complex(sigma, high))
        bottom, top = bounds.phase(sigma + 1j * np.array([low, high]))
        enclosed = (top - bottom - path.phase[-1] * (2 if halved else 1)) / (2 * math.pi)
        turns += enclosed * (2 if chi.is_real and not halved else 1)
        paths += [path.s, path.s.conj()] if chi.is_real else [path.s]
    return _checked(turns, paths)


def _checked(turns: float, paths: list[Array]) -> tuple[int, Array]:
    if not (turns > -0.5 and abs(turns - round(turns)) < 0.05):
        raise Unresolved(f"rounding has spoilt the count, which came to {turns:.3g}")
    return round(turns), np.concatenate(paths)


def poles_at_carrier(system: Realization, rate: float, growing: int | None = None) -> int | None:
    """The number of poles at s = 0, or None if rounding leaves that in doubt.

    Given the number of `growing` poles, it is also None unless all the others decay. `rate` is as for
    `Characteristic`.
    """
    total, undamped = 0, 0
    with suppress(Unresolved):
        for chi in characteristics(system, rate):
            count, radius = _order_at_zero(chi)
            total += count
            if growing is not None:
                undamped += count_right_of(chi, -2 * radius, whole_circle=False)[0]
        return total if growing is None or undamped == total + growing else None
    return None


def moving_average_poles(net: Netlist, system: Realization, rate: float) -> int:
    """How many poles at the carrier a difference of delays cancels, if it cancels all of them. Else 0.

    (1 - e^(-sT))/s is the only way to write a mean over T, which has no pole. An integrator behind a
    high-pass is cancelled too, but is a real one that drifts. The two are told apart by changing the gain of
    each delay, which spoils the first cancellation alone. `system` is the linear netlist `net` as matrices.
    """
    visible = system.visible
    if not visible.d.size or not any(s.centre == 0 and s.order == 0 for s in expansions(visible)):
        return 0
    count = poles_at_carrier(system, rate)
    if not count or poles_at_carrier(visible, rate) != count:
        return 0
    return count if poles_at_carrier(_closed_weakly(realize(_with_uneven_taps(net))), rate) == 0 else 0


def _order_at_zero(chi: Characteristic) -> tuple[int, float]:
    """The zeros of χ at s = 0, and the radius in 1/s of the smallest circle on which they can be counted."""
    if chi.condition(np.zeros(1, complex))[0] < SINGULAR:
        return 0, 0.0
    for radius in (_RADII * chi.scale).tolist():
        if chi.condition(s := radius * _CIRCLE).max() < _CLEAR:
            weights = s * chi(s)[1]  # their mean is the number of zeros inside, and with s that of their sum
            count = round(weights.mean().real)
            if count and abs(weights.mean() - count) + abs((weights * _CIRCLE).mean()) < _OFF_CENTRE:
                return count, radius
            break
    raise Unresolved("a slow pole lies within rounding of the carrier")


def _with_uneven_taps(net: Netlist) -> Netlist:
    """Each delay of more than a sample with a gain of its own, unless it feeds its own line, as in a comb."""
    result, wired = net.copy(), {(wire.source, wire.target) for wire in net.wires}
    for k, lag in enumerate(net.elements):
        if (
            isinstance(lag, Lag)
            and lag.time > 1.5 * (lag.clock or 0)
            and (lag.output, lag.source) not in wired
        ):
            result.elements[k] = replace(lag, output=(tap := result.node()))
            result.wire(tap, lag.output, 0.9 - 0.4 * np.sqrt(2 * k + 3.1) % 0.4)
    return result


def _closed_weakly(system: Realization) -> Realization:
    """The outputs fed back to the inputs, which moves every pole that shows in the response."""
    sizes = np.outer(abs(system.b).max(axis=0, initial=0), abs(system.c).max(axis=1, initial=0))
    gains = np.sqrt(2 + np.arange(sizes.size)).reshape(sizes.shape) / np.where(sizes > 0, sizes, 1)
    return replace(system, a=system.a + 0.01 * system.b @ gains @ system.c)
