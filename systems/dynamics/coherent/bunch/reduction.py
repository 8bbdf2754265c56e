"""Model reduction: a few dozen poles and residues for a bunch's exact response, which is slow to compute."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real, local_maxima
from ....analysis.roots.loewner import PoleResidues, loewner_fit
from .fokker_planck import FokkerPlanck

_SHIFTS_A_ROUND = 4
"""More would overlap, and fewer would take more rounds, each with an eigenproblem."""
_MOST_STATES = 500
"""The eigenproblem of this size takes about 0.2 s."""
_POLE_ERROR = 1e-2
"""A pole is off by about its squared residual over the frequency. This share of its rate is allowed."""
_NEGLIGIBLE_TERM = 1e-2
"""A pole is negligible if its term stays below this share of the error that is allowed."""
_CHECKED = np.geomspace(0.01, 30, 24)
"""The residual is checked beside each pole, and at these multiples of the bunch's frequency."""
_KEPT, _KEPT_STATES = 32, 1500
"""So many projections are kept, of equations with up to so many states. A usual one takes 0.2 MB."""
_SLOWEST_CHECKED = 3
"""So many of the least damped poles must be poles of the full equation, since they are reported as roots."""


class Projection(NamedTuple):
    """The `poles` in a `basis`, and the `shifts` in 1/s and the `residuals` that it still lacks.

    `projected_poles` gives the basis by (Hermite function, polynomial, vector), so that it can be resized.
    """

    poles: PoleResidues
    basis: Real
    shifts: Array
    residuals: Real


def projected_poles(
    kinetics: FokkerPlanck,
    own: Real,
    drives: Real,
    tolerance: float,
    shifts: Array,
    known: Real | None = None,
) -> Projection:
    """The response of a bunch with its `own` wake, between the potentials in the columns of `drives`.

    This is a rational Krylov projection (V. Druskin and V. Simoncini, Systems & Control Letters 60, 546). Its
    orthonormal basis holds the exact motion at `shifts` in 1/s, and at more points until the residual on the
    axis is below `tolerance` times the largest drive. The response's error is well below the square of that.

    The basis that is `known` from a similar bunch, or from a finer model of this one, is tried first. It
    serves if its response is that close to the exact one where its residual is worst, and beside any slow
    pole that is in doubt.

    The last few results are kept for arguments that are the same to the last bit. That is so for an even
    fill whose gains change, and it lets no result depend on what was computed before.
    """
    if kinetics.odd.size > _KEPT_STATES:
        return _projected_poles(kinetics, own, drives, tolerance, shifts, known)
    numbers = kinetics.drift, kinetics.decay, kinetics.last, own, drives, tolerance, shifts, known
    bits = tuple(np.asarray(part).tobytes() for part in numbers if part is not None)
    return _kept(_Call(bits, partial(_projected_poles, kinetics, own, drives, tolerance, shifts, known)))


@dataclass(frozen=True)
class _Call:
    """It equals any other whose arguments have the same `bits`."""

    bits: tuple[bytes, ...]
    run: Callable[[], Projection] = field(compare=False)


@lru_cache(_KEPT)
def _kept(call: _Call) -> Projection:
    return call.run()


