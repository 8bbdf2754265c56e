"""Plots of a tracking run."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...blocks.core import checks
from ...blocks.core.arrays import Array
from ..display.text import plain
from ..dynamics.stationary.equilibrium import Equilibrium
from ..machine.machine import Machine
from ..tracking.results.growth import check_run, growth_rates, mode_amplitudes, noise_floor, rate_text
from .axes import PICO, given_or_new, gridded
from .equilibrium import plot_tori

_MOMENTS = {
    "centroid": ("centroid (ps)", PICO),
    "bunch_length": ("rms length (ps)", PICO),
    "energy_offset": ("energy offset (%)", 100),
    "energy_spread": ("energy spread (%)", 100),
}
_MODES_SHOWN = 4
_MOST_POINTS = 20_000
"""More only blacken the plot."""


def plot_moments(run: xr.Dataset, bunch: int | None = None, ax: Array | None = None) -> Array:
    """Plot the centroid, length, energy offset and energy spread against turn.

    Parameters
    ----------
    run : xarray.Dataset
        From `track` or `load_run`.
    bunch : int, optional
        One bunch, counted from 0. By default the mean and the range over all.
    ax : array of 4 Axes, optional
        To draw on. By default a new figure's.

    Returns
    -------
    array of Axes
    """
    check_run("plot_moments", run)
    if bunch is not None and checks.whole("plot_moments", "bunch", bunch, least=0) not in run["bunch"].values:
        raise ValueError(f"plot_moments: there is no bunch {bunch}. The last is {int(run['bunch'][-1])}.")
    ax = _panels("plot_moments", ax, (2, 2), (9, 5.5))
    for axes, (name, (label, scale)) in zip(np.ravel(ax), _MOMENTS.items(), strict=True):
        chosen = run[name] if bunch is None else run[name].sel(bunch=[bunch])
        values = np.ma.masked_invalid(chosen.values) * scale
        many = values.shape[1] > 1
        if many:
            ends = values.min(axis=1), values.max(axis=1)
            axes.fill_between(run["turn"], *ends, alpha=0.25, lw=0, label="range over the bunches")
        axes.plot(run["turn"], values.mean(axis=1), lw=1, label="mean" if many else f"bunch {bunch or 0}")
        axes.set(xlabel="turn", ylabel=label)
    np.ravel(ax)[0].legend(fontsize="small")
    return ax


def plot_mode_growth(run: xr.Dataset, modes: Sequence[int] | None = None, ax: Axes | None = None) -> Axes:
    """Plot mode amplitudes against turn, with their fitted rates and the noise floor.

    Parameters
    ----------
    run : xarray.Dataset
        From `track` or `load_run`.
    modes : sequence of int, optional
        Of either sign. By default the largest four.
    ax : Axes, optional
        To draw on. By default a new figure's.

    Returns
    -------
    Axes
    """
    check_run("plot_mode_growth", run)
    ax = gridded("plot_mode_growth", ax)
    amplitudes, floor = mode_amplitudes(run, modes), noise_floor(run) * PICO
    fits = None
    if np.count_nonzero(run["turn"].values > run.attrs["last_event_turn"]) > 3:
        fits = growth_rates(run, amplitudes["mode"].values.tolist())
    size = amplitudes.max("turn").values if fits is None else fits["amplitude"].values
    for k in range(size.size) if modes is not None else np.argsort(-size)[:_MODES_SHOWN]:
        label = f"mode {int(amplitudes['mode'][k])}"
        if fits is not None and (fit := fits.isel(mode=k))["above_noise"]:
            label += f": {rate_text(float(fit['growth_rate']), float(fit['uncertainty']))}"
        ax.semilogy(run["turn"], amplitudes[:, k] * PICO, lw=1, label=label)
    ax.axhline(floor, color="0.4", ls="--", lw=1, label="noise floor")
    ax.set(xlabel="turn", ylabel="mode amplitude (ps)")
    ax.set_ylim(bottom=floor / 10)
    ax.legend(fontsize="small")
    return ax


def plot_stations(run: xr.Dataset, ax: Array | None = None) -> Array:
    """Plot each station's voltage, change of phase and generator power against turn.

    Parameters
    ----------
    run : xarray.Dataset
        From `track` or `load_run`.
    ax : array of 3 Axes, optional
        To draw on. By default a new figure's.

    Returns
    -------
    array of Axes
    """
    check_run("plot_stations", run)
    ax = _panels("plot_stations", ax, (3, 1), (7, 6))
    for name in run["station"].values:
        station, phase = run.sel(station=name), np.unwrap(run["phase"].sel(station=name))
        curves = station["voltage"] / 1e6, np.degrees(phase - phase[0]), station["generator_power"] / 1e3
        for axes, values in zip(ax, curves, strict=True):
            axes.plot(run["turn"], values, lw=1, label=plain(name))
    for axes, label in zip(ax, ("voltage (MV)", "Δ phase (deg)", "generator (kW)"), strict=True):
        axes.set_ylabel(label)
    ax[-1].set_xlabel("turn")
    ax[0].legend(fontsize="small")
    return ax


def plot_phase_space(
    run: xr.Dataset,
    tori: Equilibrium | Machine | None = None,
    turn: int | None = None,
    bunch: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the particles of one bunch at a snapshot.

    Parameters
    ----------
    run : xarray.Dataset
        From `track` or `load_run`.
    tori : Equilibrium or Machine, optional
        Whose orbits are drawn under the particles.
    turn, bunch : int, optional
        Among the run's `snapshots` and `watched_bunches`. By default the last snapshot of the first bunch.
    ax : Axes, optional
        To draw on. By default a new figure's.

    Returns
    -------
    Axes
    """
    check_run("plot_phase_space", run)
    if tori is not None:
        checks.instance("plot_phase_space", "tori", tori, (Equilibrium, Machine))
    if "tau" not in run or not run.sizes["snapshot_turn"]:
        raise ValueError("plot_phase_space: the run has no snapshot. Track with snapshots=[turn].")
    chosen = {"snapshot_turn": turn, "watched_bunch": bunch}
    for (name, value), default in zip(chosen.items(), (-1, 0), strict=True):
        chosen[name] = int(run[name][default]) if value is None else value
        if chosen[name] not in run[name].values:
            raise ValueError(f"plot_phase_space: {value} is not among the run's {name}: {run[name].values}.")
    ax, points = given_or_new("plot_phase_space", ax), run[["tau", "delta"]].sel(chosen)
    tau, delta = (points[name].values[:_MOST_POINTS] for name in ("tau", "delta"))
    ax.plot(tau * PICO, delta * 100, ".", color="0.15", ms=2, alpha=0.5, mew=0, zorder=3, rasterized=True)
    if tori is not None:
        fill = (tori.machine if isinstance(tori, Equilibrium) else tori).fill
        bucket = int(run["bucket"].sel(bunch=chosen["watched_bunch"]))
        plot_tori(tori, int(abs(fill.buckets - bucket).argmin()), ax)
    title = f"bunch {chosen['watched_bunch']}, turn {chosen['snapshot_turn']}"
    ax.set(xlabel="arrival time τ (ps)", ylabel="energy offset δ (%)", title=title)
    return ax


def _panels(owner: str, ax: Array | None, shape: tuple[int, int], size: tuple[float, float]) -> Array:
    """The axes that were given, or a new figure's of `size` inches in this `shape`, each with a grid."""
    if ax is None:
        ax = np.asarray(plt.subplots(*shape, sharex=True, figsize=size, layout="constrained")[1])
    given, count = np.ravel(np.array(ax, object)), shape[0] * shape[1]
    if given.size != count or not all(isinstance(axes, Axes) for axes in given):
        raise TypeError(f"{owner}: ax must be {count} of matplotlib's Axes, not {checks.described(ax)}.")
    for axes in given:
        gridded(owner, axes).ticklabel_format(axis="y", useOffset=False)
    return ax
