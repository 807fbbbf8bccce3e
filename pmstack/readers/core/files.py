"""Finding files, and what is the same for several formats."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from pmstack.data import Groups
from pmstack.errors import InputError, first_line, remedy_for

# A smaller file is read whole and closed, so that the user can move or overwrite it.
LAZY_BYTES = 1 << 25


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
        found = [path] if os.path.exists(path) else list(map(Path, glob.glob(str(path))))
        if not found:
            raise InputError(f"there is no file {str(item)!r}. Check the path.")
        paths += sorted(found, key=_natural)
    return paths


def not_chains(paths: Sequence[Path]) -> InputError:
    return InputError(
        f"it names {len(paths)} files, but only CmdStan's CSV files and other tables of draws can "
        "be joined as chains. Give each other file as a model of its own."
    )


def _natural(path: Path) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def starts_with(path: Path, *signatures: bytes) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) in signatures


def as_groups(nodes: dict[str, xr.Dataset], path: Path) -> Groups:
    """From the nodes of a store that xarray has opened. A store without groups is one group."""
    if sum(node.nbytes for node in nodes.values()) < LAZY_BYTES:
        for node in nodes.values():
            node.load()
    for node in nodes.values():
        node.close()
    root = nodes.pop("/", xr.Dataset())
    if "pmstack_format" in root.attrs:
        raise InputError(
            f"{str(path)!r} is a saved stack and not a fit. "
            + remedy_for("Open it with pmstack.load.", "Pass the fits' own files.")
        )
    return {name.strip("/"): node for name, node in nodes.items()} or {"log_likelihood": root}


@contextmanager
def explaining(*paths: Path) -> Iterator[None]:
    """Turn the errors of a library that reads these files into one of ours."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError) as error:
        raise InputError(
            f"{' or '.join(repr(str(path)) for path in paths)} cannot be read; it may be cut off "
            f"or of another kind ({first_line(error)}). Save it again."
        ) from error