def _projected_poles(
    kinetics: FokkerPlanck, own: Real, drives: Real, tolerance: float, shifts: Array, known: Real | None
) -> Projection:
    at_rest = kinetics.lift(drives)
    forces = kinetics.rates(at_rest)
    frequency = np.linalg.norm(forces, axis=0).max() / np.linalg.norm(at_rest, axis=0).max()
    project = partial(_projection, kinetics, own, drives, forces, frequency, tolerance)
    # These three make the response right at very high frequencies, where a narrow cavity may sit.
    first = np.hstack([at_rest, forces / frequency, kinetics.rates(forces, own) / frequency**2])
    if known is not None:
        found = project(_extended(_resized(known, kinetics, tolerance), first, kinetics.odd, tolerance**2))
        doubtful = found.shifts[found.shifts.real != 0]
        points = 1j * np.unique(np.append(found.shifts[:1].imag, doubtful.imag))
        if not points.size or _error(found.poles, kinetics, own, drives, points) < tolerance**2 / 2:
            return found._replace(basis=known)
    basis = _extended(np.zeros((len(first), 0)), first, kinetics.odd, tolerance**2)
    shifts = np.append(shifts, 1j * frequency * np.array([0.05, 0.5, 1, 2]))
    residuals, found = np.zeros((len(basis), 0)), None
    while shifts.size and basis.shape[1] <= _MOST_STATES:
        motion = kinetics.motion(shifts, own, drives)
        # A part x of the motion that is left out leaves a residual of about |s| x.
        motion *= np.maximum(abs(shifts[:, None, None]) / frequency, 1) / np.linalg.norm(drives, axis=0).max()
        larger = _extended(
            basis, np.hstack([*motion.real, *motion.imag, residuals]), kinetics.odd, tolerance / 4
        )
        if found is not None and larger.shape == basis.shape:
            break
        _, basis, shifts, residuals = found = project(larger)
    assert found is not None
    return found._replace(basis=basis.reshape(kinetics.last + 1, len(kinetics.drift), -1))


def _resized(known: Real, kinetics: FokkerPlanck, tolerance: float) -> Real:
    """A basis by (Hermite function, polynomial, vector) on the states of `kinetics`, which may be others."""
    if known.shape[:2] == (hermite := kinetics.last + 1, order := len(kinetics.drift)):
        return known.reshape(hermite * order, -1)
    vectors = np.zeros((hermite, order, known.shape[2]))
    vectors[: len(known), : known.shape[1]] = known[:hermite, :order]
    vectors = vectors.reshape(hermite * order, -1)
    return _extended(vectors[:, :0], vectors, kinetics.odd, tolerance)


def in_own_wake(free: Array, own: Real, drives: Real) -> Array:
    """The response between the `drives` with the `own` wake closed, from the `free` one by (s, k, j)."""
    return drives.T @ np.linalg.solve(np.eye(len(own)) - free @ own, free @ drives)


def _error(poles: PoleResidues, kinetics: FokkerPlanck, own: Real, drives: Real, points: Array) -> float:
    """The largest relative error of the response that the `poles` give at the `points` in 1/s."""
    exact = in_own_wake(kinetics.response(points), own, drives)
    return float(
        (np.linalg.norm(poles(points) - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))).max()
    )


