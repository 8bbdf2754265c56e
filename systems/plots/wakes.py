"""The plot of a table beside the poles by which it rings between bunches."""

import numpy as np
from matplotlib.axes import Axes

from ...blocks.core import checks
from ..machine.long_range.pole_fit import LEAST_IMPEDANCE
from ..machine.long_range.table_fit import NEAREST_LAG, TableFit
from ..machine.tables import ImpedanceTable, WakeTable
from .axes import gridded


def plot_table_fit(fit: TableFit, ax: Axes | None = None) -> Axes:
    """Draw a table, its fitted poles and their error: |Z| against frequency, or |W| against time.

    Parameters
    ----------
    fit
        From `fit_table`.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    Axes
    """
    checks.instance("plot_table_fit", "fit", fit, TableFit, "Make one with fit_table(table, ring).")
    ax = gridded("plot_table_fit", ax)
    if isinstance(fit.source, WakeTable):
        _draw_wake(fit, fit.source, ax)
    else:
        _draw_impedance(fit, fit.source, ax)
    ax.legend(fontsize="small")
    return ax


def _draw_impedance(fit: TableFit, table: ImpedanceTable, ax: Axes) -> None:
    # Points across each pole show the peaks that fall between the rows.
    poles = fit.poles / (2 * np.pi)
    across = np.imag(poles) + np.outer(np.sinh(np.linspace(-4, 4, 41)), np.real(poles))
    frequency = np.union1d(fit.frequency, across.clip(*fit.frequency[[0, -1]]))
    shown = table.frequency <= (fit.frequency[-1] or np.inf)
    ax.plot(table.frequency[shown] / 1e9, abs(table.values[shown]), ".", color="0.6", ms=4, label="table")
    fitted = abs(fit.impedance(frequency) + np.interp(frequency, fit.frequency, fit.background))
    ax.plot(frequency / 1e9, fitted, color="C0", lw=1.2, label=_poles_label(fit) + " on a smooth background")
    ax.plot(fit.frequency / 1e9, fit.error, color="C3", lw=0.7, label="error between bunches", zorder=1)
    if (unresolved := np.imag(fit.unresolved[0]) / (2 * np.pi)).size:
        ax.plot(unresolved / 1e9, abs(fit.impedance(unresolved)), "x", color="C1", label="unresolved")
    highest = max(abs(table.values[shown]).max(), fitted.max(), LEAST_IMPEDANCE)
    lowest = min(LEAST_IMPEDANCE / 10, highest / 1e3)
    ax.set(xlabel="frequency (GHz)", ylabel="|Z| (Ω)", ylim=(lowest, 3 * highest), yscale="log")
    ax.locator_params(axis="x", nbins=5)
    rows = fit.frequency
    if rows[0] > 0 and np.median(rows) < rows[-1] / 10:
        ax.set(xscale="log", xlim=(max(rows[0], fit.rf_frequency / 1e4) / 1e9, rows[-1] / 1e9))


def _draw_wake(fit: TableFit, table: WakeTable, ax: Axes) -> None:
    start = NEAREST_LAG / fit.rf_frequency
    behind, fitted = table.time > 0, table.time >= start
    time, wake = table.time[fitted], fit.wake(table.time[fitted])
    ax.plot(table.time[behind] * 1e9, abs(table.wake[behind]) / 1e12, color="0.6", lw=2, label="table")
    ax.plot(time * 1e9, abs(wake) / 1e12, color="C0", lw=0.8, label=_poles_label(fit))
    ax.plot(time * 1e9, abs(table.wake[fitted] - wake) / 1e12, color="C3", lw=0.7, label="error")
    ax.axvline(1e9 / fit.rf_frequency, color="0.3", ls="--", lw=1, label="next bucket")
    highest = (abs(table.wake).max() or 1) / 1e12
    lowest = (abs(table.wake[fitted]).max(initial=0) / 1e12 or highest) / 1e6
    ax.set(xlabel="time behind the charge (ns)", ylabel="|W| (V/pC)", ylim=(lowest, 3 * highest))
    ax.set(xscale="log", yscale="log")


def _poles_label(fit: TableFit) -> str:
    return f"{fit.poles.size} pole{'s' * (fit.poles.size != 1)}"
