"""The stability of the stations and of the bunch-by-bunch feedback without beam, and their sharp poles."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .....blocks import Block
from .....blocks.core.arrays import Array, Complex, Integers
from ....analysis.margins.stability import Stability, stability
from ....analysis.poles.characteristic import Characteristic, factors
from ....analysis.poles.counting import count_right_of
from ....analysis.poles.derivatives import without_derivatives
from ....analysis.poles.winding import Unresolved
from ....analysis.roots import roots
from ....machine.machine import Machine
from ....machine.station.station import Station
from ..coupling import WaveImpedance

FEEDBACK = "bunch-by-bunch feedback"
_NEWTON_STEPS = 8
"""Halley's method triples the digits at each step, so a start that needs more leads nowhere."""


class OwnLoop(NamedTuple):
    """A verdict, the `poles` near the axis or beyond it, and how many grow in the real system on I and Q."""

    stability: Stability
    poles: Array
    growing: float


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
    copies = 1 if block.realization.iq else 2
    return OwnLoop(verdict, _poles_near_axis(block), copies * verdict.unstable_poles)


def feedback_loop(machine: Machine) -> OwnLoop:
    """The bunch-by-bunch feedback's filter. Its poles are counted with those of each bunch."""
    block = (machine.feedback or Block()).discretize(machine.ring.revolution_period)
    return OwnLoop(stability(block), np.zeros(0, complex), 0)


def _poles_near_axis(block: Block) -> Array:
    """Newton's method from the points at which counting the poles had to look closely."""
    found = [np.zeros(0, complex)]
    for factor in factors(block.realization):
        try:
            for part in without_derivatives(factor):
                chi = Characteristic(part)
                found.append(_zeros(chi, np.sort_complex(count_right_of(chi, 0).path), part.iq))
        except Unresolved:
            continue  # `stability` reports it.
    return np.concatenate(found)


def _zeros(chi: Characteristic, path: Array, real: bool) -> Array:
    curvature = np.pad(abs(chi(path)[2]), 1)
    s = np.append(
        path[(curvature[1:-1] >= curvature[:-2]) & (curvature[1:-1] >= curvature[2:])], chi.landmarks
    )
    step, scale = np.full(s.size, np.inf, complex), 1e-3 / (chi.delay or 1)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            going = np.flatnonzero(abs(step) > 1e-10 * (abs(s) + scale))
            _, slope, bend = chi(s[going])
            step[going] = np.nan_to_num(2 * slope / (slope * slope - bend))
            s[going] -= step[going]
    s = s[abs(step) < 1e-6 * (abs(s) + scale)]
    return roots.distinct(roots.Roots(np.zeros(s.size, int), s), np.array([real]), 1e-6 * scale).s


def impedance_poles(
    machine: Machine, waves: Iterable[WaveImpedance], loops: dict[str, OwnLoop]
) -> ImpedancePoles:
    """The poles of the waves with their loops closed, at positive and at negative frequencies."""
    parts, turn = (
        [(np.zeros(0, int),) * 2 + (np.zeros(0, complex),)],
        2 * np.pi * machine.ring.revolution_frequency,
    )
    for number, wave in enumerate(waves):
        own = loops[wave.station].poles if wave.station in loops else np.array(wave.poles)
        nearest = np.rint(own.imag / turn).astype(int)
        lines, s = wave.line + nearest, own - 1j * turn * nearest
        parts.append((np.full(s.size, number), lines, s))
        # A loop on I and Q has its poles in conjugate pairs already, and so has a wake that does not ring.
        if not wave.has_mirror and wave.exponent.imag:
            parts.append((np.full(s.size, number), -lines, s.conj()))
    return ImpedancePoles(*map(np.concatenate, zip(*parts, strict=True)))
