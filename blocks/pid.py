"""The PID controller."""

import math
from dataclasses import dataclass
from typing import Annotated

from .core import checks, formulas
from .core.block import Block
from .core.checks import Hertz, SignalLevel, Unit
from .core.netlist import Netlist
from .saturation import Saturation


@dataclass(frozen=True)
class PID(Block):
    """kp + ki/s + kd s / (1 + s / (2π derivative_cutoff)). A complex gain turns the phase.

    Parameters
    ----------
    kp : complex
        The proportional gain, a pure number.
    ki : complex
        The integral gain in 1/s.
    kd : complex
        The derivative gain in s.
    derivative_cutoff : float, optional
        The corner in Hz of a low-pass on the derivative. Without one, the derivative is pure.
    limit : float, optional
        The largest magnitude of the output, in its unit. The excess is fed back to the integrator at the
        rate |ki/kp|, so that it does not wind up.
    """

    kp: Annotated[complex, Unit("")]
    ki: Annotated[complex, Unit("1/s")] = 0
    kd: Annotated[complex, Unit("s")] = 0
    derivative_cutoff: Hertz | None = None
    limit: SignalLevel | None = None

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.finite("PID", kp=self.kp, ki=self.ki, kd=self.kd)
        checks.positive_or_none("PID", derivative_cutoff=self.derivative_cutoff, limit=self.limit)

    def build(self, net: Netlist, source: int) -> int:
        rate = net.node((source, self.ki))
        demand = net.node((source, self.kp), (net.pole(rate), 1))
        if self.derivative_cutoff is not None:
            corner = 2 * math.pi * self.derivative_cutoff
            slow = net.pole(net.node((source, corner)), -corner)
            net.wire(net.node((source, 1), (slow, -1)), demand, self.kd * corner)
        elif self.kd:
            net.wire(net.slope(source), demand, self.kd)
        if self.limit is None:
            return demand
        output = Saturation(self.limit).build(net, demand)
        net.wire(net.node((output, 1), (demand, -1)), rate, abs(self.ki / (self.kp or 1)))
        return output

    def _formula(self) -> str:
        lag = [1 / (2 * math.pi * self.derivative_cutoff), 1] if self.derivative_cutoff else [1]
        slope = formulas.fraction(formulas.polynomial([self.kd, 0], "s"), formulas.polynomial(lag, "s"))
        linear = formulas.total(
            [formulas.number(self.kp), formulas.fraction(formulas.number(self.ki), "s"), slope]
        )
        return linear if self.limit is None else formulas.product([formulas.name("Saturation"), linear])
