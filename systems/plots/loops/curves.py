"""The numbers in the plots of a loop, whatever draws them: the span, the curves and the margins' points."""

import math

import numpy as np

from ....blocks import TransferFunction, parallel
from ....blocks.core.arrays import Array, Complex, Real
from ....blocks.core.block import Block
from ....blocks.core.linear_form import LinearForm
from ...analysis.margins.crossings import eigenloci
from ...analysis.margins.grid import readable_span
from ...analysis.margins.margins import Margins
from ...display.tables import quantity
from ...machine.station.station import Station


def bode_span(forms: list[LinearForm], found: Margins | None, is_one_sided: bool) -> tuple[float, float]:
    """The band that is measured; or else the one with the models' features, and a loop's crossings."""
    if bands := [band for form in forms if form.sweeps for band in form.bands]:
        low, high = min(band[0] for band in bands), max(band[1] for band in bands)
    else:
        high = max(readable_span(form.model.visible) for form in forms)
        if found is not None and (reach := crossover_reach(found)):
            high = min(max(high, 1.3 * reach), found.searched)
        low = -high
    return max(low, 0) if is_one_sided else low, high


def is_logarithmic(forms: list[LinearForm], high: float) -> bool:
    """Whether a logarithmic axis up to `high` in Hz suits: with no comb, and no evenly spaced sweep."""
    is_fast = all(form.model.visible.delay.max(initial=0) * high < 1 for form in forms)
    steps = [np.diff(sweep.frequency) for form in forms for sweep in form.sweeps]
    return is_fast and not any(np.ptp(each) < each.min() for each in steps)


def eigenvalue_curves(block: Block, frequency: Real) -> Complex:
    """L at each frequency in Hz, by (frequency, 1); with a mirror part, its two eigenvalues on I and Q.

    Those are in the order that makes each a continuous curve.
    """
    loci = eigenloci(block.linear_form.matrix(2j * math.pi * frequency))
    swapped = abs(loci[1:] - loci[:-1, ::-1]).sum(axis=1) < abs(loci[1:] - loci[:-1]).sum(axis=1)
    return np.where(np.append(0, np.cumsum(swapped) % 2)[:, None], loci[:, ::-1], loci)


def compressed(values: Array, radius: float) -> Array:
    """Points beyond `radius` moved inward, to less than twice it."""
    size = np.maximum(abs(values) / radius, 1)
    return values / size * (2 - 1 / (1 + np.log(size)))


def open_impedance(station: Station) -> Block:
    """The impedance in ohm of a station's cavities, with no feedback."""
    return parallel(*(TransferFunction([mode.residue], [1, -mode.pole]) for mode in station.cavity_modes))


def cavity_span(station: Station) -> float:
    """The offset in Hz that holds the resonances of a station's cavities, with their flanks."""
    return 10 * max(abs(mode.pole) for mode in station.cavity_modes) / (2 * math.pi)


def margin_points(block: Block, found: Margins) -> list[tuple[float, complex, str, str]]:
    """(frequency in Hz, L, marker, legend entry) of each point that limits a stable loop."""
    points = []
    for factor, frequency, marker in (
        (found.gain, found.gain_frequency, "o"),
        (found.gain_down, found.gain_down_frequency, "D"),
    ):
        if frequency is not None and not (marker == "o" and found.cut_short):
            points.append((frequency, complex(-1 / factor), marker, f"gain margin × {factor:.3g}"))
    if (frequency := found.phase_frequency) is not None and math.isfinite(frequency):
        form = block.linear_form
        # A one-sided sweep that was taken as symmetric has the same margin on its own side.
        frequency *= 1 if any(low <= frequency <= high for low, high in form.bands) else -1
        loci = eigenloci(form.matrix(np.array(2j * math.pi * frequency)))
        points.append(
            (frequency, loci[abs(abs(loci) - 1).argmin()], "s", f"phase margin {found.phase_deg:.3g}°")
        )
    return [
        (at, value, marker, f"{label} at {quantity(at, 'Hz') if math.isfinite(at) else '∞'}")
        for at, value, marker, label in points
    ]


def crossover_reach(found: Margins) -> float:
    """The offset in Hz that holds every gain crossing and every margin of a loop, or 0 if there is none."""
    limits = [found.gain_frequency, found.gain_down_frequency, found.phase_frequency, found.modulus_frequency]
    finite = [frequency for frequency in limits if frequency and math.isfinite(frequency)]
    return float(abs(np.append(found.gain_crossings, finite)).max(initial=0))
