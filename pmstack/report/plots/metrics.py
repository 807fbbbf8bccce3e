"""A table of metrics, with a panel for each."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmstack.errors import InputError
from pmstack.methods.core import EQUAL, MIXTURE, WeightedRecord
from pmstack.report.plots.style import GREY, Canvas, literal, require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw(
    record: WeightedRecord, table: pd.DataFrame, ax: "Axes | Sequence[Axes] | None"
) -> "list[Axes]":
    levels = list(table.index.names)
    is_of_stack = levels[-1] == "model" and set(table.index.unique("model")) <= {
        *record.names,
        MIXTURE,
        EQUAL,
    }
    if levels[0] != "metric" or not is_of_stack or not {"value", "se", "dse"} <= set(table):
        raise InputError("This is not a table of this stack's metrics. Pass one from metrics().")
    metrics, is_by_label = list(table.index.unique("metric")), len(levels) > 2
    n_rows = min(len(record.names), 9) + 1
    n_columns = 2 if len(metrics) == 4 else min(len(metrics), 3)
    panels = _panels(ax, len(metrics), n_columns, 2.4 if is_by_label else 0.9 + 0.25 * n_rows)
    for number, (metric, panel) in enumerate(zip(metrics, panels, strict=True)):
        canvas, lines = Canvas(record, panel), table.xs(metric)
        series = [(MIXTURE, MIXTURE, canvas.ink), (EQUAL, EQUAL, GREY)]
        series += [(record.names[m], canvas.name(m), canvas.colour(m)) for m in canvas.coloured]
        series = [one for one in series if one[0] in lines.index.unique("model")]
        if is_by_label:
            _along_labels(canvas, lines, series, has_legend=number == n_columns - 1)
        else:
            _by_model(canvas, lines, series, is_named=ax is not None or not number % n_columns)
        panel.set_title(literal(str(metric)), loc="left", size="medium")
    if ax is None:
        errors = "the mixture ± its se; each model ± the se of its difference from the mixture"
        panels[0].figure.supxlabel(f"Bars: {errors}", size="small")
    return panels


def _panels(ax: Any, count: int, n_columns: int, height: float) -> "list[Axes]":
    require_matplotlib()
    if ax is not None:
        if np.size(ax) != count:
            raise InputError(f"ax= has {np.size(ax)} axes for {count} metrics. Give one for each.")
        return list(np.ravel(ax))
    from matplotlib import pyplot

    n_rows = math.ceil(count / n_columns)
    size = max(2.6 * n_columns + 1.2, 7.2), height * n_rows + 0.5
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, number + 1) for number in range(count)]


def _by_model(
    canvas: Canvas, lines: pd.DataFrame, series: list[tuple[str, str, str]], is_named: bool
) -> None:
    ax = canvas.rows([label * is_named for _, label, _ in series])
    for row, (name, _, colour) in enumerate(series):
        value, error = lines.loc[name, ["value", "se" if name == MIXTURE else "dse"]]
        if not np.isfinite(value):
            ax.text(
                0.01,
                row,
                "-" if np.isnan(value) else value,
                va="center",
                transform=ax.get_yaxis_transform(),
            )
            continue
        if name == MIXTURE:
            ax.axvline(value, color=colour, lw=0.6, alpha=0.5)
        ax.errorbar(
            value,
            row,
            xerr=np.nan_to_num(error),
            color=colour,
            marker="D" if name == MIXTURE else "o",
            lw=2,
        )
    ax.locator_params(axis="x", nbins=4)


def _along_labels(
    canvas: Canvas, lines: pd.DataFrame, series: list[tuple[str, str, str]], has_legend: bool
) -> None:
    ax, labels = canvas.axes(), lines.index.unique(0)
    places, is_categorical = canvas.on_axis(labels.to_numpy())
    step = np.diff(places).min() if len(places) > 1 else 1
    for number, (name, label, colour) in enumerate(series):
        own = lines.xs(name, level="model").reindex(labels).replace([np.inf, -np.inf], np.nan)
        shift = 0.5 * step * ((number + 0.5) / len(series) - 0.5)
        style: dict[str, Any] = {"marker": "D" if name == MIXTURE else "o", "ms": 4, "lw": 1.2}
        errors = own["se" if name == MIXTURE else "dse"].fillna(0)
        bars = ax.errorbar(
            places + shift,
            own["value"],
            errors,
            color=colour,
            ls="" if is_categorical else "-",
            **style,
        )
        if has_legend:
            canvas.key(label, bars.lines[0])
    if is_categorical:
        ax.set_xlim(-0.5, len(places) - 0.5)
    elif labels.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    canvas.finish(literal(str(labels.name)))
