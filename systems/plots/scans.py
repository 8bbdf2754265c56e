"""Plots of scans and stability maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from ...blocks.core import checks
from ...blocks.core.arrays import Array, Real
from ..design.scans.dataset import check_scan, in_words
from ..display.text import plain
from ..dynamics.coherent.modes import names
from .axes import given_or_new, gridded

_REGIONS = {
    "loop unstable": ("#b2452f", "xx"),
    "beam unstable": ("#f2c078", "//"),
    names.STATIC: ("#7a4b2a", "--"),
    names.DIPOLE: ("#e8833a", "\\\\"),
    names.QUADRUPOLE: ("#d9577f", "||"),
    names.D_MODE: ("#8a5fb0", "++"),
    names.PTBL: ("#d8c032", "**"),
    names.COUPLED_BUNCH: ("#f2c078", "//"),
    names.MICROWAVE: ("#a31f5c", "OO"),
    names.SINGLE_BUNCH: ("#e9a9a0", "--"),
    "undecided": ("#c9b8dc", "oo"),
    "failed": ("#555555", ".."),
    "pending": ("#ffffff", ""),
}
_USUAL = {
    "margins": "modulus_margin",
    "modes": "max_growth_rate",
    "stability": "max_growth_rate",
    "equilibrium": "bunch_length",
    "tracking": "bunch_length",
}
_MOST_LEGEND_ENTRIES = 12
"""A longer legend would hide the lines."""
_MOST_NUMBERED, _MOST_LISTED, _SHORT_LABEL = 30, 4, 16
"""What fits a figure of the usual size: numbered cells along an axis, modes in one entry of the legend, and
characters in each of three entries side by side."""


def plot_stability_map(result: xr.Dataset, ax: Axes | None = None, color: str = "margin") -> Axes:
    """The regions of a `stability_map`, with its first parameter along x.

    Where the beam is unstable, the region has the name of its `instability`. If several coupled-bunch modes
    share the map, each cell shows its mode's number.

    Parameters
    ----------
    result : xarray.Dataset
        From `stability_map`.
    ax : matplotlib Axes, optional
        The axes to draw on; by default those of a new figure.
    color : str
        The variable that colours the stable region, such as "margin", "max_growth_rate" or
        "touschek_ratio". A map with no loop has no margin, and shows the Touschek ratio by default.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    axes = _parameters("plot_stability_map", result)
    if "region" not in result or len(axes) != 2:
        raise ValueError("plot_stability_map: give the result of stability_map. Other scans go to plot_scan.")
    result = result.sortby(axes).transpose(*axes[::-1], ...)
    region, numbers = _named_regions(result)
    stable = region == "stable"
    if color == "margin" and "station" not in result.dims and "touschek_ratio" in result:
        color = "touschek_ratio"
    if stable.any():
        checks.one_of("plot_stability_map", "color", color, _numbers(result, len(axes)))
    ax = given_or_new("plot_stability_map", ax)
    x, y = (_edges(result[name].values) for name in axes)
    styles = {name: style for name, style in _REGIONS.items() if (region == name).any()}
    shades = np.where(stable, result[color].values, np.nan) if stable.any() else np.full(region.shape, np.nan)
    if np.isfinite(shades).any():
        mesh = ax.pcolormesh(x, y, np.ma.masked_invalid(shades), cmap="winter")
        ax.figure.colorbar(mesh, ax=ax, label=f"stable: {_label(result[color])}")
    if (unshaded := stable & ~np.isfinite(shades)).any():
        styles["stable"] = "#4ea72e", ""
    handles = []
    for name, (face, hatch) in styles.items():
        cells = [
            [(x[i], y[j]), (x[i + 1], y[j]), (x[i + 1], y[j + 1]), (x[i], y[j + 1])]
            for j, i in np.argwhere(unshaded if name == "stable" else region == name)
        ]
        look: dict[str, Any] = {"facecolor": face, "hatch": hatch, "edgecolor": "#ffffff70", "linewidth": 0}
        ax.add_collection(PolyCollection(cells, label=name, antialiased=False, **look))
        listed = _listed(numbers[region == name]) if name == names.COUPLED_BUNCH else ""
        handles.append(Patch(label=name + listed, **look))
    if np.unique(numbers[numbers != ""]).size > 1 and max(region.shape) <= _MOST_NUMBERED:
        for j, i in np.argwhere(numbers != ""):
            middle = x[i : i + 2].mean(), y[j : j + 2].mean()
            ax.text(*middle, str(numbers[j, i]), ha="center", va="center", fontsize="xx-small")
    if handles:
        columns = 3 if max(len(str(handle.get_label())) for handle in handles) <= _SHORT_LABEL else 2
        ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]], xlabel=_label(result[axes[0]]), ylabel=_label(result[axes[1]]))
    return ax


def _named_regions(result: xr.Dataset) -> tuple[Array, Array]:
    """Each cell's region or instability, and the number of its coupled-bunch mode as text, if it has one."""
    region = result["region"].values
    if "instability" in result:  # The files of earlier versions have none.
        named = result["instability"].values
        region = np.where((region == "beam unstable") & (named != ""), named, region)
    kind, _, number = np.moveaxis(np.char.rpartition(region.astype(str), " "), -1, 0)
    is_numbered = kind == names.COUPLED_BUNCH
    return np.where(is_numbered, kind, region), np.where(is_numbered, number, "")


