"""A netCDF file that is read as it is used, and is open only during each read.

xarray's own engines keep the file open. Windows then lets nobody replace or remove it, so a run could not be
resumed while any program had its earlier result in a variable.
"""

from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from ....blocks.core.arrays import Array


def open_netcdf(path: Path, **options: Any) -> xr.Dataset:
    """The file's variables, with times left as numbers. The file stays open until the Dataset is closed."""
    return xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False, decode_times=False, **options)


class OnDemand(BackendEntrypoint):
    """An `engine` for `xarray.open_dataset`. It gives what `open_netcdf` does, and leaves the file closed."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        path = Path(filename_or_obj).resolve()
        stamp = _stamp(path)
        with open_netcdf(path, drop_variables=drop_variables) as whole:
            dataset = whole.coords.to_dataset().load().assign_attrs(whole.attrs)
            for name, stored in whole.data_vars.items():
                values = indexing.LazilyIndexedArray(_Variable(path, stamp, whole, str(name)))
                dataset[name] = xr.Variable(stored.dims, values, stored.attrs, stored.encoding)
        return dataset


class _Variable(BackendArray):
    def __init__(self, path: Path, stamp: tuple[int, int], whole: xr.Dataset, name: str) -> None:
        self.path, self.stamp, self.name = path, stamp, name
        self.shape, self.dtype = whole[name].shape, whole[name].dtype
        self.others = [other for other in whole.variables if other != name]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        if not self.path.exists() or _stamp(self.path) != self.stamp:
            raise ValueError(
                f"{self.path} has been replaced or removed since this run was opened. Call load_run again. "
                "To keep an earlier result in memory, call its load() before the file changes."
            )
        with open_netcdf(self.path, drop_variables=self.others) as dataset:
            return dataset.variables[self.name][key].values


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size
