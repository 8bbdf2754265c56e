"""Plots against frequency: the Bode plot, and a station's impedance with its loops open and closed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ....blocks.core.block import Block, BlockLike, Circuit
from ...analysis.margins.grid import Span, checked_span, default_span, frequency_grid
from ...analysis.margins.margins import Margins, margins
from ...analysis.margins.stability import stability
from ...display.text import plain
from ...machine.station.station import Station
from ..axes import broken, decibels, frequency_axis, given_or_new, legend_above
from .curves import bode_span, cavity_span, eigenvalue_curves, is_logarithmic, margin_points, open_impedance
from .marks import LINE_WIDTH, data_style, mark_lines, named_blocks

_DEEPEST_NOTCH_DB = 60  # below the rest of a curve; a notch's tip would take the whole axis
_FEWEST_TEETH = 5  # fewer peaks are resonances, and no comb
_TOOTH_DB = 2  # above the dips beside it, for a peak to count as a tooth
_NARROW_TOOTH = 0.01  # of the span: about ten pixels, in which no shape can be read


class _Curve(NamedTuple):
    """A block with its legend entry and colour. If `real`, its input is a real signal."""

    name: str | None
    block: Block
    color: str
    real: bool


def _draw_curve(axes: list[Axes], frequency: Real, curve: _Curve, is_loop: bool) -> float:
    """Draw one block, and return the level in dB below which there are only the tips of its notches."""
    name, block, color, real = curve
    form = block.linear_form
    parts = [(block.real_response(frequency) if real else block.response(frequency), "-", name)]
    if form.model.iq and is_loop and not (real and form.has_real_output):
        # The margins are those of the eigenvalues, and lie on neither the direct nor the mirror part.
        first, second = eigenvalue_curves(block, frequency).T
        parts = [(first, "-", f"{name}, " * bool(name) + "eigenvalues on I and Q"), (second, "--", None)]
    elif form.model.iq and not real:
        label = f"{name}, mirror part" if name else "mirror part"
        parts.append((block.mirror_response(frequency), "--", label))
    floor = math.inf
    gap = [] if 0 in frequency or frequency[0] * frequency[-1] > 0 else [int(np.searchsorted(frequency, 0))]
    for response, dashes, label in parts:
        style: dict[str, Any] = data_style(block) or {"linestyle": dashes, "zorder": 2.5}  # above any dots
        even = np.interp(np.linspace(frequency[0], frequency[-1], 997), frequency, abs(response))
        floor = min(floor, 20 * math.log10(np.percentile(even, 2) or 1e-300) - _DEEPEST_NOTCH_DB)
        style["color"] = color
        axes[0].plot(*broken(frequency, decibels(response), gap), linewidth=LINE_WIDTH, label=label, **style)
        phase = np.angle(response, deg=True)
        wraps = (1 + np.flatnonzero(abs(np.diff(phase)) > 170)).tolist()
        for axis in axes[1:]:
            axis.plot(*broken(frequency, phase, gap + wraps), linewidth=0.7 * LINE_WIDTH, **style)
    return floor


def _mark_margins(axes: list[Axes], block: Block, found: Margins) -> None:
    """The line of 0 dB, and the points that limit a stable loop."""
    axes[0].axhline(0, color="0.3", linewidth=0.8, linestyle="--", zorder=1)
    for frequency, value, marker, label in margin_points(block, found) if found.stable else ():
        if math.isfinite(frequency):
            style: dict[str, Any] = {"color": "k", "markerfacecolor": "w", "markersize": 5, "zorder": 4}
            axes[0].plot(frequency, 20 * math.log10(abs(value)), marker, label=label, **style)
            for axis in axes[1:]:
                axis.plot(frequency, np.angle(value, deg=True), marker, **style)


def _tooth_span(block: Block, span: tuple[float, float], near: float | None) -> tuple[float, float] | None:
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


def bode(
    systems: "BlockLike | Sequence[BlockLike] | Mapping[str, BlockLike]",
    span: Span = None,
    *,
    revolution_frequency: float | None = None,
    synchrotron_frequency: float | None = None,
    log: bool | None = None,
    real: bool | None = None,
    show_margins: bool | None = None,
    ax: Any = None,
) -> Any:
    """Magnitude and phase on both sidebands. A mirror part is dashed, and measured points are dots.

    Left to itself, it shows a comb twice: whole, and beside that one tooth. For a loop gain, that is the
    tooth which comes nearest to -1.

    Parameters
    ----------
    systems : Block, list of blocks, or dict of blocks by name
    span : float or (float, float), optional
        (lowest, highest) in Hz from the carrier, or one number for both sidebands. By default it holds the
        blocks' features, or the band of those that are measured.
    revolution_frequency, synchrotron_frequency : float, optional
        In Hz, to mark the revolution lines and their sidebands.
    log : bool, optional
        Whether each sideband has a logarithmic axis. That is the default with no comb and no span.
    real : bool, optional
        Whether the input is a real signal, such as a phase, so that the curve is `real_response`. That is
        the default for a block whose output is real, and then only positive frequencies are shown.
    show_margins : bool, optional
        Whether to take the first block as a loop gain, and mark its margins. That is the default for one
        loop from `station.loop()` or `diagram.loop(at)`. With a mirror part, the curves are then the two
        eigenvalues on I and Q, which set the margins.
    ax : pair of Axes, or Axes, optional
        Where to draw the magnitude and the phase, or the magnitude alone.

    Returns
    -------
    pair of Axes
        Those of the whole span, or `ax` if it was given.
    """
    named = named_blocks(systems, "bode")
    options = {"log": log, "real": real, "show_margins": show_margins}
    checks.flag("bode", **{name: value for name, value in options.items() if value is not None})
    forms, first = [block.linear_form for _, block in named], named[0][1]
    listed = ax if isinstance(ax, list | tuple) else ax.flat if isinstance(ax, np.ndarray) else [ax]
    given = [] if ax is None else [checks.instance("bode", "ax", axis, Axes) for axis in listed]
    if ax is not None and len(given) not in (1, 2):
        raise ValueError(f"bode: ax holds {len(given)} axes; give a pair, for magnitude and phase, or one.")
    taken = len({line.get_color() for axis in given[:1] for line in axis.lines} - {"k", "0.3"})
    curves = [
        _Curve(name, block, f"C{taken + k}", form.has_real_output if real is None else real)
        for k, ((name, block), form) in enumerate(zip(named, forms, strict=True))
    ]
    if show_margins is None:
        show_margins = (
            len(named) == 1 and isinstance(first, Circuit) and first.description.startswith("loop gain")
        )
    found = margins(first) if show_margins else None
    is_one_sided = all(curve.real and form.has_real_output for curve, form in zip(curves, forms, strict=True))
    low, high = bode_span(forms, found, is_one_sided) if span is None else checked_span(span)
    if log is None:
        log = span is None and (
            is_one_sided or (revolution_frequency is None and is_logarithmic(forms, high))
        )
    tooth = None
    if ax is None and span is None and not log:
        near = math.inf if found is None else found.modulus_frequency
        tooth = _tooth_span(first, (low, high), near if math.isfinite(near) else None)
    if ax is None:
        grid = plt.subplots(
            2,
            2 if tooth else 1,
            sharex="col",
            squeeze=False,
            figsize=(11 if tooth else 9, 5.5),
            height_ratios=(3, 2),
            width_ratios=(2, 1) if tooth else (1,),
            layout="constrained",
        )[1]
        ax, columns = grid[:, 0], [list(column) for column in grid.T]
    else:
        columns = [given]
    for axes, band in zip(columns, [(low, high), *filter(None, [tooth])], strict=True):
        _draw_bode(axes, curves, band, log, found, (revolution_frequency, synchrotron_frequency))
    if tooth:
        columns[1][0].set_title(
            "One tooth" if found is None else "The tooth nearest to −1", fontsize="medium"
        )
        for whole, detail in zip(*columns, strict=True):
            whole.axvspan(*tooth, color="C1", alpha=0.35, zorder=0)
            detail.set_ylabel("")
    legend_above(columns[0][0], 4 if found is None else 2)
    return ax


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
    checks.instance("plot_impedance", "station", station, Station, "For a block, use bode.")
    if not station.cavity_modes:
        raise ValueError(f"plot_impedance: the station {station.name!r} is ideal, and has no impedance.")
    take, symbol = takers[part]
    closed = station.impedance(sampled, beam_current)
    opened = open_impedance(station)
    if span is None and not station.has_feedback:
        span = cavity_span(station)
    elif span is None:
        form = station.impedance(False, beam_current).linear_form
        span = (form.bands[0][0], form.bands[-1][1]) if form.sweeps else default_span(form.model)
    low, high = checked_span(span)
    ax = given_or_new("plot_impedance", ax, figsize=(9, 4.2))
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
    ax.grid(axis="y", alpha=0.3)
    legend_above(ax, title=plain(station.name), loc="right")
    return ax


def _draw_bode(
    axes: list[Axes],
    curves: list[_Curve],
    span: tuple[float, float],
    log: bool,
    found: Margins | None,
    lines: tuple[float | None, float | None],
) -> None:
    (low, high), floors = span, []
    in_span = [c for c in curves if any(a < high and b > low for a, b in c.block.linear_form.bands)] or curves
    grids = [frequency_grid(curve.block, span) for curve in in_span]
    nearest = min(float(abs(grid[grid != 0]).min()) for grid in grids)
    for curve, frequency in zip(in_span, grids, strict=True):
        if log and low <= 0 <= high and not curve.block.linear_form.sweeps:
            # A straight stretch towards the carrier, so that all curves start where the axis does.
            inner = np.geomspace(nearest, abs(frequency[frequency != 0]).min(), 30)[:-1]
            frequency = np.union1d(frequency, np.append(inner[inner < high], -inner[-inner > low]))
        elif low <= 0 <= high and 0 not in frequency:  # an integrator would take the whole axis
            frequency = frequency[abs(frequency) >= 1e-5 * max(-low, high)]
        floors.append(_draw_curve(axes, frequency, curve, is_loop=found is not None))
    if found is not None:
        _mark_margins(axes, curves[0].block, found)
    for axis, label in zip(axes, ("Magnitude (dB)", "Phase (°)"), strict=False):
        axis.set_ylabel(label)
        axis.grid(axis="y" if lines[0] is not None else "both", alpha=0.3)
        mark_lines(axis, span, *lines)
    bottom, top = axes[0].get_ylim()
    axes[0].set_ylim(bottom if log else max(bottom, min(floors)), top)
    for axis in axes[1:]:
        axis.set(ylim=(-190, 190), yticks=range(-180, 181, 90))
    for axis in axes:
        if not log:
            frequency_axis(axis, low, high)
        elif low >= 0:
            axis.set(xscale="log", xlim=(max(low, nearest), high), xlabel="Frequency (Hz)")
        else:
            axis.set_xscale("symlog", linthresh=10.0 ** math.ceil(math.log10(nearest)), linscale=0.6)
            axis.set(xlim=span, xlabel="Offset from the carrier (Hz)")
    for axis in axes[:-1]:
        axis.set_xlabel("")
