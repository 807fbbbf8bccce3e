"""Plots with a row for each model."""

from typing import TYPE_CHECKING

import numpy as np

from pmstack.arrays import Floats
from pmstack.cv.estimate import standard_error
from pmstack.report.plots.style import Canvas
from pmstack.report.score import Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 25


def weights(canvas: Canvas, draws: Floats | None) -> "Axes":
    summary, shown = canvas.summary, canvas.by_weight[:MOST_ROWS]
    ax = canvas.rows([canvas.name(model) for model in shown])
    rows = np.arange(len(shown))
    ax.barh(rows, summary.weights[shown], 0.65, color=[canvas.colour(model) for model in shown])
    label = "weight" if summary.found.local is None else "average weight"
    if draws is not None:
        low, high = np.quantile(draws[:, shown], [0.05, 0.95], axis=0)
        ax.hlines(rows, low, high, canvas.ink, lw=1.2)
        label += ", with a 90% interval"
    if summary.found.on_simplex:
        ax.set_xlim(0, min(1, ax.get_xlim()[1]))
    return canvas.finish(label + _left_out(canvas, len(shown)))


def compare(canvas: Canvas, score: Score | None) -> "Axes":
    summary, best = canvas.summary, canvas.summary.ranking[0]
    kept = set(canvas.coloured) | set(summary.ranking[: MOST_ROWS - len(canvas.coloured)])
    shown = [m for m in summary.ranking if m in kept or len(summary.names) <= MOST_ROWS]
    rows = [(canvas.name(m), canvas.colour(m), "o", *summary.difference(m, best)) for m in shown]
    if score is not None:
        rows.insert(0, ("mixture", canvas.ink, "D", score.elpd_diff, score.dse))
    elif summary.found.on_simplex:
        gains = summary.gains()
        rows.insert(0, ("mixture (in sample)", canvas.ink, "D", gains.sum(), standard_error(gains)))

    ax = canvas.rows([row[0] for row in rows])
    ax.axvline(0, color=canvas.ink, lw=0.6, alpha=0.5)
    for at, (_, colour, marker, difference, se) in enumerate(rows):
        if np.isfinite(difference):
            ax.errorbar(difference, at, xerr=np.nan_to_num(se), color=colour, marker=marker, lw=2)
        else:
            ax.text(0.01, at, f"{difference}", va="center", transform=ax.get_yaxis_transform())
    label = "elpd less that of the best model, ± 1 standard error"
    return canvas.finish(label + _left_out(canvas, len(shown)))


def _left_out(canvas: Canvas, shown: int) -> str:
    total = len(canvas.summary.names)
    return f"\n({shown} of {total} models)" if shown < total else ""
