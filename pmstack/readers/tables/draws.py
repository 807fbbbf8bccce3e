"""A table of one model's draws, with a column for each element: `log_lik[3]` or `log_lik.3`."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.data import Diagnosis, Noted
from pmstack.errors import InputError, remedy_for
from pmstack.readers.core import delimited
from pmstack.readers.core.delimited import Delimited, Row
from pmstack.readers.tables import doubts
from pmstack.runtime import SAMPLE_DIMS, Floats, Positions

# R turns `log_lik[1]` into `log_lik.1.` when it reads a table.
_COLUMN = re.compile(r"(\w+)((?:\.\d+)*\.?|\[[\d, ]+\])")
_CHAIN = re.compile(r"\.?chain(__)?", re.IGNORECASE)
_DRAW = re.compile(r"\.?(draw|iteration)|(draw|iter)__", re.IGNORECASE)
_NOT_A_NUMBER = re.compile(r"[+-]?(nan(\(\w*\))?|1\.#(IND|QNAN)0*)|NA|#N/A|#NUM!|", re.IGNORECASE)
# `y_hat` is left alone: it is as often a mean as a draw.
_GROUPS = {
    "sample_stats": re.compile(r"\w+__"),
    "log_likelihood": re.compile(r"log_?lik\w*|\w+_log_?lik", re.IGNORECASE),
    "posterior_predictive": re.compile(r"y_?(rep|ppc|sim|pred)|\w+_rep"),
    "predictions": re.compile(r"y_?(new|tilde)"),
}
_WARM_UP = re.compile(r"\.?(is_)?warm_?up(__)?", re.IGNORECASE)
_STEADY_ROWS = 10


@dataclass(frozen=True, eq=False)
class Sheet:
    """`values` is (rows, names). `about` becomes the attributes of `sample_stats`."""

    names: list[str]
    values: Floats
    about: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[Diagnosis, ...] = ()
    program: str | None = None

    def column(self, pattern: re.Pattern[str] | str) -> Floats | None:
        found = (at for at, name in enumerate(self.names) if re.fullmatch(pattern, name))
        return None if (at := next(found, None)) is None else self.values[:, at]


def recognises(names: Sequence[str], var_names: Sequence[str]) -> bool:
    """By a sampler's own columns, or by the elements of a log likelihood."""
    indexed = {found[1] for found in map(_COLUMN.fullmatch, names) if found and found[2]}
    if any(name in var_names or _GROUPS["log_likelihood"].fullmatch(name) for name in indexed):
        return True
    sampler_columns = {"lp__", "accept_stat__", "log_p__", "lp_approx__"}
    return any(
        name in sampler_columns or _CHAIN.fullmatch(name) or _DRAW.fullmatch(name) for name in names
    )


def of_text(table: Delimited, heading: Row) -> tuple[Sheet, Positions]:
    """All rows below the heading, and their line numbers."""
    (top, names), body = heading, [cells for line, cells in table.head if line > heading[0]]
    if body and all(len(cells) == len(names) + 1 and cells[-1] for cells in body):
        names = ["", *names]  # R's write.table gives the row names no heading
    first = body[0] if body else []
    words = {at for at, cell in enumerate(first) if not is_value(cell)}
    used = [at for at, name in enumerate(names) if name and (at not in words or _is_scored(name))]
    decimal = delimited.decimal_mark(cell for cells in body for cell in cells[:100])
    rows, lines, texts = [], [], dict[int, list[str]]((at, []) for at in words)
    for line, cells in (row for row in table.rows() if row[0] > top):
        if cells[: len(heading[1])] == heading[1]:
            raise InputError(
                f"line {line} repeats the heading, so several runs were joined. List each chain's "
                "own file instead."
            )
        if len(cells) <= used[-1] or any(cells[len(names) :]):
            cause = "the file is cut off" if len(cells) < len(names) else "the columns are shifted"
            raise InputError(
                f"line {line} has {len(cells)} cells, but the heading has {len(names)}: {cause}, "
                "or that line is no draw. Remove the line, or write the file again."
            )
        rows.append(_numbers([cells[at] for at in used], decimal, line))
        lines.append(line)
        for at, column_cells in texts.items():
            column_cells += cells[at : at + 1]
        if doubts.SUMMARY.fullmatch(cells[0]):
            doubts.require_no_summary(cells[:1])
    _require_only_draws(
        [(names[at], column_cells) for at, column_cells in texts.items() if at < len(names)]
    )
    if not rows:
        raise InputError("there are no draws below the heading. Let the run finish.")
    return Sheet([names[at] for at in used], np.array(rows)), np.array(lines)


def _require_only_draws(columns: Sequence[tuple[str, Iterable[object]]]) -> None:
    doubts.require_one_model(columns)
    for name, cells in columns:
        if _WARM_UP.fullmatch(name) and {str(c).lower() for c in cells} & {"true", "1", "1.0"}:
            raise InputError(f"the column {name!r} marks rows of warm-up. Remove those rows.")


def of_frame(frame: pd.DataFrame) -> Sheet:
    doubts.require_no_summary(frame.index)
    _require_only_draws([(str(name), column) for name, column in frame.items()])
    kept = [column.dtype.kind in "biuf" or _is_scored(str(name)) for name, column in frame.items()]
    try:
        values = frame.loc[:, kept].to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(f"its log likelihood is not all numbers ({error}). Convert it.") from error
    return Sheet(list(map(str, frame.columns[kept])), values)


def _is_scored(name: str) -> bool:
    found = _COLUMN.fullmatch(name)
    return bool(found and (found[2] or _GROUPS["log_likelihood"].fullmatch(found[1])))


def is_value(cell: str) -> bool:
    return delimited.is_number(cell) or bool(_NOT_A_NUMBER.fullmatch(cell))


