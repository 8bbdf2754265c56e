"""The curves and marks of a Bode plot, and the choice of what it shows."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ....blocks.core.arrays import Array, Real
from ....blocks.core.block import Block
from ...analysis.margins.grid import frequency_grid
from ...analysis.margins.margins import Margins
from .marks import LINE_WIDTH, data_style, margin_points

_DEEPEST_NOTCH_DB = 60  # below the rest of a curve; a notch's tip would take the whole axis
_FEWEST_TEETH = 5  # fewer peaks are resonances, and no comb
_TOOTH_DB = 2  # above the dips beside it, for a peak to count as a tooth
_NARROW_TOOTH = 0.01  # of the span: about ten pixels, in which no shape can be read


class Curve(NamedTuple):
    """A block with its legend entry and colour. If `real`, its input is a real signal."""

    name: str | None
    block: Block
    color: str
    real: bool


def draw_curve(axes: list[Axes], frequency: Real, curve: Curve) -> float:
    """Draw one block, and return the level in dB below which there are only the tips of its notches."""
    name, block, color, real = curve
    form = block.linear_form
    parts = [(block.real_response(frequency) if real else block.response(frequency), "-", name)]
    if form.model.iq and not real:
        label = f"{name}, mirror part" if name else "mirror part"
        parts.append((block.mirror_response(frequency), "--", label))
    floor = math.inf
    gap = [] if 0 in frequency or frequency[0] * frequency[-1] > 0 else [int(np.searchsorted(frequency, 0))]
    for response, dashes, label in parts:
        style: dict[str, Any] = data_style(block) or {
            "linestyle": dashes,
            "zorder": 2.5,
        }  # a line over the dots
        decibels = 20 * np.log10(np.where(response == 0, np.nan, abs(response)))
        even = np.interp(np.linspace(frequency[0], frequency[-1], 997), frequency, abs(response))
        floor = min(floor, 20 * math.log10(np.percentile(even, 2) or 1e-300) - _DEEPEST_NOTCH_DB)
        axes[0].plot(
            *_broken(frequency, decibels, gap), color=color, linewidth=LINE_WIDTH, label=label, **style
        )
        phase = np.angle(response, deg=True)
        wraps = (1 + np.flatnonzero(abs(np.diff(phase)) > 170)).tolist()
        for axis in axes[1:]:
            axis.plot(
                *_broken(frequency, phase, gap + wraps), color=color, linewidth=0.7 * LINE_WIDTH, **style
            )
    return floor


def mark_bode_margins(axes: list[Axes], block: Block, found: Margins) -> None:
    """The line of 0 dB, and the points that limit a stable loop."""
    axes[0].axhline(0, color="0.3", linewidth=0.8, linestyle="--", zorder=1)
    for frequency, value, marker, label in margin_points(block, found) if found.stable else ():
        if math.isfinite(frequency):
            style: dict[str, Any] = {"color": "k", "markerfacecolor": "w", "markersize": 5, "zorder": 4}
            axes[0].plot(frequency, 20 * math.log10(abs(value)), marker, label=label, **style)
            for axis in axes[1:]:
                axis.plot(frequency, np.angle(value, deg=True), marker, **style)


def crossover_reach(found: Margins) -> float:
    """The offset in Hz that holds every gain crossing and every margin of a loop, or 0 if there is none."""
    limits = [found.gain_frequency, found.gain_down_frequency, found.phase_frequency, found.modulus_frequency]
    finite = [frequency for frequency in limits if frequency and math.isfinite(frequency)]
    return float(abs(np.append(found.gain_crossings, finite)).max(initial=0))


def tooth_span(block: Block, span: tuple[float, float], near: float | None) -> tuple[float, float] | None:
    """A band in Hz around one tooth of a comb, if its teeth are too narrow to be read over `span`.

    It is the tooth beside the frequency `near`, which it then includes; or else the tallest.
    """
    from scipy.signal import find_peaks, peak_widths

    frequency = frequency_grid(block, span)
    size = np.maximum(abs(block.response(frequency)), np.finfo(float).tiny)
    peaks = find_peaks(20 * np.log10(size), prominence=_TOOTH_DB)[0]
    if peaks.size < _FEWEST_TEETH:
        return None
    k = size[peaks].argmax() if near is None else abs(frequency[peaks] - near).argmin()
    ends = np.interp(np.ravel(peak_widths(size, peaks[[k]])[2:]), np.arange(size.size), frequency)
    centre, width = float(frequency[peaks[k]]), float(np.ptp(ends))
    if width > _NARROW_TOOTH * (span[1] - span[0]):
        return None
    reach = max(4 * width, 0 if near is None else 1.6 * abs(near - centre))
    return max(centre - reach, span[0]), min(centre + reach, span[1])


def _broken(x: Real, y: Real, before: list[int]) -> list[Array]:
    return [np.insert(values, np.array(before, int), np.nan) for values in (x, y)]
