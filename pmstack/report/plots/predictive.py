"""The posterior predictive of the models and the mixture, against the data."""

from dataclasses import dataclass

import numpy as np

from pmstack.cv.core.held_out_draws import replicates
from pmstack.errors import InputError, about_model
from pmstack.methods.core import WeightedRecord
from pmstack.report.plots.style import PALETTE, Canvas, Drawn, bins_of, by_weight, literal
from pmstack.runtime import Array, Floats

_ELEMENTS = 1 << 21
_MOST_DOTS = 3000
_MOST_BARS = 30


@dataclass(frozen=True, eq=False)
class Replicates:
    """The data, (obs,), and (draws, obs) of some models, by position, and of the mixture."""

    name: str
    observed: Floats
    models: dict[int, Floats]
    mixture: Floats

    @classmethod
    def from_record(cls, record: WeightedRecord) -> "Replicates":
        observed = record.observed()
        if observed.shape[1] > 1:
            raise InputError(
                "This plot is for scalar outcomes. For vectors, plot the values of interest from "
                "posterior_predictive()."
            )
        count = int(np.clip(_ELEMENTS // len(observed), 50, 1000))
        rng = np.random.default_rng(0)
        # Each draw comes from one model: at each observation, the one whose weight spans `turn`.
        turn = (np.arange(count)[:, None] + 0.5) / count
        cumulative = np.cumsum(record.point_weights(), axis=1)
        prominent = by_weight(record)[: len(PALETTE)]
        mixture = np.full((count, len(observed)), np.nan)
        models: dict[int, Floats] = {}
        for model, (name, fit) in enumerate(record.fits.items()):
            from_model = np.isnan(mixture) & (turn <= cumulative[:, model])
            if from_model.any() or (model in prominent and "posterior_predictive" in fit.groups):
                with about_model(name):
                    draws = replicates(fit, count, rng)[:, record.alignment.order[name], 0]
                draws = draws[np.arange(count) % len(draws)]
                mixture[from_model] = draws[from_model]
                models |= {model: draws} if model in prominent else {}
        plain = [fit for fit in record.fits.values() if not fit.transform]
        name = str(plain[0].observations.parts[0].name) if plain else "outcome"
        return cls(name, observed[:, 0], models, mixture)

    @property
    def discrete(self) -> bool:
        return bool(np.array_equal(self.mixture, self.mixture.round()))


def overall(canvas: Canvas, sample: Replicates) -> Drawn:
    ax = canvas.axes()
    low, high = np.quantile(sample.mixture, [0.002, 0.998])
    low, high = min(low, sample.observed.min()), max(high, sample.observed.max())
    if sample.discrete:
        return _as_bars(canvas, sample, round(low), round(high))
    coarse = np.linspace(low, high, int(np.clip(len(sample.observed) ** 0.5 * 1.5, 6, 41)))
    heights = np.histogram(sample.observed, coarse, density=True)[0]
    bars = ax.bar(coarse[:-1], heights, np.diff(coarse), align="edge", color=canvas.ink, alpha=0.18)
    canvas.key("data", bars[0])
    edges = np.linspace(low, high, 61)
    lines = [(canvas.name(m), canvas.colour(m), 1.3, draws) for m, draws in sample.models.items()]
    for label, colour, width, draws in [*lines, ("mixture", canvas.ink, 2.4, sample.mixture)]:
        density = np.histogram(draws, edges)[0] / draws.size / np.diff(edges)
        canvas.key(label, ax.plot((edges[1:] + edges[:-1]) / 2, density, color=colour, lw=width)[0])
    return canvas.finish(literal(sample.name), "density")


def _as_bars(canvas: Canvas, sample: Replicates, low: int, high: int) -> Drawn:
    """Counts or classes. With many, the scale is a rootogram's, on which rare ones can be seen."""
    ax, width = canvas.axes(), (high - low) // _MOST_BARS + 1
    edges = np.arange(low - 0.5, high + width, width)
    centres = edges[:-1] + width / 2

    def shares(values: Floats) -> Floats:
        return np.histogram(values, edges)[0] / values.size

    for label, values, size, alpha in (
        ("data", sample.observed, 0.9, 0.18),
        ("mixture", sample.mixture, 0.3, 0.8),
    ):
        bars = ax.bar(centres, shares(values), size * width, color=canvas.ink, alpha=alpha)
        canvas.key(label, bars[0])
    for model, draws in sample.models.items():
        ends = centres - 0.45 * width, centres + 0.45 * width
        canvas.key(canvas.name(model), ax.hlines(shares(draws), *ends, canvas.colour(model), lw=2))
    if rooted := len(centres) > 10:
        ax.set_yscale("function", functions=(lambda p: np.sqrt(np.maximum(p, 0)), np.square))
        ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    name = literal(sample.name) + (f", in bins of {width}" if width > 1 else "")
    return canvas.finish(name, "probability" + ", on a square-root scale" * rooted)


def along(canvas: Canvas, sample: Replicates, x: Array, name: str) -> Drawn:
    ax, n = canvas.axes(), len(sample.observed)
    places, categorical = canvas.on_axis(x)
    # Bands of single draws of 0 or 1 would say nothing, so those are of each bin's mean.
    binary = sample.discrete and np.isin(sample.mixture, (0, 1)).all()
    most = int(np.clip(n // 10, 2, 12)) if binary else int(np.clip(n // 4, 12, 30))
    bins = bins_of(places, n if categorical else most)
    centres = np.array([places[in_bin].mean() for in_bin in bins])
    pooled = [
        sample.mixture[:, in_bin].mean(axis=1) if binary else sample.mixture[:, in_bin]
        for in_bin in bins
    ]
    for share, alpha in ((0.95, 0.12), (0.5, 0.22)):
        low, high = np.transpose(
            [np.quantile(d, [0.5 - share / 2, 0.5 + share / 2]) for d in pooled]
        )
        style = {"color": canvas.ink, "alpha": alpha, "lw": 0}
        band = (
            ax.bar(centres, high - low, 0.7, low, **style)[0]
            if categorical
            else ax.fill_between(centres, low, high, **style)
        )
        canvas.key(f"mixture, {share:.0%}", band)
    for model, draws in sample.models.items():
        means = [draws[:, in_bin].mean() for in_bin in bins]
        marks = {"ls": "", "marker": "_", "ms": 14, "mew": 2} if categorical else {"lw": 1.6}
        canvas.key(
            canvas.name(model), ax.plot(centres, means, color=canvas.colour(model), **marks)[0]
        )
    y = sample.observed
    if binary:
        places, y = centres, np.array([y[in_bin].mean() for in_bin in bins])
    label = "data"
    if len(y) > _MOST_DOTS:  # more would hide the bands
        some = np.random.default_rng(0).choice(n, _MOST_DOTS, replace=False)
        places, y, label = places[some], y[some], f"data, {_MOST_DOTS:,} at random"
    # Many points go faintly behind the lines, and a few in front.
    size, alpha, layer = (5, 0.3, 1.5) if len(y) > 500 else (16, 1, 3)
    canvas.key(label, ax.scatter(places, y, size, canvas.ink, alpha=alpha, lw=0, zorder=layer))
    ax.use_sticky_edges = False
    return canvas.finish(literal(name), literal(sample.name) + (", mean" if binary else ""))
