"""The stability verdict, from a count of the poles in the right half-plane."""

import math
from dataclasses import dataclass
from typing import Any

from ....blocks.core.block import Block, BlockLike, Circuit, as_block
from ....blocks.core.linear_form import cut_at_sweeps
from ....blocks.core.realization import Realization
from ....blocks.core.steady import small_signal
from ...display.activity import shows_progress
from ...display.tables import Table, Tabulated, quantity
from ..poles.characteristic import Characteristic, factors
from ..poles.counting import count_right_of, moving_average_poles, poles_at_carrier
from ..poles.derivatives import characteristics
from ..poles.difference import EndlessChain, UndampedChain
from ..poles.linear import driven_netlist, with_all_modes, without_images
from ..poles.slow_loops import SlowLoops
from ..poles.winding import OnContour, Unresolved
from ..verdicts import Judged, Verdict, worst
from .measured_loops import MeasuredLoop

_SHIFTS = [10.0**power for power in range(-13, 1)]  # of the fastest rate, from the level of rounding up
_LARGEST_MARGINAL_SHIFT = 1e-3  # a pole of order five is scattered that far by rounding
_SLOW_SHIFTS = (1e-8, 1e-6, 1e-4)  # radians of a slow block's period
_WRONG_WAY = (
    "the sweep circles -1 the wrong way. Either the measured open loop is unstable, or its phase has the "
    "wrong sign: a delay must lower it"
)
_UNDAMPED = (
    "an undamped loop of delays puts poles ever closer to the axis at high frequency. "
    "Give it damping, or discretize the whole system"
)


@dataclass(frozen=True, repr=False)
class Stability(Judged, Tabulated):
    """A verdict, and the reason for it. As a condition it is true only if the system is stable.

    Attributes
    ----------
    verdict : {"stable", "unstable", "marginal", "undecided"}
        "marginal" is a pole on the axis, to within rounding, and none beyond it.
    unstable_poles : int
        The poles that are proven to grow. It is `math.inf` for an endless chain of them.
    reason : str
        Why, in words. For a measured response it includes what is assumed.
    complete : bool
        Whether every pole that grows has been counted.
    """

    verdict: Verdict
    unstable_poles: int
    reason: str
    complete: bool = True

    def table(self) -> Table:
        """The verdict and its reason, as they are printed."""
        return Table(f"{self.verdict.capitalize()}: {self.reason}.", (), ())


_STABLE = Stability("stable", 0, "every pole decays")
_STABLE_AVERAGE = Stability(
    "stable", 0, "every pole decays, but for an integrator that delays cancel, as in a moving average"
)


@shows_progress
def stability(system: BlockLike) -> Stability:
    """Whether a block or a whole diagram is stable as it is wired. No loop is closed around it.

    The poles right of the axis are counted by the argument principle, with exact delays. A mode that cancels
    from the response still counts, but for the integrator of a moving average. A system with a mirror part
    is counted as the real system on I and Q. A slow block that samples and holds closes its loop at all its
    images.

    Parameters
    ----------
    system : Block, Diagram or python-control system
        For a loop gain L, use `margins(L)` or `stability(feedback(L))`. A nonlinear block is linearised at
        its operating point. A `MeasuredResponse` in it is taken to be stable by itself.

    Returns
    -------
    Stability

    Examples
    --------
    >>> from ringloop.blocks import PID, Delay, feedback
    >>> stability(feedback(PID(0, ki=2) * Delay(1)))
    Unstable: 2 poles grow.
    """
    block = as_block(system)
    if block.netlist().has_sweeps:
        return _from_sweeps(block)
    block = without_images(block)
    realization, rate = with_all_modes(block)
    found = _from_model(realization, rate)
    if realization.slow_periods:
        return found
    is_average = found.verdict == "marginal" and moving_average_poles(
        driven_netlist(block), realization, rate
    )
    return _STABLE_AVERAGE if is_average and poles_at_carrier(realization, rate, growing=0) else found