def _numbers(cells: list[str], decimal: str, line: int) -> Floats:
    if decimal == ".":
        with suppress(ValueError):
            return np.array(cells, float)
    values = [delimited.value_of(cell, decimal) for cell in cells]
    for cell, value in zip(cells, values, strict=True):
        if value is None and not _NOT_A_NUMBER.fullmatch(cell):
            raise InputError(
                f"line {line} has {cell!r}, which is not a number. Remove totals and notes, and "
                "use one decimal mark."
            )
    return np.array(values, float)


def joined(sheets: Sequence[Sheet], paths: Sequence[Path], var_names: Sequence[str]) -> Noted:
    """As ArviZ's groups. The `var_names` count as log likelihood, by any name."""
    first = sheets[0]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("the same CSV file is listed twice. List each chain once.")
    for path, sheet in zip(paths, sheets, strict=False):
        unlike = sheet.names != first.names or len(sheet.values) != len(first.values)
        if unlike or sheet.program != first.program:
            raise InputError(
                f"{str(path)!r} has another program, other columns or another number of draws "
                f"than {str(paths[0])!r}. List only the chains of one run."
            )
    values = np.concatenate([_by_chain(sheet) for sheet in sheets])
    elements: dict[str, dict[tuple[int, ...], int]] = {}
    for position, column in enumerate(first.names):
        found = _COLUMN.fullmatch(column)  # parts of complex numbers and tuples are not
        if found and not (_CHAIN.fullmatch(column) or _DRAW.fullmatch(column)):
            index = tuple(map(int, re.findall(r"\d+", found[2])))
            if elements.setdefault(found[1], {}).setdefault(index, position) != position:
                raise InputError(f"two columns are named {column!r}. Keep one model in a table.")

    groups: dict[str, dict[str, xr.DataArray]] = {}
    for name, columns in elements.items():
        matches = (group for group, pattern in _GROUPS.items() if pattern.fullmatch(name))
        group = "log_likelihood" if name in var_names else next(matches, "posterior")
        groups.setdefault(group, {})[name] = _variable(name, columns, values)
    if "log_likelihood" not in groups:
        raise InputError(
            f"{repr(str(paths[0])) if paths else 'the table'} holds draws, but no log_lik. In "
            "Stan, compute a vector of that name in the generated quantities block; or give its "
            f"name as {remedy_for('var_name', '--var-name')}. If the columns are models, none may "
            "be named as a sampler's are, such as chain, draw or iteration."
        )
    datasets = {group: xr.Dataset(variables) for group, variables in groups.items()}
    datasets.setdefault("sample_stats", xr.Dataset()).attrs = dict(first.about)
    return Noted(datasets, tuple(dict.fromkeys(note for sheet in sheets for note in sheet.notes)))


def _by_chain(sheet: Sheet) -> Floats:
    """(chains, draws, columns). Chains of unequal length count as one."""
    chain, draw = sheet.column(_CHAIN), sheet.column(_DRAW)
    if (marks := sheet.column(_WARM_UP)) is not None:
        _require_only_draws([("warmup", marks)])
    if (steps := sheet.column("stepsize__")) is not None:
        _require_no_warm_up(steps if chain is None else steps[np.argsort(chain, kind="stable")])
    if draw is not None and len(draw) > 1:
        keys = pd.DataFrame({"chain": 0 if chain is None else chain, "draw": draw})
        long = not any(
            _COLUMN.fullmatch(name) and name[-1] in "].0123456789" for name in sheet.names
        )
        if long and keys.duplicated().any():
            raise InputError(
                "the table has several rows for each draw. Pivot it, to a row for each draw and "
                "the columns log_lik[1], log_lik[2] and so on."
            )
        if chain is not None and keys.duplicated().any():
            raise InputError(
                "the table has the same chain and draw twice, so several runs were joined. Save a "
                "table for each model, or number the chains on."
            )
    if chain is None or len(set(counts := np.unique(chain, return_counts=True)[1])) > 1:
        return sheet.values[None]
    return sheet.values[np.argsort(chain, kind="stable")].reshape(len(counts), counts[0], -1)


def _require_no_warm_up(steps: Floats) -> None:
    """Stan's step size changes in each draw of warm-up, and then never again."""
    runs = np.diff(np.flatnonzero(np.r_[True, steps[1:] != steps[:-1], True]))
    if runs.max() >= _STEADY_ROWS and (changing := np.sum(runs == 1)) >= _STEADY_ROWS:
        raise InputError(
            f"its stepsize__ changes in {changing} rows, so they are warm-up, and no header says "
            "so. Pass Stan's own files, or save the table without warm-up."
        )


def _variable(name: str, elements: dict[tuple[int, ...], int], values: Floats) -> xr.DataArray:
    """Stan writes a matrix column by column, so each element is placed by its own indices."""
    if len(set(map(len, elements))) > 1:  # as pandas names the copies of a column
        raise InputError(f"the columns of {name!r} have unequal numbers of indices. Rename them.")
    indices = np.array(list(elements), int).reshape(len(elements), -1)
    indices -= int(indices.min(initial=1))  # Stan counts from 1, and Python from 0
    shape = tuple(indices.max(axis=0) + 1)
    if math.prod(shape) != len(elements):
        raise InputError(
            f"some elements of {name!r} are missing from the table. Save all, or renumber them."
        )
    columns = np.array(list(elements.values()))[np.lexsort([*indices.T[::-1]]) if shape else [0]]
    dims = (*SAMPLE_DIMS, *(f"{name}_dim_{axis}" for axis in range(len(shape))))
    return xr.DataArray(values.take(columns, axis=2).reshape(*values.shape[:2], *shape), dims=dims)
