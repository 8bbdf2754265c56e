"""Poles at the carrier: how many there are, and whether they are those of a moving average."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....blocks.core.netlist import Lag, Netlist
from ....blocks.core.realization import Realization, realize
from ....blocks.core.removable import SINGULAR, expansions
from .characteristic import Characteristic, factors
from .counting import count_right_of
from .derivatives import without_derivatives
from .winding import Unresolved

_CIRCLE = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
_RADII = 10.0 ** np.arange(-13, 0)  # of the system's fastest rate, from the level of rounding up
_CLEAR = 1e10  # a condition number at which χ has five digits
_OFF_CENTRE = 1e-4  # of the radius: ten times what those digits leave of the poles' mean place


def poles_at_carrier(system: Realization, rate: float, growing: int | None = None) -> int | None:
    """The number of poles at s = 0, or None if rounding leaves that in doubt.

    Given the number of `growing` poles, it is also None unless all the others decay. `rate` is as for
    `Characteristic`.
    """
    total, undamped = 0, 0
    with suppress(Unresolved):
        for chi in (
            Characteristic(part, rate) for factor in factors(system) for part in without_derivatives(factor)
        ):
            count, radius = _order_at_zero(chi)
            total += count
            if growing is not None:
                undamped += count_right_of(chi, -2 * radius, whole_circle=False).poles
        return total if growing is None or undamped == total + growing else None
    return None


def window_poles(net: Netlist, system: Realization, rate: float) -> int:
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
