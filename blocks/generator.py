"""The power amplifier."""

import cmath
import math
from dataclasses import dataclass

from .core import checks
from .core.block import Block, Gain, series
from .core.checks import Amperes, Hertz, Ohms, Radians, Ratio
from .core.netlist import Netlist, Part
from .filters import LowPass
from .gain_curve import GainCurve
from .saturation import Saturation


@dataclass(frozen=True)
class Generator(Block):
    """Drive in V to current in A: exp(i phase) / load, which makes a controller's gains dimensionless.

    Parameters
    ----------
    load
        In ohm; usually the cavity's loaded impedance.
    phase
        The phase that it adds to the loop, in rad.
    bandwidth
        The corner in Hz of a first-order low-pass that follows the limit; None for none.
    limit
        The largest current in A, which is a forward power of limit² R_s/8β; None for none.
    am_to_pm
        The phase in rad that its supply turns the output by, for each unit of relative amplitude that it
        adds. A klystron whose high voltage gives 1.25% and 10° for each per cent has 14. It acts on the input
        `<station>_generator_amplitude` of a machine, which is the ripple of the supply, and not on the drive.
    curve
        A `GainCurve`, which acts on the linear current before the limit does. Its peak is a limit too.
    """

    load: Ohms
    phase: Radians = 0
    bandwidth: Hertz | None = None
    limit: Amperes | None = None
    am_to_pm: Ratio = 0
    curve: GainCurve | None = None

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive("Generator", load=self.load)
        checks.real("Generator", phase=self.phase, am_to_pm=self.am_to_pm)
        checks.positive_or_none("Generator", bandwidth=self.bandwidth, limit=self.limit)
        if self.curve is not None:
            checks.instance(
                "Generator", "curve", self.curve, GainCurve, "read_gain_curve makes one of a file."
            )

    @property
    def largest_drive(self) -> float:
        """The drive in V beyond which the current rises no further; infinite with no limit and no curve."""
        current = self.limit or math.inf
        if self.curve is not None:
            current = float(self.curve.drive_for(min(current, self.curve.largest_output())))
        return current * self.load

    def equivalent(self) -> Block:
        """The gain, the curve, the limit and the low-pass, in series."""
        stages: list[Block] = [Gain(cmath.rect(1 / self.load, self.phase))]
        if self.curve is not None:
            stages.append(self.curve)
        if self.limit is not None:
            stages.append(Saturation(self.limit))
        if self.bandwidth is not None:
            stages.append(LowPass(self.bandwidth))
        return series(*stages)

    def build(self, net: Netlist, source: int) -> int:
        current = super().build(net, source)
        net.parts.append(Part(self, {"drive": source, "current": current}))
        return current
