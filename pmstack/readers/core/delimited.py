"""Text tables, as Stan, R, pandas and spreadsheets save them: delimiters, comments and numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from pmstack.errors import InputError
from pmstack.readers.core.decoding import Lines

# A row's line number, and its cells.
Row = tuple[int, list[str]]

_HEAD_ROWS = 30
# A lone # that heads a column of row numbers is no comment.
_COMMENT = re.compile(r"""[ \t]*"?#( +[^\s,;|]|#|\w+ ?=|[\s,;|"]*$)""")
_TWO_NUMBERS = re.compile(r"^\d+ -\d+$")
_DECLARED = re.compile(r'"?sep=(.)"?$')
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)?([{mark}]\d*)?"
        rf"(?:(?<=\d)|(?<=\d[{mark}]))([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class _Unsplit(InputError):
    """The text cannot be split by this delimiter."""


class Delimited:
    """A file's rows, less empty ones and comments. `head` has the first few."""

    def __init__(self, path: Path) -> None:
        self.path, self.lines, self.comments = path, Lines(path), dict[int, str]()
        declared = _DECLARED.match(next(iter(self.lines), "").rstrip("\n"))
        # Commas also stand inside numbers, and spaces inside names, so those two are tried last.
        for self.delimiter in declared[1] if declared else "\t;|, ":
            with suppress(_Unsplit):  # under the wrong delimiter, a wide row is too long a cell
                self.head = list(islice(self.rows(), _HEAD_ROWS))
                if _is_table(self.head):
                    return
        self.delimiter = ";"
        self.head = list(islice(self.rows(), _HEAD_ROWS))

    def rows(self) -> Iterator[Row]:
        """With their cells trimmed. The `comments` that are passed are kept, by line."""
        reader = csv.reader(self._uncommented(), delimiter=self.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                if any(cells := [cell.strip().strip("\u200b") for cell in row]):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise _Unsplit(
                f"line {reader.line_num} is not CSV ({error}). Save it again."
            ) from error

    def _uncommented(self) -> Iterator[str]:
        for number, line in enumerate(self.lines, start=1):
            if _COMMENT.match(line):
                self.comments[number] = line
            line = "NA" if line.strip() == '""' else line  # how pandas keeps a row without a value
            yield "" if number in self.comments or _DECLARED.match(line.rstrip("\n")) else line


def _is_table(rows: list[Row]) -> bool:
    """Whether most rows have the same several cells."""
    if len(rows) < 2:
        return False
    width = Counter(len(cells) for _, cells in rows[1:]).most_common(1)[0][0]
    # One column of numbers with decimal commas has two cells in every row but the heading.
    lone_heading = len(rows[0][1]) == 1 and all(len(c) == 2 and c[1].isdigit() for _, c in rows[1:])
    # Under commas, -1,5 -2,5 comes apart into cells that hold two numbers.
    torn = all(any(_TWO_NUMBERS.search(cell) for cell in cells) for _, cells in rows[1:])
    return width > 1 and not lone_heading and not torn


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
