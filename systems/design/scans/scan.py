"""Margins, modes, equilibrium or tracking over a grid of parameters, and maps of stability over two."""

import hashlib
import inspect
import itertools
import json
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ....blocks.core import checks
from ...display.progress import no_unasked_bars, tqdm
from ...dynamics.coherent.modes.modes import modes
from ...jobs.lock import sole_writer
from ...jobs.signals import stop_deferred, stop_raised
from ...jobs.workers import Outcome, check_workers, outcomes
from ...machine.description import describe
from ...machine.machine import Machine
from ...tracking.options import OPTIONS, Run
from ..assessment import check_machine, check_names, check_options, unit_of, with_feedback
from ..follow import Follow, checked_follow, followed_values, moved
from . import file as scan_file
from .dataset import gather
from .file import PointLog, code_digests
from .measures import MEASURES, Variable, Variables, of_function

_MOST_POINTS = 1_000_000
"""More would take days at a fraction of a second each, and are likely a slip."""
_MOST_WARNINGS = 5
"""Distinct ones that are repeated to the user. All are kept in the result."""


@no_unasked_bars()
def scan(
    machine: Machine,
    grid: Mapping[str, ArrayLike],
    what: str | Callable[..., Any] = "modes",
    *,
    follow: Follow = None,
    file: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Measure something at every combination of the values of a few parameters.

    A station's tuner follows the change, unless its detuning is scanned.

    A point that raises an error fails alone. Ctrl-C, SIGTERM, SIGUSR1 and SIGHUP end the scan and its
    workers, and it returns what there is.

    Parameters
    ----------
    machine : Machine
        The machine whose parameters are varied.
    grid : mapping of str to sequence
        The values of each parameter, in SI units or as pint quantities. The names are those that
        `with_parameters` takes.
    what : str or callable
        "margins", "modes", "stability" (loops and beam apart), "equilibrium", "tracking", or a function of
        the machine that returns a number, an array, a dict of those or an xarray object.
    follow : mapping of str to str or float, optional
        Settings that are worked out again at each point, as `settled` takes them, such as
        `{"main.phase": "synchronous", "main.detuning": "optimal"}`. Their values are in the result too.
    file : path, optional
        Each point is added to it as it ends, and the same call again does those that are missing or failed.
    overwrite : bool
        Replace what `file` holds, once the first new point has succeeded.
    executor : concurrent.futures.Executor or Dask Client, optional
        Where the points run, in place of local processes.
    workers : int, optional
        The number of local processes: by default one for each core, and 0 for this process itself.
    progress : bool
        Show a progress bar.
    **options
        For `modes`, for `track` or for the function.

    Returns
    -------
    xarray.Dataset
        With a dimension for each parameter, and `units` on its variables. `status` is "done", "failed" or
        "pending" at each point, and `reason` says why; only a point that is done can be `stable`.
        `attrs["status"]` is "finished" or "interrupted".

    Raises
    ------
    FileExistsError
        If `file` holds something else, or another job is writing to it.

    Examples
    --------
    >>> from ringloop.systems import petra4
    >>> result = scan(petra4(comb_gain=0), {"kp": [1, 2]}, "margins", workers=0, progress=False)
    >>> result.loop_stable.sel(station="harmonic").values
    array([ True, False])
    """
    check_machine("scan", machine)
    check_workers("scan", executor, workers)
    checks.flag("scan", overwrite=overwrite, progress=progress)
    while isinstance(what, partial) and not what.args:
        what, options = what.func, what.keywords | options
    axes, measure = _axes(machine, grid), _measure(machine, what, options)
    if what == "tracking":
        options["seed"] = checks.whole("scan", "seed", options.get("seed", 0), least=0)
    follow = checked_follow("scan", machine, follow, axes)
    header = _header(
        machine, axes, what, options | ({"follow": dict(sorted(follow.items()))} if follow else {})
    )
    settings = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    function = partial(_at_point, machine, follow, measure, options)
    with ExitStack() as cleanup:
        log = None if file is None else _open_log(_path("scan", file), header, overwrite, cleanup)
        points = {index: done for index, done in (log.stored if log else {}).items() if not done.error}
        missing = {index: values for index, values in enumerate(settings) if index not in points}
        bar = tqdm(desc="scan", total=len(settings), initial=len(points), unit="point", disable=not progress)
        try:
            with stop_raised() as stop, bar, closing(outcomes(function, missing, executor, workers)) as ended:
                for index, outcome in ended:
                    with stop_deferred():
                        points[index] = outcome
                        log = _keep(log, index, outcome)
                    bar.update()
                    if stop and len(points) < len(settings):
                        raise KeyboardInterrupt
        except KeyboardInterrupt:
            mend = "Make the same call to resume." if log else "Give file= to make a scan resumable."
            checks.warn(f"scan: interrupted after {len(points)} of {len(settings)} points. {mend}")
    if log and log.is_earlier:
        checks.warn(f"scan: no point succeeded, so {log.path} still holds what it held.")
    result = gather(header, points)
    _report(result, settings)
    return result


def load_scan(file: str | os.PathLike[str]) -> xr.Dataset:
    """The points that a scan has written so far. The file is only read, and holds no code.

    Parameters
    ----------
    file : path
        What `scan` was given as `file`, or the points.log of `ringloop scan`.

    Returns
    -------
    xarray.Dataset
        As `scan` returns it. If an earlier version made the file with other beam models, there is a warning.
    """
    header, points = scan_file.read(_path("load_scan", file))
    if header["what"] in MEASURES and scan_file.has_earlier_models(header):
        checks.warn(
            f'load_scan: {file} was made with other beam models than this version\'s, and a "stable" in it '
            "may be wrong. Make the same scan again to renew it."
        )
    return gather(header, points)


def _path(owner: str, file: str | os.PathLike[str]) -> Path:
    path = Path(checks.instance(owner, "file", file, (str, os.PathLike))).expanduser().absolute()
    if path.is_dir():
        raise IsADirectoryError(f"{owner}: {path} is a folder. Give a file, such as {path / 'points.log'}.")
    return path


def _open_log(path: Path, header: scan_file.Header, overwrite: bool, cleanup: ExitStack) -> PointLog:
    path.parent.mkdir(parents=True, exist_ok=True)
    cleanup.enter_context(sole_writer(path))
    return PointLog(path, header, overwrite)


def _axes(machine: Machine, grid: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError(f'scan: grid is {grid!r}. Give values by name, such as {{"kp": [0, 0.5, 1]}}.')
    check_names("scan", machine, grid)
    axes = {}
    for name, given in grid.items():
        given = checks.in_unit("scan", name, given, unit_of(machine, name) or None)
        values = checks.vector("scan", name, given)
        if np.unique(values).size < values.size:
            raise ValueError(f"scan: {name} has a value twice. Give each once, as they label the result.")
        axes[name] = (values.astype(int) if np.asarray(given).dtype.kind in "iu" else values).tolist()
    if (size := np.prod([float(len(values)) for values in axes.values()])) > _MOST_POINTS:
        raise ValueError(f"scan: the grid has {size:.3g} points, and the limit is {_MOST_POINTS}. Use fewer.")
    return axes


def _measure(machine: Machine, what: Any, options: Mapping[str, Any]) -> Callable[..., Variables]:
    if callable(what):
        check_options("scan", what, options)
        return partial(of_function, what)
    checks.one_of("scan", "what", what, MEASURES)
    if what == "margins" and not with_feedback(machine):
        raise ValueError('scan: no station has feedback, so there are no margins. Scan "modes" instead.')
    if what == "tracking":
        from ...tracking.track import track

        check_options("scan", track, options)
        for name in sorted(options.keys() & {"out", "resume", "communicator"}):
            raise TypeError(f"scan: all points would share track's {name}. Leave it out; file= keeps a scan.")
        Run(**{name: value for name, value in options.items() if name in OPTIONS and name != "turns"})
    else:
        check_options("scan", modes if what in ("modes", "stability") else MEASURES[what], options)
    return MEASURES[what]


def _header(
    machine: Machine, axes: dict[str, list[Any]], what: Any, options: dict[str, Any]
) -> scan_file.Header:
    if callable(what) and not inspect.isfunction(what):
        options = options | {
            "function": what.args if isinstance(what, partial) else getattr(what, "__self__", what)
        }
    return {
        "format": scan_file.FORMAT,
        "version": scan_file.VERSION,
        "what": getattr(what, "__name__", type(what).__name__) if callable(what) else what,
        "code": code_digests((machine, what, options)) | {scan_file.MODELS_KEY: scan_file.MODELS},
        "options": json.loads(describe(dict(sorted(options.items())))),
        "grid": [
            {"name": name, "units": unit_of(machine, name), "values": scan_file.to_json(values)}
            for name, values in axes.items()
        ],
        "machine": describe(machine),
    }


def _at_point(
    machine: Machine,
    follow: Follow,
    measure: Callable[..., Variables],
    options: dict[str, Any],
    values: dict[str, Any],
) -> Variables:
    if measure is MEASURES["tracking"]:
        options = options | {"seed": _seed(options["seed"], values)}
    machine = moved(machine, values, follow)
    variables = measure(machine, **options)
    for name, value in followed_values(machine, follow).items():
        variables.setdefault(name, Variable(value, unit_of(machine, name)))
    return variables


def _seed(seed: int, values: Mapping[str, Any]) -> int:
    """From the point's own values, so that it is the same in any grid that holds the point."""
    text = repr((seed, sorted((name, complex(value) + 0) for name, value in values.items())))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big")


def _keep(log: PointLog | None, index: int, outcome: Outcome) -> PointLog | None:
    """Add a point to the file. If that fails, as on a full disk, the scan goes on without it."""
    if log is None:
        return None
    try:
        log.add(index, outcome)
    except OSError as error:
        checks.warn(f"scan: cannot write to {log.path} ({error}). It goes on in memory: save its result.")
        return None
    return log


def _report(result: xr.Dataset, settings: list[dict[str, Any]]) -> None:
    texts = result.attrs["warnings"].splitlines()
    for text in texts[:_MOST_WARNINGS]:
        checks.warn(f"scan: {text}")
    if len(texts) > _MOST_WARNINGS:
        checks.warn(f'scan: {len(texts) - _MOST_WARNINGS} more warnings are in attrs["warnings"].')
    if failed := np.flatnonzero(result["status"] == "failed").tolist():
        first = f"The first, at {settings[failed[0]]}: {result['reason'].values.flat[failed[0]]}"
        checks.warn(f"scan: {len(failed)} of {len(settings)} points failed; see `reason`. {first}")


def stability_map(machine: Machine, grid: Mapping[str, ArrayLike], **options: Any) -> xr.Dataset:
    """A scan of "stability" over the two parameters in `grid`, for `plot_stability_map`.

    Parameters
    ----------
    machine : Machine
        The machine whose parameters are varied.
    grid : mapping of str to sequence
        The values of two parameters, in SI units, by the names that `with_parameters` takes.
    **options
        Those of `scan`, such as `follow`, `file` and `workers`, and those of `modes`.

    Returns
    -------
    xarray.Dataset
        `region` is "stable", "loop unstable", "beam unstable", "undecided", "failed" or "pending". `margin`
        is the least |1 + L| of any station where loops and beam are both stable, and NaN elsewhere. Wherever
        the loops are stable, `max_growth_rate` is the beam's, in 1/s, with its `touschek_ratio` and its mean
        `bunch_length` in s. Where the beam is unstable, `instability` names how, as `Modes.instability` does.
    """
    if not isinstance(grid, Mapping) or len(grid) != 2:
        raise ValueError(
            'stability_map: give two parameters, such as {"kp": [0, 1], "comb_gain": [4, 8]}. For any other '
            'number of them, use scan(machine, grid, "stability").'
        )
    return scan(machine, grid, "stability", **options)
