"""Text tables, as R, pandas and spreadsheets save them: their encodings, delimiters and numbers."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from pmstack.errors import InputError

# A row's line number, and its cells.
Row = tuple[int, list[str]]

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)?([{mark}]\d*)?"
        rf"(?:(?<=\d)|(?<=\d[{mark}]))([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def open_bytes(path: Path) -> IO[bytes]:
    """A file's contents, unpacked if it is gzipped."""
    with path.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


def rows_of(data: bytes) -> list[Row]:
    """The rows that are neither empty nor comments, their cells trimmed."""
    text = _decoded(data).lstrip("\ufeff").rstrip("\x1a\0")
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    tables = [_split(text, delimiter) for delimiter in (declared[1] if declared else "\t;|, ")]
    # Commas also stand inside numbers, and spaces inside names, so those two are tried last.
    return next((rows for rows in tables if _is_table(rows)), _split(text, ";"))


def _decoded(data: bytes) -> str:
    encoding = next((name for name, mark in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:20]:
        encoding = "utf-16-be" if data[:1] == b"\0" else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not {encoding.upper()} text, and a code page cannot be told from the "
            "file. Save it as CSV UTF-8."
        ) from None


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip().strip("\u200b") for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV ({error}). Save it again.") from error
    return [(line, row) for line, row in rows if any(row) and not re.match(r"#(\s+\S|#)", row[0])]


def _is_table(rows: list[Row]) -> bool:
    """Whether most rows have the same several cells."""
    if len(rows) < 2:
        return False
    width = Counter(len(cells) for _, cells in rows[1:]).most_common(1)[0][0]
    # One column of numbers with decimal commas has two cells in every row but the heading.
    lone_heading = len(rows[0][1]) == 1 and all(len(c) == 2 and c[1].isdigit() for _, c in rows[1:])
    return width > 1 and not lone_heading


def _plain(cell: str) -> str:
    cell = re.sub("[\u00a0\u202f\u2009]", " ", cell).replace("−", "-").replace("–", "-")
    cell = re.sub(r"^\((.*)\)$|^(.*\d)-$", lambda found: "-" + (found[1] or found[2] or ""), cell)
    return cell.removeprefix("'")


def is_number(cell: str) -> bool:
    return any(value_of(cell, mark) is not None for mark in _NUMBER)


def value_of(cell: str, decimal: str) -> float | None:
    """A cell's value, if it is a number with this decimal mark."""
    cell = _plain(cell)
    if _INFINITY.fullmatch(cell):
        return float(cell)
    if not cell or not _NUMBER[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark under which more cells are numbers. Where 1,234 leaves it open, the one used."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    point, comma = (sum(value_of(cell, mark) is not None for cell in marked) for mark in ".,")
    if point != comma:
        return "." if point > comma else ","
    return "," if any("," in cell for cell in marked) else "."
