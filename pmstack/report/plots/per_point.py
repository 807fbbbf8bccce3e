"""Plots with a mark for each observation."""

from typing import Any

import numpy as np

from pmstack.errors import InputError
from pmstack.report.plots.style import Canvas, Drawn, bins_of, literal
from pmstack.report.words import unit_of
from pmstack.runtime import Array, Floats

_LABELLED = 3


def khat(canvas: Canvas) -> Drawn:
    record = canvas.record
    estimates = list(record.estimates.values())
    pareto_k, repaired, reliable = map(record.lined_up, ("pareto_k", "repaired", "reliable"))
    if np.isnan(pareto_k).all():
        raise InputError("These densities were not found by PSIS, so they have no k̂. Use cv='loo'.")
    ax, n = canvas.axes(), pareto_k.shape[1]
    top = max(pareto_k[np.isfinite(pareto_k)].max(initial=0), 0.8) + 0.15
    heights = np.minimum(pareto_k, top)
    for model in sorted(range(len(heights)), key=lambda model: model in canvas.coloured):
        dots = ax.scatter(
            range(n), heights[model], _size(n), canvas.colour(model), lw=0, rasterized=n > 2000
        )
        canvas.key(canvas.name(model) if model in canvas.coloured else "others", dots)
    ring, width = (90, 0.9) if repaired.sum() <= 50 else (32, 0.4)
    for label, marked, style in (
        ("repaired", repaired, {"facecolors": "none", "edgecolors": canvas.ink, "s": ring}),
        ("unreliable", ~reliable, {"marker": "x", "color": canvas.ink, "s": 45}),
    ):
        if marked.any():
            canvas.key(label, ax.scatter(np.nonzero(marked)[1], heights[marked], lw=width, **style))
    threshold = min(estimate.k_threshold for estimate in estimates)
    canvas.key(
        f"threshold, {threshold:.2f}", ax.axhline(threshold, color=canvas.ink, ls="--", lw=0.8)
    )

    worst = np.nan_to_num(np.fmax.reduce(pareto_k, axis=0), nan=-np.inf, posinf=np.inf)
    bottom = min(np.nanmin(heights), 0)
    step, chosen = (top - bottom) / 12, np.argsort(-worst, kind="stable")[:_LABELLED]
    # Labels stand in rows above every point, each clear of the lines to those above it.
    flipped = bool(chosen.mean() > n / 2)
    for row, position in enumerate(sorted(chosen, reverse=not flipped)):
        label = literal(record.alignment.observations.label(position))
        level, right = top + step * (row + 0.8), position > (0.3 if flipped else 0.7) * n
        ax.vlines(position, min(worst[position], top), level, canvas.ink, lw=0.5, alpha=0.5)
        ax.annotate(
            label + (" (k̂ = inf)" if worst[position] == np.inf else ""),
            (position, level),
            xytext=(-3 if right else 3, 0),
            textcoords="offset points",
            ha="right" if right else "left",
            va="center",
            fontsize="small",
        )
    ax.set_ylim(bottom - step / 2, top + step * (_LABELLED + 0.5))
    ax.locator_params(axis="x", integer=True)
    return canvas.finish(f"{unit_of(estimates[0])}, by position", r"Pareto $\hat{k}$")


def pointwise(canvas: Canvas, x: Array, name: str) -> Drawn:
    record, ax = canvas.record, canvas.axes()
    n = len(record.log_density)
    places, categorical = canvas.on_axis(x)
    bins = bins_of(places, n if categorical else int(np.clip(n // 8, 2, 20)))
    centres = [places[in_bin].mean() for in_bin in bins]
    with np.errstate(invalid="ignore"):
        gains = record.log_density - record.mixture()[:, None]
    floor = _floor(gains[:, canvas.coloured])
    below, lowest = gains < floor, np.nanmin(gains[:, canvas.coloured])
    gains[~np.isfinite(gains)] = np.nan
    ax.axhline(0, color=canvas.ink, lw=0.6)
    for rank, model in enumerate(canvas.coloured):
        colour, own_gains = canvas.colour(model), gains[:, model]
        shift = 0.6 * ((rank + 0.5) / len(canvas.coloured) - 0.5) * categorical
        style: dict[str, Any] = {"alpha": 0.45 if n < 500 else 0.15, "rasterized": n > 2000}
        ax.scatter(places + shift, own_gains, _size(n), colour, lw=0, **style)
        ax.plot(places[below[:, model]] + shift, [floor] * below[:, model].sum(), "v", color=colour)
        means = [own_gains[in_bin].mean() for in_bin in bins]
        style = {"ls": "", "marker": "_", "ms": 12, "mew": 2.5} if categorical else {"lw": 2}
        canvas.key(
            canvas.name(model), ax.plot(np.add(centres, shift), means, color=colour, **style)[0]
        )
    if below[:, canvas.coloured].any():
        canvas.key(f"off the scale, down to {lowest:.3g}", ax.plot([], "v", color=canvas.ink)[0])
        high = np.nanmax(gains[:, canvas.coloured])
        ax.set_ylim(floor - 0.04 * (high - floor), high + 0.08 * (high - floor))
    return canvas.finish(literal(name), "log density minus the mixture's")


def _floor(gains: Floats) -> float:
    """Where to cut the plot off: a few very bad predictions would flatten all the rest."""
    low, high = np.quantile(gains[np.isfinite(gains)], [0.02, 1])
    return float(low - 0.3 * (high - low or 1))


def weights(canvas: Canvas, x: Array, name: str) -> Drawn:
    ax, values = canvas.axes(), canvas.record.point_weights()
    places, _ = canvas.on_axis(x)
    for model in canvas.coloured:
        dots = ax.scatter(places, values[:, model], _size(len(places)), canvas.colour(model), lw=0)
        canvas.key(canvas.name(model), dots)
    return canvas.finish(literal(name), "weight")


def _size(n: int) -> float:
    return float(np.clip(250 / np.sqrt(n), 4, 26))
