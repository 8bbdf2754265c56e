"""Wakes and impedances given as tables."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...blocks.core import checks
from ...blocks.core.arrays import Array, chunks
from ...blocks.resonator import checked_lags

_ALIASES = 8
"""Multiples of a grid's sample rate that fold onto it. The triangle leaves under 0.2% of any beyond."""
_OVERSAMPLING = 16
"""The transform's period over the longest lag, which keeps the wake from wrapping around."""
_UNITS = {"time": "s", "wake": "V/C", "frequency": "Hz", "impedance": "ohm"}


class _Table:
    """Two read-only columns, compared by value."""

    def _store(self, **columns: ArrayLike) -> None:
        owner = type(self).__name__
        (key, x), (name, y) = (
            (name, checks.vector(owner, name, value, _UNITS[name])) for name, value in columns.items()
        )
        if x.size != y.size or x.size < 2:
            raise ValueError(
                f"{owner}: {key} has {x.size} rows and {name} {y.size}. Give both the same rows, two or more."
            )
        if np.iscomplexobj(x):
            raise ValueError(f"{owner}: {key} is complex. Give {key} first and {name} second.")
        if (falling := np.flatnonzero(np.diff(x) <= 0)).size:
            raise ValueError(
                f"{owner}: {key}[{falling[0] + 1}] is not above the row before it. Sort the rows by {key}, "
                "and drop repeated ones."
            )
        for label, column in ((key, x + 0.0), (name, y + 0.0)):
            column.flags.writeable = False
            object.__setattr__(self, label, column)

    def binned_wake(self, step: float, count: int) -> NDArray[np.float64]:
        """The wake averaged under a triangle two steps wide, as charges binned linearly on a grid feel it.

        An impedance table that is cut off or coarse is not quite causal, so the negative lags count too.

        Parameters
        ----------
        step
            The grid's step in s.
        count
            The largest lag, in steps.

        Returns
        -------
        ndarray, shape (2 count + 1,)
            In V/C, at the lags -count..count.
        """
        return self._binned(*checked_lags(f"{type(self).__name__}.binned_wake", step, count))

    def _binned(self, step: float, count: int) -> NDArray[np.float64]:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return False
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def __hash__(self) -> int:
        return hash(tuple(column.tobytes() for column in vars(self).values()))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class WakeTable(_Table):
    """The wake of a point charge, linear between its rows and zero outside them.

    It acts within each bunch as it stands, and on later bunches by the poles of `fit_table`.

    Parameters
    ----------
    time
        Rising, in s behind the charge, shape (rows,). The rows may be uneven.
    wake
        In V/C, positive for a loss, shape (rows,). A first row at time 0 holds the whole W(0+), of which a
        charge feels half.
    """

    time: NDArray[np.float64]
    wake: NDArray[np.float64]

    def __init__(self, time: ArrayLike, wake: ArrayLike) -> None:
        self._store(time=time, wake=wake)
        if np.iscomplexobj(self.wake):
            raise ValueError("WakeTable: wake is complex. Give V/C, or use ImpedanceTable for an impedance.")

    def impedance(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """Z = ∫ W exp(-iωt) dt in ohm, at each absolute `frequency` in Hz, and in the same shape."""
        omega = 2 * np.pi * checks.array("WakeTable.impedance", "frequency", frequency, "Hz")
        half, middle = np.diff(self.time) / 2, (self.time[1:] + self.time[:-1]) / 2
        area, tilt = half * (self.wake[1:] + self.wake[:-1]), half * np.diff(self.wake)
        flat, result = omega.reshape(-1, 1), np.zeros(omega.size, complex)
        for part in chunks(omega.size, half.size):
            x = flat[part] * half
            # Each straight piece has a closed form. Its odd part cancels at small x, where a series serves.
            even, small = np.sinc(x / np.pi), abs(x) < 1e-2
            odd = np.where(small, x / 3 - x**3 / 30, (even - np.cos(x)) / np.where(small, 1, x))
            delay = np.exp(-1j * flat[part] * middle)
            result[part] = ((area * even - 1j * tilt * odd) * delay).sum(axis=1)
        return result.reshape(omega.shape)[()]

    def _binned(self, step: float, count: int) -> NDArray[np.float64]:
        return _triangle_means(self.time / step, self.wake, -count, count)

    def __repr__(self) -> str:
        return f"<WakeTable of {self.time.size} rows, {self.time[0]:g} to {self.time[-1]:g} s>"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ImpedanceTable(_Table):
    """An impedance, linear between its rows and zero above the last, with Z(-f) = conj Z(f).

    Its peaks, and whatever else reaches later bunches, act by the poles of `fit_table`. The rest acts within
    each bunch.

    Parameters
    ----------
    frequency
        Rising, in Hz from zero upwards, shape (rows,). The rows may be uneven.
    impedance
        In ohm, with Im Z > 0 for an inductance, shape (rows,). It is kept as `values`.
    """

    frequency: NDArray[np.float64]
    values: NDArray[np.complex128]

    def __init__(self, frequency: ArrayLike, impedance: ArrayLike) -> None:
        self._store(frequency=frequency, impedance=impedance)
        values = vars(self).pop("impedance").astype(complex)
        values.flags.writeable = False
        object.__setattr__(self, "values", values)
        if self.frequency[0] < 0:
            raise ValueError(
                "ImpedanceTable: a frequency is negative. Give only the rows from zero upwards; the others "
                "follow from Z(-f) = conj Z(f)."
            )

    def impedance(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """Z in ohm at each absolute `frequency` in Hz, of either sign. Of a complex one, Re f counts."""
        real = np.real(checks.array("ImpedanceTable.impedance", "frequency", frequency, "Hz"))
        return np.asarray(np.interp(real, *self._both_signs(), left=0, right=0), complex)[()]

    def _binned(self, step: float, count: int) -> NDArray[np.float64]:
        size = 1 << (_OVERSAMPLING * max(count, 64) - 1).bit_length()
        frequency, values = self._both_signs()
        folds = min(int(frequency[-1] * step + 1 / size) + 1, _ALIASES)
        # Averaging over frequency keeps peaks narrower than the grid. It tapers the wake, which is undone.
        spectrum = _triangle_means(frequency * step * size, values, 0, folds * size - 1)
        spectrum *= np.sinc(np.arange(folds * size) / size) ** 2
        spectrum[0] /= 2
        lags = np.arange(-count, count + 1)
        wake = 2 * np.fft.ifft(spectrum.reshape(folds, size).sum(axis=0)).real / step
        return wake[lags] / np.sinc(lags / size) ** 2

    def _both_signs(self) -> tuple[Array, Array]:
        above = self.frequency > 0
        frequency, values = self.frequency[above], self.values[above]
        mirrored = np.r_[values[::-1].conj(), self.values[0].real, values]
        return np.r_[-frequency[::-1], 0, frequency], mirrored

    def __repr__(self) -> str:
        rows = self.frequency
        return f"<ImpedanceTable of {rows.size} rows, {rows[0]:g} to {rows[-1]:g} Hz>"


def _triangle_means(x: Array, y: Array, first: int, last: int) -> Array:
    """∫ y(x) max(0, 1 - |x - k|) dx for k = first..last, exactly, with y linear between rows."""
    knots = np.union1d(x, np.arange(first - 1, last + 2))
    knots = knots[(knots >= max(x[0], first - 1)) & (knots <= min(x[-1], last + 1))]
    values, cell, width = np.interp(knots, x, y), np.floor(knots[:-1]), np.diff(knots)
    area = width * (values[:-1] + values[1:]) / 2
    to_next = (knots[:-1] - cell) * area + width**2 * (values[:-1] + 2 * values[1:]) / 6
    means, index = np.zeros(last - first + 3, y.dtype), (cell - first + 1).astype(np.intp)
    np.add.at(means, index, area - to_next)
    np.add.at(means, index + 1, to_next)
    return means[1:-1]
