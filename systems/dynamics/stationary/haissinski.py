"""The self-consistent field of all bunches: Newton-Krylov steps, with continuation in the current.

Each bunch has the profile exp(-Φ), and Φ depends linearly on all profiles (J. Haïssinski, Nuovo Cimento B 18,
72, 1973). Without radiation the profile is a binomial in Φ. The unknown is the field, as it stays smooth
where a profile changes exponentially.

Where there may be several solutions, `solve` chooses one and says which.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arrays import Complex, Real
from ...display.activity import stage
from ...jobs.process_state import one_blas_thread
from .binomial import falloff, line_shares, lost_shares, matched_edge
from .induced import BeamLoading, Field, OnGrid
from .wells import FEW_BUNCHES, TRAPPING_BARRIER, NoWell, Wells, driven_bottom, find_wells, inner_barriers

_TOLERANCE = 1e-8
"""The rms error of Φ: fine enough for differences of equilibria, and above the rounding of a deep well."""
_WAYPOINT_TOLERANCE = 1e-2
"""On the way to the full current, a solution only has to start the next Newton steps."""
_SETTLED = 0.02
"""A smaller rms change of Φ keeps the grid, since a new one would spoil the quadratic convergence."""
_NEWTON_STEPS = 25
"""Newton's method takes under ten steps where it converges. The rest allow for a few short ones."""
_KRYLOV_TOLERANCE = 1e-3
"""The loosest solve of a Newton step. It tightens with the error, which keeps the convergence quadratic."""
_KRYLOV_STEPS, _KRYLOV_CYCLES = 100, 3
"""GMRES restarts after so many steps, and gives up after so many cycles. A train takes tens of steps."""
_LEAST_DEPTH, _AMPLE_DEPTH = 0.05, 18
"""A well shallower than the first is a ripple on a slope. One deeper than the second holds all of a bunch."""
_MOST_SHARE = 0.4
"""A resolved bunch has under a tenth of its charge on one grid point."""
_MOST_INERTIA = 1e4
"""Steps that have shrunk this far follow a jump of the wells, which they cannot pass."""
_LEAST_INCREMENT = 1 / 30
"""The smallest relative rise of a train's current. Few bunches are cheap, and get a tenth of it."""
_FIRST_RELAXATION_STEPS = 40
"""Of trains with a harmonic cavity near the flat potential, 98% settle within this many steps."""
_RELAXATION_STEPS = 150
"""The last attempt for a train. Few bunches are cheap, and get four times as many."""
_LEAST_BARRIER = 0.01
"""A lower barrier dents the profile by under 1%: the well is flat, not double."""
_FAINTEST_PART = 1e-3
"""A second hump of a profile counts if it is this share of the peak or more."""
_RISING, _RELAXING = "that a rising current leads to", "to which the field relaxes from zero"


class NoEquilibrium(ValueError):
    """The beam has no stationary state, or none was found."""


class _NoStep(ArithmeticError):
    """GMRES did not converge, so there is no Newton step from this guess."""


