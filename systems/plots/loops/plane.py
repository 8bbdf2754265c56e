"""Curves and marks in the complex plane of a Nyquist plot."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ....blocks.core.arrays import Array, Complex
from ....blocks.core.block import Block
from ...analysis.margins.margins import Margins
from .marks import margin_points


def connect_loci(loci: Complex) -> Complex:
    """Two eigenvalues in the order that makes each a continuous curve."""
    swapped = abs(loci[1:] - loci[:-1, ::-1]).sum(axis=1) < abs(loci[1:] - loci[:-1]).sum(axis=1)
    return np.where(np.append(0, np.cumsum(swapped) % 2)[:, None], loci[:, ::-1], loci)


def compress(values: Array, radius: float) -> Array:
    """Points beyond `radius` moved inward, to less than twice it."""
    size = np.maximum(abs(values) / radius, 1)
    return values / size * (2 - 1 / (1 + np.log(size)))


def arrow(ax: Axes, locus: Complex, color: str) -> None:
    """Show the direction of rising frequency, half way along the curve."""
    length = np.cumsum(abs(np.diff(locus)))
    if length.size and length[-1]:
        k = np.searchsorted(length, length[-1] / 2)
        start, end = ((point.real, point.imag) for point in locus[k : k + 2])
        ax.annotate(
            "", end, start, arrowprops={"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0}
        )


def circle(ax: Axes, centre: float, radius: float, **style: Any) -> None:
    """A circle about a point on the real axis."""
    points = centre + radius * np.exp(2j * math.pi * np.linspace(0, 1, 200))
    ax.plot(points.real, points.imag, linewidth=0.9, zorder=3, **style)


def mark_margins(ax: Axes, block: Block, found: Margins, radius: float) -> None:
    """Mark the points that limit a stable loop, and the circle about -1 that it stays out of."""
    for _, value, marker, label in margin_points(block, found):
        drawn = compress(np.array(value), radius)
        ax.plot(drawn.real, drawn.imag, marker, color="k", markerfacecolor="w", label=label, zorder=4)
    if found.modulus <= radius - 1:
        circle(ax, -1, found.modulus, color="C3", label=f"modulus margin {found.modulus:.3g}")
