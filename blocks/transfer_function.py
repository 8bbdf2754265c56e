"""Blocks given by their coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .core import checks, formulas
from .core.block import Block
from .core.checks import Seconds
from .core.netlist import Netlist
from .core.rational import build_filter, build_ratio


@dataclass(frozen=True)
class TransferFunction(Block):
    """A ratio of polynomials, num / den.

    Parameters
    ----------
    num, den : sequence of complex
        The coefficients in descending powers of s in 1/s, or of z.
    sample_time : float, optional
        In s. With it, the powers are those of z.
    """

    num: Sequence[complex]
    den: Sequence[complex]
    sample_time: Seconds | None = None

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        for name in ("num", "den"):
            values = checks.vector("TransferFunction", name, getattr(self, name))
            object.__setattr__(self, name, tuple(values.tolist()))
        if not any(self.den):
            raise ValueError("TransferFunction: den is all zeros; give at least one non-zero coefficient.")
        checks.positive_or_none("TransferFunction", sample_time=self.sample_time)
        self.netlist()

    def build(self, net: Netlist, source: int) -> int:
        num, den = np.array(self.num), np.array(self.den)
        return build_ratio(net, source, num, den, self.sample_time, "TransferFunction")

    def _formula(self) -> str:
        variable = "z" if self.sample_time else "s"
        return formulas.fraction(*(formulas.polynomial(part, variable) for part in (self.num, self.den)))


@dataclass(frozen=True)
class FIR(Block):
    """y[n] = Σ taps[k] u[n - k].

    Parameters
    ----------
    taps : sequence of complex
        The impulse response. There may be many thousands.
    sample_time : float
        The time between taps in s. Among faster blocks the filter samples and holds, as `Decimated` does; for
        taps that are far apart at the full rate, put zeros between them.
    """

    taps: Sequence[complex]
    sample_time: Seconds

    def __post_init__(self) -> None:
        object.__setattr__(self, "taps", tuple(checks.vector("FIR", "taps", self.taps).tolist()))
        checks.convert_fields(self)
        checks.positive("FIR", sample_time=self.sample_time)

    def build(self, net: Netlist, source: int) -> int:
        return build_filter(net, source, np.array(self.taps), np.ones(1), self.sample_time, "FIR")

    def _formula(self) -> str:
        return formulas.polynomial(self.taps, "z", rising=True)