class Trial:
    """A guess at the field, the bunches that it holds, and how far their field is from the guess.

    Parameters
    ----------
    law
        From profiles to potentials, on the grid of the wells.
    wells
        Those of the field.
    field
        The guess.
    strength
        The factor on all charges, from 0 to 1.

    Attributes
    ----------
    height
        Φ above the bottom of each well, infinite outside it, shape (bunches, points).
    edge
        The Φ at which each binomial bunch ends, shape (bunches,); None with radiation.
    shares
        Each bunch's share of its charge at each grid point, shape (bunches, points).
    residual
        The field of these bunches, minus the guess.
    error
        The `size` of the residual.
    """

    def __init__(self, law: OnGrid, wells: Wells, field: Field, strength: float) -> None:
        self.law, self.wells, self.field, self.strength = law, wells, field.on(wells.grid), strength
        potential = np.where(wells.inside, law.potential(self.field), np.inf)
        self.height, self.edge = potential - potential.min(axis=1, keepdims=True), None
        if (exponent := law.loading.machine.ring.bunch_exponent) is None:
            self.shares = np.exp(-self.height)
            self.shares /= self.shares.sum(axis=1, keepdims=True)
        else:
            self.edge = matched_edge(self.height, exponent)
            self.shares = line_shares(self.height, self.edge, exponent)
        self.residual = law.field(self.shares) * strength + self.field * -1
        self.error = self.size(self.residual)

    def size(self, change: Field) -> float:
        """The rms variation of the Φ of `change` over the bunches' charge."""
        return float(np.sqrt((self.shares * self._centred(change.waves, change.own) ** 2).sum(axis=1).mean()))

    @cached_property
    def barriers(self) -> Real:
        """The `inner_barriers` of each bunch."""
        return inner_barriers(self.law.loading, self.field, self.wells.bottom)

    def newton_step(self, inertia: float = 0) -> Field:
        """The change of the field that cancels the residual, to first order.

        With `inertia`, it is an implicit step of d field/dt = residual over the time 1/inertia.
        """
        # Importing scipy takes longer than most equilibria, so it waits until one has to be solved.
        from scipy.sparse.linalg import LinearOperator, lgmres

        stage(f"{self.strength:.0%} of the current, error {self.error:.0e}")
        roots, lose = self._answer(self.strength / (1 + inertia))

        def jacobian(weighted: Real) -> Real:
            """A rise of Φ by weighted / roots, plus what the bunches' field then loses, weighted alike."""
            if not weighted.any():
                return weighted
            lost = self.law.induced(lose(weighted.reshape(roots.shape)))
            return weighted + (roots * self._centred(*lost)).ravel()

        pull = self.residual * (1 / (1 + inertia))
        tolerance = min(_KRYLOV_TOLERANCE, max(self.error, 0.1 * _TOLERANCE / self.error))
        target = (roots * self._centred(pull.waves, pull.own)).ravel()
        operator = LinearOperator((target.size,) * 2, jacobian, dtype=float)  # pyright: ignore[reportCallIssue]
        # scipy's `gmres` sets memory aside for all steps at once. This takes the same ones with outer_k=0,
        # and one more cycle to see that it has converged.
        with one_blas_thread():  # The import may have just loaded scipy's own BLAS library.
            rise, failed = lgmres(
                operator, target, rtol=tolerance, inner_m=_KRYLOV_STEPS, outer_k=0, maxiter=_KRYLOV_CYCLES + 1
            )
        if failed:
            raise _NoStep
        # GMRES gives Φ only where there is charge. The whole field follows from the charge that it moves.
        return pull + self.law.field(lose(rise.reshape(roots.shape))) * -1

    def moved(self, change: Field) -> "Trial":
        """The trial with `change` added. It keeps the grid for as long as that suits the wells."""
        field, before = self.field + change, self.wells
        if self.size(change) < _SETTLED:
            return Trial(self.law, before, field, self.strength)
        wells = find_wells(self.law.loading, field, before.bottom, before.trapped, before.grid)
        law = self.law if wells.grid is before.grid else OnGrid(self.law.loading, wells.grid)
        return Trial(law, wells, field, self.strength)

    def _answer(self, scale: float) -> tuple[Real, Callable[[Real], Real]]:
        """Weights for a rise of Φ, and the map from that weighted rise to `scale` times the lost shares."""
        exponent = self.law.loading.machine.ring.bunch_exponent
        if exponent is None or self.edge is None:
            roots = np.sqrt(self.shares)
            return roots, partial(np.multiply, roots * scale)
        yielding = self.shares * falloff(self.height, self.edge, exponent)
        roots = np.sqrt(yielding)
        inverse = np.divide(scale, roots, out=np.zeros(roots.shape), where=roots > 0)
        return roots, lambda weighted: lost_shares(self.shares, yielding, weighted * inverse)

    def _centred(self, waves: Complex, own: Real) -> Real:
        potential = self.law.induced_potential(waves, own)
        potential -= np.einsum("ij,ij->i", self.shares, potential)[:, None]
        return potential


def without_beam(loading: BeamLoading, trapped: bool) -> Trial:
    """The solution at zero current. `trapped` is as in `Wells`, and holds for all that follow from it."""
    try:
        wells = find_wells(loading, loading.no_field(), driven_bottom(loading), trapped)
    except NoWell:
        raise NoEquilibrium(
            "The stations' voltages make no potential well, even without beam. Raise the main voltage."
        ) from None
    return Trial(OnGrid(loading, wells.grid), wells, loading.no_field(), 0)


