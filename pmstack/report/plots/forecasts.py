"""Forecasts: a fan that goes on from the data, and skill by lead."""

import numpy as np
import pandas as pd

from pmstack.combine.forecast_rows import ForecastRows
from pmstack.errors import InputError
from pmstack.methods.core import EQUAL, MIXTURE
from pmstack.report.plots.bands import outcome_name
from pmstack.report.plots.style import GREY, PALETTE, Canvas, Drawn, literal
from pmstack.runtime import Array

_LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
# How many fitted times are shown for each step, and at least.
_PAST_PER_STEP, _LEAST_PAST = 4, 36


def fan(canvas: Canvas, rows: ForecastRows) -> Drawn:
    """The 50%, 80% and 95% bands of one series, or the 80% band of each in a small panel."""
    timeline, template = rows.timeline, rows.layout.template
    assert rows.new is not None
    assert rows.new.future is not None
    axis, labels = rows.new.future.axis_in(template.dims), rows.new.future.labels
    if labels is None or template.size > len(PALETTE) * len(labels):
        raise InputError(
            f"This plot is for up to {len(PALETTE)} series, with a dim of time. Select some from "
            "quantile(), and plot those."
        )
    ends = rows.quantiles(_LEVELS).values.reshape(-1, *template.shape)
    ends = np.moveaxis(ends, axis + 1, 1).reshape(len(_LEVELS), len(labels), -1)
    past = _past(rows)[-max(_LEAST_PAST, _PAST_PER_STEP * len(labels)) :]
    places = canvas.on_axis(_plottable(timeline.labels[-len(past) :].append(labels)))[0]
    # The fan opens from the last value.
    ends = np.concatenate([np.broadcast_to(past[-1], ends[:, :1].shape), ends], axis=1)
    ax, before, after = canvas.axes(), places[: len(past)], places[len(past) - 1 :]
    if template.ndim > 1:
        series = template.isel({template.dims[axis]: 0}, drop=True).to_series().index
        for number, (name, colour) in enumerate(zip(series, PALETTE, strict=False)):
            ax.fill_between(after, *ends[[1, -2], :, number], color=colour, alpha=0.25, lw=0)
            ax.plot(after, ends[3, :, number], color=colour, lw=1.4, ls="--")
            canvas.key(
                literal(str(name)), ax.plot(before, past[:, number], color=colour, lw=1.4)[0]
            )
        return canvas.finish(literal(timeline.name), f"{outcome_name(canvas)}, with its 80% band")
    canvas.key(
        "observed", ax.plot(before, past[:, 0], color=canvas.ink, lw=1.2, marker=".", ms=4)[0]
    )
    canvas.key("median", ax.plot(after, ends[3, :, 0], color=PALETTE[0], lw=1.8)[0])
    for outer, alpha in ((2, 0.3), (1, 0.17), (0, 0.1)):
        band = ax.fill_between(
            after, *ends[[outer, -1 - outer], :, 0], color=PALETTE[0], alpha=alpha, lw=0
        )
        canvas.key(f"{1 - 2 * _LEVELS[outer]:.0%}", band)
    return canvas.finish(literal(timeline.name).replace("__obs__", "row"), outcome_name(canvas))


def _past(rows: ForecastRows) -> Array:
    """The observed values, (times, series), with the series as the forecast lists them."""
    name = rows.lined_up.reference
    fit, dims = rows.fits[name], rows.layout.template.dims
    assert fit.observed is not None
    assert rows.new is not None
    assert rows.new.future is not None
    values = fit.observed[:, 0].reshape(fit.observations.template.shape)
    values = values if rows.numbers is None else rows.numbers[values.astype(int)]
    return np.moveaxis(values, rows.new.future.axis_in(dims), 0).reshape(
        len(rows.timeline.labels), -1
    )


def _plottable(labels: pd.Index) -> Array:
    return np.asarray(labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels)


def skill(canvas: Canvas, table: pd.DataFrame) -> Drawn:
    """From one metric's table by lead. Above 0 is better than equal weights."""
    (metric,) = table.index.unique("metric")
    values, errors = (table[column].xs(metric).unstack("model") for column in ("value", "dse"))
    baseline = EQUAL if EQUAL in values else MIXTURE
    scale = 1 if metric == "log score" else -100 / values[baseline]
    gains = (
        values.sub(values[baseline], axis=0).mul(scale, axis=0).replace([np.inf, -np.inf], np.nan)
    )
    ax, leads = canvas.axes(), values.index.to_numpy()
    canvas.key(EQUAL, ax.axhline(0, color=GREY, lw=1.2))
    for model in canvas.coloured:
        line = ax.plot(
            leads,
            gains[canvas.record.names[model]],
            color=canvas.colour(model),
            marker="o",
            ms=4,
            lw=1.2,
        )
        canvas.key(canvas.name(model), line[0])
    if baseline == EQUAL:
        bars = ax.errorbar(
            leads,
            gains[MIXTURE],
            (errors[EQUAL] * abs(scale)).fillna(0),
            color=canvas.ink,
            marker="D",
            ms=4,
            lw=1.8,
            elinewidth=1,
        )
        canvas.key(f"{MIXTURE} ± dse", bars.lines[0])
    ax.locator_params(axis="x", integer=True)
    return canvas.finish(
        "lead", f"gain in {metric} over equal weights" + ", %" * (metric != "log score")
    )
