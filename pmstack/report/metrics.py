"""A table of metrics as text, HTML, CSV and JSON."""

import json
import math
import textwrap

import pandas as pd

from pmstack.report.html import safe
from pmstack.report.table import as_cell
from pmstack.report.words import showable

_WIDTH = 96
_MOST_LINES = 120


class MetricsTable(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that shows its ``attrs["notes"]``. What is made from it is a plain one."""

    def __repr__(self) -> str:
        table = _escaped(self).to_string(float_format=_number, na_rep="-", max_rows=_MOST_LINES)
        wrapper = textwrap.TextWrapper(
            _WIDTH, "- ", "  ", break_on_hyphens=False, break_long_words=False
        )
        notes = [wrapper.fill(showable(note)) for note in self.attrs.get("notes", ())]
        return "\n\n".join(filter(None, [table, "\n".join(notes)]))

    def _repr_html_(self) -> str:
        table = _escaped(self).to_html(
            float_format=_number, na_rep="-", max_rows=_MOST_LINES, border=0
        )
        notes = "".join(f"<li>{safe(note)}</li>" for note in self.attrs.get("notes", ()))
        return (
            '<div class="pmstack tex2jax_ignore mathjax_ignore" style="font-size:13px">'
            f'{table}<ul style="margin:.5em 0;padding-left:1.3em;max-width:60em">{notes}</ul></div>'
        )


def shown(frame: pd.DataFrame) -> pd.DataFrame:
    table = MetricsTable(frame)
    table.attrs = frame.attrs
    return table


def _escaped(frame: pd.DataFrame) -> pd.DataFrame:
    """With no label that could drive a terminal."""
    plain = pd.DataFrame(frame).rename(lambda x: showable(x) if isinstance(x, str) else x)
    return plain.rename_axis([name and showable(str(name)) for name in frame.index.names])


def _number(value: float) -> str:
    return (
        f"{value:z.0f}"
        if 1000 <= abs(value) < 1e12
        else f"{value:z#.3g}".rstrip(".")
        if value
        else "0"
    )


def as_csv(frame: pd.DataFrame) -> str:
    cells = pd.DataFrame(frame).rename(lambda x: as_cell(x) if isinstance(x, str) else x)
    cells = cells.rename_axis(list(map(as_cell, frame.index.names)))
    return str(cells.to_csv(lineterminator="\n")).rstrip("\n")


def as_json(frame: pd.DataFrame) -> str:
    """A list of the lines, with null for what is not finite."""
    lines = []
    for labels, figures in zip(
        frame.index.to_frame().to_dict("records"), frame.to_dict("records"), strict=True
    ):
        lines.append(labels | {k: v if math.isfinite(v) else None for k, v in figures.items()})
    return json.dumps(lines, indent=2, default=str)
