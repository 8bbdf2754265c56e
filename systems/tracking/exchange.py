"""The arrays that pass between the bunches and the RF fields in each turn.

Every voltage that bunches share is a sum of waves V exp(pτ), as `wakes.waves_of` lists them. So the fields
need only one number for each wave and bunch, whatever the number of particles, and only these cross between
ranks.
"""

from typing import NamedTuple

import numpy as np

from ...blocks.core.arrays import Complex, Real
from ..simulation.compiling import aligned


class Sources(NamedTuple):
    """What the bunches do to the fields.

    Parameters
    ----------
    spectrum : ndarray, shape (waves, bunches)
        The charge times the form factor ⟨exp(-pτ)⟩, in C.
    centroid : ndarray, shape (bunches,)
        ⟨τ⟩ in s.
    charge : ndarray, shape (bunches,)
        In C, of the particles that are not lost.
    """

    spectrum: Complex
    centroid: Real
    charge: Real

    @classmethod
    def zeros(cls, waves: int, bunches: int) -> "Sources":
        """Those of bunches with no charge."""
        return cls(aligned((waves, bunches)), np.zeros(bunches), np.zeros(bunches))

    def copy_from(self, other: "Sources") -> None:
        """Take the other's values, in place."""
        for mine, theirs in zip(self, other, strict=True):
            mine[...] = theirs


class Forces(NamedTuple):
    """What the fields do to the bunches: a particle gains constant + Re Σ (voltage + slope τ) exp(pτ).

    Parameters
    ----------
    voltage : ndarray, shape (waves, bunches)
        Each wave in V as the bunch's bucket passes, without the bunch's own part.
    slope : ndarray, shape (waves, bunches)
        In V/s: the generator goes on driving its cavity while the bunch passes. A rigid bunch needs it only
        at its centroid τ, so it may have no rows, and `voltage` then holds voltage + slope τ.
    constant : ndarray, shape (bunches,)
        In V: the bunch-by-bunch feedback's kick, less the loss to radiation.
    """

    voltage: Complex
    slope: Complex
    constant: Real

    @classmethod
    def zeros(cls, waves: int, bunches: int) -> "Forces":
        """No force at all."""
        return cls(aligned((waves, bunches)), aligned((waves, bunches)), np.zeros(bunches))


class Passages(NamedTuple):
    """The turns that the fields are to step through, counted back from the particles' next move.

    They run from `first` down to `last` turns before that move, which comes `span` turns after the former
    one. With a stride of 1 that is (0, 0, 1).
    """

    first: int
    last: int
    span: int


class Leap(NamedTuple):
    """One move of the particles, over a whole number of turns.

    With v the change of position in a turn, and K its change by the force in a turn, a plain move is
    v ← retention v + K + noise, x ← x + v. One that is `split` is the scheme BAOAB of B. Leimkuhler and
    C. Matthews, Appl. Math. Res. Express 2013, 34:

        u = v + kick_turns K,   v ← retention u + noise,   x ← x + turns (u + v) / 2.

    Damping and noise in the middle of the drift make a harmonic well's length and energy spread exact for any
    step, where the plain move is off by a share of the damping and of the phase advance squared.

    Parameters
    ----------
    turns
        The length of the drift.
    kick_turns
        The mean of this drift's length and the former one's.
    retention
        The share of v that radiation leaves, exp(-2 turns T0 / damping_time).
    split
        Whether the run has a stride above 1.
    """

    turns: float
    kick_turns: float
    retention: float
    split: bool
