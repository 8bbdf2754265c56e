"""A single bunch in its own wake: its growing roots are counted, and its response is reduced to poles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real
from ....analysis.roots import roots
from ....analysis.roots.contours import graded_heights
from ....analysis.roots.equation import NO_ROOTS, Equation
from ....analysis.roots.large_matrices import probe
from ....analysis.roots.loewner import PoleResidues
from ...stationary.equilibrium import Equilibrium
from ...stationary.synchrotron import synchrotron_motion
from .fokker_planck import FokkerPlanck
from .reduction import fitted_poles, in_own_wake, projected_poles
from .shape import BunchShape, slip_speed
from .vlasov import Oscillators, gaussian_oscillators, torus_oscillators

UNCOUNTED = "the roots of a bunch in its own wake could not be counted"
_RESIDUAL = 0.03
"""The projection's tolerance at level 1, which leaves the response right to about 10⁻⁵."""
_FIT_ERROR, _WORST_FIT = 2e-3, 0.05
"""An undamped continuum is fitted to a tenth of the ripple of its tori. Beyond 5%, that has failed."""
_BINOMIAL_FIT_ERROR = 6e-3
"""A band with sharp ends needs twice the poles for 2e-3. Its fit serves responses, and not the verdict."""
_EXACT_FIT = 1e-7
"""Separate lines, and a continuum that damping has blurred, have no ripple, and are fitted to this error."""
_OWN_ROOTS = 4
"""So many of the fastest roots of a bunch alone become its poles. The others are only counted."""
_LARGE_ORDER = 60
"""With more polynomials, counting along the axis takes from ten seconds to minutes."""
_FEW_HERMITE_FUNCTIONS = 16
"""So many Hermite functions give a fast growth rate to a few percent of kv."""
_RESOLVED_OSCILLATORS = 600
"""The fit's samples resolve so many of the strongest oscillators, which holds all of the dipole's."""


class BunchResponse(NamedTuple):
    """The response between the drives as `poles`, and the fields of `Bunch` that have the same names."""

    poles: PoleResidues
    resolution: float
    unlisted: int
    limits: tuple[str, ...]
    basis: Real | None = None


