"""A table of held-out log densities, with a column for each model."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmstack.errors import InputError
from pmstack.readers.core import delimited
from pmstack.readers.core.delimited import Delimited, Row

_LABEL_NAME = re.compile(
    r"|#|unnamed: \d+|\.\.\.\d+|(.*[_ .])?(id|idx|index)|level_\d+"
    r"|row([_ .]?(names?|number|num|no))?|obs(ervation)?|no\.?|nr\.?|fold|date|time|year",
    re.IGNORECASE,
)
_SUMMARY_NAME = re.compile(r"(grand )?total.*|sum|mean|average", re.IGNORECASE)
_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none", "-"}
# V1, V2, ... or 0, 1, ..., but not model_1 or m1.
_NUMBERED = re.compile(r"(?!m|fit|k\W?\d)(\D*)\d+\W?", re.IGNORECASE)


def read(table: Delimited) -> pd.DataFrame:
    """The models' columns. Columns of row numbers or ids are never among them."""
    return _table(list(table.rows()))


def columns(rows: list[Row], wanted: Sequence[str], optional: re.Pattern[str]) -> pd.DataFrame:
    """Just these, under the labels of the first column. The `optional` may have gaps."""
    names, body = _heading(rows)
    lines = [line for line, _ in body]
    cells = {name: [row[names.index(name)] for _, row in body] for name in wanted}
    decimal = delimited.decimal_mark(cell for own in cells.values() for cell in own[:1000])
    found = {}
    for name, own in cells.items():
        values = [delimited.value_of(cell, decimal) for cell in own]
        found[name] = values if optional.fullmatch(name) else _densities(name, own, values, lines)
    labels = [[row[0] for _, row in body]] if not delimited.is_number(body[0][1][0]) else []
    return _labelled(pd.DataFrame(found, dtype=float), labels, lines[-1])


def looks_turned(table: pd.DataFrame) -> bool:
    """Models mostly agree on which rows are hard. Observations differ, and draws hardly do."""
    stems = {found and found[1] for found in map(_NUMBERED.fullmatch, map(str, table.columns))}
    if len(stems) > 1 or None in stems or table.shape[1] < 10 or len(table) < 2:
        return False
    low, middle, high = np.quantile(table.to_numpy(float).clip(-1e9, 1e9), [0.25, 0.5, 0.75], 0)
    return bool(np.median(high - low) < np.subtract(*np.quantile(middle, [0.75, 0.25])))


def _table(rows: list[Row]) -> pd.DataFrame:
    names, body = _heading(rows)
    lines = [line for line, _ in body]
    columns = [
        (name, cells)
        for name, *cells in zip(names, *(cells for _, cells in body), strict=True)
        if name or any(cells)
    ]
    named = [cells for name, cells in columns if not _LABEL_NAME.fullmatch(name)]
    decimal = delimited.decimal_mark(cell for cells in named for cell in cells[:1000])
    models: dict[str, list[float]] = {}
    labels = []
    for name, cells in columns:
        values = [delimited.value_of(cell, decimal) for cell in cells]
        if _is_label(name, cells, values, leading=not models):
            labels.append(cells)
        elif name in models:
            raise InputError(f"two columns are named {name!r}. Give each model its own name.")
        else:
            models[name] = _densities(name, cells, values, lines)
    if not models:
        raise InputError(
            "no column holds log densities. Give each model a named column of numbers."
        )
    return _labelled(pd.DataFrame(models), labels, lines[-1])


def _labelled(table: pd.DataFrame, labels: list[list[str]], last_line: int) -> pd.DataFrame:
    _require_no_totals(table, [cells[-1] for cells in labels], last_line)
    if labels and len(set(labels[0])) == len(table) and not all(map(str.isdigit, labels[0])):
        table.index = pd.Index(labels[0])
    return table


