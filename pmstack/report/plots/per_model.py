"""Plots with a row for each model."""

import numpy as np

from pmstack.report.plots.style import Canvas, Drawn
from pmstack.report.score import Score
from pmstack.runtime import Floats

MOST_ROWS = 25


def weights(canvas: Canvas, draws: Floats | None) -> Drawn:
    record, shown = canvas.record, canvas.by_weight[:MOST_ROWS]
    ax = canvas.rows([canvas.name(model) for model in shown])
    rows = np.arange(len(shown))
    ax.barh(rows, record.weights[shown], 0.65, color=[canvas.colour(model) for model in shown])
    label = "weight" if record.found.local is None else "average weight"
    if draws is not None:
        low, high = np.quantile(draws[:, shown], [0.05, 0.95], axis=0)
        ax.hlines(rows, low, high, canvas.ink, lw=1.2)
        label += ", with a 90% interval"
    if record.found.on_simplex:
        ax.set_xlim(0, min(1, ax.get_xlim()[1]))
    return canvas.finish(label + _left_out(canvas, len(shown)))


def compare(canvas: Canvas, score: Score | None) -> Drawn:
    record, best = canvas.record, canvas.record.ranking[0]
    kept = set(canvas.coloured) | set(record.ranking[: MOST_ROWS - len(canvas.coloured)])
    shown = [m for m in record.ranking if m in kept or len(record.names) <= MOST_ROWS]
    rows = [(canvas.name(m), canvas.colour(m), "o", *record.difference(m, best)) for m in shown]
    if score is not None:
        rows.insert(0, ("mixture", canvas.ink, "D", score.elpd_diff, score.dse))
    elif record.found.on_simplex:
        rows.insert(0, ("mixture (in sample)", canvas.ink, "D", *record.total(record.gains())))

    ax = canvas.rows([row[0] for row in rows])
    ax.axvline(0, color=canvas.ink, lw=0.6, alpha=0.5)
    for at, (_, colour, marker, difference, se) in enumerate(rows):
        if np.isfinite(difference):
            ax.errorbar(difference, at, xerr=np.nan_to_num(se), color=colour, marker=marker, lw=2)
        else:
            ax.text(0.01, at, f"{difference}", va="center", transform=ax.get_yaxis_transform())
    label = "elpd minus that of the best model, ± 1 standard error"
    return canvas.finish(label + _left_out(canvas, len(shown)))


def _left_out(canvas: Canvas, shown: int) -> str:
    total = len(canvas.record.names)
    return f"\n({shown} of {total} models)" if shown < total else ""
