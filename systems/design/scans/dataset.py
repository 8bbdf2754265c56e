"""The points of a scan, gathered into one labelled Dataset, and shown as a table."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ....blocks.core import checks
from ....blocks.core.arrays import Array
from ...display.tables import Table, quantity
from ...jobs.status import Fault
from ...jobs.workers import Outcome
from .file import Header, from_json
from .measures import Variable, Variables

_VERDICTS = {
    "modes": ("stable", "verdict"),
    "tracking": ("stable", "verdict"),
    "stability": ("stable", "region"),
}
_WORDS = {
    "margin": "min |1 + L|",
    "modulus_margin": "min |1 + L|",
    "max_growth_rate": "fastest growth rate",
    "phase_margin_deg": "phase margin",
    "touschek_ratio": "Touschek ratio",
}
_MOST_ROWS = 40
"""About one screen."""
_NOT_LISTED = ("status", "reason", "seed", "stable", "gain_down_margin", "unstable_poles")
_PREFIXED = {"s": "s", "Hz": "Hz", "V": "V", "A": "A", "W": "W", "eV": "eV", "m": "m", "ohm": "Ω"}
"""The units that take a prefix, and their symbols."""


def gather(header: Header, points: Mapping[int, Outcome]) -> xr.Dataset:
    """The Dataset of a scan, from its `points` by their place in the flattened grid.

    Where a point failed or is still to do, numbers are NaN and flags are False.
    """
    grid = {
        axis["name"]: (axis["name"], from_json(axis["values"]), _attrs(axis["units"]))
        for axis in header["grid"]
    }
    shape = tuple(len(axis[1]) for axis in grid.values())
    alike = _alike(points)
    rows = [_row(header["what"], alike.get(index)) for index in range(math.prod(shape))]
    found: dict[str, dict[int, Variable]] = {}
    for index, row in enumerate(rows):
        for name, field in row.items():
            found.setdefault(name, {})[index] = field
    labels = {name: _labels(fields) for name, fields in found.items() if _first(fields).dims == (name,)}

    def own(name: str) -> str:
        return f"{name}_result" if name in grid else name

    variables = {}
    for name, fields in found.items():
        first = _first(fields)
        if name in labels:
            variables[own(name)] = own(name), np.array(list(labels[name])), _attrs(first.units)
        else:
            array = _stack(name, fields, rows, labels)
            dims = (*grid, *map(own, first.dims))
            variables[own(name)] = dims, array.reshape(shape + array.shape[1:]), _attrs(first.units)
    attrs = {
        "format": header["format"],
        "format_version": header["version"],
        "what": header["what"],
        "parameters": json.dumps(list(grid)),
        "options": json.dumps(header["options"]),
        "status": "finished" if len(points) == len(rows) else "interrupted",
        "warnings": "\n".join(sorted({text for point in points.values() for text in point.warnings})),
        "machine": header["machine"],
    }
    if faults := sum(isinstance(point.error, Fault) for point in points.values()):
        attrs["unforeseen_errors"] = faults
    return xr.Dataset(variables, grid, attrs)


def check_scan(owner: str, result: object) -> None:
    """Require the Dataset of a scan."""
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise TypeError(f"{owner}: give the Dataset of a scan, not {checks.described(result)}.")


def in_words(variable: str) -> str:
    """The name of a scan's variable, for a heading or an axis."""
    return _WORDS.get(variable, variable.replace("_", " "))


def scan_table(result: xr.Dataset, readable: bool = False) -> Table:
    """A row for each point of a scan, with its single numbers and those by station.

    Of a history by turn it shows the last value, and of values by bunch the mean.

    Parameters
    ----------
    result : xarray.Dataset
        From `scan`, `stability_map` or `load_scan`.
    readable : bool
        Whether the headings are words and each cell is text with a handy unit, such as "46.64 kHz", as
        `ringloop scan` prints them. Otherwise they are the variables' names and numbers in SI units.

    Returns
    -------
    Table
        The first 40 points. Print its `.text()`.
    """
    check_scan("scan_table", result)
    checks.flag("scan_table", readable=readable)
    axes, word = list(result["status"].dims), in_words if readable else str
    columns = {str(name): result[name].broadcast_like(result["status"]) for name in axes}
    for name, array in result.data_vars.items():
        if name in _NOT_LISTED and (name != "stable" or "verdict" in result or "region" in result):
            continue
        if name == "instability" and not (array != "").any():
            continue
        array = array.isel(turn=-1) if "turn" in array.dims else array
        array = array.mean("bunch", skipna=False, keep_attrs=True) if "bunch" in array.dims else array
        if list(array.dims) == axes:
            columns[word(str(name))] = array
        elif list(array.dims) == [*axes, "station"]:
            columns |= {
                f"{station} {word(str(name))}": array.sel(station=station)
                for station in array["station"].values
            }
    status = result["status"].values.ravel()
    header = [
        f"{name} ({array.units})" if "units" in array.attrs else name for name, array in columns.items()
    ]
    cells = [array.transpose(*axes).values.ravel().tolist() for array in columns.values()]
    if readable:
        header = list(columns)
        cells = [
            _with_units(values, array.attrs.get("units", ""), name in axes)
            for values, (name, array) in zip(cells, columns.items(), strict=True)
        ]
    if (status == "failed").any():
        header.append("failure")
        cells.append(np.where(status == "failed", result["reason"].values.ravel(), "").tolist())
    # NaN, which alone differs from itself, is left blank.
    rows = [["" if cell != cell else cell for cell in row] for row in zip(*cells, strict=True)]
    kinds = next(result[name] for name in ("region", "verdict", "status") if name in result)
    counts = ", ".join(f"{count} {kind}" for kind, count in Counter(kinds.values.ravel().tolist()).items())
    note = f"The first {_MOST_ROWS} points are shown." if len(rows) > _MOST_ROWS else ""
    return Table(f"Scan of {result.attrs['what']}: {counts}.", header, rows[:_MOST_ROWS], note)


