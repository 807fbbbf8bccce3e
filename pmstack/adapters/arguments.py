"""Fits as the command line names them: FIT or NAME=FIT."""

import glob
import os
from collections import Counter
from pathlib import Path

from pmstack.adapters import files, stan
from pmstack.errors import InputError


def named_paths(arguments: list[str], one_model: bool) -> dict[str, list[Path]]:
    """A name that is given twice collects the chains of one model."""
    pairs = [_split(argument) for argument in arguments]
    stems = Counter(_stem(pattern) for name, pattern in pairs if name is None)
    named: dict[str, list[Path]] = {}
    programs: dict[str, str] = {}
    for name, pattern in pairs:
        paths = files.paths_of(pattern) or []
        if name is None:
            name = _stem(pattern) if stems[_stem(pattern)] == 1 else pattern
            if not one_model:
                _require_not_a_chain(paths[0], programs)
            if name in named:
                raise InputError(f"two models are named {name!r}. Name one with NAME=FIT.")
        named.setdefault(next(iter(named), name) if one_model else name, []).extend(paths)
    return named


def _split(argument: str) -> tuple[str | None, str]:
    """Names and paths may both hold `=`, so the split is where a path that exists begins."""
    splits = [
        (argument[:at], argument[at + 1 :]) for at, c in enumerate(argument) if c == "=" and at
    ]
    options: list[tuple[str | None, str]] = [(None, argument), *splits]
    expanded = (os.path.expanduser(pattern) for _, pattern in options)
    found = (
        pair
        for pair, path in zip(options, expanded, strict=True)
        if os.path.exists(path) or glob.glob(path)
    )
    return next(found, options[-1])


def _stem(pattern: str) -> str:
    stem = Path(pattern.removesuffix(".gz")).stem
    return stem.partition("*")[0].rstrip("-_.") or stem


def _require_not_a_chain(path: Path, programs: dict[str, str]) -> None:
    """The shell expands an unquoted glob, and its chains would be taken for models."""
    program = (stan.settings_of(path) or {}).get("model") if files.kind_of(path) == "Stan" else None
    if program is not None and programs.setdefault(program, str(path)) != str(path):
        raise InputError(
            f"{programs[program]!r} and {str(path)!r} are from the same Stan program. If they are "
            "its chains, pass one quoted glob; if they are different models, write NAME=FIT."
        )
