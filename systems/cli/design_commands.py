"""The commands scan and tune. Each takes the parsed arguments, and returns the exit status."""

import math
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...blocks.core import checks
from ..design.check import attempt
from ..design.follow import apart_from
from ..formats.units import quantity
from ..jobs.status import FAULT, INTERRUPTED
from ..jobs.writing import DerivedFiles
from ..machine.machine import Machine
from ..studies.editing import save_edited
from ..studies.place import Place
from ..studies.quantities import parameter_values, whole_value
from ..studies.settings import split_setting
from ..studies.study import Study
from .folders import POINTS, SCAN, SCAN_PLOT, files_of_scan, result_folder
from .output import say, say_tables
from .results import study_of, warn_of_missing

_DETAILS = ["gain_margin", "phase_margin_deg", "delay_margin", "loop_stable", "margin"]
"""Left out of the table of a stability scan, so that it fits a terminal."""
_NUMBER_AND_UNIT = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*((?:[^\W\d]|[°%]).*)?")
_MOST_VALUES = 100_000
"""On one axis. A larger count is more likely a step size in the wrong place."""
_LENGTHENING = 1.1
"""Gains alone change the lifetime by less than this factor."""
_LIMITS = {
    "modulus": ("modulus", ""),
    "gain_margin": ("gain-margin", ""),
    "phase_margin_deg": ("phase-margin", "deg"),
    "power": ("power", "W"),
    "growth_rate": ("growth-rate", "1/s"),
    "rejection": ("rejection", ""),
    "evaluations": ("evaluations", ""),
}
"""For each argument of `tune`, its option and its unit."""
_DRIFTS = {
    "gain": "gain-drift",
    "phase_deg": "phase-drift",
    "delay": "delay-drift",
    "voltage_error": "voltage-error",
    "phase_error_deg": "phase-error",
}
"""For each drift and error of `Corners`, its option."""


def scan_command(arguments: Namespace) -> int:
    """Work out a grid of parameters, and write its Dataset and plot."""
    from ..design.scans.dataset import scan_table
    from ..design.scans.scan import scan

    study, grid = study_of(arguments), {}
    for name, text in map(split_setting, arguments.grid):
        place = Place(f"{name}={text}")
        if name in grid:
            place.fail(f"{name} is given twice. Keep one.")
        grid[name] = _axis(study.machine, name, text, place)
    options: dict[str, Any] = {}
    if arguments.what == "tracking":
        options = study.run.arguments() | {"events": study.events, "threads": study.run.threads or 1}
        options |= {"sources": study.sources, "band": study.band} if study.tracks_sources else {}
    options["follow"] = _follow(study, arguments, grid)
    name = f"{Path(arguments.study).stem}-scan"
    with result_folder(arguments.out, name, [POINTS, SCAN], arguments.overwrite, arguments.resume) as folder:
        files = files_of_scan(folder, arguments.overwrite)
        held_a_scan = (folder / POINTS).exists() or (folder / SCAN).exists()
        options |= {"file": folder / POINTS, "overwrite": arguments.overwrite, "workers": arguments.workers}
        result = scan(study.machine, grid, arguments.what, progress=not arguments.quiet, **options)
        details = _DETAILS if arguments.what == "stability" else []
        say_tables(scan_table(result.drop_vars(details, errors="ignore"), readable=True))
        keeps_earlier = held_a_scan and not (result["status"] == "done").any()
        if not keeps_earlier:
            _write_scan(result, files)
    if result.attrs["status"] == "interrupted":
        flag = "--overwrite" if keeps_earlier and arguments.overwrite else "--resume"
        say(f"Interrupted. To go on, give the same command with --out {folder} {flag}", sys.stderr)
        return INTERRUPTED
    if faults := result.attrs.get("unforeseen_errors"):
        say(f"ringloop: a fault in ringloop, not in the study, spoilt {faults} of the points.", sys.stderr)
        return FAULT
    return int(bool((result["status"] == "failed").any()))


def tune_command(arguments: Namespace) -> int:
    """Choose the best settings within the limits, and write the study that has them."""
    from ..design.tuning.corners import Corners
    from ..design.tuning.design import NoDesign
    from ..design.tuning.lifetime import harmonic_settings
    from ..design.tuning.tune import tune

    study, out = study_of(arguments), Path(arguments.out).expanduser()
    if out.is_dir() or (out.exists() and not arguments.overwrite):
        raise FileExistsError(f"{out} exists. Give --out another file, or --overwrite to replace one.")
    free = dict(_free(study.machine, text) for text in arguments.free)
    drifts = {key: (option, checks.field_units(Corners)[key].name or "") for key, option in _DRIFTS.items()}
    options, changes = _quantities(arguments, _LIMITS), _quantities(arguments, drifts)
    if arguments.currents is not None:
        changes["currents"] = _listed(
            arguments.currents.split(","), partial(quantity, unit="A"), Place("--currents")
        )
    if arguments.together:
        changes["together"] = True
    if arguments.corners or changes:
        study = replace(study, corners=replace(study.corners or Corners(), **changes))
    if arguments.minimize == "jitter":
        if not study.sources:
            Place("--minimize jitter").fail("the study has no noise. Add a [noise] table with its sources.")
        options |= {"sources": study.sources, "band": study.band}
    # By default the lifetime is sought through the harmonic stations' settings, so those cannot follow.
    varied = free or (harmonic_settings(study.machine) if arguments.maximize else ())
    options |= {"corners": study.corners, "maximize": arguments.maximize}
    options["follow"] = _follow(study, arguments, varied)
    options |= {"minimize": arguments.minimize.replace("-", "_"), "workers": arguments.workers}
    try:
        design = tune(study.machine, free or None, progress=not arguments.quiet, **options)
    except NoDesign as error:
        say_tables(error.closest.table())
        say(f"ringloop {error} Nothing was written.", sys.stderr)
        return 1
    say_tables(design.table())
    save_edited(replace(study, machine=design.machine), arguments.study, out, overwrite=arguments.overwrite)
    say(f"Wrote {out}. To confirm it by tracking: ringloop run {out}")
    return 0