def _projection(
    kinetics: FokkerPlanck,
    own: Real,
    drives: Real,
    forces: Real,
    frequency: float,
    tolerance: float,
    basis: Real,
) -> Projection:
    """`forces` are the rates that the `drives` start, and `frequency` in rad/s is their scale."""
    image = kinetics.rates(basis, own)
    matrix = basis.T @ image
    values, right = np.linalg.eig(matrix)
    poles, into = values.astype(np.complex128), np.linalg.solve(right, basis.T @ forces)
    # The residuals are what stands out of the basis.
    gram = right.conj().T @ (image.T @ image - matrix.T @ matrix) @ right

    upper = poles[poles.imag >= 0]
    points = 1j * np.unique(np.append(upper.imag, frequency * _CHECKED))
    modal = (into.T / (points[:, None, None] - poles)).reshape(-1, poles.size)
    squares = abs(np.vecdot(modal, modal @ gram.T)).reshape(points.size, -1).max(axis=1)
    residual = np.sqrt(squares) / np.linalg.norm(forces, axis=0).max()
    following = points[_highest_peaks(residual, tolerance)[: max(_SHIFTS_A_ROUND, poles.size // 16)]]

    # A projection can have spurious poles. They have a large residual, and most are negligible.
    result = PoleResidues(poles, (drives.T @ kinetics.density(basis) @ right).T, into)
    inexact = abs(gram.diagonal()) > _POLE_ERROR * frequency * abs(poles.real)
    kept = ~inexact | (result.peaks(0) > _NEGLIGIBLE_TERM * tolerance**2)
    # An even vector with no odd partner makes one at s = 0, whose peak is rounding over rounding.
    kept &= abs(poles) > 1e-12 * frequency
    slowest = np.flatnonzero(kept & (poles.imag >= 0))
    slowest = slowest[np.argsort(-poles[slowest].real)[:_SLOWEST_CHECKED]]
    slowest = slowest[inexact[slowest]]
    shares = np.hstack([np.real(right[:, slowest]), np.imag(right[:, slowest])]) / frequency
    residuals = image @ shares - basis @ (matrix @ shares)
    return Projection(result.only(kept), basis, np.append(following, poles[slowest]), residuals)


def fitted_poles(
    response: Callable[[Complex], Complex], points: Array, tolerance: float, growing: Complex | None
) -> tuple[PoleResidues, float]:
    """The poles of a `response` that is smooth on a line, and the relative error at the `points` on it.

    A projection would keep a continuum's poles on the axis, and need hundreds. A fit puts a few further left,
    where Landau damping has them. It may put spurious ones right of the line, so if the true ones are
    known as `growing`, no others are kept there.
    """
    samples, abscissa = response(points), points[0].real
    size, chosen = abs(samples).max(), np.unique(np.linspace(0, points.size - 1, 24).astype(int))
    both, values = np.append(points, points.conj()), np.vstack([samples, samples.conj()])
    best: tuple[PoleResidues, float] | None = None
    while True:
        fit = loewner_fit(points[chosen], samples[chosen], tolerance / 10, real=True)
        kept = fit.peaks(abscissa) > tolerance * size / 100
        if growing is not None:
            true = abs(fit.poles[:, None] - np.append(growing, growing.conj())).argmin(axis=0)
            kept &= (fit.poles.real < abscissa) | np.isin(np.arange(kept.size), true)
        fit = fit.only(kept)
        terms = (fit.into.T / (both[:, None, None] - fit.poles)).reshape(-1, fit.poles.size)
        norms = np.linalg.norm(terms, axis=0)
        out = np.linalg.lstsq(terms / norms, values.mT.reshape(len(terms), -1))[0] / norms[:, None]
        fit = fit._replace(out=out)
        error = abs(fit(points) - samples).max(axis=(1, 2)) / size
        best = (fit, float(error.max())) if best is None or error.max() < best[1] else best
        worst = _highest_peaks(error, tolerance)[: chosen.size // 3]
        more = np.union1d(chosen, np.append(worst, worst + 1).clip(max=points.size - 1))
        if more.size == chosen.size or more.size * samples.shape[1] > _MOST_STATES:
            return best
        chosen = more


def _highest_peaks(error: Real, tolerance: float) -> Array:
    """The indices of the local maxima of an `error` that exceed the `tolerance`, the highest first."""
    peaks = local_maxima(error)
    return peaks[np.argsort(-error[peaks])][: np.count_nonzero(error[peaks] > tolerance)]


def _extended(basis: Real, vectors: Real, odd: Array, least: float) -> Real:
    """The basis, with the directions in which `vectors` stand out of it by more than `least`.

    Parts that are even and odd in δ are added apart. Reversing δ transposes the equation, so the basis then
    serves the output as well as the input, which squares the error.
    """
    parts = [basis]
    for rows in (~odd, odd):
        old, new = basis[rows], vectors[rows]
        new = new - old @ (old.T @ new)
        squares, axes = np.linalg.eigh(new.T @ new)
        new = new @ axes[:, squares > max(least**2, 1e-14 * squares[-1])]
        added = np.zeros((odd.size, new.shape[1]))
        added[rows] = np.linalg.qr(new - old @ (old.T @ new))[0]
        parts.append(added)
    return np.hstack(parts)
