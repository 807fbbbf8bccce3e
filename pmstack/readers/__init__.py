"""From a file or a foreign object to ArviZ's groups, or to held-out densities.

Each format is a module that has what `Format` lists, and a name in `FORMATS`.
"""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, Protocol, cast

import pandas as pd

from pmstack.data import Diagnosis, Groups, HeldOut, Noted, frames, generations, stacked_draws
from pmstack.readers import in_memory, tables
from pmstack.readers.core import files
from pmstack.runtime import VarName, as_names

# The first that recognises a file's content reads it. Any other file is taken for a text table.
FORMATS = ("zarr_store", "netcdf", "npy")


class Opened(NamedTuple):
    """A fit's groups or its held-out densities, their files, and what was doubtful in those."""

    content: Groups | HeldOut
    paths: list[Path]
    notes: tuple[Diagnosis, ...]


class Format(Protocol):
    """It may also set `SUFFIXES`, which claim a damaged file, and `JOINS_CHAINS`."""

    def recognises(self, path: Path) -> bool: ...

    def read(self, paths: Sequence[Path], var_names: Sequence[str]) -> object:
        """A dict of groups, or a Dataset, array or Series. One path, unless it joins chains."""


def format_of(path: Path) -> Format:
    formats = [import_module(f"{__name__}.{name}") for name in FORMATS]
    with files.explaining(path):
        by_content = (one for one in formats if one.recognises(path))
        by_name = (one for one in formats if path.suffix.lower() in getattr(one, "SUFFIXES", ()))
        return cast(Format, next(by_content, None) or next(by_name, tables))


def is_table(path: Path) -> bool:
    return format_of(path) is tables


def open_data(data: object, var_name: VarName) -> Opened:
    data = data if isinstance(data, Mapping) else frames.as_pandas(data)
    paths, var_names = files.paths_of(data) or [], as_names(var_name or ())
    if isinstance(data, pd.DataFrame):
        data = tables.of_frame(data, var_names)
    elif paths and hasattr(data, "previous_fit"):  # CmdStanPy's generated quantities
        data = tables.read(paths, var_names, files.paths_of(data.previous_fit) or ())
    elif paths:
        reader = format_of(paths[0])
        if len(paths) > 1 and not getattr(reader, "JOINS_CHAINS", False):
            raise files.not_chains(paths)
        with files.explaining(*paths):
            data = reader.read(paths, var_names)
    is_read, found = bool(paths) or isinstance(data, Noted), Noted.wrapping(data)
    content = found.content if is_read and isinstance(found.content, dict | HeldOut) else None
    content = content or generations.groups_of(found.content)
    if content is None:  # an InferenceData may have no group at all, beside a model
        content = in_memory.read(found.content)
    if not isinstance(content, HeldOut):
        content = stacked_draws.as_one_chain(content)
    return Opened(content, paths, found.notes)
