"""What all plots share: the axes to draw on, the scales of frequency and magnitude, and the legend."""

import math
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ...blocks.core import checks
from ...blocks.core.arrays import Array, Real

PICO = 1e12
NARROW = 4.5
"""In inches: axes below this width get smaller legends."""
_LETTERS_AN_INCH = 12  # of a title at 12 points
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


def width_of(ax: Axes) -> float:
    """The width in inches that the axes have in their figure. In a grid of subplots that is little."""
    return ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi


def legend_above(ax: Axes, columns: int = 4, title: str = "", loc: Any = "center") -> None:
    """A legend that covers no curve, if anything is labelled, under a `title`.

    It is kept within the width of the axes, since a layout would shrink them to make room for it.
    """
    if not ax.get_legend_handles_labels()[0]:
        return
    room = width_of(ax)
    style: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}
    if room < NARROW:
        style |= {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.8, "labelspacing": 0.2}
        style |= {"borderpad": 0, "borderaxespad": 0.3}
    size = "x-small" if room < NARROW else "small"
    for count in range(columns, 0, -1):
        legend = ax.legend(ncols=count, fontsize=size, **style)
        width, height = np.array(legend.get_window_extent().size) / ax.figure.dpi
        if count == 1 or width <= room:
            if title:
                ax.set_title(wrapped(ax, title), loc=loc, pad=72 * height + 8)
            return


def wrapped(ax: Axes, title: str) -> str:
    """A title in lines that are no wider than the axes."""
    letters = max(int(_LETTERS_AN_INCH * width_of(ax)), 12)
    return "\n".join(textwrap.fill(line, letters) for line in title.splitlines())


def decibels(values: Array) -> Real:
    """20 log10 |values|, with NaN for a zero, which is then not drawn."""
    return 20 * np.log10(np.where(values == 0, np.nan, abs(values)))


def broken(x: Real, y: Real, before: list[int]) -> list[Array]:
    """A curve with a gap before each of these points, as where a phase wraps."""
    return [np.insert(values, np.array(before, int), np.nan) for values in (x, y)]
