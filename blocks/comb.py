"""One-turn comb filters."""

import math
from dataclasses import dataclass
from typing import Annotated

from .core import checks, formulas
from .core.block import Block
from .core.checks import Hertz, Ratio, Seconds, Unit
from .core.netlist import Netlist


def _check_comb(owner: str, gain: complex, alpha: float, period: float, advance: float) -> None:
    checks.finite(owner, gain=gain)
    checks.positive(owner, period=period)
    checks.non_negative(owner, alpha=alpha, advance=advance)
    if alpha >= 1:
        raise ValueError(
            f"{owner}: alpha is {alpha}, so the comb would never forget. Give a value below 1, such as 31/32."
        )
    if advance > period:
        raise ValueError(f"{owner}: advance is {advance:g} s; give at most the period, {period:g} s.")


@dataclass(frozen=True)
class Comb(Block):
    """gain (1 - α) exp(-s (period - advance)) / (1 - α exp(-s period)): the one-turn feedback of Li et al.

    Parameters
    ----------
    gain : complex
        The height of the peaks, which are on the revolution lines.
    alpha : float
        α, the part that is kept from turn to turn, from 0 to below 1. The peaks are (1 - α) / (2π period)
        wide in Hz on either side.
    period : float
        The revolution period in s.
    advance : float
        In s. It shortens the forward delay alone, to make room for a cable or a filter in series.
    """

    gain: Annotated[complex, Unit("")]
    alpha: Ratio
    period: Seconds
    advance: Seconds = 0

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        _check_comb("Comb", self.gain, self.alpha, self.period, self.advance)

    def build(self, net: Netlist, source: int) -> int:
        line = net.node((source, 1 - self.alpha))
        tap = net.lag(line, self.period, label="Comb")
        net.wire(tap, line, self.alpha)
        if self.advance:
            tap = net.lag(line, self.period - self.advance, label="Comb")
        return net.node((tap, self.gain))

    def _formula(self) -> str:
        above = [formulas.number(self.gain * (1 - self.alpha)), formulas.delay(self.period - self.advance)]
        kept = formulas.product([formulas.number(-self.alpha), formulas.delay(self.period)])
        return formulas.fraction(formulas.product(above), formulas.total(["1", kept]))


@dataclass(frozen=True)
class DoubleComb(Block):
    """A comb with peaks on the synchrotron sidebands, and zeros on the revolution lines.

    gain (1 - x) exp(-s (period - advance)) / ((1 - α x e^(-iθ)) (1 - α x e^(iθ))), where x = exp(-s period)
    and θ = 2π synchrotron_frequency period. Well-separated peaks are gain / 2(1 - α) high.

    Parameters
    ----------
    gain : complex
        A pure number.
    alpha : float
        α, the part that is kept from turn to turn, from 0 to below 1.
    period : float
        The revolution period in s.
    synchrotron_frequency : float
        The distance of the peaks from each revolution line, in Hz.
    advance : float
        In s. It shortens the forward delay alone, to make room for a cable or a filter in series.
    """

    gain: Annotated[complex, Unit("")]
    alpha: Ratio
    period: Seconds
    synchrotron_frequency: Hertz
    advance: Seconds = 0

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        _check_comb("DoubleComb", self.gain, self.alpha, self.period, self.advance)
        checks.non_negative("DoubleComb", synchrotron_frequency=self.synchrotron_frequency)

    def build(self, net: Netlist, source: int) -> int:
        cosine = math.cos(2 * math.pi * self.synchrotron_frequency * self.period)
        line = net.node((source, 1))
        one_turn = net.lag(line, self.period, label="DoubleComb")
        two_turns = net.lag(one_turn, self.period, label="DoubleComb")
        net.wire(one_turn, line, 2 * self.alpha * cosine)
        net.wire(two_turns, line, -(self.alpha**2))
        difference = net.node((line, self.gain), (one_turn, -self.gain))
        return net.lag(difference, self.period - self.advance, label="DoubleComb")

    def _formula(self) -> str:
        cosine = math.cos(2 * math.pi * self.synchrotron_frequency * self.period)
        difference = f"1 - {formulas.delay(self.period)}"
        above = [formulas.number(self.gain), difference, formulas.delay(self.period - self.advance)]
        below = [
            formulas.product([formulas.number(weight), formulas.delay(turns * self.period)])
            for turns, weight in enumerate([1, -2 * self.alpha * cosine, self.alpha**2])
        ]
        return formulas.fraction(formulas.product(above), formulas.total(below))
