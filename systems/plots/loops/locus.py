"""The plot of a root locus."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ....blocks.core import checks
from ...design.root_locus import RootLocus
from ...display.text import plain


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
    ax = plt.subplots(figsize=(7.5, 5), layout="constrained")[1] if ax is None else ax
    checks.instance("plot_root_locus", "ax", ax, Axes)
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
    ax.grid(alpha=0.3)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    return ax
