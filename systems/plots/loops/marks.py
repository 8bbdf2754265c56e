"""What the plots of loops share: the blocks to draw, the beam's lines, and the marks of the margins."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ....blocks.core import checks
from ....blocks.core.block import Block, single_ported
from ...display.text import plain

LINE_WIDTH = 0.9
"""In points: thin, so that a comb's teeth stay apart."""

_MOST_LINES = 400  # more would fill the axis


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
