"""Curves with the mixture's 50% and 95% bands: along rows, along an input, and of survival."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmstack.combine import questions
from pmstack.combine.effects import Effect
from pmstack.combine.rows import Rows
from pmstack.errors import InputError
from pmstack.report.plots.style import PALETTE, Canvas, Drawn, literal
from pmstack.runtime import Array, Floats, Mask

_LEVELS = np.array([0.025, 0.25, 0.75, 0.975])
_TIMES = 40


def _draw(
    canvas: Canvas,
    x: Array,
    ends: Floats,
    lines: Mapping[str, Floats],
    what: str,
    mixed: Floats | None = None,
) -> None:
    """`ends` are the quantiles at `_LEVELS`. Each model's line is as thick as its weight.

    `mixed` is the mixture's own line, which is left out where one model has all the weight.
    """
    ax = canvas.axes()
    places, is_categorical = canvas.on_axis(x)
    order = np.argsort(places, kind="stable")
    places, ends = places[order], ends[:, order]
    apart = is_categorical or len(np.unique(places)) <= 2
    if apart and not is_categorical:
        ax.set_xticks(np.unique(places))
    width = 0.5 * (np.ptp(places) or 1) if apart and not is_categorical else 0.6
    for low, high, share, alpha in ((*ends[[0, 3]], 0.95, 0.12), (*ends[[1, 2]], 0.5, 0.22)):
        style: dict[str, Any] = {"color": canvas.ink, "alpha": alpha, "lw": 0}
        band = (
            ax.bar(places, high - low, width, low, **style)[0]
            if apart
            else ax.fill_between(places, low, high, **style)
        )
        canvas.key(f"{what}, {share:.0%}", band)

    def draw_line(curve: Floats, **style: Any) -> Any:
        if apart:
            return ax.hlines(curve[order], places - width / 2, places + width / 2, **style)
        return ax.plot(places, curve[order], **style)[0]

    for name, curve in lines.items():
        colour = canvas.colour(model := canvas.record.names.index(name))
        thickness = 0.8 + 2 * float(np.clip(canvas.record.weights[model], 0, 1))
        line = draw_line(curve, color=colour, lw=thickness)
        if model in canvas.coloured:
            canvas.key(f"{canvas.name(model)} ({canvas.record.weights[model]:.2f})", line)
    if mixed is not None and len(lines) > 1:
        canvas.key("mixture", draw_line(mixed, color=canvas.ink, lw=2, linestyle="--"))
    ax.use_sticky_edges = False


def outcome_name(canvas: Canvas) -> str:
    plain = (fit for fit in canvas.record.fits.values() if not fit.transform)
    name = next((str(fit.observations.parts[0].name) for fit in plain), "outcome")
    return literal(re.sub(r"^censored\(([^,]+),.*", r"\1", name))  # as Bambi names it


def of_effect(canvas: Canvas, effect: Effect) -> Drawn:
    name = str(effect.draws.dims[-1])
    draws = effect.draws.values[0]
    ends = np.quantile(draws, _LEVELS, axis=0)
    _draw(canvas, effect.draws[name].values, ends, effect.by_model, "mixture", draws.mean(axis=0))
    return canvas.finish(literal(name), f"{outcome_name(canvas)}, mean over the rows")


def of_rows(canvas: Canvas, rows: Rows, x: Any) -> Drawn:
    template = rows.layout.template
    if template.ndim != 1:
        raise InputError(
            "This plot is for a list of rows. Select some from quantile(), and plot those."
        )
    name = (
        x
        if isinstance(x, str)
        else str(getattr(x, "name", None) or ("x" if x is not None else template.dims[0]))
    )
    x = np.asarray(template.get_index(template.dims[0])) if x is None else rows.labels(x, "x")
    codes = rows.class_codes()
    if is_binary := codes is not None and len(codes) == 2:
        ends = rows.quantiles_of_mean(_LEVELS)
    else:
        ends = rows.quantiles(_LEVELS).values

    def centre(of: Rows) -> Floats:
        answer = of.averaged(questions.MEAN) if is_binary else of.quantiles(np.array([0.5]))
        return np.asarray(answer.values[0])

    lines = {}
    for model in rows.in_use:
        alone = rows.of_model(model)
        lines[model] = rows.in_this_order(alone, centre(alone))
    name = "row" if name == "__obs__" else name
    _draw(canvas, x, ends, lines, "risk" if is_binary else "outcome", centre(rows))
    return canvas.finish(
        literal(name), outcome_name(canvas) + (", mean" if is_binary else ", median")
    )


def of_survival(canvas: Canvas, rows: Rows, times: Floats, is_censored: Mask) -> Drawn:
    """Kaplan and Meier's (1958) estimate, beside the curves averaged over the fitted rows."""
    from scipy import stats

    grid = np.linspace(min(times.min(), 0), times.max(), _TIMES)
    mixed = (rows.by_draw(questions.CDF, np.array([time])) for time in grid)
    ends = np.quantile([1 - one.values.mean(axis=1) for one in mixed], _LEVELS, axis=1)
    lines = {
        name: 1 - rows.of_model(name).averaged(questions.CDF, grid[:, None]).values.mean(1)
        for name in rows.in_use
    }
    _draw(canvas, grid, ends, lines, "mixture")
    estimate = stats.ecdf(stats.CensoredData.right_censored(times, is_censored)).sf
    steps = np.r_[grid[0], estimate.quantiles], np.r_[1, estimate.probabilities]
    ax = canvas.axes()
    canvas.key("Kaplan–Meier", ax.step(*steps, where="post", color=canvas.ink, lw=1.2)[0])
    marks = times[is_censored], estimate.evaluate(times[is_censored])
    canvas.key("censored", ax.scatter(*marks, 30, canvas.ink, marker="|", lw=1))
    ax.set_ylim(0, 1.02)
    return canvas.finish(outcome_name(canvas), "survival")


def of_each_survival(canvas: Canvas, rows: Rows) -> Drawn:
    """A curve for each row, over the times that were observed."""
    times = rows.fits[rows.in_use[0]].observed
    assert times is not None
    grid = min(times.min(), 0) + np.ptp([0, times.max()]) * np.linspace(0, 1, _TIMES) ** 2
    curves = 1 - rows.averaged(questions.CDF, grid[:, None]).values
    mixed = [1 - rows.by_draw(questions.CDF, np.array([time])).values for time in grid]
    low, high = np.quantile(mixed, _LEVELS[[0, -1]], axis=1)
    ax, layout = canvas.axes(), rows.layout
    for row, colour in zip(range(layout.size), PALETTE, strict=False):
        ax.fill_between(grid, low[:, row], high[:, row], color=colour, alpha=0.18, lw=0)
        label = literal(layout.label(row).replace("__obs__=", "row "))
        canvas.key(label, ax.plot(grid, curves[:, row], color=colour, lw=1.8)[0])
    ax.set_ylim(0, 1.02)
    return canvas.finish(outcome_name(canvas), "survival, with its 95% band")
