"""Write a file without risk to what is there."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pmstack.errors import InputError


def require_writable(path: Path, inputs: Sequence[Path]) -> None:
    """Refuse an output that has nowhere to go, or that would replace an input."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    for source in inputs:
        same = path.exists() and source.exists() and path.samefile(source)
        if same or path.resolve().is_relative_to(source.resolve()):
            raise InputError(f"Writing {str(path)!r} would replace an input. Choose another name.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write, which then takes the place and the mode of `path` in one step."""
    target = path.resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
