"""An amplifier's curve, with the part of it that the equilibrium uses."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...blocks.core import checks
from ..design.compression import working_points
from ..dynamics.stationary.equilibrium import Equilibrium
from .axes import given_or_new, legend_above

_POINTS = 400
_NO_RANGE = 1e-3
"""A drive that varies by less than this share of the table would show as no band."""


def plot_gain_curve(state: Equilibrium, station: str, ax: Axes | None = None) -> Any:
    """The output and the phase of a station's `GainCurve`, with its working point and the range of a turn.

    Parameters
    ----------
    state
        From `equilibrium`.
    station
        The station's name. If it has several curves, this is the first.
    ax
        The axes for the output; by default those of a new figure. The phase gets a twin.

    Returns
    -------
    Axes
        Those of the output.
    """
    owner = "plot_gain_curve"
    checks.instance(owner, "state", state, Equilibrium, "Make one with equilibrium(machine).")
    checks.one_of(owner, "station", checks.instance(owner, "station", station, str), state.stations)
    if not (points := working_points(state, station)):
        raise ValueError(f"{owner}: the station {station!r} has no GainCurve. Give its Generator a curve.")
    (curve, mean, along_turn), ax = points[0], given_or_new(owner, ax)
    drive, peak = np.linspace(0, curve.drive[-1], _POINTS)[1:], curve.largest_output()
    output, twin = curve.at(drive), ax.twinx()
    ax.plot(drive, abs(output), "C0", label="output")
    ax.plot(curve.drive, curve.output, "C0.", markersize=4)
    ax.plot([0, peak], [0, peak], ":", color="0.5", label="linear")
    ax.plot(mean, abs(curve.at(min(mean, drive[-1]))), "ko", label="working point")
    if np.ptp(along_turn) > _NO_RANGE * drive[-1]:
        ax.axvspan(
            along_turn.min(), along_turn.max(), color="C2", alpha=0.2, linewidth=0, label="over a turn"
        )
    twin.plot(drive, np.degrees(np.unwrap(np.angle(output))), "C1--")
    ax.plot([], [], "C1--", label="phase")
    ax.set(
        xlabel="Drive, as the current of a linear amplifier (A)", ylabel="Output current (A)", xlim=0, ylim=0
    )
    twin.set_ylabel("Phase (°)")
    legend_above(ax, 5)
    return ax
