"""What the turn loop needs of a set of bunches, whether macroparticles or rigid."""

from abc import ABC, abstractmethod

from ....blocks.core.arrays import Array, Complex, Integers, Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.machine import Machine
from ..exchange import Forces, Leap, Sources

BUNCH_RECORDS = {"centroid": "s", "bunch_length": "s", "energy_offset": "1", "energy_spread": "1"}
STILL, NO_FORCES, NO_SOURCES = Leap(1.0, 1.0, 1.0, False), Forces.zeros(0, 0), Sources.zeros(0, 0)
"""For the arguments of a kernel that it does not read when nothing moves."""


class Bunches(ABC):
    """The bunches of one rank, with a row for each. `active` counts each one's particles.

    With a stride, the particles are `ahead` of the fields by up to a stride less one turn. What is reported
    of them is then taken back along their drift.
    """

    active: Integers

    @abstractmethod
    def populate(self, state: Equilibrium, rows: Integers, among: Integers) -> None:
        """Match `rows` to the bunches `among` those of the equilibrium."""

    @abstractmethod
    def state(self) -> dict[str, Array]:
        """All that changes in a run, with a row for each bunch."""

    @abstractmethod
    def rebuild(self, machine: Machine) -> None:
        """Take over the numbers of `machine`."""

    @abstractmethod
    def charge(self, charges: Real) -> None:
        """Set the charge in C that each bunch has with all its particles."""

    @abstractmethod
    def survey(self, sources: Sources) -> None:
        """Write the `sources` of the bunches where they stand."""

    @abstractmethod
    def move(self, forces: Forces, sources: Sources, leap: Leap, turn: int, measure: bool) -> None:
        """Make the `leap` that begins in `turn`, and write the new `sources`.

        `measure` says that `moments` will be asked for, which is faster while the particles are in the cache.
        """

    @abstractmethod
    def felt(self) -> tuple[Real, Real]:
        """What each bunch felt in the last move, if that was split.

        That is its mean gain of relative energy in a turn, and its stiffness: the rms over the particles of
        the synchrotron phase advance in a turn, squared.
        """

    @abstractmethod
    def moments(self, ahead: int = 0, span: int = 1) -> Real:
        """The `BUNCH_RECORDS` by (bunch, record), `ahead` turns before the end of a drift of `span` turns.

        They are NaN for a bunch with no particles.
        """

    @abstractmethod
    def shift(self, times: Real, energies: Real) -> None:
        """Move each bunch in τ, in s, and in relative energy."""

    @abstractmethod
    def deform(self, multipoles: Complex, centroid: Real, length: Real) -> None:
        """Move each particle by Σ a_m conj(z)^(m-1), scaled to the rms size |a_m|, for m = 1, 2, ...

        z = (τ - centroid) / length - i sign(η) δ / σ_δ turns as exp(+iω_s t), so a_m starts the multipole
        ⟨z^m⟩ with its own phase. The real part of a_0 scales z, which changes the emittance. `multipoles`
        holds a_m by (bunch, m), from m = 0. A rigid bunch takes the dipole alone.
        """

    @abstractmethod
    def multipoles(self, centroid: Real, length: Real) -> Real:
        """Moments by (bunch, moment), scaled so that each has a shot noise of about 1 / √particles.

        They are ⟨δ⟩ / σ_δ, ⟨He_1⟩, √2 rms(δ) / σ_δ, and ⟨He_m⟩ / √m! for m = 2, 3, 4, where the Hermite
        polynomials He are of (τ - centroid) / length. A rigid bunch has the first two alone.
        """

    @abstractmethod
    def inject(self, row: int, share: float, place: tuple[float, float, float], turn: int) -> None:
        """Make `share` of a bunch new: `place` is its centroid, its length and its energy offset."""

    @abstractmethod
    def coordinates(self, row: int, ahead: int) -> Real:
        """τ in s and δ by (coordinate, particle); NaN for a lost particle."""

    def close(self) -> None:  # noqa: B027
        """Release threads."""
