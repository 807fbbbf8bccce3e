"""A table of held-out log densities, with a column for each model."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmstack.errors import InputError
from pmstack.readers.core import delimited
from pmstack.readers.core.delimited import Delimited, Row
from pmstack.readers.tables import doubts

_LABEL_NAME = re.compile(
    r"|#|unnamed: \d+|\.\.\.\d+|(.*[_ .])?(id|idx|index)|level_\d+"
    r"|row([_ .]?(names?|number|num|no))?|obs(ervation)?|no\.?|nr\.?|fold|date|time|year",
    re.IGNORECASE,
)
_ENDS_IN_NUMBER = re.compile(r"\S[,;\t] *[-−]?\d+[.,]\d+\s*$")
_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none", "-"}
# V1, V2, ... or 0, 1, ..., but not model_1 or m1.
_NUMBERED = re.compile(r"(?!m|fit|k\W?\d)(\D*)\d+\W?", re.IGNORECASE)


def read(table: Delimited) -> pd.DataFrame:
    """The models' columns. Columns of row numbers or ids are never among them."""
    rows = list(table.rows())
    for line, text in table.comments.items():
        if rows and rows[0][0] < line and _ENDS_IN_NUMBER.search(text):
            raise InputError(f"line {line} may be a comment or a row. Remove it, or its #.")
    return _table(rows)


def columns(rows: list[Row], wanted: Sequence[str], optional: re.Pattern[str]) -> pd.DataFrame:
    """Just these, under the labels of the first column. The `optional` may have gaps."""
    names, body = _heading(rows)
    lines = [line for line, _ in body]
    doubts.require_one_model(zip(names, zip(*(row for _, row in body), strict=True), strict=True))
    cells = {name: [row[names.index(name)] for _, row in body] for name in wanted}
    decimal = delimited.decimal_mark(
        cell for column_cells in cells.values() for cell in column_cells[:1000]
    )
    found = {}
    for name, column_cells in cells.items():
        values = [delimited.value_of(cell, decimal) for cell in column_cells]
        found[name] = (
            values if optional.fullmatch(name) else _densities(name, column_cells, values, lines)
        )
    labels = [[row[0] for _, row in body]] if not delimited.is_number(body[0][1][0]) else []
    return _labelled(pd.DataFrame(found, dtype=float), labels, lines[-1])


def looks_turned(table: pd.DataFrame) -> bool:
    """Models mostly agree on which rows are hard. Observations differ, and draws hardly do."""
    stems = {found and found[1] for found in map(_NUMBERED.fullmatch, map(str, table.columns))}
    if len(stems) > 1 or None in stems or table.shape[1] < 5 or len(table) < 2:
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
    doubts.require_no_elements(names, "columns")
    doubts.require_no_elements(columns[0][1], "rows")
    doubts.require_one_model(columns)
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
            _require_no_sum(name, values, list(models.values()))
            models[name] = _densities(name, cells, values, lines)
    if not models:
        raise InputError(
            "no column holds log densities. Give each model a named column of numbers."
        )
    return _labelled(pd.DataFrame(models), labels, lines[-1])


def _labelled(table: pd.DataFrame, labels: list[list[str]], last_line: int) -> pd.DataFrame:
    for cells in labels:
        doubts.require_no_summary(cells)
    _require_no_totals(table, last_line)
    if not labels or len(set(labels[0])) < len(table):
        return table
    if not all(map(str.isdecimal, labels[0])):
        return table.set_axis(pd.Index(labels[0]))
    if table.shape[1] > 1:
        return table
    # One model's rows are lined up with others'. Row numbers count from 0 there, and ids stay.
    ids = np.array(labels[0], object).astype(float)
    ids -= ids.min() if np.ptp(ids) == len(ids) - 1 and ids.min() <= 1 else 0
    return table.set_axis(pd.Index(ids.astype(np.int64)))


def _require_no_sum(name: str, values: Sequence[object], before: list[list[float]]) -> None:
    """A model may be named `mean`, so the numbers must bear the name out."""
    if len(before) < 2 or not doubts.SUMMARY.fullmatch(name) or None in values:
        return
    column, others = np.array(values, float), np.array(before)
    made = [others.sum(axis=0), others.mean(axis=0), *(others[1:] - others[0])]
    if any(np.allclose(abs(column), abs(one), atol=0.011) for one in made):
        raise InputError(f"the column {name!r} is computed from the models' columns. Remove it.")


def _heading(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names, below any title, and the rows below them."""

    def has_fraction(cells: list[str]) -> bool:
        return any(delimited.is_number(cell) and not cell.isdigit() for cell in cells)

    width = Counter(len(cells) for _, cells in rows[1:] or rows).most_common(1)[0][0] if rows else 0
    used = [sum(map(bool, cells)) for _, cells in rows]  # a spreadsheet pads rows with empty cells
    usual = Counter(used[1:] or used).most_common(1)[0][0] if rows else 0
    filled = [at for at, count in enumerate(used) if 2 * count >= usual]
    start = next((at for at in filled if at and has_fraction(rows[at][1])), None)
    if start is None:
        raise InputError("there are no rows of numbers below a row of names. Check the file.")
    # Rows of whole numbers, such as 0,0, may come before the first with a fraction.
    while start > 1 and (
        rows[start - 1][1] == ["NA"] or all(map(delimited.is_number, rows[start - 1][1][1:] or "x"))
    ):
        start -= 1
    line, names = rows[start - 1]
    if all(delimited.is_number(name) for name in names[1:] or names) and any(
        re.match(r"[-−]|\d*[.,]\d{4}", name) for name in names
    ):
        raise InputError(
            f"line {line} holds numbers. Put the models' names in the first row, with no #."
        )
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


def _require_no_totals(table: pd.DataFrame, line: int) -> None:
    values = table.to_numpy()
    for back in (1, 2):  # a row of standard errors may follow it
        sums = len(values) > 2 + back and np.isfinite(values).all() and values[-back].any()
        if sums and np.allclose(values[:-back].sum(axis=0), values[-back], rtol=1e-3):
            raise InputError(
                f"line {line + 1 - back} is a total and not an observation. Remove it."
            )


def require_only_models(table: pd.DataFrame) -> None:
    """Refuse a frame that still has row numbers, ids or totals, as `pd.read_csv` leaves them."""
    doubts.require_no_elements(table.columns, "columns")
    doubts.require_no_elements(table.index[:3], "rows")
    doubts.require_no_summary(table.index)
    for name, column in table.items():
        kind, named = column.dtype.kind, _LABEL_NAME.fullmatch(str(name))
        if not (kind in "iu" or (kind == "f" and named)) or len(column) < 3 or column.min() < 0:
            continue
        if (named or column.is_unique) and (column == column.round()).all():
            raise InputError(
                f"The column {name!r} holds row numbers or ids, and not log densities. Drop it, or "
                "make it the index."
            )
