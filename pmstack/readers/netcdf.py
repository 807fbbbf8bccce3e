"""A netCDF file, as ArviZ or xarray writes it."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from pmstack.data import Groups
from pmstack.readers.core import files

SUFFIXES = (".nc", ".nc4")
_CLASSIC = (b"CDF\x01", b"CDF\x02")


def recognises(path: Path) -> bool:
    return files.starts_with(path, b"\x89HDF", *_CLASSIC)


def read(paths: Sequence[Path], var_names: Sequence[str]) -> Groups:
    (path,) = paths
    if files.starts_with(path, *_CLASSIC):
        return files.as_groups({"/": xr.open_dataset(path, engine="scipy", cache=False)}, path)
    return files.as_groups(xr.open_groups(path, engine="h5netcdf", cache=False), path)