def _listed(numbers: Array) -> str:
    """The end of the legend's entry for the coupled-bunch modes with these numbers."""
    distinct = sorted(set(numbers.tolist()), key=int)
    return "s" * (len(distinct) > 1) + f" {', '.join(distinct)}" * (len(distinct) <= _MOST_LISTED)


def plot_scan(result: xr.Dataset, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """A variable of a scan against its first parameter, with a line for each station or second parameter.

    Points that are not stable are crossed, and failed ones marked on the axis. The fastest growth rate has
    bars for its uncertainty. A variable by mode, turn or bunch is drawn against that instead, with a line for
    each point of the scan.

    Parameters
    ----------
    result : xarray.Dataset
        From `scan` or `load_scan`.
    variable : str, optional
        The variable to draw. By default it is the fastest growth rate for modes and stability, min |1 + L|
        for margins, and the mean bunch length for the equilibrium and tracking.
    ax : matplotlib Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    axes = _parameters("plot_scan", result)
    numbers = _numbers(result)
    if not numbers:
        raise ValueError("plot_scan: no point of the scan has a result. See its `status` and `reason`.")
    name = variable or _USUAL.get(result.attrs.get("what", ""), numbers[0])
    checks.one_of("plot_scan", "variable", name, numbers)
    array = result[name]
    if variable is None and "bunch" in array.dims:
        array = array.mean("bunch", skipna=False, keep_attrs=True)
    along = [str(dim) for dim in array.dims if dim not in (*axes, "station")] or axes
    if not along:
        raise ValueError(f"plot_scan: {name!r} is a single point here. Keep one parameter of the scan.")
    x, array = along[0], array.sortby(along[0])
    flags = (result[flag] for flag in ("stable", "loop_stable") if flag in result)
    unstable = (
        ~next(flags, xr.DataArray(True)).broadcast_like(array).sel({x: array[x]}) if x in axes else None
    )
    others = [dim for dim in array.dims if dim != x]
    ax = gridded("plot_scan", ax)
    places = list(np.ndindex(*(array.sizes[dim] for dim in others)))
    for place in places:
        line = array.isel(dict(zip(others, place, strict=True)))
        label = ", ".join(_setting(line[dim]) for dim in others)
        (drawn,) = ax.plot(line[x], line, marker="o" if x in axes else "", markersize=4, label=label)
        if name == "max_growth_rate" and "growth_rate_uncertainty" in result:
            error = result["growth_rate_uncertainty"].sortby(x).isel(dict(zip(others, place, strict=True)))
            ax.vlines(line[x], line - error, line + error, color=drawn.get_color(), linewidth=1)
    if unstable is not None:
        _mark(ax, array, unstable, result["status"], x)
    if name.endswith("growth_rate"):
        ax.axhline(0, color="0.5", linewidth=0.8)
    if ax.get_legend_handles_labels()[0] and len(places) <= _MOST_LEGEND_ENTRIES:
        ax.legend()
    ax.set(xlabel=_label(array[x]), ylabel=_label(array))
    return ax


def _mark(ax: Axes, array: xr.DataArray, unstable: xr.DataArray, status: xr.DataArray, x: str) -> None:
    """Crosses on the points that are not stable; on the axis, those that have no value to put a cross on."""
    places, done = array[x].broadcast_like(array), (status == "done").broadcast_like(array).sel({x: array[x]})
    failed = (status == "failed").broadcast_like(array).sel({x: array[x]})
    at, crossed, lost = (part.transpose(*array.dims).values for part in (places, unstable & done, failed))
    shown = np.isfinite(array.values)
    if (crossed & shown).any():
        ax.plot(at[crossed & shown], array.values[crossed & shown], "kx", markersize=8, label="not stable")
    for label, marker, chosen in (("not stable, no value", "X", crossed & ~shown), ("failed", "s", lost)):
        if chosen.any():
            style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False, "label": label}
            ax.plot(at[chosen], np.zeros(chosen.sum()), marker, color=_REGIONS["loop unstable"][0], **style)


def _parameters(owner: str, result: xr.Dataset) -> list[str]:
    """The names of the parameters that were scanned."""
    check_scan(owner, result)
    scanned = [str(dim) for dim in result["status"].dims]
    for name in scanned:
        if np.iscomplexobj(result[name]):
            raise ValueError(
                f"{owner}: {name} is complex, and has no axis. Scan its magnitude or its .angle."
            )
    return scanned


def _numbers(result: xr.Dataset, dimensions: int | None = None) -> list[str]:
    return [
        str(name)
        for name, array in result.data_vars.items()
        if array.dtype.kind in "iuf" and dimensions in (None, array.ndim)
    ]


def _edges(centres: Real) -> Real:
    """The edges of cells around rising `centres`, halfway between neighbours."""
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _label(array: xr.DataArray) -> str:
    name = str(array.name)
    name = name if name in array.coords else in_words(name)
    return plain(f"{name} ({array.attrs['units']})" if "units" in array.attrs else name)


def _setting(label: xr.DataArray) -> str:
    if isinstance(value := label.item(), str):
        return plain(value)
    return plain(f"{label.name} = {value:.4g} {label.attrs.get('units', '')}".strip())
