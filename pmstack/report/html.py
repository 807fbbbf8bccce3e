"""The HTML forms of `Stack` and `Elpd`.

Styles are inline, because notebooks strip style sheets, and colours are the page's own or
see-through, so that they suit any theme. There is no script.
"""

from collections.abc import Sequence
from html import escape

import numpy as np

from pmstack.cv.core import Estimate
from pmstack.errors import printable
from pmstack.methods.core import WeightedRecord
from pmstack.report import diagnosis, text
from pmstack.report.diagnosis import Sentence
from pmstack.report.score import Score

_SHOWN_MODELS = 12
_SHOWN_SENTENCES = 8
_CELL = "padding:3px 9px;border:0;background:none;white-space:nowrap;"
_RULE = "border-bottom:1px solid rgba(128,128,128,.35);"
_TERMS = {
    "elpd": "the sum of the log densities of held-out observations; higher is better",
    "se, dse": "how much the elpd, and its difference from the best, would vary with other data",
    "mcse": "how much the elpd would vary with other draws",
    "p": "the effective number of parameters",
    "k̂": "over 0.7, importance sampling has failed at that point",
    "repaired": "the point was then integrated or refitted, and can be trusted",
}


def stack_html(record: WeightedRecord, score: Score | None) -> str:
    header, *rows = text.stack_rows(record)
    figures = [
        at for at, name in enumerate(header) if at > 1 and name not in ("repaired", "unreliable")
    ]
    heading = ["model", "weight", *(header[at] for at in figures), "reliability"]
    largest = max(np.abs(record.weights).max(), 1.0)
    cells = {}
    for model, row in zip(record.ranking, rows, strict=True):
        weight = _bar(abs(record.weights[model]) / largest) + row[1]
        verdict = _reliability(record.estimates[row[0]])
        cells[model] = [_name(row[0]), weight, *(row[at] for at in figures), verdict]
    # The models that carry the weight, and then those with the best elpd.
    by_interest = sorted(cells, key=lambda model: -abs(record.weights[model]).round(3))
    shown = set(by_interest[: _SHOWN_MODELS if len(cells) > _SHOWN_MODELS + 3 else None])
    shown.add(record.ranking[0])
    body = _table(heading, [row for model, row in cells.items() if model in shown])
    if rest := [model for model in cells if model not in shown]:
        doubtful = sum(not record.estimates[record.names[m]].reliable.all() for m in rest)
        label = f"{len(rest)} more models, with weight {record.weights[rest].sum():.3f} in all"
        label += f"; {doubtful} with unreliable points" if doubtful else ""
        body += _folded(label, _table(heading, [cells[model] for model in rest]))
    return _report(text.stack_title(record), body, diagnosis.of_stack(record, score))


def elpd_html(estimate: Estimate) -> str:
    header, *rows = text.elpd_rows(estimate)
    figures = f"<div>{text.elpd_figures(estimate)} &nbsp; {_reliability(estimate)}</div>"
    table = _table(header, [list(map(safe, row)) for row in rows])
    return _report(text.elpd_title(estimate), figures + table, diagnosis.of_elpd(estimate))


def safe(value: str) -> str:
    return escape(printable(value))


def _name(name: str) -> str:
    style = "max-width:22em;overflow:hidden;text-overflow:ellipsis"
    return f'<div title="{safe(name)}" style="{style}">{safe(name)}</div>'


def _bar(share: float) -> str:
    return (
        '<span style="display:inline-block;width:7em;height:.7em;margin-right:.6em;'
        'background:rgba(128,128,128,.2)"><span style="display:block;height:100%;'
        f'width:{100 * share:.1f}%;background:#3d8fd1"></span></span>'
    )


def _reliability(estimate: Estimate) -> str:
    unreliable, repaired = int((~estimate.reliable).sum()), int(estimate.repaired.sum())
    if unreliable:
        style = "background:rgba(230,120,0,.3);border-radius:3px;padding:1px 5px"
        return f'<span style="{style}">⚠ {unreliable} unreliable</span>'
    if repaired:
        return f"✓ {repaired} repaired"
    return "not checked" if estimate.scheme == "held-out" else "✓ reliable"


def _table(heading: list[str], rows: list[list[str]]) -> str:
    def line(cells: Sequence[str], tag: str, style: str) -> str:
        sides = [
            "left" if heading[at] == "reliability" or not at else "right"
            for at in range(len(cells))
        ]
        row = "".join(
            f'<{tag} style="{_CELL}{style}text-align:{side}">{cell}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f'<tr style="background:none">{row}</tr>'

    return (
        '<div style="overflow:auto;max-height:34em;margin:.5em 0"><table style="border:0;margin:0;'
        'border-collapse:collapse;color:inherit;font-size:inherit;font-variant-numeric:tabular-nums">'
        f"<thead>{line(list(map(safe, heading)), 'th', _RULE)}</thead>"
        f"<tbody>{''.join(line(row, 'td', '') for row in rows)}</tbody></table></div>"
    )


def _folded(label: str, content: str) -> str:
    summary = f'<summary style="cursor:pointer;display:list-item;opacity:.8">{label}</summary>'
    return f"<details>{summary}{content}</details>"


def _report(title: str, body: str, sentences: list[Sentence]) -> str:
    def listed(items: list[Sentence]) -> str:
        lines = "".join(f"<li>{safe(item.text)}</li>" for item in items)
        style = "margin:.5em 0;padding-left:1.3em;max-width:60em;overflow-wrap:anywhere"
        return f'<ul style="{style}">{lines}</ul>'

    about_one = [sentence for sentence in sentences if sentence.on_one_model]
    hidden = about_one[3:] if len(sentences) > _SHOWN_SENTENCES else []
    folded = set(hidden)
    notes = listed([sentence for sentence in sentences if sentence not in folded])
    notes += _folded(f"{len(hidden)} more notes on single models", listed(hidden)) if hidden else ""
    terms = "".join(
        f"<li><strong>{term}</strong>: {meaning}</li>" for term, meaning in _TERMS.items()
    )
    notes += _folded("What the terms mean", f"<ul>{terms}</ul>The manual's glossary has more.")
    # The classes keep MathJax from reading a name with dollar signs as a formula.
    return (
        '<div class="pmstack tex2jax_ignore mathjax_ignore" style="font-size:13px;line-height:1.4">'
        f'<div style="font-weight:600">{safe(title)}</div>{body}{notes}</div>'
    )
