"""Fits that lie in files."""

import os
from pathlib import Path

import xarray as xr

from pmstack.adapters.generations import Groups
from pmstack.errors import InputError

# A smaller file is read whole and closed, so that the user can move or overwrite it.
_LAZY_BYTES = 1 << 25


def open_fit(path: str | os.PathLike[str]) -> Groups:
    """The groups of a netCDF file from either generation of ArviZ."""
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(f"there is no file {str(path)!r}. Check the path.")
    try:
        with file.open("rb") as stream:
            engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
        if engine == "scipy":
            nodes = {"/": xr.load_dataset(file)}
        else:
            nodes = xr.open_groups(file, engine=engine, cache=False)
        if sum(node.nbytes for node in nodes.values()) < _LAZY_BYTES:
            for node in nodes.values():
                node.load()
        for node in nodes.values():
            node.close()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{str(path)!r} cannot be read as netCDF; it may be cut off or of another kind "
            f"({error}). Save the fit again with idata.to_netcdf(path)."
        ) from error
    root = nodes.pop("/")
    return {name.strip("/"): node for name, node in nodes.items()} or {"log_likelihood": root}
