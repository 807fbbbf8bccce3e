"""From a file or a foreign object to ArviZ's groups, or to held-out densities.

Each format is a module that has what `Format` lists, and a name in `FORMATS`.
"""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from pmstack.data import Groups, HeldOut, generations
from pmstack.errors import InputError
from pmstack.readers import density_table, in_memory
from pmstack.readers.core import files
from pmstack.runtime import VarName, as_names

# The first that recognises a file's content reads it.
FORMATS = ("zarr_store", "netcdf", "npy", "stan_csv")


class Format(Protocol):
    """It may also set `SUFFIXES`, which claim a damaged file, and `JOINS_CHAINS`."""

    def recognises(self, path: Path) -> bool: ...

    def read(self, paths: Sequence[Path], var_names: Sequence[str]) -> object:
        """A dict of groups, or a Dataset, array or Series. One path, unless it joins chains."""


def format_of(path: Path) -> Format:
    """What no format claims is taken for a table of densities."""
    formats = [import_module(f"{__name__}.{name}") for name in FORMATS]
    with files.explaining(path):
        by_content = (one for one in formats if one.recognises(path))
        by_name = (one for one in formats if path.suffix.lower() in getattr(one, "SUFFIXES", ()))
        return cast(Format, next(by_content, None) or next(by_name, density_table))


def is_table(path: Path) -> bool:
    return format_of(path) is density_table


def open_data(data: object, var_name: VarName) -> tuple[Groups | HeldOut, list[Path]]:
    """The groups of a fit or its held-out densities, and the files that they came from."""
    if (groups := generations.groups_of(data)) is not None:
        return groups, []
    if (paths := files.paths_of(data)) is None:
        return in_memory.read(data), []
    reader = format_of(paths[0])
    if len(paths) > 1 and not getattr(reader, "JOINS_CHAINS", False):
        raise InputError(
            f"it names {len(paths)} files, but only CmdStan's CSV files can be joined as chains. "
            "Give each other file as a model of its own."
        )
    with files.explaining(*paths):
        content = reader.read(paths, as_names(var_name or ()))
    return content if isinstance(content, dict) else in_memory.read(content), paths