def raise_current(reached: Trial) -> Trial:
    """The solution at the highest current, up to the full one, to which the branch of `reached` leads."""
    few = reached.law.loading.buckets.size <= FEW_BUNCHES
    increment, least = (1.0, _LEAST_INCREMENT / 10) if few else (1 / 3, _LEAST_INCREMENT)
    while reached.strength < 1 and increment >= least * max(reached.strength, 0.05):
        strength = min(reached.strength + increment, 1)
        start = Trial(reached.law, reached.wells, reached.field, strength)
        found = _newton(start, _TOLERANCE if strength == 1 else _WAYPOINT_TOLERANCE)
        if found is None or not _holds(found, reached):
            increment = (strength - reached.strength) / 3
        else:
            reached, increment = found, 1.5 * increment
    return reached


def relax(start: Trial, steps: int) -> Trial | None:
    """The solution at the full current to which the field flows from `start` in so many `steps`, if any.

    The flow is d field/dt = residual, in implicit steps that grow into Newton's where it is linear: the
    pseudo-transient continuation of Kelley and Keyes, SIAM J. Numer. Anal. 35, 508, 1998.
    """
    trial, inertia = Trial(start.law, start.wells, start.field, 1), 3.0
    for _ in range(steps):
        if trial.error < _TOLERANCE:
            return trial if _holds(trial, start) else None
        try:
            step = trial.newton_step(inertia)
            following = trial.moved(step)
            # Were the flow linear, the new residual would be the step times the inertia.
            surprise = (
                following.size(following.residual + step.on(following.wells.grid) * -inertia) / trial.error
            )
        except (NoWell, _NoStep):
            following, surprise = trial, np.inf
        if surprise < 1:
            trial, inertia = following, inertia * max(2 * surprise, 0.2)
        else:
            inertia = max(3 * inertia, 0.01)
        if inertia > _MOST_INERTIA:
            break
    return None


def _holds(found: Trial, before: Trial) -> bool:
    """False for a solution only in form: a bunch on the rim, on one point, or in another's bucket."""
    ample = TRAPPING_BARRIER / 2 if found.wells.trapped else _AMPLE_DEPTH
    least = np.clip(before.wells.depth.min() / 4, _LEAST_DEPTH, ample)
    moved = abs(found.wells.bottom - before.wells.bottom).max() / found.law.loading.well_period
    return bool(found.wells.depth.min() > least and found.shares.max() < _MOST_SHARE and moved < 0.5)


def _newton(trial: Trial, tolerance: float) -> Trial | None:
    errors = [trial.error]
    for _ in range(_NEWTON_STEPS):
        if trial.error < tolerance:
            return trial
        try:
            step = trial.newton_step()
        except _NoStep:
            return None
        for length in (1, 1 / 2, 1 / 4, 1 / 10, 1 / 30):
            try:
                following = trial.moved(step * length)
            except NoWell:
                continue
            # The error may rise for a step or two, as it does while a bunch crosses a flat well.
            if following.error < (1 - length / 5) * max(errors[-3:]):
                break
        else:
            return None
        trial = following
        errors.append(trial.error)
    return None


def solve(loading: BeamLoading) -> tuple[Trial, str]:
    """The solution at the full current, and which one it is if there may be others.

    A train first relaxes from no field, as Newton's method strays among its many soft modes. Otherwise the
    current rises, in one leap or in smaller steps. Where that branch ends, the field relaxes towards another.

    A bunch fills all of its bucket by Boltzmann's weights. But the transient of an uneven fill can open a
    second well, behind a barrier that no particle crosses. Then each bunch stays trapped in its own.

    Raises
    ------
    NoEquilibrium
        With the highest current that was solved, and the likely cause.
    """
    count, current = loading.buckets.size, loading.machine.fill.current
    empty = without_beam(loading, trapped=False)
    found = relax(empty, _FIRST_RELAXATION_STEPS) if count > FEW_BUNCHES else raise_current(empty)
    if (
        found is None
        or found.strength < 1
        or (count > 1 and found.barriers.max() > TRAPPING_BARRIER > empty.barriers.max())
    ):
        trapped = raise_current(without_beam(loading, trapped=True))
        if trapped.strength == 1:
            return trapped, _which(trapped, _RISING)
    reached = found or raise_current(empty)
    if reached.strength == 1:
        return reached, _which(reached, _RELAXING if found and count > FEW_BUNCHES else _RISING)
    ended = reached.strength * current
    if found := relax(reached, _RELAXATION_STEPS * (4 if count <= FEW_BUNCHES else 1)):
        lost = f"The equilibrium that starts from zero current was lost at {ended:.3g} A"
        return found, _which(found, "to which the field relaxes from there", lost)
    raise NoEquilibrium(
        f"No equilibrium was found at {current:.4g} A; the last is at {ended:.3g} A. {_cause(reached)}"
    )


