"""Fits that lie in files."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.adapters import density_table, stan
from pmstack.adapters.generations import Groups
from pmstack.arrays import Array
from pmstack.errors import InputError, first_line

# A smaller file is read whole and closed, so that the user can move or overwrite it.
_LAZY_BYTES = 1 << 25
_SIGNATURES = {
    b"\x89HDF": "netCDF",
    b"CDF\x01": "classic",
    b"CDF\x02": "classic",
    b"\x93NUM": "npy",
}
_SUFFIXES = {".nc": "netCDF", ".nc4": "netCDF", ".npy": "npy"}


def paths_of(data: Any) -> list[Path] | None:
    """The files that a path, a glob, a list of paths or a CmdStanPy fit names; else None."""
    if type(data).__module__.startswith("cmdstanpy."):
        holder = getattr(data, "runset", data)  # where CmdStanPy 1 keeps them
        data = getattr(holder, "csv_files", None) or getattr(holder, "csv_file", data)
    items = data if isinstance(data, list | tuple) else [data]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        return None
    paths = []
    for item in items:
        path = Path(item).expanduser()
        found = (
            [path]
            if os.path.exists(path)
            else sorted(map(Path, glob.glob(str(path))), key=_natural)
        )
        if not found:
            raise InputError(f"there is no file {str(item)!r}. Check the path.")
        paths += found
    return paths


def _natural(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def kind_of(path: Path) -> str:
    """One of "Zarr", "netCDF", "classic", "npy", "Stan" and "table": by content where it can be."""
    if path.is_dir():
        return "Zarr"
    with _reading(path):
        with path.open("rb") as stream:
            kind = _SIGNATURES.get(stream.read(4)) or _SUFFIXES.get(path.suffix.lower())
        return kind or ("table" if stan.settings_of(path) is None else "Stan")


def open_fit(paths: list[Path], var_names: Sequence[str]) -> Groups | Array | pd.Series:
    """One fit's groups, or the bare values of a file that has no more."""
    path, kind = paths[0], kind_of(paths[0])
    if len(paths) > 1 and kind != "Stan":
        raise InputError(
            f"it names {len(paths)} files, but only CmdStan's CSV files can be joined as chains. "
            "Give each other file as a model of its own."
        )
    with _reading(*paths):
        if kind == "Stan":
            return stan.read(paths, var_names)
        if kind == "npy":
            lazy = path.stat().st_size >= _LAZY_BYTES
            return np.asarray(np.load(path, "r" if lazy else None, allow_pickle=False))
        if kind != "table":
            return _open_groups(path, kind)
    table = open_table(path)
    if table.shape[1] > 1:
        raise InputError(
            f"{str(path)!r} has columns for {table.shape[1]} models. Pass it alone, in place of "
            "all the fits."
        )
    return table.iloc[:, 0]


def open_table(path: Path) -> pd.DataFrame:
    with _reading(path):
        return density_table.read(path)


def _open_groups(path: Path, kind: str) -> Groups:
    if kind == "classic":
        nodes = {"/": xr.open_dataset(path, engine="scipy", cache=False)}
    elif kind == "netCDF":
        nodes = xr.open_groups(path, engine="h5netcdf", cache=False)
    elif find_spec("zarr") is None:
        raise InputError(f"{str(path)!r} is a folder. To read a Zarr store, install zarr.")
    else:
        nodes = xr.open_groups(path, engine="zarr", cache=False, consolidated=False)
    if sum(node.nbytes for node in nodes.values()) < _LAZY_BYTES:
        for node in nodes.values():
            node.load()
    for node in nodes.values():
        node.close()
    root = nodes.pop("/", xr.Dataset())
    if "pmstack_format" in root.attrs:
        raise InputError(
            f"{str(path)!r} is a saved stack and not a fit. Open it with pmstack.load."
        )
    return {name.strip("/"): node for name, node in nodes.items()} or {"log_likelihood": root}


@contextmanager
def _reading(*paths: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError) as error:
        raise InputError(
            f"{' or '.join(repr(str(path)) for path in paths)} cannot be read; it may be cut off "
            f"or of another kind ({first_line(error)}). Save it again."
        ) from error
