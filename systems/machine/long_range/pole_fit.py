"""A least-squares fit of a table's rows by stable poles p and residues r, whose number is not known.

The model is Re Σ r g(p), where g(p) is the wake or the impedance of one pole. Poles are added where the
residual shows a peak, all are moved together by variable projection (Golub and Pereyra, SIAM J. Numer. Anal.
10, 413, 1973), and those that the rows do not need are dropped. Unlike an interpolant such as AAA's, this
stops at the noise of the rows.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ....blocks.core.arrays import Array, Complex, Real

MOST_POLES = 100
"""Each pole costs tracking as much as a cavity does. What is left over shows in the fit's error."""
LEAST_IMPEDANCE = 1.0
"""In ohm. No lower peak is sought: even with amperes of beam, thresholds are hundreds of ohm."""
ACCURACY = 1e-3
"""The share of the local impedance below which a residual is left alone: it moves a growth rate as little."""
SIGNIFICANT = 40
"""A pole must lower χ² by this much. White noise in a million rows reaches 2 ln(10⁶) = 28 somewhere."""
WEAKEST_OF_A_ROUND = 0.05
"""Peaks below this share of the highest wait for a later round, as they may be its side effects."""

_HIGH_HARMONIC, _LEAST_HIGH_IMPEDANCE = 100, 1e3
"""Beyond so many RF frequencies ωσ exceeds 2.5 for a natural electron bunch, and a pole costs tracking a
finer grid. So only a peak of this many ohm is sought there."""
_ROUNDS = 16
"""Each round gains a factor of 20 or parts one more pole from a cluster; clean tables take two to five."""
_STEPS = 20
"""Gauss-Newton steps in a round. From a peak's place and width, about six converge."""
_RIDGE = 1e-11
"""Added to normal equations of unit diagonal: well above their rounding, and well below ACCURACY²."""
_LEAST_TURN = 0.05
"""Im p is at least this share of the decay. Such a pair stands for real poles too, to within ACCURACY."""


class LeastSquares(NamedTuple):
    """Weighted real rows, to be fitted by Re Σ r g(p) and by any mix of the columns of `background`.

    Parameters
    ----------
    target
        Shape (rows,).
    shapes
        From poles to g(p) and dg/dp, each of shape (rows, poles).
    background
        Orthonormal columns, shape (rows, any).
    variance
        That of a row's noise, if it is known; else None, and the residual shows it.
    """

    target: Real
    shapes: Callable[[Complex], tuple[Complex, Complex]]
    background: Real
    variance: float | None


class Rows(Protocol):
    """A table, as the fit sees it. Poles are in 1/s, and all arrays have the shape (poles,)."""

    def peaks(self, poles: Complex, residues: Complex) -> Complex:
        """First guesses at the poles that these leave in the residual, the strongest first."""
        ...

    def least_squares(self, poles: Complex) -> LeastSquares:
        """The rows, thinned out as far as poles near these allow."""
        ...

    def least_decay(self, poles: Complex) -> Real:
        """The slowest decay in 1/s of which the rows could tell, at each pole's frequency."""
        ...


def fit_poles(rows: Rows) -> tuple[Complex, Complex]:
    """The poles in 1/s that fit `rows`, and their residues.

    A decay that the rows cannot tell from none is raised to three standard errors. So no peak comes out
    higher than the rows give reason for.
    """
    poles, residues = np.zeros((2, 0), complex)
    fit, stalls = None, 0
    for _ in range(_ROUNDS):
        before, guesses = poles.size, rows.peaks(poles, residues)[: MOST_POLES - poles.size]
        if not (before or guesses.size):
            break
        poles = _within_bounds(rows, np.append(poles, guesses))
        fit = _levenberg_marquardt(rows, _Fit(rows.least_squares(poles), poles))
        if (needed := fit.needed_poles()).size < poles.size:
            fit = _levenberg_marquardt(rows, _Fit(fit.problem, needed))
        poles, residues = fit.poles, fit.residues
        stalls += poles.size <= before
        if not guesses.size or stalls == 3:
            break
    if fit is None:
        return poles, residues
    fit = _Fit(fit.problem, -np.maximum(-np.real(poles), 3 * fit.decay_errors()) + 1j * np.imag(poles))
    return fit.poles, fit.residues


def best_residues(rows: Rows, poles: Complex) -> Complex:
    """The residues with which these `poles`, in 1/s, fit `rows` best."""
    return _Fit(rows.least_squares(poles), poles).residues


