"""What the `pmstack` command does."""

import glob
import os
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from pmstack import readers
from pmstack.api.result import weighted_of
from pmstack.api.stack import stack
from pmstack.errors import InputError, about_model, printable
from pmstack.fits import named_fits
from pmstack.readers import tables
from pmstack.readers.core import files
from pmstack.report import metrics, table, text
from pmstack.report.page import page
from pmstack.report.plots.style import require_matplotlib
from pmstack.runtime import safe_writes


def run(options: Namespace) -> str:
    """Do the work, write the files, and return what is to be printed."""
    with about_model(None):
        named = _named_paths(options.fits, one_model=options.command == "loo")
    inputs = [path for paths in named.values() for path in paths]
    targets = [
        Path(path).expanduser() for path in (options.output, options.html) if path is not None
    ]
    for number, path in enumerate(targets):
        safe_writes.require_writable(path, inputs + targets[:number])
    if options.html is not None:
        require_matplotlib()

    whole_table = options.command != "loo" and len(inputs) == 1 and readers.is_table(inputs[0])
    fits = named_fits(inputs[0], options.var_name) if whole_table else {}
    if all(isinstance(fit.data, Path) for fit in fits.values()):
        fits = named_fits(named)  # one model, which keeps the name that it was given
    choices = {"var_name": options.var_name, "shared_rows": options.shared_rows}
    result = stack(fits, options.method, random_seed=options.seed, **choices)
    shown: Any = next(iter(result.elpd.values())) if options.command == "loo" else result
    if options.command == "metrics":
        shown = result.metrics(options.metric, options.by, prob=options.prob)
    if options.output is not None:
        mixed = result.posterior_predictive(options.draws)
        with safe_writes.replacing(targets[0]) as temporary:
            mixed.to_netcdf(str(temporary), engine="h5netcdf")
    if options.html is not None:
        title = text.stack_title(weighted_of(result))
        html = page(title, shown._repr_html_(), result.plot, len(result.elpd))
        with safe_writes.replacing(targets[-1]) as temporary:
            temporary.write_text(html, encoding="utf-8")
    if options.format == "table":
        return repr(shown)
    if options.command == "metrics":
        for note in shown.attrs["notes"]:
            print(f"pmstack: note: {printable(note)}", file=sys.stderr)
        return (metrics.as_csv if options.format == "csv" else metrics.as_json)(shown)
    return (table.as_csv if options.format == "csv" else table.as_json)(weighted_of(result))


def _named_paths(arguments: list[str], one_model: bool) -> dict[str, list[Path]]:
    """From FIT or NAME=FIT. A name that is given twice collects the chains of one model."""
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
    program = tables.stan_program(path) if readers.is_table(path) else None
    if program is not None and programs.setdefault(program, str(path)) != str(path):
        raise InputError(
            f"{programs[program]!r} and {str(path)!r} are from the same Stan program. If they are "
            "its chains, pass one quoted glob; if they are different models, write NAME=FIT."
        )