def _heading(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names, below any title, and the rows below them."""

    def has_fraction(cells: list[str]) -> bool:
        return any(delimited.is_number(cell) and not cell.isdigit() for cell in cells)

    width = Counter(len(cells) for _, cells in rows[1:] or rows).most_common(1)[0][0] if rows else 0
    filled = [at for at, (_, cells) in enumerate(rows) if 2 * sum(map(bool, cells)) >= width]
    start = next((at for at in filled if at and has_fraction(rows[at][1])), None)
    if start is None:
        raise InputError("there are no rows of numbers below a row of names. Check the file.")
    # Rows of whole numbers, such as 0,0, may come before the first with a fraction.
    while start > 1 and all(map(delimited.is_number, rows[start - 1][1][1:] or "x")):
        start -= 1
    line, names = rows[start - 1]
    if all(delimited.is_number(name) for name in names[1:] or names) and any(
        name.startswith(("-", "−")) for name in names
    ):
        raise InputError(f"line {line} holds numbers. Put the models' names in the first row.")
    if start > 1 and sum(map(bool, rows[start - 2][1])) >= max(width, sum(map(bool, names)), 2):
        raise InputError(
            f"lines {rows[start - 2][0]} and {line} both look like headings. Keep only the one "
            "with the models' names."
        )
    body = rows[start:]
    if len(names) == width - 1 and all(len(cells) == width and cells[-1] for _, cells in body):
        names = ["", *names]  # R's write.table gives the row names no heading
    for line, cells in body:
        if any(cells[len(names) :]) or any(names[len(cells) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the heading has {len(names)}. Remove "
                "notes and other text from the table, and quote numbers that have commas."
            )
    return names, [(line, (cells + [""] * len(names))[: len(names)]) for line, cells in body]


def _is_label(name: str, cells: list[str], values: list[float | None], leading: bool) -> bool:
    """`leading` says that no model's column is to its left."""
    numbers = np.array([np.nan if value is None else value for value in values])
    if _LABEL_NAME.fullmatch(name):
        if np.any((numbers < 0) & (numbers != numbers.round())):
            raise InputError(
                f"the column {name!r} is named like an id but holds what look like log densities. "
                "Give it a model's name, or remove it."
            )
        return True
    if np.isnan(numbers[:-1] if len(numbers) > 1 else numbers).all():
        texts = [cell for cell in cells if cell.lower() not in _MISSING]
        # Further right, text with digits may be a model's numbers in a form that is not known.
        spoiled = r"^[#=]|^[-−]\d" if leading else r"^[#=]|\d"
        return bool(texts) and not any(re.search(spoiled, cell) for cell in texts)
    known = numbers[~np.isnan(numbers)]
    whole = np.isfinite(known).all() and np.array_equal(known, known.round())
    counting = len(known) > 1 and (np.diff(known) == 1).all()
    if whole and (counting or (known.min() >= 0 < known.max() and len(set(known)) == len(known))):
        return True
    if known.min() >= 0 < known.max() and (
        whole or (len(known) > 4 and (np.diff(known) > 0).all())
    ):
        raise InputError(
            f"the column {name!r} looks like a count, a time or an id, and not like log densities. "
            "Remove it, or name it 'id'."
        )
    return False


def _densities(
    name: str, cells: list[str], values: list[float | None], lines: list[int]
) -> list[float]:
    for line, cell, value in zip(lines, cells, values, strict=True):
        if value is None:
            what = "has no value" if cell.lower() in _MISSING else f"has {cell!r}, not a number,"
            raise InputError(
                f"line {line} {what} in the column {name!r}. Every model needs a log density in "
                "every row; remove other columns and rows."
            )
    return [value for value in values if value is not None]


def _require_no_totals(table: pd.DataFrame, last_labels: list[str], line: int) -> None:
    values = table.to_numpy()
    sums = (
        len(values) > 3
        and np.isfinite(values).all()
        and np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-3)
    )
    if (sums and values[-1].any()) or any(map(_SUMMARY_NAME.fullmatch, last_labels)):
        raise InputError(f"line {line} is a total and not an observation. Remove it.")


def require_only_models(table: pd.DataFrame) -> None:
    """Refuse a frame that still has its row numbers or ids, as `pd.read_csv` leaves them."""
    for name, column in table.items():
        if column.dtype.kind in "iu" and len(column) > 2 and column.min() >= 0 and column.is_unique:
            raise InputError(
                f"The column {name!r} holds row numbers or ids, and not log densities. Drop it, or "
                "make it the index."
            )
