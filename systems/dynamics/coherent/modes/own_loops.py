"""The stability of the stations and of the bunch-by-bunch feedback without beam, and their sharp poles."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .....blocks import Block
from .....blocks.core.arrays import Array, Complex, Integers
from .....blocks.core.realization import Realization
from ....analysis.margins.stability import Stability, stability
from ....analysis.poles.search import poles_near_axis
from ....analysis.poles.slow_loops import SlowLoops
from ....machine.machine import Machine
from ....machine.station.station import Station
from ..coupling import WaveImpedance

FEEDBACK = "bunch-by-bunch feedback"


class OwnLoop(NamedTuple):
    """A verdict, the `poles` near the axis or beyond it, and how many grow in the real system on I and Q."""

    stability: Stability
    poles: Array
    growing: float

    def in_doubt(self) -> "OwnLoop":
        """The same, but undecided if it was unstable."""
        if self.stability.verdict != "unstable":
            return self
        reason = (
            f"{self.stability.reason} at its mean gains, but none with the gains that change along the turn"
        )
        return self._replace(stability=replace(self.stability, verdict="undecided", reason=reason))


class ImpedancePoles(NamedTuple):
    """Poles `s` in 1/s, each about the nearest of the revolution `lines`, and the `waves` that have them."""

    waves: Integers
    lines: Integers
    s: Complex


def station_loop(station: Station, beam_current: complex) -> OwnLoop:
    """The loop that tracking runs, linearised at the phasor `beam_current`."""
    try:
        hash(station)
    except TypeError:
        return _station_loop.__wrapped__(station, beam_current)
    return _station_loop(station, beam_current if station.netlist.steps else 0)


@lru_cache(maxsize=32)
def _station_loop(station: Station, beam_current: complex) -> OwnLoop:
    block = station.impedance(station.sample_time is not None, beam_current)
    verdict = stability(block)
    system = block.realization
    return OwnLoop(verdict, sharp_poles(system), (1 if system.iq else 2) * verdict.unstable_poles)


def sharp_poles(system: Realization) -> Array:
    """The poles in 1/s near the axis or beyond it, with any slow blocks' loops closed."""
    return SlowLoops(system).poles if system.period is not None else poles_near_axis(system)


def feedback_loop(machine: Machine) -> OwnLoop:
    """The bunch-by-bunch feedback's filter. Its poles are counted with those of each bunch."""
    block = (machine.feedback or Block()).discretize(machine.ring.revolution_period)
    return OwnLoop(stability(block), np.zeros(0, complex), 0)


def impedance_poles(
    machine: Machine, waves: Iterable[WaveImpedance], loops: dict[str, OwnLoop]
) -> ImpedancePoles:
    """The poles of the waves with their loops closed, at positive and at negative frequencies."""
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))]
    turn = 2 * np.pi * machine.ring.revolution_frequency
    for number, wave in enumerate(waves):
        own = loops[wave.station].poles if wave.station in loops else np.array(wave.poles)
        nearest = np.rint(own.imag / turn).astype(int)
        lines, s = wave.line + nearest, own - 1j * turn * nearest
        parts.append((np.full(s.size, number), lines, s))
        # A loop on I and Q has its poles in conjugate pairs already, and so has a wake that does not ring.
        if not wave.has_mirror and wave.exponent.imag:
            parts.append((np.full(s.size, number), -lines, s.conj()))
    return ImpedancePoles(*map(np.concatenate, zip(*parts, strict=True)))
