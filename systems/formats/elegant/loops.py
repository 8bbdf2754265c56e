"""A station's loops as RFMODE's two filters, and the periodic state in which they start.

At each tick RFMODE reads the voltage, filters two components of its error, and holds the generator current
until the next tick. The components are I and Q, or amplitude and phase.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from ....blocks import Block, Cavity, Delay, Generator
from ....blocks.core import checks
from ....blocks.core.arrays import Complex, Real
from ...machine.station.station import Station
from ..coefficients import rfmode_pages
from .limits import loop_blocks

Filter = list[tuple[Real, Real]]
"""Pages (b, a) in powers of 1/z, whose outputs are added."""

_MOST_MEMORY_ROWS = 2_000_000
"""Such a table takes 50 MB."""


def loop_phase(station: Station) -> float:
    """The phase in rad that the station's `Generator` adds to a loop on I and Q. Real filters lack it."""
    is_on_i_and_q = len(loop_blocks(station)) == 1
    return station.generator.phase if is_on_i_and_q and isinstance(station.generator, Generator) else 0


def loop_filters(station: Station, cavity: Cavity, sample_time: float) -> list[Filter]:
    """The filter of each of the station's `loop_blocks`, with its generator, at `sample_time` in s.

    `track` reads the mean voltage over a sample, and RFMODE that of an instant, so each filter gets the
    trapezoidal rule (1 + 1/z)/2. The `loop_phase` is left out.
    """
    blocks, generator = loop_blocks(station), station.generator or Generator(cavity.loaded_impedance)
    if isinstance(generator, Generator):
        generator = replace(generator, phase=0)
    # An amplitude or phase loop modulates the drive, so the generator's own gain and phase drop out.
    gain = 1 / complex(generator.response(0)) if len(blocks) == 2 else cavity.loaded_impedance
    after: Block = (1 + Delay(sample_time)) / 2 * gain * generator
    filters = []
    for block in blocks:
        pages, fault = rfmode_pages(station.name, block, sample_time, after)
        if fault:
            raise ValueError(f"This cannot be exported to elegant. {fault}")
        filters.append(pages)
    return filters


@dataclass(frozen=True, eq=False)
class Loop:
    """The small-signal law R_L ΔI_g = drive_axis (F1 Re x + i F2 Im x), where x = error / error_axis.

    Parameters
    ----------
    filters
        F1 and F2.
    error_axis, drive_axis
        Unit phasors. For I and Q they are 1 and that of the loop phase. For amplitude and phase they are
        those of the voltage and of the current.
    """

    filters: tuple[Filter, Filter]
    error_axis: complex = 1
    drive_axis: complex = 1

    def periodic_ripple(self, beam_voltage: Complex, step: complex) -> tuple[Complex, Complex, Complex]:
        """What the closed loop makes of a periodic voltage of the beam, line by line.

        Parameters
        ----------
        beam_voltage
            In V at the ticks of one period, shape (ticks,). Its mean is left to the bias.
        step
            The cavity's pole times the sample time.

        Returns
        -------
        error, drive, generator_voltage : ndarray, shape (ticks,)
            In V, each with zero mean. The drive is R_L I_g.
        """
        size = beam_voltage.size
        z = np.exp(2j * np.pi * np.arange(1, size) / size)
        cavity = -step.real * np.expm1(step) / step / (z - np.exp(step))
        first, second = (_on_lines(pages, size) for pages in self.filters)
        direct = (first + second) / 2 * self.drive_axis / self.error_axis
        mirror = (first - second) / 2 * self.drive_axis * self.error_axis
        # The mirror part couples each line with the conjugate of its opposite: two equations for each pair.
        beam, own, other = np.fft.fft(beam_voltage)[1:], 1 + cavity * direct, cavity * mirror
        error = (other * _opposite(beam) - _opposite(own) * beam) / (
            own * _opposite(own) - other * _opposite(other)
        )
        drive = direct * error + mirror * _opposite(error)
        error, drive, voltage = (np.fft.ifft(np.append(0, part)) for part in (error, drive, cavity * drive))
        return error, drive, voltage

    def memory(self, error: Complex, drive: Complex, ticks: int, tolerance: float, owner: str) -> Complex:
        """The drive in V that filters which start empty lack, against ones that have always been running.

        It fades with the filters' own poles, to a constant if they integrate.

        Parameters
        ----------
        error, drive
            One period of the steady state in V, from the first tick on.
        ticks
            The length of the run, at which the result ends at the latest.
        tolerance
            It ends sooner once it is constant within this many V.
        owner
            Names the station in a warning.
        """
        pages = [(unit, b, a) for unit, part in zip((1, 1j), self.filters, strict=True) for b, a in part]
        repeats = math.ceil(2 * max(b.size for _, b, _ in pages) / error.size)
        turned, drive = np.tile(error / self.error_axis, repeats), np.tile(drive, repeats)
        states, stretches = [np.zeros(b.size - 1) for _, b, _ in pages], []
        while len(stretches) * drive.size < ticks:
            output = np.zeros_like(drive)
            for k, (unit, b, a) in enumerate(pages):
                filtered, states[k] = lfilter(b, a, (turned / unit).real, zi=states[k])
                output += unit * filtered
            stretches.append(lacking := drive - self.drive_axis * output)
            if abs(lacking - lacking[-1]).max() <= tolerance:
                break
            if len(stretches) * drive.size > _MOST_MEMORY_ROWS or not np.isfinite(lacking).all():
                checks.warn(
                    f"{owner}: its filter remembers the gaps of the fill for over {_MOST_MEMORY_ROWS} "
                    "samples, or is unstable, so in elegant it does not stay in the steady state."
                )
                break
        return np.concatenate(stretches)


def _on_lines(pages: Filter, size: int) -> Complex:
    """The response at z = exp(2πi k/size), for k = 1..size - 1."""
    response = np.zeros(size - 1, complex)
    for page in pages:
        b, a = (np.fft.fft(np.bincount(np.arange(part.size) % size, part, size))[1:] for part in page)
        response += b / a
    return response


def _opposite(lines: Complex) -> Complex:
    return lines[::-1].conj()
