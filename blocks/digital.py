"""What digital hardware adds to a signal: quantisation, noise, and a feed-forward table.

Analysis takes each of them as a plain wire.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from .core import checks
from .core.checks import SignalLevel, Unit
from .core.step_block import Parameters, State, StepBlock


@dataclass(frozen=True)
class Quantizer(StepBlock):
    """An ADC on I and Q: each is rounded to steps of 2 full_scale / 2^bits, and clipped to the code range.

    Parameters
    ----------
    bits : int
        The width of a signed code, from 1 to 52.
    full_scale : float
        The magnitude of the most negative code, in the signal's SI unit.
    """

    bits: int
    full_scale: SignalLevel

    transparent = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "bits", checks.whole("Quantizer", "bits", self.bits))
        checks.positive("Quantizer", full_scale=self.full_scale)
        if self.bits > 52:  # a float holds no more
            raise ValueError(f"Quantizer: bits is {self.bits}; give at most 52.")

    def parameters(self, sample_time: float) -> list[float]:
        return [self.full_scale / 2 ** (self.bits - 1), 2 ** (self.bits - 1)]

    @staticmethod
    def step(state: State, p: Parameters, u: complex) -> complex:
        """One sample of `u`, rounded. `p` holds the step, and the number of negative codes."""
        i = min(max(np.rint(u.real / p[0]), -p[1]), p[1] - 1)
        q = min(max(np.rint(u.imag / p[0]), -p[1]), p[1] - 1)
        return complex(i * p[0], q * p[0])


@dataclass(frozen=True)
class Noise(StepBlock):
    """Adds white Gaussian noise with ⟨|n|²⟩ = rms² in each sample, shared equally by I and Q.

    Parameters
    ----------
    rms : float
        In the signal's SI unit.
    seed : int
        The sequence depends on this alone, so give each independent source a seed of its own.
    """

    rms: SignalLevel
    seed: int = 0

    states = 1
    transparent = True

    def __post_init__(self) -> None:
        checks.non_negative("Noise", rms=self.rms)
        object.__setattr__(self, "seed", checks.whole("Noise", "seed", self.seed, least=0))

    def parameters(self, sample_time: float) -> list[float]:
        return [self.rms, *np.random.SeedSequence(self.seed).generate_state(2).tolist()]

    @staticmethod
    def step(state: State, p: Parameters, u: complex) -> complex:
        """One sample of `u` with noise. `p` holds the rms and the seed's key; `state` counts samples."""
        # SplitMix64 hashes the sample's number, so the state is one counter that a checkpoint holds exactly.
        # Box and Muller's method then makes a radius and an angle of the two halves of the hash.
        state[0] += 1
        key = np.uint64(p[1]) << np.uint64(32) | np.uint64(p[2])
        bits = key + np.uint64(state[0].real) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        radius = math.sqrt(-math.log((float(bits >> np.uint64(32)) + 0.5) / 2**32))
        return u + cmath.rect(p[0] * radius, float(bits & np.uint64(0xFFFFFFFF)) * (2 * math.pi / 2**32))


@dataclass(frozen=True)
class FeedForward(StepBlock):
    """y[n] = u[n] + table[n mod len(table)]. In a station, sample 0 begins as bucket 0 passes.

    Parameters
    ----------
    table : sequence of complex
        One period of what is added, with one value for each sample, in the signal's SI unit.
    """

    table: Annotated[Sequence[complex], Unit(None)]

    states = 1
    transparent = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", tuple(checks.vector("FeedForward", "table", self.table).tolist()))

    def added_period(self) -> State:
        return np.array(self.table, complex)

    def parameters(self, sample_time: float) -> Parameters:
        return self.added_period().view(np.float64)

    @staticmethod
    def step(state: State, p: Parameters, u: complex) -> complex:
        """One sample of `u` plus the table, whose I and Q alternate in `p`. `state` is the place in it."""
        index = int(state[0].real) % (len(p) // 2)
        state[0] = index + 1
        return u + complex(p[2 * index], p[2 * index + 1])