def _with_units(values: list[Any], unit: str, is_axis: bool) -> list[Any]:
    """Each value as text with four digits. An axis gets as many as it takes to tell its values apart."""

    def text(value: Any, digits: int) -> Any:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if not isinstance(value, int | float | complex) or value != value:
            return value
        if unit in _PREFIXED and not isinstance(value, complex):
            return quantity(value, _PREFIXED[unit], digits)
        if unit in ("rad", "deg"):
            return f"{value * (180 / math.pi if unit == 'rad' else 1):.{digits}g}°"
        whole = not isinstance(value, complex) and abs(value) < 1e6 and value == round(value)
        return f"{value:.{6 if whole else digits}g} {unit}".strip()

    for digits in range(4, 17):
        texts = [text(value, digits) for value in values]
        if not is_axis or len(set(texts)) == len(set(values)):
            return texts
    return values


def _alike(points: Mapping[int, Outcome]) -> dict[int, Outcome]:
    """A point fails if one of its fields has other axes than at the first point, or text for numbers."""
    forms: dict[str, Any] = {"reason": ((), True, [])}
    alike = dict(sorted(points.items()))
    for index, point in alike.items():
        for name, (values, _, dims) in (point.value or {}).items():
            form = dims, np.asarray(values).dtype.kind == "U", [dim in point.value for dim in dims]
            if forms.setdefault(name, form) != form:
                alike[index] = Outcome(error=f"{name!r} has other axes or another type here than elsewhere.")
    return alike


def _row(what: str, point: Outcome | None) -> Variables:
    if point is not None and not point.error:
        fields = {"status_result" if name == "status" else name: field for name, field in point.value.items()}
        return {"status": Variable("done"), "reason": Variable("")} | fields
    status = "failed" if point else "pending"
    row = {"status": Variable(status), "reason": Variable(point.error if point else "")}
    return row | {name: Variable(False if name == "stable" else status) for name in _VERDICTS.get(what, ())}


def _attrs(units: str) -> dict[str, str]:
    return {"units": units} if units else {}


def _first(fields: dict[int, Variable]) -> Variable:
    return next(iter(fields.values()))


def _labels(fields: dict[int, Variable]) -> dict[Any, int]:
    """The place of each label along an axis; their union, if tracking ends early at some points, say."""
    distinct = dict.fromkeys(tuple(np.asarray(field.values).tolist()) for field in fields.values())
    labels = next(iter(distinct)) if len(distinct) == 1 else sorted(set().union(*distinct))
    return {label: place for place, label in enumerate(labels)}


def _stack(
    name: str, fields: dict[int, Variable], rows: list[Variables], labels: dict[str, dict[Any, int]]
) -> Array:
    """One variable at all points, with the shape (points, ...). Each value goes to the place of its label."""
    dims, arrays = _first(fields).dims, {index: np.asarray(field.values) for index, field in fields.items()}
    kinds = {array.dtype.kind for array in arrays.values()}
    sizes = np.max([array.shape for array in arrays.values()], axis=0)
    shape = [len(labels[dim]) if dim in labels else size for dim, size in zip(dims, sizes, strict=True)]
    empty = "" if "U" in kinds else False if kinds == {"b"} else math.nan
    stacked = np.full(
        (len(rows), *shape), empty, np.result_type(*{a.dtype for a in arrays.values()}, np.array(empty))
    )
    for index, array in arrays.items():
        places = [
            [labels[dim][label] for label in np.asarray(rows[index][dim].values).tolist()]
            if dim in labels
            else range(size)
            for dim, size in zip(dims, array.shape, strict=True)
        ]
        stacked[(index, *np.ix_(*places))] = array
    return stacked
