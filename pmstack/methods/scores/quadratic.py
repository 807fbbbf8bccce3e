"""The quadratic score 2 p(y) − ∫ p². For a mixture, 2 Σ_k w_k p_k(y) − wᵀ G w, G_kl = ∫ p_k p_l."""

import numpy as np

from pmstack.cv.core import Predictive
from pmstack.errors import InputError, option
from pmstack.methods.core import Candidates, Weights, record_of
from pmstack.methods.solvers import simplex
from pmstack.runtime import Floats, Positions

_BINS_PER_MODEL = 50


def maximise(candidates: Candidates) -> Weights:
    record_of(candidates).require_room_for_pairs()
    overlap = np.average(candidates.pointwise("overlap", overlaps), 0, candidates.counts)
    density = np.average(np.exp(candidates.log_density), 0, candidates.counts)
    return simplex.minimise_quadratic(overlap, 2 * density)


def overlaps(observed: Floats, models: list[Predictive]) -> Floats:
    """G for each observation, (obs, models, models)."""
    whole = [np.array_equal(model.draws, model.draws.round()) for model in models]
    if any(whole) != all(whole) or (not any(whole) and observed.shape[1] > 1):
        raise InputError(
            "The quadratic score needs outcomes that are discrete under every model, or scalar "
            f"and continuous under every model. Use {option('method', 'stacking-energy')}."
        )
    # A copy of a model would move the bins, and with them the other models' weights.
    first = [
        next(j for j, m in enumerate(models) if np.array_equal(m.draws, predictive.draws))
        for predictive in models
    ]
    distinct = [models[j].draws for j in sorted(set(first))]
    return np.array([_overlap(models, distinct, at, all(whole)) for at in range(len(observed))])


def _overlap(models: list[Predictive], distinct: list[Floats], at: int, discrete: bool) -> Floats:
    """Multiply the histograms of two halves of the draws: a histogram squared is biased upward."""
    pooled = np.concatenate([model.draws[at] for model in models])
    if discrete:
        cells, widths = _values(pooled)
    else:
        edges = _edges(np.concatenate([draws[at, :, 0] for draws in distinct]), len(distinct))
        cells, widths = np.searchsorted(edges[1:-1], pooled[:, 0], side="right"), np.diff(edges)
    ends = np.cumsum([model.weights.shape[1] for model in models])
    histograms = np.empty((2, len(models), len(widths)))
    for k, model_cells in enumerate(np.split(cells, ends[:-1])):
        for half in (0, 1):
            masses = np.bincount(model_cells[half::2], models[k].weights[at, half::2], len(widths))
            histograms[half, k] = masses / max(masses.sum(), 1e-300)
    product = (histograms[0] / widths) @ histograms[1].T
    return (product + product.T) / 2


def _values(pooled: Floats) -> tuple[Positions, Floats]:
    axis = 0 if pooled.shape[1] > 1 else None
    distinct, cells = np.unique(pooled, axis=axis, return_inverse=True)
    return cells.ravel(), np.ones(len(distinct))


def _edges(pooled: Floats, n_models: int) -> Floats:
    """Of bins at quantiles of all models' draws, which are narrow wherever any density is high."""
    ordered = np.sort(pooled)
    # A short refit repeats all its draws evenly; a point mass repeats just one.
    repeats = np.unique(ordered, return_counts=True)[1]
    if repeats.max() > max(20 * np.median(repeats), 0.005 * len(pooled) / n_models):
        raise InputError(
            "The quadratic score needs a density, and these predictions have a point mass, as "
            f"censoring gives. Use {option('method', 'stacking-crps')}."
        )
    count = min(_BINS_PER_MODEL * n_models, len(pooled) // 10 + 1)
    return np.unique(ordered[np.linspace(0, len(pooled) - 1, count + 1).astype(int)])