class _Fit:
    """The best residues for given poles. A complex unknown z is the pair of real ones (Re z, -Im z)."""

    def __init__(self, problem: LeastSquares, poles: Complex) -> None:
        self.problem, self.poles = problem, poles
        shapes, self._slopes = problem.shapes(poles)
        self._columns, self._norms = self._scaled(shapes)
        self._normal = self._columns.T @ self._columns + _RIDGE * np.eye(2 * poles.size)
        target = self._beyond_background(problem.target)
        self._weights = np.linalg.solve(self._normal, self._columns.T @ target)
        self.residues = (self._weights / self._norms).view(complex).conj()
        self._residual = target - self._columns @ self._weights
        self.cost = float(self._residual @ self._residual + _RIDGE * self._weights @ self._weights)
        # The normal equations hold about ten digits of χ².
        rounding = 1e-10 * float(np.mean(target**2))
        self.variance = max(self.cost / max(target.size - 4 * poles.size, 1), problem.variance or rounding)

    def pole_equations(self) -> tuple[Real, Real, Real]:
        """The normal matrix and the right side for a step of the poles, and the scale of each unknown."""
        slopes, norms = self._scaled(self._slopes * self.residues)
        mixed = self._columns.T @ slopes
        matrix = slopes.T @ slopes - mixed.T @ np.linalg.solve(self._normal, mixed)
        return matrix + _RIDGE * np.eye(norms.size), slopes.T @ self._residual, norms

    def decay_errors(self) -> Real:
        """The standard error of each decay rate in 1/s, if the other poles are known."""
        matrix, _, norms = self.pole_equations()
        return np.sqrt(self.variance / abs(matrix.diagonal()[::2])) / norms[::2]

    def needed_poles(self) -> Complex:
        """The poles that are left when the least significant is dropped, for as long as there is one."""
        kept, right = np.arange(self.poles.size), self._normal @ self._weights
        while kept.size:
            pairs, each = (2 * kept[:, None] + [0, 1]).ravel(), np.arange(kept.size)
            inverse = np.linalg.inv(self._normal[np.ix_(pairs, pairs)])
            weights = (inverse @ right[pairs]).reshape(-1, 2, 1)
            covariances = inverse.reshape(kept.size, 2, kept.size, 2)[each, :, each]
            rises = (weights * np.linalg.solve(covariances, weights)).sum(axis=(1, 2))
            if rises.min() > SIGNIFICANT * (self.problem.variance or self.variance):
                break
            kept = np.delete(kept, rises.argmin())
        return self.poles[kept]

    def _scaled(self, shapes: Complex) -> tuple[Real, Real]:
        columns = np.ascontiguousarray(shapes).view(float)
        norms = np.sqrt(np.einsum("ij,ij->j", columns, columns)) + np.finfo(float).tiny ** 0.25
        return self._beyond_background(columns / norms), norms

    def _beyond_background(self, columns: Real) -> Real:
        return columns - self.problem.background @ (self.problem.background.T @ columns)


def _levenberg_marquardt(rows: Rows, fit: _Fit) -> _Fit:
    """Levenberg-Marquardt steps of the poles. On normal equations, a step takes a tenth of scipy's time."""
    damping = 1e-3
    for _ in range(_STEPS if fit.poles.size else 0):
        matrix, right, norms = fit.pole_equations()
        # A pole that is pressed against a bound takes no part in the step along that direction.
        decays, pushes = -np.real(fit.poles), right.reshape(-1, 2) > 0
        at_bound = [decays <= rows.least_decay(fit.poles), np.imag(fit.poles) <= _LEAST_TURN * decays]
        free = np.flatnonzero(~(pushes & np.transpose(at_bound)))
        matrix, step = matrix[np.ix_(free, free)], np.zeros(norms.size)
        while True:
            step[free] = np.linalg.solve(matrix + damping * np.diag(abs(matrix.diagonal())), right[free])
            poles = fit.poles + (step / norms).view(complex).conj()
            # The model is far from linear once a width changes severalfold.
            poles = np.real(poles).clip(-4 * decays, -decays / 4) + 1j * np.imag(poles)
            following = _Fit(fit.problem, _within_bounds(rows, poles))
            if following.cost < fit.cost:
                break
            if (damping := 10 * damping + 1e-4) > 1e3:
                return fit
        # A gain of under one in χ² is within the noise, and one of under 1% is too slow to go on.
        settled = fit.cost - following.cost < max(following.variance, 0.01 * fit.cost) and damping < 1
        fit, damping = following, damping / 10
        if settled:
            break
    return fit


def _within_bounds(rows: Rows, poles: Array) -> Array:
    poles = np.where(np.imag(poles) < 0, np.conj(poles), poles)
    decays = np.maximum(-np.real(poles), rows.least_decay(poles))
    return -decays + 1j * np.maximum(np.imag(poles), _LEAST_TURN * decays)


def least_peak(omega: Real, size: Array, rf_frequency: float) -> Real:
    """The lowest peak in ohm that is sought at `omega` in rad/s, on an impedance of this `size` in ohm."""
    high = omega > 2 * np.pi * _HIGH_HARMONIC * rf_frequency
    return ACCURACY * abs(size) + np.where(high, _LEAST_HIGH_IMPEDANCE, LEAST_IMPEDANCE)


def impedance_of(poles: Complex, residues: Complex, omega: Real) -> Complex:
    """Z in ohm of the wake Re Σ r exp(pt), with r in V/C and p in 1/s, at `omega` in rad/s."""
    total = np.zeros(np.shape(omega), complex)
    for pole, residue in zip(poles, residues, strict=True):
        total += residue / 2 / (1j * omega - pole) + np.conj(residue) / 2 / (1j * omega - np.conj(pole))
    return total


def wake_of(poles: Complex, residues: Complex, time: Real) -> Real:
    """The wake Re Σ r exp(pt) in V/C, with r in V/C and p in 1/s, at `time` in s."""
    total = np.zeros(np.shape(time))
    for pole, residue in zip(poles, residues, strict=True):
        total += abs(residue) * np.exp(pole.real * time) * np.cos(pole.imag * time + np.angle(residue))
    return total
