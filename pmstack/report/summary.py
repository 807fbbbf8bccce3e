"""A prediction's summary: as a table, as text and as HTML."""

import textwrap

import numpy as np
import pandas as pd

from pmstack.combine import labelling, questions
from pmstack.combine.rows import Rows
from pmstack.errors import InputError
from pmstack.report.html import safe
from pmstack.report.words import counted, showable
from pmstack.runtime import Floats

# Over this many rows, merely showing a prediction would take long.
_MOST_SHOWN = 300
_WIDTH = 96


def table(rows: Rows, prob: float, is_mixture: bool) -> pd.DataFrame:
    """`attrs["note"]` says in words what the columns are."""
    template = rows.layout.template
    index = (template if template.ndim else template.expand_dims("row")).to_series().index
    index = index.rename(None) if index.name == "__obs__" else index  # Bambi's name for rows
    if len(rows.layout.parts) > 1:
        index = pd.MultiIndex.from_arrays(
            [template["variable"].values, template["position"].values]
        )
    tails = np.array([1 - prob, 1 + prob]) / 2
    low, high = (f"{100 * tail:.6g}%" for tail in tails)
    columns: dict[object, Floats] = {}
    errors, notes = [], []
    codes = rows.class_codes() if is_mixture else None
    is_exact = rows.is_exact
    has_classes = codes is not None and (is_exact or len(codes) == 2)
    if codes is not None and has_classes and len(codes) > 2:
        values, error = rows.probabilities(codes)
        columns |= dict(zip(labelling.class_labels(rows, codes), values, strict=True))
        errors.append(error)
        notes.append("The probability of each class.")
    else:
        try:
            (columns["mean"],), error = rows.averaged(questions.MEAN)
            errors.append(error)
        except questions.NoMeanError:
            if not is_mixture or has_classes:
                raise
            notes.append("The outcome has no mean.")
    if "mean" in columns and is_mixture and is_exact:
        ends = rows.quantiles_of_mean(tails)
        columns |= {f"mean {low}": ends[0], f"mean {high}": ends[1]}
        notes.append(f"{rows.mean_in_words} has its {prob:.0%} credible interval.")
    if is_mixture and not has_classes:
        values, error = rows.quantiles(np.array([tails[0], 0.5, tails[1]]))
        columns |= dict(zip((f"outcome {low}", "median", f"outcome {high}"), values, strict=True))
        errors.append(error)
        notes.append(f"An outcome falls in its interval with probability {prob:.0%}.")
    frame = pd.DataFrame(columns, index)
    if simulated := [float(error.max()) for error in errors if error is not None]:
        frame.attrs["mcse"] = max(simulated)
        notes.append(f"It is simulated, with a Monte Carlo error of up to {max(simulated):.2g}.")
    frame.attrs["note"] = " ".join(notes)
    return frame


def _shown(rows: Rows, is_mixture: bool) -> tuple[str, pd.DataFrame | None, str]:
    """A title, the table if it can be had quickly, and a note."""
    names = rows.in_use
    title = f"{rows.title} of " + (
        repr(names[0]) if len(names) == 1 else counted(len(names), "model")
    )
    try:
        size = rows.layout.size
        title += f" at {counted(size, 'row')}"
        if size > _MOST_SHOWN:
            return title, None, "Call summary() for a line on each."
        frame = table(rows, 0.9, is_mixture)
    except InputError as error:
        return title, None, f"It has no summary. {error}"
    return title, frame, frame.attrs["note"]


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"


def as_text(rows: Rows, is_mixture: bool) -> str:
    title, frame, note = _shown(rows, is_mixture)
    lines = [] if frame is None else frame.to_string(float_format=_number, max_rows=20).split("\n")
    notes = textwrap.wrap(note, _WIDTH, break_on_hyphens=False, break_long_words=False)
    return "\n".join(map(showable, [title, "", *lines, *[""] * bool(lines), *notes])).strip()


def as_html(rows: Rows, is_mixture: bool) -> str:
    title, frame, note = _shown(rows, is_mixture)
    body = "" if frame is None else frame.to_html(float_format=_number, max_rows=20, border=0)
    return (
        '<div class="pmstack tex2jax_ignore mathjax_ignore" style="font-size:13px;line-height:1.4">'
        f'<div style="font-weight:600">{safe(title)}</div>{body}<div>{safe(note)}</div></div>'
    )