def _follow(study: Study, arguments: Namespace, varied: Iterable[str]) -> dict[str, Any]:
    """With --follow, the study's words but for those of the parameters that are `varied`."""
    if not arguments.follow:
        return {}
    if not (words := apart_from(study.machine, study.follow, varied)):
        Place("--follow").fail(
            'the study has no word left to follow. Write one such as phase = "synchronous" or detuning = '
            '"optimal", for a setting that is not varied.'
        )
    return words


def _quantities(arguments: Namespace, options: Mapping[str, tuple[str, str]]) -> dict[str, Any]:
    """Those of the `options` that were given, in their units."""
    values = {}
    for name, (option, unit) in options.items():
        if (text := getattr(arguments, option.replace("-", "_"))) is not None:
            with Place(f"--{option}").blamed():
                values[name] = quantity(text, unit)
    return values


def _axis(machine: Machine, name: str, text: str, place: Place) -> list[float]:
    """From "1,2,5" or "FIRST:LAST:COUNT"."""
    if ":" not in text:
        return _listed(text.split(","), partial(_number, machine, name, place=place), place)
    *ends, count = text.split(":")
    if len(ends) != 2:
        place.fail("give a list such as 1,2,5, or FIRST:LAST:COUNT such as 0:10:11.")
    with place.blamed():
        size = whole_value(count, place)
    if not 2 <= size <= _MOST_VALUES:
        place.fail(f"in FIRST:LAST:COUNT, the count is the number of values: 2 to {_MOST_VALUES}.")
    first, last = _listed(ends, partial(_number, machine, name, place=place), place)
    return np.linspace(first, last, size).tolist()


def _free(machine: Machine, text: str) -> tuple[str, tuple[float, ...] | None]:
    """From "NAME" or "NAME=LOW:HIGH"."""
    if "=" not in text:
        return text, None
    (name, bounds), place = split_setting(text), Place(f"--free {text}")
    if bounds.count(":") != 1:
        place.fail("give NAME, or NAME=LOW:HIGH such as comb_gain=0:12.")
    return name, tuple(_listed(bounds.split(":"), partial(_number, machine, name, place=place), place))


def _listed(texts: list[str], read: Callable[[str], float], place: Place) -> list[float]:
    """The values of a list. A bare number is in SI units, though in "25,50 mA" it hardly means 25 A."""
    with place.blamed():
        values = [read(text) for text in texts]
        parts = [_NUMBER_AND_UNIT.fullmatch(text.strip()) for text in texts]
        written = [(part[2], value) for part, value in zip(parts, values, strict=True) if part and part[2]]
        for part, value in zip(parts, values, strict=True):
            if not (written and value and part and not part[2]):
                continue
            unit, neighbour = written[-1]
            if (other := read(meant := f"{part[1]} {unit}")) == value:
                continue
            doubt = f"{part[1]} has no unit, so it would be in SI units. Did you mean {meant}?"
            # Of the two readings, is the one with the neighbour's unit the nearer to that neighbour?
            if neighbour and abs(math.log(abs(other / neighbour))) <= abs(math.log(abs(value / neighbour))):
                place.fail(f"{doubt} Give each value its unit.")
            checks.warn(f"{place}: {doubt.replace('would be', 'is')}")
    return values


def _number(machine: Machine, name: str, text: str, place: Place) -> float:
    value, *others = parameter_values(machine, name, text, place).values()
    if others:
        place.fail(f"{text!r} differs from station to station. Put a station's name before the parameter.")
    if not isinstance(value, float):
        place.fail(f"{text!r} is no real number. To turn a complex gain, use {name}.angle.")
    return value


def _lengthens(result: xr.Dataset) -> bool:
    """Whether the lifetime changes over a map, and so says more than the margin of a loop that stays."""
    if "touschek_ratio" not in result:
        return False
    return bool(result["touschek_ratio"].max() > _LENGTHENING * result["touschek_ratio"].min())


def _write_scan(result: xr.Dataset, files: DerivedFiles) -> None:
    from ..plots.scans import plot_scan, plot_stability_map
    from ..reports.report import png_of
    from ..tracking.results.netcdf import netcdf_bytes

    is_map = "region" in result and result["region"].ndim == 2
    draw, failures = partial(plot_stability_map if is_map else plot_scan, result), dict[str, str]()
    if is_map and _lengthens(result):
        draw = partial(draw, color="touschek_ratio")
    try:
        say(f"Wrote {files.write(SCAN, netcdf_bytes(result))}")
        if picture := attempt(SCAN_PLOT, partial(png_of, draw), failures):
            say(f"Wrote {files.write(SCAN_PLOT, picture[0])}")
    except OSError as error:
        raise OSError(
            f"Cannot write the scan's results to {files.folder}: {error.strerror or error}. Make room, and "
            f"give the same command with --out {files.folder} --resume."
        ) from None
    warn_of_missing(failures)
