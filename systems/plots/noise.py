"""A noise budget: where in frequency the jitter comes from, and from which source."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ...blocks.core import checks
from ..display.tables import quantity as with_unit
from ..display.text import plain
from .axes import given_or_new, wrapped

_LABELS = {"arrival_time": ("arrival time", "s"), "energy": ("relative energy", "")}
_DECADES = 10
"""Of density that are shown, below the highest."""


def plot_noise_budget(
    budget: xr.Dataset, quantity: str = "arrival_time", ax: Axes | None = None, *, downwards: bool = False
) -> list[Axes]:
    """Each source's density, and below it the cumulative rms, which steps up at each resonance and line.

    Parameters
    ----------
    budget
        From `noise_budget`.
    quantity
        "arrival_time" or "energy".
    ax
        Axes for the cumulative rms alone; by default a new figure gets both plots.
    downwards
        Whether to integrate down from the top of the band, in place of up from its bottom.

    Returns
    -------
    list of Axes
        Those of the density, if it is drawn, and of the cumulative rms. Both are against frequency in Hz.
    """
    checks.one_of("plot_noise_budget", "quantity", quantity, _LABELS)
    checks.flag("plot_noise_budget", downwards=downwards)
    if f"cumulative_{quantity}" not in getattr(budget, "data_vars", ()):
        raise TypeError(
            f"plot_noise_budget: give the result of noise_budget, not {checks.described(budget)}."
        )
    (label, unit), frequency = _LABELS[quantity], budget["frequency"].values
    densities = budget[f"{quantity}_density"].values
    if ax is None and densities.any():
        axes = list(plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")[1])
        axes[0].loglog(frequency, np.where(densities > 0, densities, np.nan).T, linewidth=1)
        least = max(densities[densities > 0].min(), densities.max() / 10**_DECADES)
        axes[0].set(ylabel=f"density ({unit + '²' if unit else 1}/Hz)", ylim=(least / 3, densities.max() * 3))
    else:
        axes = [given_or_new("plot_noise_budget", ax)]

    curves = dict(zip(budget["source"].values, budget[f"cumulative_{quantity}"].values, strict=True))
    total = budget[f"cumulative_total_{quantity}"].values
    styles = [{}] * len(curves) + [{"color": "black", "linewidth": 2, "zorder": 1}] * (len(curves) > 1)
    for (name, rms), style in zip([*curves.items(), ("total", total)], styles, strict=False):
        shown = np.sqrt(np.maximum(rms[-1] ** 2 - rms**2, 0)) if downwards else rms
        axes[-1].semilogx(frequency, shown, label=plain(f"{name}: {_text(rms[-1], unit)}"), **style)
    axes[-1].set(xlabel="frequency (Hz)", ylabel=f"rms {'above' if downwards else 'up to'} the frequency")
    axes[-1].set_ylim(bottom=0)
    if unit:
        axes[-1].yaxis.set_major_formatter(EngFormatter(unit))
    axes[-1].legend(axes[-1].lines, [str(line.get_label()) for line in axes[-1].lines], fontsize="small")
    axes[0].set_title(wrapped(axes[0], f"Jitter of the {label}: {_text(total[-1], unit)} rms"))
    for each in axes:
        each.grid(alpha=0.3)
    return axes


def _text(value: float, unit: str) -> str:
    return with_unit(float(value), unit, 3) if unit else f"{value:.3g}"
