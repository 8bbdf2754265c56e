"""The storage ring and its fill pattern."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...blocks.core import checks
from ...blocks.core.checks import ElectronVolts, Metres, Ratio, Seconds, Unit
from ..display.tables import Table, Tabulated, quantity
from .particle import Particle, as_particle

SPEED_OF_LIGHT = 299_792_458.0
_LEAST_ENERGY = 1e6
"""In eV. A lower energy is no ultra-relativistic beam's, and was meant in MeV or GeV."""
_MOST_ENERGY_SPREAD = 0.05
"""No ring accepts more, so a larger number was meant in per cent."""
_USUAL_EXPONENT = 1.5
"""Of the binomial. In a parabolic well it gives the line density (1 - τ²/τ0²)²."""
_LEAST_EXPONENT = 0.5
"""That of the elliptic distribution. Below it the line density ends with an infinite slope."""


@dataclass(frozen=True)
class Ring:
    """A storage ring at a fixed energy, with a linear slip.

    A particle with the relative energy offset δ = ΔE/E moves as dτ/dt = η δ / β², where η = α - 1/γ² is the
    `slip_factor`. In each turn it gains |Z| eV from each volt, where Z is its charge, and loses U0.

    Parameters
    ----------
    energy
        E in eV: the total energy of one particle or ion, with its rest energy.
    circumference
        C in m.
    harmonic_number
        h, the number of RF buckets.
    momentum_compaction
        α, of either sign.
    energy_loss
        U0, what a particle radiates in a turn, in eV.
    damping_time
        That of the amplitude of synchrotron oscillations, in s. It is `inf` for a beam that does not radiate.
    energy_spread
        σ_δ, the rms of ΔE/E. That is β² times the rms of Δp/p. With radiation it is the natural value.
    particle
        "proton", "electron" or a `Particle`, and kept as the last. None is the ultra-relativistic limit, with
        β = 1, η = α and one elementary charge.
    binomial_exponent
        μ, from 0.5 on, for a ring without damping. Its bunches have the density (1 - H/H0)^μ in phase space,
        where H is the Hamiltonian and H0 gives them the `energy_spread`. By default 1.5.

    Examples
    --------
    >>> ring = Ring(2.938e9, 628.32, 7, 0.0269, 0, math.inf, 5e-4, particle="proton")
    >>> round(ring.slip_factor, 4), round(ring.rf_frequency, -3)
    (-0.0751, 3165000.0)
    """

    energy: ElectronVolts
    circumference: Metres
    harmonic_number: Annotated[int, Unit("")]
    momentum_compaction: Ratio
    energy_loss: ElectronVolts
    damping_time: Seconds
    energy_spread: Ratio
    particle: Particle | str | None = None
    binomial_exponent: Ratio | None = None

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive(
            "Ring", energy=self.energy, circumference=self.circumference, energy_spread=self.energy_spread
        )
        if not (isinstance(self.damping_time, float | np.floating) and self.damping_time == math.inf):
            checks.positive("Ring", damping_time=self.damping_time)
        checks.non_negative("Ring", energy_loss=self.energy_loss)
        checks.real("Ring", momentum_compaction=self.momentum_compaction)
        object.__setattr__(
            self, "harmonic_number", checks.whole("Ring", "harmonic_number", self.harmonic_number)
        )
        if self.energy < _LEAST_ENERGY or self.energy_loss >= self.energy:
            raise ValueError(
                f"Ring: energy is {self.energy:g} and energy_loss {self.energy_loss:g}. Give both in eV, "
                "such as 6e9 for 6 GeV."
            )
        self._check_particle()
        if self.energy_spread >= _MOST_ENERGY_SPREAD:
            raise ValueError(f"Ring: energy_spread is {self.energy_spread:g}; give a ratio, such as 8.9e-4.")
        if self.energy_spread >= _MOST_ENERGY_SPREAD * self.beta**2:
            raise ValueError(
                f"Ring: an energy_spread of {self.energy_spread:g} is a momentum spread of "
                f"{self.energy_spread / self.beta**2:.2g}. Give ΔE over the total energy, which is β² Δp/p."
            )
        if self.damping_time <= 4 * self.revolution_period:
            raise ValueError(
                f"Ring: damping_time is {self.damping_time:g} s, under 4 turns; give it in seconds."
            )
        self._check_exponent()

    def _check_particle(self) -> None:
        if self.particle is None:
            if self.momentum_compaction == 0:
                raise ValueError(
                    "Ring: momentum_compaction is 0, so nothing focuses the bunch; give its value."
                )
            return
        object.__setattr__(self, "particle", particle := as_particle("Ring", self.particle))
        if self.energy <= particle.mass:
            raise ValueError(
                f"Ring: energy is {self.energy:g} eV, and the particle's rest energy {particle.mass:g} eV. "
                "Give the total energy of the whole particle, not the kinetic one or that of a nucleon."
            )
        # What rounding leaves of the difference.
        if abs(self.slip_factor) <= 1e-12 * abs(self.momentum_compaction):
            raise ValueError(
                f"Ring: at γ = {self.gamma:.6g} the ring is at transition, so nothing focuses the bunch. "
                "Give an energy above or below it."
            )

    def _check_exponent(self) -> None:
        if self.binomial_exponent is None:
            return
        checks.real("Ring", binomial_exponent=self.binomial_exponent)
        if self.binomial_exponent < _LEAST_EXPONENT:
            raise ValueError(
                f"Ring: binomial_exponent is {self.binomial_exponent:g}. Give {_LEAST_EXPONENT} or more: it "
                "is the exponent in phase space, and that of the line density less a half."
            )
        if self.is_damped:
            raise ValueError(
                f"Ring: with a damping_time of {self.damping_time:g} s, radiation sets the bunch's shape. "
                "Leave out binomial_exponent, or give damping_time=inf if the damping takes hours."
            )

    @property
    def gamma(self) -> float:
        """γ = E / mc²; infinite with no particle."""
        return self.energy / self.particle.mass if isinstance(self.particle, Particle) else math.inf

    @property
    def beta(self) -> float:
        """β = √(1 - 1/γ²), the speed over that of light."""
        return math.sqrt(1 - self.gamma**-2)

    @property
    def speed(self) -> float:
        """βc, in m/s."""
        return self.beta * SPEED_OF_LIGHT

    @property
    def slip_factor(self) -> float:
        """η = α - 1/γ² in ΔT0/T0 = η Δp/p. It is positive above transition."""
        return self.momentum_compaction - self.gamma**-2

    @property
    def energy_slip(self) -> float:
        """η / β², which is dτ/dt for δ = 1."""
        return self.slip_factor / (1 - self.gamma**-2)

    @property
    def energy_voltage(self) -> float:
        """E / |Z|e in V: a voltage V changes δ by V over this."""
        return self.energy / self._charge

    @property
    def loss_voltage(self) -> float:
        """U0 / |Z|e in V: the voltage that makes up the energy loss."""
        return self.energy_loss / self._charge

    @property
    def _charge(self) -> float:
        return abs(self.particle.charge) if isinstance(self.particle, Particle) else 1

    @property
    def is_damped(self) -> bool:
        """Whether radiation damps the beam, and so sets the shape of its bunches."""
        return self.damping_time < math.inf

    @property
    def bunch_exponent(self) -> float | None:
        """The μ of the binomial bunches, given or by default; None with damping."""
        return None if self.is_damped else self.binomial_exponent or _USUAL_EXPONENT

    @property
    def revolution_period(self) -> float:
        """T0 = C / βc, in s."""
        return self.circumference / self.speed

    @property
    def revolution_frequency(self) -> float:
        """f0 = βc / C, in Hz."""
        return self.speed / self.circumference

    @property
    def rf_frequency(self) -> float:
        """h f0, in Hz."""
        return self.harmonic_number * self.revolution_frequency


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Fill(Tabulated):
    """The current in each of the ring's buckets.

    Parameters
    ----------
    currents
        In A, zero for an empty bucket, shape (harmonic number,).
    buckets
        More buckets that hold a bunch, although it has no charge. The attribute lists all that hold one, in
        the order that every result by bunch has.
    """

    currents: NDArray[np.float64]
    buckets: NDArray[np.intp]

    def __init__(self, currents: ArrayLike, buckets: ArrayLike | None = None) -> None:
        values = checks.vector("Fill", "currents", currents, "A") + 0.0
        if np.iscomplexobj(values) or (values < 0).any():
            raise ValueError(
                "Fill: a current is negative or complex; give amperes, zero for an empty bucket."
            )
        named = np.zeros(0) if buckets is None else checks.vector("Fill", "buckets", buckets, "", real=True)
        if ((named % 1 != 0) | (named < 0) | (named >= values.size)).any():
            raise ValueError(f"Fill: buckets must be whole numbers from 0 to {values.size - 1}.")
        filled = np.union1d(np.flatnonzero(values), named).astype(np.intp)
        if not filled.size:
            raise ValueError("Fill: every bucket is empty. Give a current, or name the buckets with a bunch.")
        for name, array in (("currents", values), ("buckets", filled)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @classmethod
    def uniform(cls, ring: Ring, bunches: int, current: float) -> "Fill":
        """Equal bunches, evenly spaced from bucket 0.

        Parameters
        ----------
        ring
            It gives the number of buckets.
        bunches
            Their number, which must divide the harmonic number.
        current
            The total, in A.

        Returns
        -------
        Fill
        """
        checks.instance("Fill.uniform", "ring", ring, Ring)
        bunches, size = checks.whole("Fill.uniform", "bunches", bunches), ring.harmonic_number
        if size % bunches:
            divisors = [count for count in range(1, size + 1) if size % count == 0]
            nearest = sorted(sorted(divisors, key=lambda count: abs(count - bunches))[:2])
            raise ValueError(
                f"Fill.uniform: bunches is {bunches}, which does not divide the harmonic number {size}. "
                f"Use {' or '.join(map(str, nearest))}, or Fill.train for a fill with a gap."
            )
        return cls.train(ring, bunches, current, size // bunches)

    @classmethod
    def train(cls, ring: Ring, bunches: int, current: float, spacing: int = 1) -> "Fill":
        """Equal bunches from bucket 0 on, followed by a gap.

        Parameters
        ----------
        ring
            It gives the number of buckets.
        bunches
            Their number.
        current
            The total, in A.
        spacing
            The buckets from one bunch to the next.

        Returns
        -------
        Fill
        """
        checks.instance("Fill.train", "ring", ring, Ring)
        bunches, spacing = checks.whole("Fill", "bunches", bunches), checks.whole("Fill", "spacing", spacing)
        current = checks.number("Fill", "current", current, "A")
        checks.non_negative("Fill", current=current)
        if (bunches - 1) * spacing >= ring.harmonic_number:
            raise ValueError(
                f"Fill.train: {bunches} bunches with a spacing of {spacing} do not fit in "
                f"{ring.harmonic_number} buckets. Lower bunches or spacing."
            )
        currents, buckets = np.zeros(ring.harmonic_number), spacing * np.arange(bunches)
        currents[buckets] = current / bunches
        return cls(currents, buckets)

    @property
    def current(self) -> float:
        """The total current in A."""
        return float(self.currents.sum())

    @property
    def bunches(self) -> int:
        """The number of bunches."""
        return self.buckets.size

    @property
    def bunch_currents(self) -> NDArray[np.float64]:
        """The current of each bunch in A, shape (bunches,)."""
        return self.currents[self.buckets]

    @property
    def least_spacing(self) -> int:
        """The least number of buckets from one bunch to the next."""
        return int(np.diff(self.buckets, append=self.buckets[0] + self.currents.size).min())

    @property
    def is_uniform(self) -> bool:
        """Whether all bunches are equal and evenly spaced."""
        even = self.least_spacing * self.bunches == self.currents.size
        return bool(even and np.ptp(self.bunch_currents) <= 1e-12 * self.bunch_currents.max())

    def with_current(self, current: float) -> "Fill":
        """The same pattern with another total `current` in A. If it has none, all share it evenly."""
        current = checks.number("Fill", "current", current, "A")
        checks.non_negative("Fill", current=current)
        pattern = self.currents if self.current else np.isin(np.arange(self.currents.size), self.buckets)
        return Fill(pattern * (current / pattern.sum()), self.buckets)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Fill)
            and np.array_equal(self.currents, other.currents)
            and np.array_equal(self.buckets, other.buckets)
        )

    def __hash__(self) -> int:
        return hash(self.bunch_currents.tobytes())

    def __reduce__(self) -> tuple[type["Fill"], tuple[NDArray[np.float64], NDArray[np.intp]]]:
        # A copy must be read-only too, and numpy does not pickle that.
        return Fill, (self.currents, self.buckets)

    def table(self) -> Table:
        """The currents, the spacing and the gaps, as a notebook shows them."""
        steps = np.diff(self.buckets, append=self.buckets[0] + self.currents.size)
        gaps = steps[steps > self.least_spacing] - self.least_spacing
        ends = (quantity(each(self.bunch_currents), "A") for each in (np.min, np.max))
        rows = {
            "current": quantity(self.current, "A"),
            "bunches": f"{self.bunches} in {self.currents.size} buckets",
            "current of a bunch": " to ".join(dict.fromkeys(ends)),
            "spacing in buckets": self.least_spacing,
            "gaps": f"{gaps.size}, the longest of {gaps.max()} buckets" if gaps.size else "none",
        }
        return Table("Fill", (), list(rows.items()))

    def __repr__(self) -> str:
        return f"<Fill of {self.bunches} bunches in {self.currents.size} buckets, {self.current:g} A>"
