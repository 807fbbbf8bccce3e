"""What the `pmstack` command does."""

import base64
import glob
import io
import os
from argparse import Namespace
from collections import Counter
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pmstack.adapters import files, stan
from pmstack.ensemble import Stack
from pmstack.errors import InputError, about_model
from pmstack.report import html, table, text
from pmstack.stacking import stack

_FIGURES = {
    "weights": "The weights",
    "compare": "Held-out predictive performance",
    "khat": "How reliable PSIS is at each point",
    "pointwise": "Where each model wins",
    "predictive": "The predictions and the data",
    "calibration": "Calibration",
}


def run(options: Namespace) -> str:
    """Do the work, write the files, and return what is to be printed."""
    with about_model(None):
        named = _named_paths(options.fits, one_model=options.command == "loo")
    inputs = [path for paths in named.values() for path in paths]
    outputs = [
        Path(path).expanduser() for path in (options.output, options.html) if path is not None
    ]
    for number, path in enumerate(outputs):
        files.require_writable(path, inputs + outputs[:number])
    if options.html is not None and find_spec("matplotlib") is None:
        raise InputError("--html needs matplotlib. Install it: pip install matplotlib")

    whole_table = (
        options.command != "loo" and len(inputs) == 1 and files.kind_of(inputs[0]) == "table"
    )
    fits: Any = inputs[0] if whole_table else named
    result = stack(fits, options.method, var_name=options.var_name, random_seed=options.seed)
    shown: Any = next(iter(result.elpd.values())) if options.command == "loo" else result
    if options.output is not None:
        mixed = result.posterior_predictive(options.draws)
        with files.replacing(outputs[0]) as temporary:
            mixed.to_netcdf(str(temporary), engine="h5netcdf")
    if options.html is not None:
        page = html.page(text.stack_title(result._summary), shown._repr_html_(), _figures(result))
        with files.replacing(outputs[-1]) as temporary:
            temporary.write_text(page, encoding="utf-8")
    if options.format == "table":
        return repr(shown)
    return (table.as_csv if options.format == "csv" else table.as_json)(result._summary)


def _named_paths(arguments: list[str], one_model: bool) -> dict[str, list[Path]]:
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


def _figures(result: Stack) -> list[tuple[str, str]]:
    """Those plots that the fits allow, as base64 PNG."""
    from matplotlib.figure import Figure

    figures = []
    for name, caption in _FIGURES.items():
        if len(result.elpd) == 1 and name in ("weights", "compare", "pointwise"):
            continue
        rows = min(len(result.elpd), 25) if name in ("weights", "compare") else 0
        figure, image = (
            Figure((6.4, max(3.6, 1.2 + 0.25 * rows)), layout="constrained"),
            io.BytesIO(),
        )
        with suppress(InputError):
            getattr(result.plot, name)(ax=figure.subplots())
            figure.savefig(image, format="png", dpi=130)
            figures.append((caption, base64.b64encode(image.getvalue()).decode()))
    return figures
