"""The tail of a wake table as a sum of damped oscillations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Real, divided_differences, local_maxima
from .pole_fit import SIGNIFICANT, WEAKEST_OF_A_ROUND, LeastSquares, impedance_of, least_peak, wake_of

FEWEST_ROWS = 32
"""A tail of fewer rows is a sketch, not a sampled signal, and is filled in along its straight lines."""
_FITTED_ROWS = 6000
"""A sample of this many rows fixes a hundred poles, and keeps a step of the fit to milliseconds."""
_MOST_SAMPLES = 1 << 21
"""The longest Fourier transform, which takes a tenth of a second."""
_SLOWEST = 1e-4
"""The least decay of an oscillation over the whole table, in e-folds: a tenth of what ACCURACY can show."""


class _FilteredResidual(NamedTuple):
    """The `impedance` in ohm of the peak with this `decay` in 1/s that best fits at each `omega` in rad/s.

    `noise` is the variance of its real part, in ohm².
    """

    decay: float
    omega: Array
    impedance: Real
    noise: float


class WakeRows:
    """The `Rows` of a wake. Its residues are those at the first row.

    Parameters
    ----------
    time
        Rising from 0 at the first row, in s, shape (rows,).
    wake
        In V/C, shape (rows,).
    rf_frequency
        In Hz.
    """

    def __init__(self, time: Real, wake: Real, rf_frequency: float) -> None:
        self.time, self.wake, self._rf_frequency = time, wake, rf_frequency
        # Half of the sample is even in the rows, and half in their logarithm, for terms that die early. The
        # golden ratio scatters it, as an even stride would mistake one frequency for another.
        scattered = np.arange(_FITTED_ROWS // 2) * (np.sqrt(5) - 1) / 2 % 1
        ordered = (np.arange(scattered.size) + scattered) / scattered.size
        sample = np.r_[time.size * ordered, time.size**ordered - 1].astype(int)
        self._sample = np.unique(sample) if time.size > _FITTED_ROWS else np.arange(time.size)

    def least_decay(self, poles: Complex) -> Real:
        """As in `Rows`. What does not oscillate within the table may not last much longer than it."""
        return np.where(np.imag(poles) * self.time[-1] > np.pi, _SLOWEST, 1) / self.time[-1]

    def least_squares(self, poles: Complex) -> LeastSquares:
        """As in `Rows`. Each row counts for the time that it stands for."""
        time = self.time[self._sample]
        weights = np.sqrt(np.gradient(time))
        target = weights * self.wake[self._sample]

        def shapes(poles: Complex) -> tuple[Array, Array]:
            values = weights[:, None] * np.exp(time[:, None] * poles)
            return values, time[:, None] * values

        return LeastSquares(target, shapes, np.zeros((time.size, 0)), None)

    def peaks(self, poles: Complex, residues: Complex) -> Complex:
        """As in `Rows`. A peak takes the width at which it explains most of the residual's energy."""
        guesses, scores = [], []
        thinning = self.time.size / self._sample.size
        for decay, omega, height, noise in self._spectra(poles, residues):
            least = least_peak(omega, impedance_of(poles, residues, omega), self._rf_frequency)
            significant = (height > least) & (height**2 > SIGNIFICANT * noise * np.sqrt(thinning))
            tops = np.intersect1d(local_maxima(height), np.flatnonzero(significant))
            guesses.append(-decay + 1j * omega[tops])
            scores.append(height[tops] * np.sqrt(decay))
        guess, score, found = np.concatenate(guesses), np.concatenate(scores), []
        least = WEAKEST_OF_A_ROUND * score.max(initial=0)
        while score.size and score[top := score.argmax()] > least:
            found.append(pole := guess[top])
            # Anything under three times its overlap with this peak may be part of it.
            overlap = 2 * np.sqrt(np.real(guess) * pole.real) / abs(guess + np.conj(pole))
            score[score < 3 * overlap * score[top]] = 0
        return np.array(found, complex)

    def error(self, poles: Complex, residues: Complex) -> tuple[Real, Real]:
        """Frequencies in rad/s, and the highest peak in ohm that the residual holds at each."""
        spectra = list(self._spectra(poles, residues))
        omega = np.unique(np.concatenate([spectrum.omega for spectrum in spectra]))
        return omega, np.max([np.interp(omega, s.omega, s.impedance, right=0) for s in spectra], axis=0)

    def _spectra(self, poles: Complex, residues: Complex) -> Iterator[_FilteredResidual]:
        """The residual through filters matched to ever faster decays, each at the rows' own density."""
        residual, span = self.wake - wake_of(poles, residues, self.time), self.time[-1]
        rough = abs(divided_differences(self.time, residual, 4, "reflect"))
        edges = np.r_[0, (self.time[1:] + self.time[:-1]) / 2, span]
        integral = np.r_[0, np.cumsum(residual * np.diff(edges))]
        while (rows := int(np.searchsorted(self.time, span, "right"))) >= FEWEST_ROWS // 4:
            count = min(round(span / np.median(np.diff(self.time[:rows]))) + 1, 8 * rows, _MOST_SAMPLES // 2)
            time, step = np.linspace(0, span, count, retstep=True)
            window, size = np.exp(-2 * time / span), 2 << (count - 1).bit_length()
            # Where several rows fall in a step, their mean stands for them.
            means = np.diff(np.interp(np.r_[time - step / 2, span + step / 2], edges, integral)) / step
            dense = np.interp(time, self.time, np.diff(edges)) < step
            transform = np.fft.rfft(
                window * np.where(dense, means, np.interp(time, self.time, residual)), size
            )
            # A term of amplitude a gives a Σ window² / 2, and is a peak of a / 2 decay = a span / 4.
            height = abs(transform) * span / (2 * window @ window)
            # White noise shows in the spectrum's floor, and from row to row. A short pulse raises only the
            # first, and an oscillation only the second. The median of |noise| is 0.67 standard deviations.
            # The coarsest rows carry the most of it, and only up to their own Nyquist frequency.
            weights = np.diff(edges)[:rows] * np.exp(-2 * self.time[:rows] / span)
            by_row = (np.median(rough[:rows]) / 0.67 * span / (2 * step * window @ window)) ** 2
            below = max(int(size * step / (2 * np.diff(self.time[:rows]).max())), FEWEST_ROWS)
            noise = float(min(np.median(height[:below]) ** 2 / np.log(4), by_row * (weights @ weights) / 2))
            yield _FilteredResidual(2 / span, 2 * np.pi * np.fft.rfftfreq(size, float(step)), height, noise)
            span /= 4