@dataclass(frozen=True, eq=False)
class SingleBunch:
    """The bunch `index` of the equilibrium, in which ΔΦ = `own` a plus the columns of `drives`.

    `decay` is the radiation damping rate, and growth below `rounding` counts as none; both are in 1/s. Each
    model takes a `level` of refinement, and the poles of a bunch `like` it if they are known. The `basis`
    of a similar bunch's projection may serve this one too.
    """

    state: Equilibrium
    index: int
    shape: BunchShape
    own: Real
    drives: Real
    decay: float
    rounding: float
    basis: Real | None = None

    def by_fokker_planck(self, level: int, like: Complex | None) -> BunchResponse:
        # Structure in δ up to n = ω/γ survives half a period, and so comes back as structure in τ. With the
        # absorber, a dozen more Hermite functions give five digits.
        reach = self._frequency / self.decay
        if self.shape.ripples:
            # A ripple shears until n = (kv/γ)^(2/3). Near its threshold it grows manyfold on its way through
            # the bunch, so the little that the absorber reflects would move the roots by several γ.
            reach = max(reach, (self._ripple_frequency / self.decay) ** (2 / 3))
        echoing = min(self.shape.order, reach, 40 * 1.3**level)
        kinetics = FokkerPlanck(self._drift, self.decay, 2 * math.ceil(echoing / 2) + 8 + 4 * level)
        # The drives hardly move a ripple, so the projection must be told where the bunch's own roots are.
        large = like is None and self.shape.order > _LARGE_ORDER
        if large and (fastest := self._fast_growing_roots(kinetics)).size:
            growing: int | None = fastest.size + int(np.count_nonzero(fastest.imag))
            limits = ("the slower roots of a bunch in its own wake were not counted",)
        else:
            (fastest, growing), limits = self._roots(kinetics.response, 0, like), ()
        tolerance = _RESIDUAL * 2.0 ** (1 - level)
        # A root near its threshold is too sensitive to be taken from another bunch's motion.
        known = None if (fastest.real > -self.decay / 2).any() else self.basis
        found = projected_poles(
            kinetics, self.own, self.drives, tolerance, fastest + 1e-6 * self.decay, known
        )
        return _with_count(found.poles, 0, growing, limits)._replace(basis=found.basis)

    def by_vlasov(self, level: int, like: Complex | None) -> BunchResponse:
        # A fit would follow the steps between a binomial's tori, so it gets more of them than roots need.
        bunch, motion, distance = torus_oscillators(self.state, self.index, self.shape, self.decay, 5)
        line = max(distance - self.decay, self.rounding)
        fastest, growing = self._roots(bunch.response, line, like)
        usual = _FIT_ERROR if self.state.edge is None else _BINOMIAL_FIT_ERROR
        tolerance = usual * 2.0 ** (1 - level) if line else _EXACT_FIT
        width = 0.02 * np.pi * motion.frequency_spread
        poles, error = self._fit(bunch, line, width, tolerance, fastest[fastest.real > line])
        # The incoherent motion of single particles goes on whatever the wake does, and bounds each decay.
        edge = -self.decay + 2j * np.pi * motion.mean_frequency * np.array([1, -1])
        poles = poles.with_hidden(edge)
        fault = f"a few dozen poles describe the orbits of a bunch only to {error:.0%}"
        return _with_count(poles, line, growing, (fault,) if error > _WORST_FIT else ())

    def by_mode_coupling(self, level: int, like: Complex | None) -> BunchResponse:
        bunch = gaussian_oscillators(self._frequency, self.decay, self.shape.order)
        # Separate lines are fitted exactly from any distance.
        poles, _ = self._fit(bunch, max(self.decay, self._frequency / 100), 0, _EXACT_FIT / 10, None)
        turning, coupled = np.diag(bunch.frequency), bunch.pattern @ self.own @ bunch.pattern.T
        motion = np.block([[0 * turning, turning], [-turning - turning @ coupled, -2 * np.diag(bunch.decay)]])
        exact = np.linalg.eigvals(motion)
        poles = poles._replace(poles=exact[abs(poles.poles[:, None] - exact).argmin(axis=1)].astype(complex))
        unseen = exact[(exact.real > self.rounding) & ~np.isin(exact, poles.poles)]
        return BunchResponse(poles.with_hidden(unseen), self.rounding, 0, ())

    @property
    def _frequency(self) -> float:
        """That of the parabolic well which gives the same length, in rad/s."""
        return slip_speed(self.state.machine.ring) / self.shape.length

    @property
    def _drift(self) -> Real:
        return slip_speed(self.state.machine.ring) * self.shape.derivative

    @property
    def _ripple_frequency(self) -> float:
        """kv in rad/s: how fast particles of rms speed carry the shortest ripple past a point."""
        return self.shape.wavenumber * slip_speed(self.state.machine.ring)

    def _fast_growing_roots(self, kinetics: FokkerPlanck) -> Complex:
        """Roots above the real axis that grow faster than radiation damps, if Arnoldi's method finds any.

        It searches with few Hermite functions, which keeps the spectrum narrow. Only the roots that the full
        equation confirms are returned.
        """
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        short = replace(kinetics, last=_FEW_HERMITE_FUNCTIONS)
        size = short.odd.size
        parts: dict[str, Any] = {"matvec": lambda g: short.rates(g.reshape(size, 1), self.own)}
        rates = LinearOperator(shape=(size, size), dtype=float, **parts)
        options: dict[str, Any] = {"ncv": 40, "tol": 1e-4, "maxiter": 300, "return_eigenvectors": False}
        try:
            guesses = np.asarray(eigs(rates, 2, which="LR", v0=probe(size).real, **options))
        except ArpackNoConvergence as failure:
            guesses = failure.eigenvalues
        found = self._polished(kinetics.response, guesses[guesses.real > 0])
        return found[found.real > self.decay]

    def _polished(self, response: Callable[[Complex], Complex], guesses: Array) -> Complex:
        """The roots above the real axis that `guesses` lead to.

        The secant method follows the loop's eigenvalue that is nearest to 1. The determinant of a strong wake
        has dozens of roots close by, and would lead astray.
        """
        from scipy.optimize import root_scalar

        def distance(s: complex) -> complex:
            values = np.linalg.eigvals(response(np.array([s]))[0] @ self.own) - 1
            return complex(values[abs(values).argmin()])

        searches = (
            root_scalar(distance, x0=s, x1=s + self.decay / 10, xtol=1e-4 * self.decay, maxiter=20)
            for s in np.unique(guesses.real + 1j * abs(guesses.imag))
        )
        return np.array([s.root.real + 1j * abs(s.root.imag) for s in searches if s.converged], complex)

    def _roots(
        self, response: Callable[[Complex], Complex], line: float, like: Complex | None
    ) -> tuple[Complex, int | None]:
        """The fastest roots above the real axis, and how many lie right of `line`, if that can be counted."""
        # The wake's symmetric part only changes the bunch's energy, which cannot rise as long as it is
        # positive. The rest can do work, at a rate that is set against a quarter of the damping rate.
        stiffness = np.linalg.eigvalsh(np.eye(len(self.own)) + (self.own + self.own.T) / 2)[0]
        work = np.linalg.norm(self._drift[1:].T @ (self.own - self.own.T) / 2, 2)
        if (exponent := self.state.machine.ring.bunch_exponent) is not None and self.state.edge is not None:
            # The current flows in the profile itself, which is up to this many times the polynomials' weight.
            work *= math.sqrt(self.state.edge[self.index] / (exponent + 0.5))
        if work < stiffness * (self.decay / 4 + line):
            return NO_ROOTS.s, 0
        fastest, growing = like, 0
        if fastest is None:
            found = roots.solve(self._equation(response, line), np.zeros(1, int))
            fastest, growing = found.roots.s, int(found.winding[0]) if found.certain else None
        elif self.shape.ripples and self.decay:
            # A ripple's root hardly responds to the drives, so the projection finds it only from right on it.
            fastest = np.append(self._polished(response, fastest[fastest.real > line]), fastest)
        fastest = fastest[fastest.imag >= 0]
        return fastest[np.argsort(-fastest.real)[:_OWN_ROOTS]], growing

    def _equation(self, response: Callable[[Complex], Complex], line: float) -> Equation:
        motion = synchrotron_motion(self.state, self.index, 16, 4)
        frequency, spread = 2 * np.pi * motion.mean_frequency, 2 * np.pi * motion.frequency_spread
        # Particles three times as fast as the rms carry the shortest ripple past a point at this frequency.
        highest = 3 * self._ripple_frequency
        m = np.arange(1, math.ceil(highest / frequency) + 2)
        # The line at m times the frequency is broadened by damping, by diffusion, and by the spread.
        shared_poles = m * (1j * frequency - self.decay * (1 + m / 12) - 0.3 * spread)
        return Equation(
            lambda _, s: response(s) @ self.own,
            self.shape.order,
            real=np.ones(1, bool),
            abscissa=line,
            floor=line,
            tolerance=(self.decay + line) / 10,
            scale=frequency,
            top=10 * highest,
            shared_poles=np.append(shared_poles, -self.decay),
            most_estimates=_OWN_ROOTS,
            extra_estimates=2,
        )

    def _fit(
        self, bunch: Oscillators, line: float, width: float, tolerance: float, growing: Complex | None
    ) -> tuple[PoleResidues, float]:
        """The fit on a `line`, with samples that resolve features of `width`; both are in 1/s."""

        def response(s: Complex) -> Complex:
            return in_own_wake(bunch.response(s), self.own, self.drives)

        strongest = np.argsort(-((bunch.pattern @ self.drives) ** 2).sum(axis=1))[:_RESOLVED_OSCILLATORS]
        marks = 1j * bunch.frequency[strongest] - np.maximum(bunch.decay[strongest] + line, width)
        return fitted_poles(
            response, line + 1j * graded_heights(marks, 10 * bunch.frequency.max()), tolerance, growing
        )


def _with_count(
    poles: PoleResidues, line: float, growing: int | None, limits: tuple[str, ...] = ()
) -> BunchResponse:
    if growing is None:
        return BunchResponse(poles, line, 0, (*limits, UNCOUNTED))
    return BunchResponse(
        poles, line, max(growing - int(np.count_nonzero(poles.poles.real > line)), 0), limits
    )
