"""Where the bunches of a turn fall among a station's samples, in exact arithmetic."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arrays import Integers, Real
from ...machine.ring import Ring

_LARGEST_DENOMINATOR = 10**6
"""A sample time is taken as a fraction of a bucket, to 1 part in 10¹² or better. Ticks then fit in 64
bits."""


@dataclass(frozen=True)
class TurnSamples:
    """Sample 0 is the one that is open as the turn begins, and `count` more begin in it.

    Each bunch arrives `delays[delay]` s into its `sample`. Most fills have only a few distinct `delays`.
    """

    count: int
    sample: NDArray[np.uint32]
    delay: NDArray[np.uint32]
    delays: Real


class Schedule:
    """Sample 0 of the run begins as bucket 0 passes in turn 0. Times are counted in whole ticks."""

    def __init__(self, ring: Ring, sample_time: float, buckets: Integers) -> None:
        ratio = Fraction(sample_time * ring.rf_frequency).limit_denominator(_LARGEST_DENOMINATOR)
        self.sample_ticks, self.turn_ticks = ratio.numerator, ring.harmonic_number * ratio.denominator
        self.arrivals = buckets.astype(np.int64) * ratio.denominator
        self.tick = 1 / (ring.rf_frequency * ratio.denominator)

    @property
    def repeats_every_turn(self) -> bool:
        """Whether a turn is a whole number of samples."""
        return self.turn_ticks % self.sample_ticks == 0

    @property
    def most_samples(self) -> int:
        """The largest number of samples that begin in one turn."""
        return -(-self.turn_ticks // self.sample_ticks)

    def first_sample(self, turn: int) -> int:
        """The number, in the run, of the first sample that begins in `turn` or later."""
        return -(-turn * self.turn_ticks // self.sample_ticks)

    def wait(self, turn: int) -> int:
        """The ticks from the start of `turn` to that sample."""
        return -turn * self.turn_ticks % self.sample_ticks

    def samples(self, turn: int) -> TurnSamples:
        """Where the bunches of `turn` fall."""
        sample, ticks = np.divmod(self.arrivals - self.wait(turn), self.sample_ticks)
        distinct, delay = np.unique(ticks, return_inverse=True)
        return TurnSamples(
            self.first_sample(turn + 1) - self.first_sample(turn),
            (sample + 1).astype(np.uint32),
            delay.astype(np.uint32),
            distinct * self.tick,
        )
