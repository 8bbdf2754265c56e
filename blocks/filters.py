"""Low-pass, high-pass and notch filters."""

import math
from dataclasses import dataclass

from .core import checks
from .core.block import Block, series
from .core.checks import Hertz, Ratio
from .transfer_function import TransferFunction

_HIGHEST_ORDER = 64  # beyond any real filter, and a sign that the arguments were swapped


@dataclass(frozen=True)
class _Butterworth(Block):
    cutoff: Hertz
    order: int = 1

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive(type(self).__name__, cutoff=self.cutoff)
        object.__setattr__(self, "order", checks.whole(type(self).__name__, "order", self.order))
        if self.order > _HIGHEST_ORDER:
            raise ValueError(f"{type(self).__name__}: order is {self.order}; give at most {_HIGHEST_ORDER}.")

    def _denominators(self) -> list[list[float]]:
        corner = 2 * math.pi * self.cutoff
        angles = [math.pi * (2 * k + 1) / (2 * self.order) for k in range(self.order // 2)]
        pairs = [[1, 2 * corner * math.sin(angle), corner**2] for angle in angles]
        return pairs + [[1, corner]] * (self.order % 2)


@dataclass(frozen=True)
class LowPass(_Butterworth):
    """A Butterworth low-pass. The first order is 1 / (1 + s/ω_c), with ω_c = 2π cutoff.

    Parameters
    ----------
    cutoff : float
        Where the gain is 3 dB down, in Hz from the carrier.
    order : int
        The number of poles, from 1 to 64.
    """

    def equivalent(self) -> Block:
        return series(*[TransferFunction(den[-1:], den) for den in self._denominators()])


@dataclass(frozen=True)
class HighPass(_Butterworth):
    """A Butterworth high-pass. The first order is s / (s + ω_c), with ω_c = 2π cutoff.

    Parameters
    ----------
    cutoff : float
        Where the gain is 3 dB down, in Hz from the carrier.
    order : int
        The number of poles, from 1 to 64.
    """

    def equivalent(self) -> Block:
        return series(*[TransferFunction([1] + [0] * (len(den) - 1), den) for den in self._denominators()])


@dataclass(frozen=True)
class Notch(Block):
    """(s² + depth B s + ω²) / (s² + B s + ω²), with ω = 2π frequency and B = 2π width.

    Parameters
    ----------
    frequency : float
        The centre in Hz from the carrier.
    width : float
        The full width in Hz between the points that are 3 dB down, for a depth of 0.
    depth : float
        The gain at the centre.
    one_sided : bool
        Whether to remove the signed `frequency` alone, by (s - iω + depth B/2) / (s - iω + B/2).
    """

    frequency: Hertz
    width: Hertz
    depth: Ratio = 0
    one_sided: bool = False

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.flag("Notch", one_sided=self.one_sided)
        (checks.real if self.one_sided else checks.positive)("Notch", frequency=self.frequency)
        checks.positive("Notch", width=self.width)
        checks.non_negative("Notch", depth=self.depth)

    def equivalent(self) -> Block:
        centre, width = 2 * math.pi * self.frequency, 2 * math.pi * self.width
        if self.one_sided:
            return TransferFunction([1, self.depth * width / 2 - 1j * centre], [1, width / 2 - 1j * centre])
        return TransferFunction([1, self.depth * width, centre**2], [1, width, centre**2])
