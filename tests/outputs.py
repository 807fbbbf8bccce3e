"""Whether what an example prints is what its page shows, allowing for another machine's draws.

The words must be the same. docs/contributing.md states how far a number may be off.
"""

import re
from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

_NUMBER = re.compile(r"(?<![\w.=-])-?\d+\.?\d*(?:e[-+]\d+)?(?![\w%]|\.\d)")
_TABLE_LINE = re.compile(r"\S  +\S|^   +\S")
# The luck of the draws: which points need a repair, whether it works, and whether a weight is 0.
_LUCKY_FIGURES = {"k", "repaired", "unreliable", "mcse"}
_LUCKY_LINES = re.compile(
    r"^(psis|integrated|refit|moment-match) +\d|(is|are) unreliable|Repaired:|Where a refit fell"
    r"|has the remedy|Monte Carlo error|^(Forecast|Prediction) of |k over 0.7|with a low k"
)


class Figure(NamedTuple):
    """`name` is its column's, or the word before it. It is of the order of `size`."""

    name: str
    value: Decimal
    size: Decimal


class Line(NamedTuple):
    """A row of a table, or a sentence. `words` is all of it but the figures and the spaces."""

    text: str
    words: str
    figures: list[Figure]


def differences(shown, printed):
    """What is wrong, a line each. Rows are paired by their labels, as close models swap places."""
    unpaired, faults = defaultdict(list), []
    for line in _lines(printed):
        unpaired[line.words].append(line)
    for line in _lines(shown):
        if not unpaired[line.words]:
            faults.append(f"not printed: {line.text}")
        elif share_of_tolerance(line, found := unpaired[line.words].pop(0)) > 1:
            faults.append(f"shown as {line.text!r}, but printed as {found.text!r}")
    return faults + [f"not shown: {line.text}" for lines in unpaired.values() for line in lines]


def share_of_tolerance(shown, printed):
    """How far off the worst figure is, where 1 is as far as is allowed."""
    named = {figure.name: figure.value for figure in shown.figures}
    shares = [0]
    for figure, found in zip(shown.figures, printed.figures, strict=True):
        allowed = named["se"] / 2 if "se" in named else figure.size / 10
        if figure.name == "diff":  # one row that crosses an interval's end can move it so far
            allowed += named.get("dse", 0)
        if figure.name == "elpd_diff" or (figure.name == "dse" and "elpd_diff" in named):
            allowed = named["dse"] / 4 + 1
        if figure.name == "p":
            allowed = abs(figure.value) / 10 + 1
        if figure.name == "of":  # the number of points
            allowed = 0
        if (exponent := figure.value.as_tuple().exponent) < 0:
            allowed += Decimal(2).scaleb(exponent)
        if figure.name == "weight":
            allowed = Decimal("0.15")
        if figure.name not in _LUCKY_FIGURES:
            shares.append(abs(figure.value - found.value) / max(allowed, Decimal("1e-9")))
    return max(shares)


def _lines(output):
    lines, prose, columns = [], [], None
    for text in output.replace("k̂", "k").splitlines():
        if not (is_array := text.startswith("[")) and not _TABLE_LINE.search(text):
            prose.append(text.strip())
            columns = columns if text and not text.endswith(".") else None
            continue
        lines += _sentences(prose)
        prose = []
        if is_array or "Name: weight" in output:
            name = "" if is_array else "weight"
            lines.append(_row(text, {number.end(): name for number in _NUMBER.finditer(text)}))
        else:
            lines.append(_row(text, columns or {}))
            columns = columns or _columns(text)
    return [line for line in lines + _sentences(prose) if not _LUCKY_LINES.search(line.text)]


def _columns(header):
    """The name of the column that ends at each place. pandas may set a number one place left."""
    words = re.finditer(r"\S+", header)
    return {word.end() + shift: word[0] for word in words for shift in (0, 1)}


def _row(text, columns):
    """A number that stands under no column is part of the label."""
    cells = {n.end(): Decimal(n[0]) for n in _NUMBER.finditer(text) if n.end() in columns}
    size = max(map(abs, cells.values()), default=0)
    words = _NUMBER.sub(lambda number: "#" if number.end() in cells else number[0], text)
    figures = [Figure(columns[end], value, size) for end, value in cells.items()]
    return Line(text.strip(), "".join(words.split()), figures)


def _sentences(prose):
    """Lines break elsewhere when a number is longer, so they are joined first."""
    sentences = []
    for wrapped in re.split(r"(?<=\.)\n|(?<=\.) (?=[A-Z])|\n\n", "\n".join(prose)):
        if text := " ".join(wrapped.split()):
            figures = []
            for number in _NUMBER.finditer(text):
                name, value = re.search(r"(\w*) ?$", text[: number.start()])[1], Decimal(number[0])
                figures.append(Figure(name, value, abs(value)))
            sentences.append(Line(text, "".join(_NUMBER.sub("#", text).split()), figures))
    return sentences
