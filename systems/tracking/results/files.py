"""The folder of a run: its netCDF result, and its checkpoint. Neither holds anything that runs on loading."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ....blocks.core import checks
from ...jobs.writing import DerivedFiles, file_path, replacing
from .migration import header_from_version_1
from .netcdf import check_room, join_complex
from .on_demand import OnDemand, open_netcdf
from .store import Column, FileStore, Store

RESULT, CHECKPOINT, RECORDS = "run.nc", "checkpoint.npz", "records.partial"
FORMAT, FORMAT_VERSION = "ringloop run", 1
CHECKPOINT_VERSION = 3
_LOADED_AT_ONCE = 1 << 27
"""Bytes. A smaller run is read whole, so that its file is closed and may be replaced."""
_MAY_STAY_OPEN = os.name == "posix"
"""There an open file can be replaced, and its reader keeps the earlier content. Windows refuses that."""

Header = dict[str, Any]
"""The JSON of a checkpoint: its turn, machine, settings, grid, changed parameters and counts of records."""


def load_run(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open the result of `track`. A large one is read as it is used.

    A run of 128 MiB or more stays on the disk. On Windows, what has not been read by the time that the run is
    resumed or overwritten can no longer be read; call the Dataset's `load()` first to keep it.

    Parameters
    ----------
    path : path
        The folder that `track` was given as `out`, its run.nc, or a run saved after `split_complex`.

    Returns
    -------
    xarray.Dataset
        As `track` returned it.

    Raises
    ------
    ValueError
        If the file is damaged, is no run, or is of a later version of ringloop.
    """
    path = file_path(checks.instance("load_run", "path", path, (str, os.PathLike)))
    path = path / RESULT if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"There is no result {path}. If its run was cut off, resume it to get one.")
    try:
        run = open_netcdf(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a netCDF-4 file, or is damaged: {error}") from None
    try:
        _check_version(path, run.attrs, FORMAT, FORMAT_VERSION)
    except ValueError:
        run.close()
        raise
    if run.nbytes < _LOADED_AT_ONCE:
        run.load().close()
    elif not _MAY_STAY_OPEN:
        run.close()
        run = xr.open_dataset(path, engine=OnDemand)
    whole = join_complex(run)
    if whole is not run:
        whole.set_close(run.close)
    return whole


def write_result(folder: Path, constant: xr.Dataset, store: Store) -> None:
    """Copy the records piece by piece. HDF5 cannot recover from a full disk, so check for room first."""
    import h5netcdf

    size = sum(column.row_bytes * store.counts[name] for name, column in store.columns.items())
    with replacing(folder / RESULT) as partial:
        check_room(partial, size + constant.nbytes)
        constant.to_netcdf(partial, engine="h5netcdf")
        with h5netcdf.File(partial, "a") as file:
            for name, column in store.columns.items():
                for dim, length in zip(column.dims, (store.counts[name], *column.shape), strict=True):
                    if dim not in file.dimensions:
                        file.dimensions[dim] = length
                variable = file.create_variable(name, column.dims, np.dtype(column.dtype))
                variable.attrs.update(column.attrs)
                for rows in column.slices(store.counts[name]):
                    variable[rows] = store.read(name, rows)


def clear(folder: Path, columns: Mapping[str, Column]) -> None:
    """Remove a run's own files and nothing else, but only if the `columns` of the next one have room."""
    if (folder / RESULT).exists() or (folder / CHECKPOINT).exists():
        trial = folder / f".{RESULT}.ringloop.partial"
        try:
            check_room(trial, sum(column.row_bytes * column.capacity for column in columns.values()))
        finally:
            trial.unlink(missing_ok=True)
    DerivedFiles(folder / RESULT).discard()
    (folder / CHECKPOINT).unlink(missing_ok=True)
    (folder / RESULT).unlink(missing_ok=True)
    remove_records(folder)


def remove_records(folder: Path) -> None:
    """Remove the raw rows, which are not needed once run.nc holds them."""
    for file in (folder / RECORDS).glob("*.bin"):
        file.unlink()
    with contextlib.suppress(OSError):
        (folder / RECORDS).rmdir()


def open_records(folder: Path, columns: Mapping[str, Column], counts: Mapping[str, int]) -> FileStore:
    """The records up to a checkpoint. Those of a run that ended come back from its result.

    A run from a checkpoint of version 1 or 2 goes on as it began, with no records of single cavities.
    """
    columns = {
        name: c for name, c in columns.items() if not counts or name in counts or "cavity" not in c.dims
    }
    store = FileStore(columns, folder / RECORDS, counts)
    missing = [name for name in columns if store.counts[name] < counts.get(name, 0)]
    if missing and (folder / RESULT).exists():
        with load_run(folder) as run:
            for name in missing:
                first = store.counts[name]
                for rows in columns[name].slices(counts[name] - first):
                    store.append(name, run[name][first + rows.start : first + rows.stop].values)
    if any(store.counts[name] < counts[name] for name in missing):
        store.close()
        raise ValueError(
            f"The records that belong to {folder / CHECKPOINT} are missing. Restore them, or start anew."
        )
    return store


def read_header(folder: Path) -> Header:
    """The header of the checkpoint in `folder`, if this version can read that."""
    with opened_checkpoint(folder) as archive:
        header = json.loads(archive.read("header.json"))
    _check_version(folder / CHECKPOINT, header, "ringloop checkpoint", CHECKPOINT_VERSION)
    return header_from_version_1(header) if header["format_version"] == 1 else header


@contextlib.contextmanager
def opened_checkpoint(folder: Path) -> Iterator[zipfile.ZipFile]:
    """The checkpoint in `folder`. Any error in reading it is reported as damage."""
    try:
        with zipfile.ZipFile(folder / CHECKPOINT) as archive:
            yield archive
    except (zipfile.BadZipFile, KeyError, ValueError, IndexError, EOFError) as error:
        raise ValueError(
            f"The checkpoint {folder / CHECKPOINT} is damaged ({error}). Restore it, or start anew."
        ) from None


def _check_version(path: Path, header: Mapping[Any, Any], kind: str, newest: int) -> None:
    if header.get("format") != kind:
        raise ValueError(f"{path} is not a {kind}. Give the folder that track(out=...) wrote.")
    if header.get("format_version") not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {header.get('format_version')}, and this ringloop reads up to "
            f"{newest}. Upgrade ringloop."
        )
