"""What the plots of loops share: the curves to draw, the unit of frequency, and the beam's lines."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ....blocks.core import checks
from ....blocks.core.block import Block, single_ported
from ...analysis.margins.crossings import eigenloci
from ...analysis.margins.margins import Margins
from ...display.tables import quantity
from ...display.text import plain

LINE_WIDTH = 0.9
"""In points: thin, so that a comb's teeth stay apart."""

_MOST_LINES = 400  # more would fill the axis
_UNITS = {0: "Hz", 3: "kHz", 6: "MHz", 9: "GHz"}


def named_blocks(systems: object, owner: str) -> list[tuple[str | None, Block]]:
    """(legend entry, block) for one block, a list of them, or a dict of them by name."""
    if isinstance(systems, Mapping):
        named = [(plain(name), system) for name, system in systems.items()]
    elif isinstance(systems, list | tuple):
        named = [(str(k + 1), system) for k, system in enumerate(systems)]
    else:
        named = [(None, systems)]
    if not named:
        raise ValueError(f"{owner}: give one block or more.")
    return [(name, single_ported(system)) for name, system in named]


def data_style(block: Block) -> dict[str, Any]:
    """Dots for a block that is measured points alone, so that their spacing shows. Else nothing."""
    form = block.linear_form
    is_data = bool(form.sweeps) and not form.model.visible.a.size
    return {"marker": ".", "markersize": 2.5, "linestyle": ""} if is_data else {}


def frequency_axis(ax: Axes, low: float, high: float) -> None:
    """Label an axis whose data are in Hz, with ticks in the unit that suits its span."""
    power = int(np.clip(3 * math.floor(math.log10(max(-low, high) / 2) / 3), 0, 9))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value / 10**power:.10g}".replace("-", "−"))
    ax.set(xlim=(low, high), xlabel=f"Offset from the carrier ({_UNITS[power]})")


def mark_lines(
    ax: Axes, span: tuple[float, float], revolution: float | None, synchrotron: float | None
) -> None:
    """Draw the revolution lines and their synchrotron sidebands; as ticks along the top if there are many."""
    revolution = checks.in_unit("Plot", "revolution_frequency", revolution, "Hz")
    synchrotron = checks.in_unit("Plot", "synchrotron_frequency", synchrotron, "Hz")
    checks.positive_or_none("Plot", revolution_frequency=revolution, synchrotron_frequency=synchrotron)
    lines = np.zeros(1)
    if revolution:
        if span[1] - span[0] > _MOST_LINES * revolution:
            ax.plot([], [], " ", label="revolution lines too dense to mark")
            return
        lines = revolution * np.arange(math.floor(span[0] / revolution), math.ceil(span[1] / revolution) + 1)
    style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "linewidth": 0.6, "zorder": 1}
    bottom = 0 if lines.size <= 30 else 0.96
    if revolution:
        ax.vlines(lines, bottom, 1, color="0.55", label="revolution lines", **style)
    if synchrotron:
        sidebands = np.append(lines - synchrotron, lines + synchrotron)
        ax.vlines(sidebands, bottom, 1, color="C3", linestyle=":", label="synchrotron sidebands", **style)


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
        (
            frequency,
            value,
            marker,
            f"{label} at {quantity(frequency, 'Hz') if math.isfinite(frequency) else '∞'}",
        )
        for frequency, value, marker, label in points
    ]


def legend_above(ax: Axes, columns: int = 4) -> None:
    """A legend that covers no curve, if anything is labelled."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small")
