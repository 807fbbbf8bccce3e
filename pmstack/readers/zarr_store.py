"""A Zarr store, as ArviZ or xarray writes it."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import xarray as xr

from pmstack.data import Groups
from pmstack.errors import InputError
from pmstack.readers.core import files


def recognises(path: Path) -> bool:
    return path.is_dir()


def read(paths: Sequence[Path], var_names: Sequence[str]) -> Groups:
    (path,) = paths
    if find_spec("zarr") is None:
        raise InputError(f"{str(path)!r} is a folder. To read a Zarr store, install zarr.")
    return files.as_groups(
        xr.open_groups(path, engine="zarr", cache=False, consolidated=False), path
    )
