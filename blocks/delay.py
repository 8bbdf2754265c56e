"""An exact delay."""

from dataclasses import dataclass

from .core import checks, formulas
from .core.block import Block
from .core.checks import Seconds
from .core.netlist import Netlist


@dataclass(frozen=True)
class Delay(Block):
    """exp(-s time), exactly. It delays the envelope, and leaves the carrier's phase.

    Parameters
    ----------
    time : float
        The delay in s, zero or more.
    """

    time: Seconds

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.non_negative("Delay", time=self.time)

    def _formula(self) -> str:
        return formulas.delay(self.time)

    def build(self, net: Netlist, source: int) -> int:
        return net.lag(source, self.time)
