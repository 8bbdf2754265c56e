"""A cavity's harmonic and a ring's particle, as the imports from pyAT and mbtrack2 both need them."""

import math

from ...machine.particle import PARTICLES, Particle

_ON_HARMONIC = 1e-3  # Of the RF frequency: more than any detuning, less than any higher-order mode is off.
_SLIP_MATTERS = 0.01  # Of the momentum compaction. It changes the synchrotron frequency by half as much.


def harmonic_of(ratio: float, owner: str) -> int:
    """The whole number nearest a cavity's frequency over the RF frequency."""
    if round(ratio) < 1 or abs(ratio - round(ratio)) > _ON_HARMONIC:
        raise ValueError(
            f"{owner}: the cavity is at {ratio:g} times the RF frequency, which is no harmonic. Give a "
            "higher-order mode as a Resonator among the machine's impedances."
        )
    return round(ratio)


def is_heavy(mass: float) -> bool:
    """Whether a rest energy in eV is that of anything but an electron or a positron."""
    return mass > 2 * PARTICLES["electron"].mass


def particle_of(mass: float, charge: float, energy: float, momentum_compaction: float) -> Particle | None:
    """The particle of a rest energy in eV and a charge in e; None for one in the ultra-relativistic limit.

    That is one with no mass, or an electron whose speed changes the slip factor by under 1%.
    """
    if not is_heavy(mass) and (mass / energy) ** 2 <= _SLIP_MATTERS * abs(momentum_compaction):
        return None
    # The codes' constants are from different years.
    for known in PARTICLES.values():
        if math.isclose(mass, known.mass, rel_tol=1e-7) and math.isclose(charge, known.charge, rel_tol=1e-7):
            return known
    return Particle(mass, round(charge, 6))
