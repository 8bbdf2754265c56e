"""Build the poles and residues of one bunch by the Fokker-Planck, Vlasov, mode-coupling or rigid model."""

import math
from dataclasses import dataclass, field

import numpy as np

from .....blocks.core.arrays import Complex, Real
from ....analysis.roots.loewner import PoleResidues
from ...stationary.equilibrium import Equilibrium
from ..coupling import Coupling
from .basis import choose_basis, wave_gains
from .bunch import MOST_FOCUSING, Bunch, filter_response, half_advance, once_a_turn, rigid_steps
from .continuum import Continuum
from .shape import BunchShape, potential_per_volt, slip_speed
from .single_bunch import UNCOUNTED, SingleBunch
from .vlasov import torus_oscillators

SELF_CONSISTENT = ("vlasov", "fokker_planck", "mode_coupling", "rigid")

_RESPONSES = {
    "fokker_planck": SingleBunch.by_fokker_planck,
    "vlasov": SingleBunch.by_vlasov,
    "mode_coupling": SingleBunch.by_mode_coupling,
}
_ORDERS = {"fokker_planck": (13, 210), "vlasov": (5, 32), "mode_coupling": (5, 24)}
"""The fewest and most polynomials. The Fokker-Planck equation needs 13 for the well itself, to four digits,
and 210 reach ωσ = 67 in a Gaussian bunch."""
_NEAR_LOSS, _NEAR_LOSS_ORDER = (0.2, 3), 24
"""Between these loop gains at the end of its band, a bunch is near the loss of Landau damping. The mode that
leaves the band is then made of few orbits, and needs this many polynomials."""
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
    has a channel for each of the exponents `envelopes` in 1/s, after those of the coupling. If `for_roots`,
    a binomial bunch of the Vlasov model gets a `Continuum` in place of fitted poles.
    """

    name: str
    coupling: Coupling
    state: Equilibrium | None
    decay: float
    frequency: float = 0
    envelopes: Complex = field(default_factory=lambda: np.zeros(0, complex))
    for_roots: bool = False

    def bunch(
        self,
        index: int,
        level: int = 1,
        like: Bunch | None = None,
        basis: Real | None = None,
        fewest: int = 0,
    ) -> Bunch:
        """The bunch at this place in the fill. A higher `level` has a finer basis.

        If a bunch `like` it is known, or itself at another level, its own roots are followed from there. Only
        a continuum includes the feedback. The `basis` of a similar bunch is tried first. `fewest` asks for so
        many polynomials at level 1, or more.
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
            least, most = _ORDERS[self.name]
            shape, limits = choose_basis(self.state, index, self.coupling, level, max(least, fewest), most)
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
        if self.for_roots and self.name == "vlasov" and self.state.edge is not None:
            continuum, mean = self._continuum(self.state, index, shape, own, ports, level)
            if not fewest and _NEAR_LOSS[0] < continuum.own_edge_gain < _NEAR_LOSS[1]:
                return self.bunch(index, level, like, fewest=_NEAR_LOSS_ORDER)
            found = continuum.own_roots
            steps = np.expm1(np.append([1j * mean, -1j * mean], found.roots.s) * period)
            none = np.zeros((steps.size, ports.shape[1]), complex)
            unlisted = max(int(found.winding[0] - sum(found.roots.s.real > continuum.rounding)), 0)
            limits += () if found.certain else (UNCOUNTED,)
            return Bunch(
                period, steps, none, none, *ends, continuum.rounding, strong, unlisted, limits, continuum
            )
        # `once_a_turn` speeds all motion up, but radiation is not to be faster.
        decay = self.decay * float(np.sinc(advance / np.pi))
        alone = SingleBunch(self.state, index, shape, own, ports * weights, decay, rounding, basis)
        found = _RESPONSES[self.name](alone, level, None if like is None else like.poles)
        response = PoleResidues(found.poles.poles, found.poles.out / weights, found.poles.into / weights)
        steps = once_a_turn(response, period, advance)
        counted = found.resolution, strong, found.unlisted, limits + found.limits
        return Bunch(period, *steps, *ends, *counted, basis=found.basis)

    def _continuum(
        self, state: Equilibrium, index: int, shape: BunchShape, own: Real, ports: Real, level: int
    ) -> tuple[Continuum, float]:
        """The bunch's continuum, and the mean of its particles' angular frequencies in rad/s."""
        machine, period = state.machine, state.machine.ring.revolution_period
        oscillators, motion, resolution = torus_oscillators(state, index, shape, 0, level)
        advance, feedback = half_advance(2 * np.pi * motion.mean_frequency, period), None
        if machine.feedback is not None:
            scale = -potential_per_volt(machine.ring) * float(shape.offset @ ports[:, 0]) ** 2
            feedback = filter_response(machine.feedback * scale, period)
        # A contour that runs to half the revolution frequency cannot resolve less than the second term.
        rounding = max(self._rounding(shape.length), 1e-10 * np.pi / period)
        stepped, rates = oscillators.once_a_turn(period, advance), (max(resolution, 10 * rounding), rounding)
        return Continuum(stepped, period, own, ports, feedback, *rates), 2 * advance / period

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
