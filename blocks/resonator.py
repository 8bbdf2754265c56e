"""A higher-order mode, or a broadband impedance."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .cavity import held_weights
from .core import checks
from .core.block import Block
from .core.checks import Hertz, Ohms, Ratio
from .transfer_function import TransferFunction

_CRITICAL_SPLIT = 1e-4
"""Balances the error of splitting a double pole, its square, against the rounding of the two residues."""
_CHUNK = 1024
"""Terms to sum at a time, which bounds the memory at a few megabytes."""


@dataclass(frozen=True)
class Resonator(Block):
    """A parallel resonant circuit: Z = R / (1 + i Q (f/f_r - f_r/f)), in ohm.

    It has no carrier: its frequencies are absolute.

    Parameters
    ----------
    frequency
        f_r in Hz.
    shunt_impedance
        R in ohm: the loaded circuit value V²/2P, which is the height of the peak.
    q
        The loaded quality factor. It may be below 1/2.
    """

    frequency: Hertz
    shunt_impedance: Ohms
    q: Ratio

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive("Resonator", frequency=self.frequency, shunt_impedance=self.shunt_impedance, q=self.q)

    def equivalent(self) -> Block:
        """Z(s) = R (ω_r/Q) s / (s² + (ω_r/Q) s + ω_r²)."""
        centre = 2 * math.pi * self.frequency
        return TransferFunction([self.shunt_impedance * centre / self.q, 0], [1, centre / self.q, centre**2])

    def impedance(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """Z in ohm at each absolute `frequency` in Hz, which may be complex, and in the same shape."""
        x = 1j * checks.array("Resonator.impedance", "frequency", frequency, "Hz") / self.frequency
        return self.shunt_impedance * x / (x + self.q * (1 + x * x))

    def wake_terms(self) -> list[tuple[complex, complex]]:
        """(r, p) such that the wake is W(t) = Re Σ r exp(p t) in V/C, for t > 0; positive is a loss.

        The double pole of Q = 1/2 is split by one part in 10⁴, which changes W by one in 10⁸.
        """
        centre = 2 * math.pi * self.frequency
        decay = centre / (2 * self.q)
        ringing = cmath.sqrt(centre**2 - decay**2)
        if abs(ringing) < _CRITICAL_SPLIT * centre:
            ringing = complex(_CRITICAL_SPLIT * centre)
        poles = [-decay + 1j * ringing, -decay - 1j * ringing]
        residues = [2 * decay * self.shunt_impedance * p / (2 * (p + decay)) for p in poles]
        return list(zip(residues, poles, strict=True)) if ringing.imag else [(2 * residues[0], poles[0])]

    def binned_wake(self, step: float, count: int) -> NDArray[np.float64]:
        """The wake averaged under a triangle two steps wide, as charges binned linearly on a grid feel it.

        Parameters
        ----------
        step
            The grid's step in s.
        count
            The largest lag, in steps.

        Returns
        -------
        ndarray, shape (2 count + 1,)
            In V/C, at the lags -count..count.
        """
        return binned_terms(self.wake_terms(), *checked_lags("Resonator.binned_wake", step, count))


def checked_lags(owner: str, step: float, count: int) -> tuple[float, int]:
    """The arguments of a `binned_wake`, as a positive step in s and a whole count."""
    step = checks.number(owner, "step", step, "s")
    checks.positive(owner, step=step)
    return step, checks.whole(owner, "count", count, least=0)


def binned_terms(terms: Iterable[tuple[complex, complex]], step: float, count: int) -> NDArray[np.float64]:
    """W(t) = Re Σ r exp(pt) for t > 0, averaged under a triangle two steps wide.

    Parameters
    ----------
    terms
        Pairs (r, p) in V/C and 1/s.
    step
        The grid's step in s.
    count
        The largest lag, in steps.

    Returns
    -------
    ndarray, shape (2 count + 1,)
        In V/C, at the lags -count..count.
    """
    wake = np.zeros(2 * count + 1)
    # exp(p step (a width + b)) is a product of two short tables, so the sum of the terms is a matrix product.
    width = math.isqrt(count) + 1
    for some in np.array_split(
        listed := np.array(list(terms), complex).reshape(-1, 2), len(listed) // _CHUNK + 1
    ):
        residues, poles = some.T
        _, first, second = np.array([held_weights(pole, step) for pole in poles.tolist()]).reshape(-1, 3).T
        advances = np.outer(step * np.arange(width), poles)
        # Each triangle starts one step before its lag, so that no factor grows, however fast the decay.
        behind = (residues * first**2 * np.exp(width * advances)) @ np.exp(advances).T
        wake[count + 1 :] += behind.real.ravel()[:count]
        wake[count] += (residues @ second).real
    return wake
