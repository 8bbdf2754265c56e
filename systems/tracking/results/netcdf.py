"""Datasets in a form that every netCDF library takes. netCDF has no complex type, and no slash in a name."""

import errno
import io
import os
import re
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from ....blocks.core import checks
from ...jobs.writing import require_free, write_file

_PART, _WHOLE = "complex_part", "complex_name"
"""The attributes that mark a variable as the real or the imaginary part of another."""
_OVERHEAD = 1 << 20
"""Bytes allowed for the tables of HDF5 and the attributes."""


def split_complex(dataset: xr.Dataset) -> xr.Dataset:
    """Replace each complex variable X by two real ones, "X.real" and "X.imag".

    `split_complex(run).to_netcdf(path)` works with any of xarray's engines, and with its defaults.

    Parameters
    ----------
    dataset : xarray.Dataset
        Such as a run with signals, or a scan over a complex gain.

    Returns
    -------
    xarray.Dataset
        With real numbers only. The parts keep the dimensions and the units of the whole.
    """
    _require_dataset("split_complex", dataset)
    for name, variable in dict(dataset.variables).items():
        if variable.dtype.kind != "c":
            continue
        is_coordinate, dataset = name in dataset.coords, dataset.drop_vars([name])
        for part in ("real", "imag"):
            label = f"{name}.{part}"
            while label in dataset.variables:
                label += "_"
            marks = {_PART: part, _WHOLE: str(name)}
            made = {label: (variable.dims, getattr(variable.values, part), variable.attrs | marks)}
            dataset = dataset.assign_coords(made) if is_coordinate else dataset.assign(made)
    return dataset


def join_complex(dataset: xr.Dataset) -> xr.Dataset:
    """Give back the complex variables of a Dataset that was read from a netCDF file.

    It undoes `split_complex`. It also takes the pairs (r, i) in which run.nc holds its signals, which
    xarray's engine "netcdf4" leaves as a structured type.

    Parameters
    ----------
    dataset : xarray.Dataset
        As `xarray.open_dataset` gives it.

    Returns
    -------
    xarray.Dataset
        With complex variables in place of their parts.
    """
    _require_dataset("join_complex", dataset)
    variables = dict(dataset.variables)
    labels = {(v.attrs.get(_WHOLE), v.attrs.get(_PART)): label for label, v in variables.items()}
    for label, variable in variables.items():
        name, parts = variable.attrs.get(_WHOLE, label), [label]
        if variable.dtype.names == ("r", "i"):
            real, imaginary = variable.values["r"], variable.values["i"]
        elif variable.attrs.get(_PART) == "real" and (name, "imag") in labels:
            parts.append(labels[name, "imag"])
            real, imaginary = variable.values, variables[parts[1]].values
        else:
            continue
        # Not real + 1j * imaginary, which spreads a NaN or an infinity from one part to the other.
        values = np.empty(real.shape, np.result_type(real, np.complex64))
        values.real, values.imag = real, imaginary
        attributes = {key: value for key, value in variable.attrs.items() if key not in (_PART, _WHOLE)}
        is_coordinate, dataset = label in dataset.coords, dataset.drop_vars(parts)
        made = {name: (variable.dims, values, attributes)}
        dataset = dataset.assign_coords(made) if is_coordinate else dataset.assign(made)
    return dataset


def save_netcdf(dataset: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a run or a scan as a file that xarray opens with its defaults, whichever engine it has.

    Complex variables are split as by `split_complex`. In a name that netCDF refuses, such as one with a
    slash, an underscore takes the letter's place, and the attribute `long_name` keeps the original.

    Parameters
    ----------
    dataset : xarray.Dataset
        It must fit in the memory twice.
    path : path
        The file. It is written whole or not at all.
    overwrite : bool
        Replace a file that is there.
    """
    _require_dataset("save_netcdf", dataset)
    require_free(checks.instance("save_netcdf", "path", path, (str, os.PathLike)), overwrite)
    write_file(path, netcdf_bytes(dataset), overwrite)


def netcdf_bytes(dataset: xr.Dataset) -> bytes:
    """The file of `save_netcdf`. It is made in memory, since HDF5 crashes the process when a write fails."""
    dataset = split_complex(dataset).copy()
    names = [str(name) for name in dict.fromkeys([*dataset.dims, *dataset.variables])]
    taken = {name for name in names if legal_name(name, set()) == name}
    changed = {name: legal_name(name, taken) for name in names if name not in taken}
    for name in changed.keys() & dataset.variables.keys():
        dataset[name].attrs.setdefault("long_name", name)
    content = io.BytesIO()
    dataset.rename(changed).to_netcdf(content, engine="h5netcdf")
    return content.getvalue()


def legal_name(text: str, taken: set[str]) -> str:
    """`text` with an underscore for each letter that netCDF refuses there. It is added to `taken`."""
    name = re.sub(r"[/\x00-\x1f\x7f]|^\W|\s$", "_", text) or "_"
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def check_room(path: Path, size: int) -> None:
    """Raise OSError unless a netCDF file with `size` bytes of data fits at `path`, which is left empty.

    HDF5 crashes the process when a write fails. A quota or a limit on file size does not show in the free
    space, so the room is also taken once, where the system can do that without writing.
    """
    size += _OVERHEAD
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, f"No room for a result of {size / 1e6:.0f} MB in {path.parent}")
    with path.open("wb") as file:
        try:
            getattr(os, "posix_fallocate", lambda *_: None)(file.fileno(), 0, size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
        finally:
            file.truncate(0)


def _require_dataset(owner: str, dataset: object) -> None:
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(f"{owner}: give an xarray Dataset, not a {type(dataset).__name__}.")
