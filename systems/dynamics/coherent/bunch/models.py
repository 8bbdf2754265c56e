"""Build the poles and residues of one bunch by the Fokker-Planck, Vlasov, mode-coupling or rigid model."""

import math
from dataclasses import dataclass, field

import numpy as np

from .....blocks.core.arrays import Complex, Real
from ....analysis.roots.loewner import PoleResidues
from ...stationary.equilibrium import Equilibrium
from ..coupling import Coupling
from .basis import choose_basis, wave_gains
from .bunch import MOST_FOCUSING, Bunch, half_advance, once_a_turn, rigid_steps
from .shape import BunchShape, potential_per_volt, slip_speed
from .single_bunch import SingleBunch

SELF_CONSISTENT = ("vlasov", "fokker_planck", "mode_coupling", "rigid")

_RESPONSES = {
    "fokker_planck": SingleBunch.by_fokker_planck,
    "vlasov": SingleBunch.by_vlasov,
    "mode_coupling": SingleBunch.by_mode_coupling,
}
_ORDERS = {"fokker_planck": (13, 210), "vlasov": (5, 32), "mode_coupling": (5, 24)}
"""The fewest and most polynomials. The Fokker-Planck equation needs 13 for the well itself, to four digits,
and 210 reach ωσ = 67 in a Gaussian bunch."""
_WEAK_PORT = 1e-3
"""A combination of polynomials with a smaller loop gain moves no root by more than that share of γ."""
_FELT_PORT = 0.02
"""A long train may do without a port of less loop gain. The uncertainty shows what that costs."""
_STRONG_PORT, _LEAST_WEIGHT = 10, 0.1
"""A port with this loop gain is reduced as finely as the centroid; a weaker one, up to ten times less."""
_LEAST_RATE = 1e-7
"""Without damping, growth below this share of the frequency is rounding."""


@dataclass(frozen=True, eq=False)
class BunchModel:
    """The model `name`, with the radiation damping rate `decay` in 1/s, for the channels of `coupling`.

    With no `state`, the bunches are points at τ = 0 with the angular synchrotron `frequency`. A bunch also
    has a channel for each of the exponents `envelopes` in 1/s, after those of the coupling.
    """

    name: str
    coupling: Coupling
    state: Equilibrium | None
    decay: float
    frequency: float = 0
    envelopes: Complex = field(default_factory=lambda: np.zeros(0, complex))

    def bunch(self, index: int, level: int = 1, like: Bunch | None = None) -> Bunch:
        """The bunch at this place in the fill, without its feedback. A higher `level` has a finer basis.

        If a bunch `like` it is known, or itself at another level, its own roots are followed from there.
        """
        machine, exponents = self.coupling.machine, np.append(self.coupling.exponents, self.envelopes)
        ring, current, limits = machine.ring, float(machine.fill.bunch_currents[index]), ()
        period = ring.revolution_period
        if self.state is None:
            length = slip_speed(ring) / self.frequency
            felt = np.full((exponents.size, 1), complex(length))
            excited = -exponents[:, None] * felt
            steps = rigid_steps(
                self.frequency, self.decay, self._far_wake(felt, excited, current)[0, 0], period
            )
            return Bunch(period, *steps, felt, excited, length, self._rounding(length))

        if self.name == "rigid":
            shape = BunchShape.of_bunch(self.state, index, 1)
        else:
            shape, limits = choose_basis(self.state, index, self.coupling, level, *_ORDERS[self.name])
        if self.name == "mode_coupling":
            shape = BunchShape.gaussian(shape.centroid, shape.length, shape.order)
        felt, excited = shape.overlaps(exponents), -exponents[:, None] * shape.overlaps(-exponents)
        own = shape.own_wake(machine, current) + self._far_wake(felt, excited, current)
        ports, gains = self._ports(shape, felt)
        weights, strong = np.sqrt(gains / _STRONG_PORT).clip(_LEAST_WEIGHT, 1), int(sum(gains > _FELT_PORT))
        ends = felt @ ports, excited @ ports, float(shape.offset @ ports[:, 0])
        frequency, rounding = slip_speed(ring) / shape.length, self._rounding(shape.length)
        if self.name == "rigid":
            return Bunch(period, *rigid_steps(frequency, self.decay, own[0, 0], period), *ends, rounding)

        dipole = frequency * math.sqrt(max(1 + ports[:, 0] @ own @ ports[:, 0], 0))
        if dipole * period / 2 > MOST_FOCUSING:
            limits += ("the synchrotron tune is above 1/4, where a bunch has no smooth well",)
        advance = half_advance(dipole, period)
        # `once_a_turn` speeds all motion up, but radiation is not to be faster.
        decay = self.decay * float(np.sinc(advance / np.pi))
        alone = SingleBunch(self.state, index, shape, own, ports * weights, decay, rounding)
        found = _RESPONSES[self.name](alone, level, None if like is None else like.poles)
        response = PoleResidues(found.poles.poles, found.poles.out / weights, found.poles.into / weights)
        steps = once_a_turn(response, period, advance)
        faster = 1 / float(np.sinc(advance / np.pi))
        band = found.band and (found.band[0] * faster, found.band[1] * faster)
        findings = found.unlisted, limits + found.limits, band, found.mode_outside_band
        return Bunch(period, *steps, *ends, found.resolution, strong, *findings)

    def _rounding(self, length: float) -> float:
        return 0 if self.decay else _LEAST_RATE * slip_speed(self.coupling.machine.ring) / length

    def _far_wake(self, felt: Complex, excited: Complex, current: float) -> Real:
        """The part of the earlier passages' wake that all modes share, as a wake within the bunch."""
        coupling, (a, b) = self.coupling, self.coupling.entries.T
        scale = potential_per_volt(coupling.machine.ring) * current * coupling.slots
        return scale * np.real((felt[a].T * coupling.far_limit) @ excited[b])

    def _ports(self, shape: BunchShape, felt: Complex) -> tuple[Real, Real]:
        """Orthonormal columns that span what the waves act on, from the centroid on, and their loop gains."""
        centroid = shape.offset / np.linalg.norm(shape.offset)
        if shape.order == 1:
            return centroid[:, None], np.full(1, np.inf)
        gains = np.append(
            wave_gains(self.coupling, shape.length), np.full(self.envelopes.size, 100 / shape.length**2)
        )
        waves = np.sqrt(gains)[:, None] * felt
        # The length's polynomial is always a port, so that its slow relaxation is among the roots.
        vectors = np.vstack([waves.real, waves.imag, 2 * _WEAK_PORT**0.5 * np.eye(1, shape.order, 1)])
        _, sizes, axes = np.linalg.svd(vectors - np.outer(vectors @ centroid, centroid), full_matrices=False)
        axes = axes[sizes**2 > _WEAK_PORT]
        axes *= np.sign(axes[np.arange(len(axes)), abs(axes).argmax(axis=1)])[:, None]
        return np.vstack([centroid, axes]).T, np.append(np.inf, sizes[: len(axes)] ** 2)
