"""The particle that a ring stores."""

from dataclasses import dataclass
from typing import Annotated

from ...blocks.core import checks
from ...blocks.core.checks import Ratio, Unit

_LEAST_MASS = 1e5
"""In eV. No charged particle is lighter than the electron, so a lower mass was meant in MeV, GeV or u."""


@dataclass(frozen=True)
class Particle:
    """The particle of a `Ring`.

    Parameters
    ----------
    mass
        The rest energy mc² of the whole particle or ion, in eV.
    charge
        In elementary charges. Its sign has no effect: a voltage is positive where the particle gains energy.

    Examples
    --------
    >>> Particle(193.687e9, 82)  # A bare lead-208 nucleus.
    Particle(mass=193687000000.0, charge=82)
    """

    mass: Annotated[float, Unit("eV")]
    charge: Ratio

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.real("Particle", mass=self.mass, charge=self.charge)
        if self.mass < _LEAST_MASS:
            raise ValueError(
                f"Particle: mass is {self.mass:g}. Give the rest energy in eV, such as 938.272e6."
            )
        if abs(self.charge) < 1:
            raise ValueError(
                f"Particle: charge is {self.charge:g}. Give it in elementary charges, such as 1 for a proton."
            )


# The masses are those of CODATA 2022. They are written out, since a stored run must meet the same numbers.
PARTICLES = {"proton": Particle(938_272_089.43, 1), "electron": Particle(510_998.950_69, -1)}


def as_particle(owner: str, particle: Particle | str) -> Particle:
    """`particle` itself, or the one of that name."""
    hint = 'Give "proton", "electron" or a Particle(mass, charge).'
    checks.instance(owner, "particle", particle, (Particle, str), hint)
    if isinstance(particle, Particle):
        return particle
    if particle not in PARTICLES:
        raise ValueError(f"{owner}: unknown particle {particle!r:.80}. {hint}")
    return PARTICLES[particle]


def name_of(particle: Particle) -> str | None:
    """The name under which `particle` is known, if any."""
    return next((name for name, known in PARTICLES.items() if known == particle), None)
