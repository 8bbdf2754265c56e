"""An impedance table as poles on a smooth background.

What changes little over one RF frequency has died out half an RF period behind the charge. So the background
is a spline with knots that far apart. It takes up whatever the table holds at short range, causal or not, and
the poles are left with the wake that later bunches meet.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.sparse import csr_array, hstack

from ....blocks.core.arrays import Complex, Real, divided_differences
from .pole_fit import LEAST_IMPEDANCE, SIGNIFICANT, WEAKEST_OF_A_ROUND, LeastSquares, impedance_of, least_peak

_DEGREE = 5
"""A quintic spline takes up all but 0.1% of a wake that ends a quarter of an RF period behind the charge."""
_EVEN_KNOTS = 30
"""Beyond so many knots they part geometrically, to bound their number. Fast poles take what they miss."""
_ROWS_TO_A_KNOT = 4
"""Where rows are sparse the knots thin out, so that the spline cannot take up a peak of one row."""
_NOISE_WINDOW = 31
"""Rows over which the noise is a median: several times the few that an unresolved peak disturbs."""
_LADDER = 2 / 4.0 ** np.arange(9)
"""Decays in RF angular frequencies. Steps of four follow a power law to about 1% before any is moved."""
_BIN = 0.05
"""Rows within this share of their distance from any pole are averaged, which errs by 0.05²/12 < ACCURACY."""
_NARROWEST = 1e-3
"""The least half width in row spacings. A narrower peak changes the rows beside it by less than ACCURACY."""


class ImpedanceRows:
    """The `Rows` of an impedance.

    Parameters
    ----------
    omega
        Rising, in rad/s, shape (rows,).
    values
        In ohm, shape (rows,).
    rf_frequency
        In Hz.
    """

    def __init__(self, omega: Real, values: Complex, rf_frequency: float) -> None:
        self.omega, self.values, self._knot_step = omega, values, 2 * np.pi * rf_frequency
        self._knots, self._least = _knots(omega, self._knot_step), least_peak(omega, values, rf_frequency)
        self.residual, self.noise = values, self._noise(values)
        # It holds the spline near the size of the table, or it would bend within a narrow band of rows.
        self._ridge = 1 / (10 * abs(values).max() + LEAST_IMPEDANCE)

    def spacing(self, omega: Real) -> Real:
        """The distance in rad/s between the rows on either side of `omega`; beyond the table, to its end."""
        above = np.searchsorted(self.omega, omega).clip(1, self.omega.size - 1)
        return np.maximum(self.omega[above], omega) - np.minimum(self.omega[above - 1], omega)

    def least_decay(self, poles: Complex) -> Real:
        """As in `Rows`."""
        return _NARROWEST * self.spacing(np.imag(poles))

    def subtract(self, poles: Complex, residues: Complex) -> None:
        """Set `residual` to what these poles and the best background leave, and `noise` to its scatter."""
        rest = self.values - impedance_of(poles, residues, self.omega)
        self.noise = self._noise(rest)
        # Crowded rows share their weight. Or they would drag the spline, and its ripple would pass for peaks.
        crowding = np.minimum(np.gradient(self.omega) * _ROWS_TO_A_KNOT / self._knot_step, 1)
        weights, parts = np.sqrt(crowding) / self._errors(), []
        for basis, part in zip(self._splines(self.omega), (np.real(rest), np.imag(rest)), strict=True):
            weighted = basis.multiply(weights[:, None])
            normal = (weighted.T @ weighted).toarray()
            normal += np.diag(self._ridge**2 + 1e-13 * normal.diagonal())
            parts.append(part - basis @ np.linalg.solve(normal, weighted.T @ (weights * part)))
        self.residual = parts[0] + 1j * parts[1]

    def unresolved(self, poles: Complex) -> NDArray[np.bool_]:
        """Which poles have under two rows within their half-power width. A Q under 1 is no peak."""
        return np.minimum(self.spacing(np.imag(poles)), np.imag(poles) / 2) > -np.real(poles)

    def physical(self, poles: Complex, residues: Complex) -> NDArray[np.bool_]:
        """Which of the poles that were last subtracted are resonances of the table.

        Rows that no causal wake has, such as those of another sign convention, leave most of a peak in the
        residual. Or they draw a comb of poles between them, some of which would give energy to the beam.
        """
        unresolved, omega = self.unresolved(poles), np.imag(poles)
        active = omega[unresolved & (np.real(residues) < abs(residues) / 2)]
        distance = abs(omega[:, None] - active).min(axis=1, initial=np.inf)
        result = ~unresolved | (distance > _NOISE_WINDOW * self.spacing(omega))
        excess = (abs(self.residual) - 3 * self.noise).clip(0)
        for k, pole in enumerate(poles):
            first, last = np.searchsorted(self.omega, pole.imag + np.array([4, -4]) * pole.real)
            near = slice(max(first - 2, 0), last + 2)
            result[k] &= np.linalg.norm(excess[near]) < np.linalg.norm(self.values[near]) / 2
        return result

    def peaks(self, poles: Complex, residues: Complex) -> Complex:
        """As in `Rows`."""
        self.subtract(poles, residues)
        height, found = self._significant_residual(), []
        left, least = height.copy(), WEAKEST_OF_A_ROUND * height.max()
        while left[top := left.argmax()] > least:
            low = np.flatnonzero(height < height[top] / np.sqrt(2))
            edges = np.r_[0, low, height.size - 1][np.searchsorted(low, top) + np.arange(2)]
            pole = complex(-np.ptp(self.omega[edges]) / 2, self.omega[top])
            found.append(pole)
            # Anything under three times this peak's own tail may be part of it.
            left[left * abs(1j * self.omega - pole) < -3 * pole.real * height[top]] = 0
        if poles.size or not height[self.omega < self._knot_step / 10].any():
            return np.array(found, complex)
        # A resistive wall has no peak, but a cusp at zero frequency, which a ladder of decays follows. The
        # spline's ripple around the cusp is left for a later round.
        ladder = -self._knot_step * _LADDER
        narrow = [pole for pole in found if -pole.real < min(pole.imag, self._knot_step) / 20]
        return np.array([*ladder[ladder < -self.omega[1] / 10], *narrow], complex)

    def least_squares(self, poles: Complex) -> LeastSquares:
        """As in `Rows`. The real parts come first, then the imaginary parts, then the spline's ridge."""
        distance = np.maximum(self._knot_step, self.omega / _EVEN_KNOTS)
        for pole in poles:
            np.minimum(distance, abs(1j * self.omega - pole), out=distance)
        bins = np.cumsum(np.diff(self.omega, prepend=0) / distance) // _BIN
        starts, shares = np.flatnonzero(np.diff(bins, prepend=-1)), self._errors() ** -2.0
        total = np.add.reduceat(shares, starts)
        omega, values = (np.add.reduceat(shares * x, starts) / total for x in (self.omega, self.values))
        weights, size = np.sqrt(total)[:, None], starts.size
        splines = np.asarray(block_diag(*(weights * basis.toarray() for basis in self._splines(omega))))
        splines = splines[:, splines.any(axis=0)]
        count = splines.shape[1]

        def shapes(poles: Complex) -> tuple[Complex, Complex]:
            upper, lower = 1 / (1j * omega[:, None] - poles), 1 / (-1j * omega[:, None] - poles)
            result = np.zeros((2, 2 * size + count, poles.size), complex)
            for rows, (a, b) in zip(result, ((upper, lower), (upper**2, lower**2)), strict=True):
                rows[:size], rows[size : 2 * size] = weights / 2 * (a + b), weights / 2j * (a - b)
            return result[0], result[1]

        target = np.r_[weights[:, 0] * np.real(values), weights[:, 0] * np.imag(values), np.zeros(count)]
        background = np.linalg.qr(np.vstack([splines, self._ridge * np.eye(count)]))[0]
        return LeastSquares(target, shapes, background, 1.0)

    def _errors(self) -> Real:
        """The standard error in ohm that each row is given, in its real and in its imaginary part."""
        return self.noise + self._least / np.sqrt(SIGNIFICANT)

    def _splines(self, omega: Real) -> tuple[csr_array, csr_array]:
        """Even splines for Re Z and odd ones for Im Z, as Z(-ω) = conj Z(ω); each (rows, splines)."""
        both = BSpline.design_matrix(omega, self._knots, _DEGREE)
        half = (self._knots.size - _DEGREE - 1) // 2
        right, left = both[:, -half:], both[:, half - 1 :: -1]
        return csr_array(hstack([both[:, [half]], right + left])), right - left

    def _noise(self, values: Complex) -> Real:
        """The scatter from row to row in ohm, from fourth differences, whether added or in proportion."""
        if values.size < _NOISE_WINDOW // 2:
            return np.zeros(values.size)
        rough = abs(divided_differences(self.omega, values, 4, "reflect"))
        size = abs(self.values) + LEAST_IMPEDANCE
        added, relative = (median_filter(x, _NOISE_WINDOW, mode="mirror") for x in (rough, rough / size))
        return np.maximum(added, relative * size)

    def _significant_residual(self) -> Real:
        """|residual| in ohm, averaged over the fewest rows that lift it from the noise; zero if none do."""
        height, shares, count = np.zeros(self.omega.size), self._errors() ** -2.0, 1
        while count <= self.omega.size:
            weight = uniform_filter1d(shares, count, mode="constant").clip(shares / count)
            mean = abs(uniform_filter1d(shares * self.residual, count, mode="constant")) / weight
            found = (height == 0) & (count * weight * mean**2 > SIGNIFICANT) & (mean > self._least)
            height[found], count = mean[found], 3 * count
        return height


def _knots(omega: Real, step: float) -> Real:
    """Knots at least `step` apart, alike on both sides of zero, and reaching past the rows."""
    knots = [0.0]
    while knots[-1] <= omega[-1]:
        row = min(int(np.searchsorted(omega, knots[-1])) + _ROWS_TO_A_KNOT, omega.size - 1)
        knots.append(max(knots[-1] + max(step, knots[-1] / _EVEN_KNOTS), float(omega[row])))
    beyond = knots[-1] + max(np.diff(knots[-3:])) * np.arange(1, _DEGREE + 1)
    upper = np.r_[knots[1:], beyond]
    return np.r_[-upper[::-1], 0, upper]
