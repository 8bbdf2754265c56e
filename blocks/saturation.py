"""A limit on the magnitude of an envelope."""

import math
from dataclasses import dataclass

from .core import checks
from .core.checks import SignalLevel
from .core.step_block import Parameters, State, StepBlock


@dataclass(frozen=True)
class Saturation(StepBlock):
    """Keeps the phase, and holds the magnitude at or below `limit`.

    Parameters
    ----------
    limit : float
        The largest magnitude, in the signal's SI unit.
    sharpness : float, optional
        With this p the clip is smooth: y = u / (1 + |u/limit|^2p)^(1/2p), which is Rapp's model of an
        amplifier. Without it, the clip is hard.
    """

    limit: SignalLevel
    sharpness: float | None = None

    def __post_init__(self) -> None:
        checks.positive("Saturation", limit=self.limit)
        checks.positive_or_none("Saturation", sharpness=self.sharpness)

    def parameters(self, sample_time: float) -> list[float]:
        return [self.limit, self.sharpness or 0.0]

    def largest_output(self) -> float:
        return self.limit

    @staticmethod
    def step(state: State, p: Parameters, u: complex) -> complex:
        """One sample of `u`, clipped. `p` holds the limit and the sharpness, which is 0 for a hard clip."""
        squared = (u.real * u.real + u.imag * u.imag) / (p[0] * p[0])
        clipped = u if squared <= 1 else u * (1 / math.sqrt(squared))
        if p[1] == 0:
            return clipped
        # Above the limit the formula is written in limit/|u|, so that its power cannot overflow.
        below_one = squared if squared <= 1 else 1 / squared
        return clipped * (1 + below_one ** p[1]) ** (-0.5 / p[1])
