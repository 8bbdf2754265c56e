"""What all plots share: the axes to draw on, the scales of frequency and magnitude, and the legend."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ...blocks.core import checks
from ...blocks.core.arrays import Array, Real

PICO = 1e12
_UNITS = {0: "Hz", 3: "kHz", 6: "MHz", 9: "GHz"}


def given_or_new(owner: str, ax: Axes | None, **figure: Any) -> Axes:
    """The axes `ax` that were given to the plot `owner`, or those of a new figure with these options."""
    if ax is None:
        return plt.subplots(layout="constrained", **figure)[1]
    return checks.instance(owner, "ax", ax, Axes, "Give matplotlib axes, or leave it out.")


def gridded(owner: str, ax: Axes | None, **figure: Any) -> Axes:
    """`given_or_new`, with a faint grid."""
    ax = given_or_new(owner, ax, **figure)
    ax.grid(alpha=0.3)
    return ax


def arrow_head(ax: Axes, behind: complex, tip: complex, color: str, **style: Any) -> None:
    """An arrow in the complex plane, from the point `behind` to its `tip`."""
    style |= {"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", (tip.real, tip.imag), (behind.real, behind.imag), arrowprops=style)


def frequency_axis(ax: Axes, low: float, high: float) -> None:
    """Label an axis whose data are in Hz, with ticks in the unit that suits its span."""
    power = int(np.clip(3 * math.floor(math.log10(max(-low, high) / 2) / 3), 0, 9))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value / 10**power:.10g}".replace("-", "−"))
    ax.set(xlim=(low, high), xlabel=f"Offset from the carrier ({_UNITS[power]})")


def legend_above(ax: Axes, columns: int = 4) -> None:
    """A legend that covers no curve, if anything is labelled."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small")


def decibels(values: Array) -> Real:
    """20 log10 |values|, with NaN for a zero, which is then not drawn."""
    return 20 * np.log10(np.where(values == 0, np.nan, abs(values)))


def broken(x: Real, y: Real, before: list[int]) -> list[Array]:
    """A curve with a gap before each of these points, as where a phase wraps."""
    return [np.insert(values, np.array(before, int), np.nan) for values in (x, y)]
