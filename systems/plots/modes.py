"""The growth rates of the coupled-bunch modes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...blocks.core.arrays import Integers, Real
from ..display.text import plain
from ..dynamics.coherent.modes.modes import Modes
from .axes import gridded, wrapped

_VISIBLE = 0.02
"""A mode that stands out by less than this share of the most is about a marker off the rest."""
_FEWEST_SHOWN = 12
"""So many modes on either side show that the rest are level."""


def plot_growth_rates(result: Modes, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Each mode's net growth rate, with the threshold at 0 and the line of radiation damping alone.

    The view closes in on the modes that stand out from the rest.

    Parameters
    ----------
    result
        From `modes`.
    ax
        The axes to draw on; by default new ones. Plot several results on one to compare them.
    label
        For the legend; by default the model's name.

    Returns
    -------
    Axes
        The rate in 1/s against the mode's number.
    """
    if not isinstance(result, Modes):
        raise TypeError(f"plot_growth_rates: give the result of modes(machine), not {type(result).__name__}.")
    ax = gridded("plot_growth_rates", ax)
    is_first, order = not ax.lines, np.argsort(result.mode)
    mode, rate = result.mode[order], result.growth_rate[order]
    ax.plot(mode, rate, "o-", markersize=3.5, linewidth=0.6, label=plain(label or f"model: {result.model}"))
    if is_first:
        ax.axhline(0, color="black", linewidth=0.8)
        if result.landau_damping_lost is not None:
            ax.axhspan(0, result.resolution, color="0.5", alpha=0.2, linewidth=0, label="not resolved")
    name = f"damping, −{result.damping_rate:.3g} 1/s"
    if result.damping_rate and name not in ax.get_legend_handles_labels()[1]:
        ax.axhline(-result.damping_rate, color="0.4", linestyle="--", linewidth=1, label=name, zorder=1)

    low, high = modes_in_view(mode, rate)
    ax.set_xlim((low, high) if is_first else (min(low, ax.get_xlim()[0]), max(high, ax.get_xlim()[1])))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set(
        xlabel="coupled-bunch mode μ",
        ylabel="growth rate (1/s)",
        title=wrapped(ax, _title(result)) if is_first else "",
    )
    ax.legend(fontsize="small")
    return ax


def modes_in_view(mode: Integers, rate: Real) -> tuple[float, float]:
    """The ends of an axis that holds those of the rising `mode` numbers whose `rate` stands out."""
    excess = abs(rate - np.median(rate))
    reach = max(1.2 * abs(mode[excess > _VISIBLE * excess.max()]).max(initial=0), _FEWEST_SHOWN)
    return float(max(-reach, mode[0]) - 0.5), float(min(reach, mode[-1]) + 0.5)


def _title(result: Modes) -> str:
    if result.unstable_stations:
        return plain(f"Not stable without beam: {', '.join(result.unstable_stations)}")
    mode, rate, _ = result.fastest
    if result.landau_damping_lost is not None and rate == 0:
        state = "is lost" if result.landau_damping_lost else "holds"
        return f"{result.verdict.capitalize()}; no growth is resolved, and Landau damping {state}"
    return f"{result.verdict.capitalize()}; the fastest is mode {mode}, at {rate:.4g} 1/s"
