"""Which coupled-bunch modes a root belongs to, and each mode's least damped root."""

from typing import NamedTuple

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers
from ....analysis.roots.equation import Equation, Roots
from .dispersion import ByBunch, ByLine
from .periodic import WithPeriodicGains

_SHARE = 0.5
"""A root belongs to each harmonic that has this share of the power of its strongest."""
_STANDING = 0.1
"""A root that turns by less than this many radians as it decays or grows by e is a standing wave."""


class Harmonics(NamedTuple):
    """Pairs of the index of a `root` and a `harmonic` that it belongs to, and each root's `strongest`."""

    root: Integers
    harmonic: Integers
    strongest: Integers


def harmonics_of(
    loop: ByBunch | ByLine | WithPeriodicGains, equation: Equation, found: Roots, on_pole: Array
) -> Harmonics:
    """The harmonics of the roots, or of their conjugates where the frequency is negative.

    A root `on_pole` of a bunch is the motion of single bunches, which holds all harmonics alike.
    """
    train, size = loop.train, loop.train.coupling.slots
    index, harmonic, strongest = np.arange(found.s.size), found.rows, found.rows
    if train.slots > 1 and found.s.size:
        motions = equation.null_vectors(found)
        power = np.array(list(map(loop.harmonics, found.rows.tolist(), motions)))
        power[on_pole] = 1
        every = found.rows[:, None] + train.repeats * np.arange(train.slots)
        power *= 1 - 1e-9 * np.minimum(every, size - every)  # Of equals, the lowest leads.
        strongest = every[index, power.argmax(axis=1)]
        index, place = np.nonzero(power >= _SHARE * power.max(axis=1, keepdims=True))
        harmonic = every[index, place]
    way = np.where(found.s.imag < 0, -1, 1)
    standing = (abs(found.s.imag) < _STANDING * abs(found.s.real))[index]
    harmonic = np.append(way[index] * harmonic, -(way[index] * harmonic)[standing])
    return Harmonics(np.append(index, index[standing]), harmonic % size, way * strongest % size)


def fastest_by_mode(
    s: Complex, harmonics: Harmonics, counted: Array, size: int, otherwise: complex
) -> Complex:
    """For each of `size` modes, its first `counted` root in `s`, which is sorted by falling rate."""
    index, harmonic = (part[counted[harmonics.root]] for part in harmonics[:2])
    order = np.argsort(index, kind="stable")
    modes, first = np.unique(harmonic[order], return_index=True)
    fastest = np.full(size, otherwise, complex)
    fastest[modes] = s[index[order][first]]
    return fastest
