"""The growth rates of point and Gaussian bunches, to first order in the current."""

import math
from dataclasses import replace

import numpy as np

from ....machine.machine import Machine
from ...stationary.synchrotron import synchrotron_motion
from ..bunch.bunch import filter_response
from ..coupling import Coupling
from .root_search import ModeRoots

FORMULAS = ("gaussian", "point")
_TOLERANCE = 1e-5
"""One frequency costs little, so the loops count at all lines where they change the impedance this much."""


def dipole_frequency(machine: Machine) -> float:
    """The mean angular frequency in the stations' well. A bunch's own wake moves with it, and is left out."""
    return (
        2 * np.pi * synchrotron_motion(Machine(machine.ring, machine.fill, machine.stations)).mean_frequency
    )


def first_order(
    coupling: Coupling, frequency: float, decay: float, azimuthal: int, centroid: float, length: float
) -> ModeRoots:
    """Δs = η I0 / (E T0 ω_s) Σ ω Z(ω) (ωσ)^(2l-2) exp(-ω²σ²) / (2^l (l-1)!), at the sidebands l ω_s.

    This is equation 2.E.1 of Li et al. in SI units. `frequency` is ω_s in rad/s, `decay` the radiation
    damping rate in 1/s, `azimuthal` is l, and the `centroid` and the rms `length` σ are in s.
    """
    machine, p, (a, b) = coupling.machine, coupling.exponents, coupling.entries.T
    ring = machine.ring
    felt, excited = (
        (q * length) ** (azimuthal - 1) * np.exp((q * length) ** 2 / 2 + q * centroid) for q in (p, -p)
    )
    numbers, sideband = np.arange(machine.fill.bunches), np.array([1j * azimuthal * frequency])
    impedance = replace(coupling, tolerance=_TOLERANCE)(numbers, sideband)
    volts = machine.fill.current * impedance @ (felt[a] * (p * excited)[b])
    if azimuthal == 1 and machine.feedback is not None:
        volts += filter_response(machine.feedback, ring.revolution_period)(sideband)
    strength = ring.energy_slip / (ring.energy_voltage * ring.revolution_period) * volts
    shift = strength / (1j * frequency) * math.exp(-azimuthal * math.log(2) - math.lgamma(azimuthal))
    roots = sideband - azimuthal * decay + shift
    return ModeRoots(numbers, roots, roots, 2 * int((roots.real > 0).sum()), True)
