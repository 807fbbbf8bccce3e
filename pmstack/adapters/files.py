"""Fits that lie in files."""

import os
from importlib.util import find_spec
from pathlib import Path

import xarray as xr

from pmstack.adapters.generations import Groups
from pmstack.errors import InputError

# A smaller file is read whole and closed, so that the user can move or overwrite it.
_LAZY_BYTES = 1 << 25


def open_fit(path: str | os.PathLike[str]) -> Groups:
    """The groups of a netCDF file or a Zarr store, from either generation of ArviZ."""
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(f"there is no file {str(path)!r}. Check the path.")
    try:
        nodes = _open_zarr(file) if file.is_dir() else _open_netcdf(file)
        if sum(node.nbytes for node in nodes.values()) < _LAZY_BYTES:
            for node in nodes.values():
                node.load()
        for node in nodes.values():
            node.close()
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{str(path)!r} cannot be read as netCDF or Zarr; it may be cut off or of another kind "
            f"({error}). Save the fit again with idata.to_netcdf(path)."
        ) from error
    root = nodes.pop("/", xr.Dataset())
    return {name.strip("/"): node for name, node in nodes.items()} or {"log_likelihood": root}


def _open_netcdf(file: Path) -> dict[str, xr.Dataset]:
    with file.open("rb") as stream:
        if stream.read(3) == b"CDF":
            return {"/": xr.open_dataset(file, engine="scipy", cache=False)}
    return xr.open_groups(file, engine="h5netcdf", cache=False)


def _open_zarr(folder: Path) -> dict[str, xr.Dataset]:
    if find_spec("zarr") is None:
        raise InputError(f"{str(folder)!r} is a folder. To read a Zarr store, install zarr.")
    return xr.open_groups(folder, engine="zarr", cache=False, consolidated=False)