def _from_sweeps(block: Block) -> Stability:
    opened = cut_at_sweeps(small_signal(block.netlist(), block.resting_inputs()))[0]
    model = without_images(Circuit(opened, "the model around the sweeps"))
    realization, rate = with_all_modes(model)
    known = _from_model(realization, rate)
    if known.verdict == "undecided" or not known.complete or known.unstable_poles == math.inf:
        return Stability("undecided", 0, f"with the measured parts cut out, {known.reason}", complete=False)
    try:
        loop = MeasuredLoop(block.linear_form)
        added, moved = loop.winding()
    except Unresolved as error:
        return _failed(error)
    if (growing := known.unstable_poles + added) < 0:
        return _failed(Unresolved(_WRONG_WAY))
    if growing:
        return Stability("unstable", growing, f"{_unstable(growing, True).reason}, {loop.assumptions()}")
    at_carrier = 0 if known.stable else poles_at_carrier(realization, rate, known.unstable_poles)
    if at_carrier is None:
        return _failed(Unresolved("with the measured parts cut out, a pole off the carrier does not decay"))
    if at_carrier - moving_average_poles(driven_netlist(model), realization, rate) + loop.integrators > moved:
        return Stability("marginal", 0, f"a pole at the carrier does not decay, {loop.assumptions()}")
    return Stability("stable", 0, f"every pole decays, {loop.assumptions()}")


def _from_model(realization: Realization, rate: float) -> Stability:
    if realization.slow_periods:
        return _from_slow_loops(SlowLoops(realization, rate))
    parts = []
    for factor in factors(realization):
        try:
            parts += [_verdict(chi) for chi in characteristics(factor, rate)]
        except Unresolved as error:
            parts.append(_failed(error))
    verdict = worst(part.verdict for part in parts)
    decisive = next((part for part in parts if part.verdict == verdict), _STABLE)
    total = sum(part.unstable_poles for part in parts)
    if total == math.inf:
        return _failed(EndlessChain())
    return _unstable(total, all(part.complete for part in parts)) if total else decisive


def _from_slow_loops(loops: SlowLoops) -> Stability:
    """From counts just right and just left of the axis, since a slow block's integrator lies on it."""
    failure = Unresolved()
    for shift in _SLOW_SHIFTS:
        line = shift / loops.system.slow_periods[-1]
        try:
            if not (near := loops.count(-line)):
                return _STABLE
            if (poles := loops.count(line)) > 0:
                return _unstable(poles, complete=True)
            if near > 0 and not poles:
                return Stability(
                    "marginal", 0, f"a pole does not decay, and none grows faster than {line:.1g} 1/s"
                )
            failure = Unresolved("the poles of a loop through a slow block could not be counted")
        except EndlessChain as error:
            return _failed(error)
        except Unresolved as error:
            failure = error
    return _failed(failure)


def _verdict(chi: Characteristic) -> Stability:
    try:
        poles = count_right_of(chi, 0, whole_circle=False)[0]
    except EndlessChain as error:
        return _failed(error)
    except UndampedChain as error:
        return _beside_axis(chi, Unresolved(_UNDAMPED) if chi.integrators.size else error)
    except Unresolved as error:
        return _beside_axis(chi, error)
    return _unstable(poles, complete=True) if poles else _STABLE


def _beside_axis(chi: Characteristic, failure: Unresolved) -> Stability:
    """The verdict from the nearest line right of the axis on which the count succeeds."""
    scale = chi.scale
    for shift in _SHIFTS:
        try:
            poles = count_right_of(chi, shift * scale, whole_circle=False)[0]
        except EndlessChain as error:
            return _failed(error)
        except Unresolved:
            continue
        on_axis = isinstance(failure, OnContour) and shift <= _LARGEST_MARGINAL_SHIFT
        if poles:
            return _unstable(poles, complete=on_axis)
        if on_axis and isinstance(failure, OnContour):
            where = quantity(failure.s.imag / (2 * math.pi), "Hz")
            reason = f"a pole at {where} does not decay, and none grows faster than {shift * scale:.1g} 1/s"
            return Stability("marginal", 0, reason)
        break
    return _failed(failure)


def _unstable(poles: int, complete: bool) -> Stability:
    counted = "1 pole grows" if poles == 1 else f"{poles} poles grow"
    return Stability("unstable", poles, counted if complete else f"at least {counted}", complete)


def _failed(error: Unresolved) -> Stability:
    if isinstance(error, EndlessChain):
        endless: Any = math.inf
        return Stability("unstable", endless, f"infinitely many poles grow, as {error}")
    return Stability("undecided", 0, str(error), complete=False)
