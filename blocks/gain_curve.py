"""An amplifier's measured compression, and its turn of the phase."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .core import checks
from .core.arrays import Complex, Real
from .core.block import Ports
from .core.checks import Amperes, Radians
from .core.netlist import Netlist
from .core.step_block import Parameters, State, StepBlock

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline

_LEAST_ROWS = 3
_USUAL_GAINS = (0.2, 5)
"""The output over the drive in the first row. Beyond these, the two are in different units."""


@dataclass(frozen=True)
class GainCurve(StepBlock):
    """A measured amplifier: y = output(|u|) exp(i phase(|u|)) u/|u|.

    About a working point its gain for amplitude is the curve's slope, and that for phase is output over
    drive.

    Between the rows it is a cubic spline, whose slopes are limited so that it never overshoots them (Fritsch
    and Carlson's condition). Below the first row it goes to zero with that row's phase. Beyond the last it
    keeps that row's output, and a run that gets there gives a warning.

    Parameters
    ----------
    drive
        The current in A that a linear amplifier would give, rising from row to row.
    output
        The current in A that this one gives. It rises to a peak, which is the amplifier's limit, and may fall
        after that.
    phase
        What it turns the output by, in rad.
    """

    drive: Sequence[Amperes]
    output: Sequence[Amperes]
    phase: Sequence[Radians]

    def __post_init__(self) -> None:
        for name, unit in (("drive", "A"), ("output", "A"), ("phase", "rad")):
            column = checks.vector("GainCurve", name, getattr(self, name), unit, real=True)
            object.__setattr__(self, name, tuple(column.tolist()))
        if len(sizes := {len(self.drive), len(self.output), len(self.phase)}) > 1 or min(sizes) < _LEAST_ROWS:
            raise ValueError(
                f"GainCurve: drive, output and phase have {len(self.drive)}, {len(self.output)} and "
                f"{len(self.phase)} rows. Give each the same number, {_LEAST_ROWS} or more."
            )
        if self.drive[0] < 0 or np.diff(self.drive).min() <= 0:
            raise ValueError(
                "GainCurve: the drive must start at 0 or above, and rise from row to row. Sort it."
            )
        if min(self.output) < 0 or (self.output[0] and not self.drive[0]):
            raise ValueError(
                "GainCurve: the output is the size of a current: give 0 or more, and 0 for no drive."
            )
        drive, output, phase = self._rows
        if not _USUAL_GAINS[0] < (gain := float(np.max(output[1:] / drive[1:]))) < _USUAL_GAINS[1]:
            raise ValueError(
                f"GainCurve: the output is up to {gain:.3g} times the drive. Give as the drive the current "
                "that a linear amplifier would give, so that the two agree for small signals."
            )
        if abs(np.diff(phase)).max() > 1:
            raise ValueError(
                f"GainCurve: the phase jumps by {abs(np.diff(phase)).max():.3g} rad between two rows. Give "
                "it in radians, and unwrapped."
            )
        if (falls := np.flatnonzero(np.diff(output[: output.argmax() + 1]) < 0)).size:
            checks.warn(
                f"GainCurve: the output falls after the drive {drive[falls[0]]:.4g} A, and then rises "
                "higher. The loop of the amplitude changes its sign there. Smooth the measurement, or leave "
                "that row out."
            )

    def largest_output(self) -> float:
        """The peak, in A."""
        return max(self.output)

    def at(self, drive: ArrayLike) -> Complex:
        """The output in A, with its turn, for sizes of the `drive` in A within the table."""
        sizes = checks.array("GainCurve.at", "drive", drive, "A", real=True)
        if (sizes < 0).any() or (sizes > self.drive[-1]).any():
            raise ValueError(
                f"GainCurve.at: the table has drives from 0 to {self.drive[-1]:.6g} A. Stay within it."
            )
        return self._splines[0](sizes) * np.exp(1j * self._splines[1](sizes))

    def drive_for(self, output: ArrayLike) -> Real:
        """The least drive in A that gives each size of the `output` in A, up to the peak."""
        sizes = checks.array("GainCurve.drive_for", "output", output, "A", real=True)
        if (sizes < 0).any() or (sizes > self.largest_output()).any():
            raise ValueError(f"GainCurve.drive_for: the output is from 0 to {self.largest_output():.6g} A.")
        low, step = np.zeros(sizes.shape), self.drive[int(np.argmax(self.output))]
        for _ in range(52):  # Bisection, to the last bit.
            step /= 2
            low += step * (self._splines[0](low + step) < sizes)
        return low

    def parameters(self, sample_time: float) -> Parameters:
        """The rows' drives, and then for each interval the cubics of the output and of the phase."""
        return np.append(self._rows[0], np.vstack([spline.c for spline in self._splines]).T)

    @staticmethod
    def step(state: State, p: Parameters, u: complex) -> complex:
        """One sample of the output for the drive `u`."""
        size, rows = abs(u), (len(p) + 8) // 9
        if size == 0:
            return 0j
        low, high = 0, rows - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if p[middle] <= size else (low, middle)
        x, k = min(size, p[high]) - p[low], rows + 8 * low
        output = ((p[k] * x + p[k + 1]) * x + p[k + 2]) * x + p[k + 3]
        return u * cmath.rect(output / size, ((p[k + 4] * x + p[k + 5]) * x + p[k + 6]) * x + p[k + 7])

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        """Add the curve to `net`, after a block that watches its drive, and return the output's node."""
        return super().build_ports(net, {"in": Overdrive(self.drive[-1]).build(net, sources["in"])})

    def __repr__(self) -> str:
        return f"<GainCurve of {len(self.drive)} rows, with a peak of {self.largest_output():.4g} A>"

    @cached_property
    def _rows(self) -> Real:
        """Drive, output and phase, from a drive of zero."""
        rows = np.array([self.drive, self.output, self.phase])
        return np.column_stack([[0, 0, self.phase[0]], rows]) if self.drive[0] else rows

    @cached_property
    def _splines(self) -> "tuple[CubicHermiteSpline, CubicHermiteSpline]":
        # The output is an odd function of the drive, and the phase an even one.
        drive, output, phase = self._rows
        return _without_overshoot(drive, output, 2), _without_overshoot(drive, phase, 1)


@dataclass(frozen=True)
class Overdrive(StepBlock):
    """A wire that notes its largest signal, so that a run can warn if that left a curve's `last` row."""

    last: Amperes

    states = 1
    transparent = True

    def complaint(self, state: State) -> str | None:
        """A warning if the drive has left the table."""
        if (largest := state[0].real ** 0.5) <= self.last:
            return None
        return (
            f"The drive of a GainCurve has reached {largest:.4g} A, beyond its last row at {self.last:.4g} "
            "A. The run takes the output of that row there. Extend the table, or put a Saturation before it."
        )

    @staticmethod
    def step(state: State, p: Parameters, u: complex) -> complex:
        """One sample of `u`. `state` holds the largest |u|² so far."""
        state[0] = max(state[0].real, u.real * u.real + u.imag * u.imag)
        return u


def _without_overshoot(x: Real, y: Real, vanishing: int) -> "CubicHermiteSpline":
    """A cubic spline that is monotonic between its rows. Its derivative of this order is 0 at the first."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    slopes = CubicSpline(x, y, bc_type=((vanishing, 0.0), "not-a-knot"))(x, 1)  # pyright: ignore[reportArgumentType]
    chords = np.pad(np.diff(y) / np.diff(x), 1, mode="edge")
    most = 3 * np.minimum(abs(chords[:-1]), abs(chords[1:])) * (chords[:-1] * chords[1:] > 0)
    signs = np.sign(chords[1:])
    return CubicHermiteSpline(x, y, signs * np.clip(signs * slopes, 0, most))
