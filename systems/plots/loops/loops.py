"""Bode and Nyquist plots, and a station's impedance with its loops open and closed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ....blocks import TransferFunction, parallel
from ....blocks.core import checks
from ....blocks.core.block import Block, BlockLike
from ...analysis.margins.crossings import eigenloci
from ...analysis.margins.grid import Span, checked_span, default_span, frequency_grid
from ...analysis.margins.margins import Margins, margins
from ...analysis.margins.stability import stability
from ...display.text import plain
from ...machine.station.station import Station
from .bode import bode
from .curves import crossover_reach
from .marks import LINE_WIDTH, data_style, frequency_axis, legend_above, mark_lines, named_blocks
from .plane import arrow, circle, compress, connect_loci, mark_margins

__all__ = ["bode", "nyquist", "plot_impedance"]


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
    ax = plt.subplots(figsize=(8.5, 6), layout="constrained")[1] if ax is None else ax
    checks.instance("nyquist", "ax", ax, Axes)
    largest, titles = 1.0, []
    for k, ((name, block), found, frequency) in enumerate(zip(named, results, grids, strict=True)):
        form = block.linear_form
        loci = connect_loci(eigenloci(form.matrix(2j * math.pi * frequency)))
        largest = max(largest, abs(loci).max(initial=0))
        style: dict[str, Any] = data_style(block) or {"linewidth": 0.7}
        for side, color, label in (
            (1, f"C{2 * k}", "above the carrier"),
            (-1, f"C{2 * k + 1}", "below the carrier"),
        ):
            label = label if name is None else f"{name}, {label}"
            for j, locus in enumerate(compress(loci[side * frequency >= 0], radius).T):
                if locus.size:
                    ax.plot(
                        locus.real,
                        locus.imag,
                        color=color,
                        label=None if j else label,
                        zorder=2 + side / 2,
                        **style,
                    )
                    arrow(ax, locus, color)
        is_counted = found.verdict == "unstable" and math.isfinite(found.unstable_poles)
        verdict = found.verdict + f": {found.reason.partition(', assuming')[0]}" * is_counted
        titles.append(f"Closed loop {verdict}" if name is None else f"{name}: closed loop {verdict}")
    circle(ax, 0, 1, color="0.3", linestyle="--", label="|L| = 1")
    if largest > radius:
        circle(ax, 0, radius, color="0.6", linestyle=":", label=f"logarithmic beyond |L| = {radius:g}")
    ax.plot(-1, 0, "+", color="C3", markersize=12, markeredgewidth=2, label="critical point", zorder=5)
    if results[0].stable:
        mark_margins(ax, named[0][1], results[0], radius)
    ticks = np.array([t for t in (0, 0.5, 1, 2, 10) if t <= largest])
    ticks = ticks[(ticks != 0.5) | (ticks.max() < 2)]
    ticks = np.union1d(-ticks[1:], ticks)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(compress(ticks, radius), [f"{tick:g}".replace("-", "−") for tick in ticks])
    ax.axhline(0, color="0.85", linewidth=0.6, zorder=0)
    ax.axvline(0, color="0.85", linewidth=0.6, zorder=0)
    ax.set(xlabel="Re L", ylabel="Im L", title="\n".join(titles))
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _nyquist_span(block: Block, found: Margins) -> Span:
    if block.linear_form.sweeps:
        return None
    system = block.realization
    span = max(default_span(system.visible), 1.5 * (reach := crossover_reach(found)))
    return min(span, found.searched) if reach or system.sample_time else span


def plot_impedance(
    station: Station,
    span: Span = None,
    *,
    part: str = "magnitude",
    sampled: bool = False,
    beam_current: complex = 0,
    revolution_frequency: float | None = None,
    synchrotron_frequency: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The impedance that the beam sees, in ohm, with the station's loops open and closed.

    Parameters
    ----------
    station : Station
    span : float or (float, float), optional
        (lowest, highest) in Hz from the carrier, or one number for both sidebands.
    part : {"magnitude", "real", "imaginary"}
    sampled : bool
        Whether to take the loop that tracking runs.
    beam_current : complex
        The phasor in A at which nonlinear blocks are linearised.
    revolution_frequency, synchrotron_frequency : float, optional
        In Hz, to mark the revolution lines and their sidebands.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
    """
    takers = {"magnitude": (np.abs, "|Z|"), "real": (np.real, "Re Z"), "imaginary": (np.imag, "Im Z")}
    checks.one_of("plot_impedance", "part", part, takers)
    if not isinstance(station, Station):
        raise TypeError(
            f"plot_impedance: give a Station, not {checks.described(station)}. For a block, use bode."
        )
    if not station.cavity_modes:
        raise ValueError(f"plot_impedance: the station {station.name!r} is ideal, and has no impedance.")
    take, symbol = takers[part]
    closed = station.impedance(sampled, beam_current)
    opened = parallel(*(TransferFunction([mode.residue], [1, -mode.pole]) for mode in station.cavity_modes))
    if span is None:
        form = station.impedance(False, beam_current).linear_form
        span = (form.bands[0][0], form.bands[-1][1]) if form.sweeps else default_span(form.model)
    low, high = checked_span(span)
    ax = plt.subplots(figsize=(9, 4.2), layout="constrained")[1] if ax is None else ax
    checks.instance("plot_impedance", "ax", ax, Axes)
    frequency = frequency_grid(opened, (low, high))
    ax.plot(frequency, take(opened.response(frequency)), color="0.2", label="open loop", zorder=3)
    if station.has_feedback:
        frequency, verdict = frequency_grid(closed, (low, high)), stability(closed)
        label = "closed loop" if verdict.stable else f"closed loop ({verdict.verdict})"
        ax.plot(frequency, take(closed.response(frequency)), color="C0", linewidth=LINE_WIDTH, label=label)
        if closed.linear_form.model.iq:
            mirror = take(closed.mirror_response(frequency))
            ax.plot(frequency, mirror, "--", color="C1", linewidth=LINE_WIDTH, label="mirror part")
    if part == "magnitude":
        peak = abs(opened.response(frequency)).max()
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-5 * peak))
    else:
        ax.yaxis.set_major_formatter(EngFormatter())
    mark_lines(ax, (low, high), revolution_frequency, synchrotron_frequency)
    frequency_axis(ax, low, high)
    ax.set_ylabel(f"{symbol} (Ω)")
    ax.set_title(plain(station.name), loc="right")
    ax.grid(axis="y", alpha=0.3)
    legend_above(ax)
    return ax
