"""Plots in the complex plane: the Nyquist plot of a loop gain, and the root locus."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ....blocks.core import checks
from ....blocks.core.arrays import Complex
from ....blocks.core.block import Block, BlockLike
from ...analysis.margins.grid import Span, default_span, frequency_grid
from ...analysis.margins.margins import Margins, margins
from ...design.root_locus import RootLocus
from ...display.text import plain
from ..axes import arrow_head, given_or_new, gridded, legend_above, width_of, wrapped
from .curves import compressed, crossover_reach, eigenvalue_curves, margin_points
from .marks import data_style, named_blocks

_ROOM_FOR_LEGEND = 5.4  # inches: beside narrower axes, a legend would take half of the width


def nyquist(
    loop: "BlockLike | Sequence[BlockLike] | Mapping[str, BlockLike]",
    span: Span = None,
    *,
    radius: float = 2.0,
    ax: Axes | None = None,
) -> Axes:
    """The loop gain in the complex plane, with the critical point, the margins and the verdict.

    With a mirror part, the curves are the two eigenvalues on I and Q. Measured points are dots.

    Parameters
    ----------
    loop : Block, list of blocks, or dict of blocks by name
        The loop gain L. Of several, such as a model and its measurement, the first has its margins marked.
    span : float or (float, float), optional
        As for `bode`. By default it holds every crossing that sets a margin.
    radius : float
        The plot is true to scale within this |L|. Larger gains are drawn in logarithmically, so that tall
        comb peaks and integrators fit.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
    """
    checks.positive("nyquist", radius=radius)
    if radius < 1:
        raise ValueError(f"nyquist: radius is {radius}; give 1 or more, so that -1 is drawn true to scale.")
    named = named_blocks(loop, "nyquist")
    results = [margins(block) for _, block in named]
    grids = [
        frequency_grid(block, _nyquist_span(block, found) if span is None else span, step=0.05)
        for (_, block), found in zip(named, results, strict=True)
    ]
    ax = given_or_new("nyquist", ax, figsize=(8.5, 6))
    largest, titles = 1.0, []
    for k, ((name, block), found, frequency) in enumerate(zip(named, results, grids, strict=True)):
        loci = eigenvalue_curves(block, frequency)
        largest = max(largest, abs(loci).max(initial=0))
        style: dict[str, Any] = data_style(block) or {"linewidth": 0.7}
        for side, label in ((1, "above the carrier"), (-1, "below the carrier")):
            color = f"C{2 * k + (side < 0)}"
            label = label if name is None else f"{name}, {label}"
            for j, locus in enumerate(compressed(loci[side * frequency >= 0], radius).T):
                if locus.size:
                    entry = None if j else label
                    ax.plot(locus.real, locus.imag, color=color, label=entry, zorder=2 + side / 2, **style)
                    _arrow(ax, locus, color)
        is_counted = found.verdict == "unstable" and math.isfinite(found.unstable_poles)
        verdict = found.verdict + f": {found.reason.partition(', assuming')[0]}" * is_counted
        titles.append(f"Closed loop {verdict}" if name is None else f"{name}: closed loop {verdict}")
    _circle(ax, 0, 1, color="0.3", linestyle="--", label="|L| = 1")
    if largest > radius:
        _circle(ax, 0, radius, color="0.6", linestyle=":", label=f"logarithmic beyond |L| = {radius:g}")
    ax.plot(-1, 0, "+", color="C3", markersize=12, markeredgewidth=2, label="critical point", zorder=5)
    if results[0].stable:
        _mark_margins(ax, named[0][1], results[0], radius)
    ticks = np.array([t for t in (0, 0.5, 1, 2, 10) if t <= largest])
    ticks = ticks[(ticks != 0.5) | (ticks.max() < 2)]
    ticks = np.union1d(-ticks[1:], ticks)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(compressed(ticks, radius), [f"{tick:g}".replace("-", "−") for tick in ticks])
    ax.axhline(0, color="0.85", linewidth=0.6, zorder=0)
    ax.axvline(0, color="0.85", linewidth=0.6, zorder=0)
    ax.set(xlabel="Re L", ylabel="Im L")
    ax.set_aspect("equal", adjustable="datalim")
    if width_of(ax) >= _ROOM_FOR_LEGEND:
        ax.set_title(wrapped(ax, "\n".join(titles)))
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    else:
        for line in ax.lines:
            if line.get_label() in ("|L| = 1", "critical point"):
                line.set_label("_known to every reader")
        legend_above(ax, 2, "\n".join(titles))
    return ax


def _nyquist_span(block: Block, found: Margins) -> Span:
    if block.linear_form.sweeps:
        return None
    system = block.realization
    span = max(default_span(system.visible), 1.5 * (reach := crossover_reach(found)))
    return min(span, found.searched) if reach or system.sample_time else span


def plot_root_locus(locus: RootLocus, *, ax: Axes | None = None) -> Axes:
    """The poles in the s-plane, coloured by the parameter's value. Those right of the line grow.

    Parameters
    ----------
    locus : RootLocus
        From `root_locus`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
    """
    checks.instance("plot_root_locus", "locus", locus, RootLocus, "Make one with root_locus(system, values).")
    ax = gridded("plot_root_locus", ax, figsize=(7.5, 5))
    s = np.concatenate([found.s for found in locus.poles])
    values = np.repeat(locus.values, [len(found) for found in locus.poles])
    # Only the least damped poles are known at each value, so lines between them could join different ones.
    dots = ax.scatter(np.real(s), np.imag(s) / (2 * np.pi), c=values, s=14, zorder=3)
    first = locus.poles[0]
    ax.plot(first.growth_rate, first.frequency, "kx", label=f"at {locus.values[0]:.4g}", zorder=4)
    ax.axvline(0, color="C3", linewidth=0.9)
    ax.figure.colorbar(dots, ax=ax, label=plain(locus.parameter))
    ax.yaxis.set_major_formatter(EngFormatter("Hz"))
    ax.set(xlabel="Growth rate (1/s)", ylabel="Offset from the carrier")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    return ax


def _arrow(ax: Axes, locus: Complex, color: str) -> None:
    """Show the direction of rising frequency, half way along the curve."""
    length = np.cumsum(abs(np.diff(locus)))
    if length.size and length[-1]:
        k = int(np.searchsorted(length, length[-1] / 2))
        arrow_head(ax, locus[k], locus[k + 1], color)


def _circle(ax: Axes, centre: float, radius: float, **style: Any) -> None:
    """A circle about a point on the real axis."""
    points = centre + radius * np.exp(2j * math.pi * np.linspace(0, 1, 200))
    ax.plot(points.real, points.imag, linewidth=0.9, zorder=3, **style)


def _mark_margins(ax: Axes, block: Block, found: Margins, radius: float) -> None:
    """Mark the points that limit a stable loop, and the circle about -1 that it stays out of."""
    for _, value, marker, label in margin_points(block, found):
        drawn = compressed(np.array(value), radius)
        ax.plot(drawn.real, drawn.imag, marker, color="k", markerfacecolor="w", label=label, zorder=4)
    if found.modulus <= radius - 1:
        _circle(ax, -1, found.modulus, color="C3", label=f"modulus margin {found.modulus:.3g}")
