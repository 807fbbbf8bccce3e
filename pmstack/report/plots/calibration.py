"""The leave-one-out probability integral transform of the mixture."""

import numpy as np

from pmstack.cv.core import Predictive
from pmstack.errors import InputError
from pmstack.report.plots.style import Canvas, Drawn
from pmstack.runtime import Floats

GRID = np.linspace(0, 1, 101)


def steps(observed: Floats, models: list[Predictive]) -> Floats:
    """(obs, models, 2): P(Y < y) and P(Y ≤ y), which differ where the outcome is discrete."""
    if observed.shape[1] > 1:
        raise InputError("LOO-PIT is for scalar outcomes, and these are vectors.")
    sides = (np.less, np.less_equal)
    each = [
        [np.sum(m.weights * side(m.draws[..., 0], observed), 1) for side in sides] for m in models
    ]
    return np.transpose(each, (2, 0, 1))


def distribution(below: Floats, up_to: Floats) -> Floats:
    """On `GRID`, with each observation's PIT spread evenly between its two probabilities."""
    widths = np.maximum(up_to - below, 1e-12)
    inner = [np.clip((u - below) / widths, 0, 1).mean() for u in GRID[1:-1]]
    return np.array([0, *inner, 1])


def draw(canvas: Canvas, each: Floats) -> Drawn:
    ax, n = canvas.axes(), len(each)
    below, up_to = np.einsum("ik,iks->si", canvas.record.point_weights(), each)
    # A band that holds the whole curve of a uniform sample in 95% of simulations.
    simulated = np.random.default_rng(0).multinomial(n, np.diff(GRID), 2000).cumsum(axis=1) / n
    spread = np.sqrt((GRID * (1 - GRID) + 1 / n) / n)
    half = np.quantile((np.abs(simulated - GRID[1:]) / spread[1:]).max(axis=1), 0.95) * spread
    low, high = np.maximum(-half, -GRID), np.minimum(half, 1 - GRID)
    band = ax.fill_between(GRID, low, high, color=canvas.ink, alpha=0.12, lw=0)
    canvas.key("calibrated, 95%", band)
    ax.axhline(0, color=canvas.ink, lw=0.6)
    for model in canvas.coloured:
        curve = distribution(*each[:, model].T) - GRID
        canvas.key(canvas.name(model), ax.plot(GRID, curve, color=canvas.colour(model), lw=1.1)[0])
    canvas.key(
        "mixture", ax.plot(GRID, distribution(below, up_to) - GRID, color=canvas.ink, lw=2.4)[0]
    )
    return canvas.finish("LOO-PIT", "cumulative share, minus the uniform's")
