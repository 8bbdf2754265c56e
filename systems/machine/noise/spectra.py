"""The spectrum of a real signal: a density, or a single line."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ....blocks.core.checks import Hertz, Radians

SIGNAL_UNITS = ("rad", "Hz", "V", "A", "s", "")

_HIGHEST_LEVEL = 90
"""In dBc/Hz. Free-running oscillators pass 0 close to the carrier, but a level above this has lost its
sign."""


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Spectrum:
    """The one-sided power spectral density of a real signal, whose variance is its integral over f > 0.

    It is straight between rows on log-log axes, and zero outside them. A row of zero makes it zero as far as
    the rows on either side.

    Parameters
    ----------
    frequency
        Positive and rising, in Hz, shape (rows,). There are two rows or more.
    density
        In the signal's unit squared per Hz, such as rad²/Hz, shape (rows,). One number is a flat density.
    unit
        The signal's: "rad", "s", "Hz", "V", "A", "" for a ratio, or "dBc" for a phase or a ratio. The
        spectrum is then converted for the input that it drives, or refused. With None it is in the input's.
    is_scaled
        Whether a factor was applied that may have changed the unit, as a mixer's rad/V does. If the `unit`
        is then not the input's, the spectrum is taken as it is, with a warning.

    Examples
    --------
    >>> round(Spectrum([10, 1000], [1e-8, 1e-12]).rms() * 1e6)
    315
    """

    frequency: Real
    density: Real
    # No fields, so that a checkpoint's description of its noise is that of the numbers alone.
    unit, is_scaled = cast(str | None, None), False

    def __init__(
        self, frequency: ArrayLike, density: ArrayLike, unit: str | None = None, *, is_scaled: bool = False
    ) -> None:
        if unit is not None:
            checks.one_of("Spectrum", "unit", unit, (*SIGNAL_UNITS, "dBc"))
        rows, values = _rows("Spectrum", frequency, "density", density)
        if (values < 0).any():
            raise ValueError(
                f"Spectrum: density is {values.min():g} at {rows[values.argmin()]:g} Hz. Give units²/Hz, or "
                "use Spectrum.from_dbc for levels in dBc/Hz."
            )
        rows.flags.writeable = values.flags.writeable = False
        self.__dict__.update(frequency=rows, density=values, unit=unit, is_scaled=is_scaled)

    @classmethod
    def from_dbc(cls, frequency: ArrayLike, level: ArrayLike) -> "Spectrum":
        """The spectrum of a phase from its single-sideband level: S(f) = 2 · 10^(L(f)/10), in rad²/Hz.

        The same holds for an amplitude, as a ratio. The phase is that of the carrier that was measured: for
        one at n times its frequency, add 20 log10(n) to the level.

        Parameters
        ----------
        frequency
            The offsets from the carrier in Hz, positive and rising, shape (rows,).
        level
            L(f) in dBc/Hz, as a phase-noise analyser shows it, shape (rows,).

        Returns
        -------
        Spectrum
        """
        rows, levels = _rows("Spectrum.from_dbc", frequency, "level", level)
        if levels.max() > _HIGHEST_LEVEL or levels.min() >= 0:
            raise ValueError(
                f"Spectrum.from_dbc: the levels run from {levels.min():g} to {levels.max():g} dBc/Hz, which "
                "is more noise than carrier. Give them with their sign, such as -120."
            )
        return cls(rows, 2 * 10 ** (levels / 10), "dBc")

    def __call__(self, frequency: ArrayLike) -> Real:
        """The density in units²/Hz at each `frequency` in Hz."""
        points = checks.array("Spectrum", "frequency", frequency, "Hz", real=True)
        inside = points.clip(self.frequency[0], self.frequency[-1])
        row = np.searchsorted(self.frequency, inside, "right") - 1
        starts, slopes = self._laws
        between = starts[row] * np.exp(slopes[row] * np.log(inside / self.frequency[row]))
        return (np.where(inside == self.frequency[row], self.density[row], between) * (inside == points))[()]

    def variances(self, edges: ArrayLike) -> Real:
        """The exact integral of the density from each frequency to the next.

        Parameters
        ----------
        edges
            Rising, in Hz, shape (intervals + 1,).

        Returns
        -------
        ndarray, shape (intervals,)
            In units².
        """
        ends = checks.vector("Spectrum.variances", "edges", edges, "Hz", real=True)
        if (np.diff(ends) < 0).any():
            raise ValueError("Spectrum.variances: the edges must rise. Sort them.")
        rows, (starts, slopes) = self.frequency, self._laws
        points = np.union1d(ends.clip(rows[0], rows[-1]), rows[(rows > ends[0]) & (rows < ends[-1])])
        low, row = points[:-1], np.searchsorted(rows, points[:-1], "right") - 1
        width, first = np.log1p(np.diff(points) / low), np.log(low / rows[row])
        parts = starts[row] * np.exp(slopes[row] * first) * low * width * exprel((slopes[row] + 1) * width)
        # Each interval is summed by itself, since a running sum would lose a weak one behind a strong one.
        return np.bincount(np.searchsorted(ends, low, "right") - 1, parts, ends.size - 1).astype(float)

    def rms(self, band: tuple[float, float] | None = None) -> float:
        """The signal's rms, in its own unit.

        Parameters
        ----------
        band
            (lowest, highest) in Hz; by default all rows.

        Returns
        -------
        float
        """
        return math.sqrt(self.variances(self.frequency[[0, -1]] if band is None else band).sum())

    @cached_property
    def _laws(self) -> tuple[Real, Real]:
        """For the stretch that begins at each row, its first value and its power of the frequency."""
        filled = (self.density[:-1] > 0) & (self.density[1:] > 0)
        logs = np.log(np.where(self.density > 0, self.density, 1))
        slopes = np.diff(logs) / np.log1p(np.diff(self.frequency) / self.frequency[:-1])
        return np.append(self.density[:-1] * filled, 0), np.append(slopes * filled, 0)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Spectrum)
            and len({self.unit, other.unit} - {None, "dBc"}) < 2
            and np.array_equal(self.frequency, other.frequency)
            and np.array_equal(self.density, other.density)
        )

    def __hash__(self) -> int:
        return hash(self.frequency.tobytes())

    def __repr__(self) -> str:
        low, high = self.frequency[[0, -1]]
        return f"<Spectrum of {self.frequency.size} rows from {low:g} to {high:g} Hz, rms {self.rms():.3g}>"


@dataclass(frozen=True)
class SpectralLine:
    """The signal amplitude · sin(2π frequency t + phase), such as mains ripple or a spur.

    Lines of one frequency are coherent, on whichever inputs they are.

    Parameters
    ----------
    frequency
        In Hz.
    amplitude
        The peak value in the signal's unit, which is √2 times the rms.
    phase
        In rad, as bucket 0 passes in turn 0.
    """

    frequency: Hertz
    amplitude: float
    phase: Radians = 0
    unit = cast(str | None, None)  # As for a `Spectrum`, if the amplitude came with one.

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        unit = _unit_of(self.amplitude)
        amplitude = checks.number("SpectralLine", "amplitude", self.amplitude, unit)
        self.__dict__.update(amplitude=amplitude, unit=unit)
        checks.positive("SpectralLine", frequency=self.frequency)
        checks.non_negative("SpectralLine", amplitude=self.amplitude)
        checks.real("SpectralLine", phase=self.phase)

    @classmethod
    def from_dbc(cls, frequency: float, level: float, phase: float = 0) -> "SpectralLine":
        """The modulation whose two sidebands each have this level: amplitude = 2 · 10^(level/20).

        Parameters
        ----------
        frequency
            The offset from the carrier in Hz.
        level
            Of one sideband, in dBc.
        phase
            In rad, as for the line itself.

        Returns
        -------
        SpectralLine
            In rad for a phase, or as a ratio for an amplitude.
        """
        level = checks.number("SpectralLine.from_dbc", "level", level, None)
        if level >= 0:
            raise ValueError(f"SpectralLine.from_dbc: level is {level:g} dBc. Give it with its sign, as -80.")
        line = cls(frequency, 2 * 10 ** (level / 20), phase)
        line.__dict__["unit"] = "dBc"
        return line


def _unit_of(amplitude: object) -> str | None:
    """The unit of a machine's inputs that a pint quantity converts to."""
    fits = getattr(amplitude, "is_compatible_with", lambda _: False)
    unit = next(filter(fits, SIGNAL_UNITS), None)
    # pint takes an angle for a pure number.
    return "" if unit == "rad" and "radian" not in str(cast(Any, amplitude).to_root_units().units) else unit


def _rows(owner: str, frequency: ArrayLike, name: str, values: ArrayLike) -> tuple[Real, Real]:
    rows = checks.vector(owner, "frequency", frequency, "Hz", real=True)
    given = checks.array(owner, name, values, real=True)
    if rows.size < 2 or given.shape not in ((), rows.shape):
        raise ValueError(
            f"{owner}: there are {rows.size} frequencies, and {name} has the shape {given.shape}. Give two "
            "rows or more, with a value for each. A single frequency is a SpectralLine."
        )
    if rows.min() <= 0:
        raise ValueError(
            f"{owner}: a frequency is {rows.min():g} Hz, which has no place on a log axis. Leave out the "
            "rows at and below zero."
        )
    if (wrong := np.flatnonzero(np.diff(rows) <= 0)).size:
        raise ValueError(
            f"{owner}: the frequency {rows[wrong[0] + 1]:g} Hz follows {rows[wrong[0]]:g} Hz. Sort the rows, "
            "and give each frequency once."
        )
    return rows, np.broadcast_to(given, rows.shape).copy()