def _which(solution: Trial, path: str, reason: str = "") -> str:
    """Why there may be other solutions, and by which `path` this one was found; or nothing."""
    loading, barriers, filling = solution.law.loading, solution.barriers, ""
    double = (barriers > TRAPPING_BARRIER) | (_has_two_humps(solution.shares) & (barriers > _LEAST_BARRIER))
    if double.any():
        count = int(double.sum()) * loading.machine.fill.bunches // double.size
        highest = np.where(double, barriers, 0).argmax()
        reason += ", and " * bool(reason) + ("1 bunch has" if count == 1 else f"{count} bunches have")
        reason += f" a double well, with a barrier of up to {barriers[highest]:.3g} in Φ"
        reason += f" (bucket {loading.buckets[highest]})"
        filling = ", and fills both wells by their Boltzmann weights"
        if solution.edge is not None:
            filling = ", and fills both wells up to the same Hamiltonian"
        if solution.wells.trapped and barriers.max() > TRAPPING_BARRIER:
            filling = f", and no particle has crossed a barrier of over {TRAPPING_BARRIER}"
    elif not reason and _is_overstretched(solution):
        reason = "The train is overstretched"
    if not reason:
        return ""
    return (
        f"{reason}, so there may be other equilibria. This is the one {path}. It has the symmetry of "
        f"the fill{filling}."
    )


def _has_two_humps(shares: Real) -> NDArray[np.bool_]:
    before, after = np.maximum.accumulate(shares, axis=1), np.maximum.accumulate(shares[:, ::-1], axis=1)
    lower_hump = np.minimum(before, after[:, ::-1])
    seen = lower_hump > _FAINTEST_PART * shares.max(axis=1, keepdims=True)
    return (seen & (shares < lower_hump * np.exp(-_LEAST_BARRIER))).any(axis=1)


def _is_overstretched(solution: Trial) -> bool:
    """Whether the waves would defocus a bunch somewhere among the positions of the others."""
    loading, bottom = solution.law.loading, solution.wells.bottom
    if bottom.size == 1:
        return False
    exponents = loading.exponents
    # 32 points resolve a sixth harmonic across half a bucket.
    along = np.exp(np.outer(exponents, np.linspace(bottom.min(), bottom.max(), 32)))
    slopes = np.real((loading.drive + solution.field.waves) * exponents @ along)
    return bool((loading.scale * slopes > 0).any())


def _cause(last: Trial) -> str:
    law, loading = last.law, last.law.loading
    ring = loading.machine.ring
    radiated = ring.loss_voltage
    gains = np.real(loading.drive * law.phases * (last.shares @ law.shapes)).sum(axis=1)
    loss = radiated + (np.average(gains, weights=loading.charges) - radiated) / (last.strength or 1)
    # A bucket has all but closed once the loss takes nine tenths of the voltage.
    if loss > 0.9 * abs(loading.drive).mean(axis=0).max():
        loss *= ring.energy / ring.energy_voltage
        return (
            f"With what it loses to passive cavities and impedances, the beam would need about {loss:.3g} eV "
            "a turn. Raise the main voltage, detune the passive cavities further, or lower the current."
        )
    return (
        "Beyond it the bunches do not settle: the induced voltage empties a bucket, or throws the bunches "
        "from well to well, as in periodic transient beam loading. Lower the current or the harmonic "
        "voltage, shorten the gap, or add feedback."
    )
