"""The energy score ½ E‖Y − Y′‖^β − E‖Y − y‖^β, and CRPS, which is β = 1 in one dimension.

For a mixture it is −wᵀ Q w, with 2 Q_kl = E‖Y_k − y‖^β + E‖Y_l − y‖^β − E‖Y_k − Y_l‖^β.
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from pmstack.cv.core import Predictive
from pmstack.errors import InputError, option
from pmstack.methods.core import Candidates, Weights, record_of
from pmstack.methods.solvers import simplex
from pmstack.runtime import Floats

_PARTNERS = 8
_GRID_ELEMENTS = 1 << 20


def maximise(candidates: Candidates, beta: float, scalar_only: bool) -> Weights:
    width = record_of(candidates).observed().shape[1]
    if scalar_only and width > 1:
        raise InputError(
            f"CRPS is for scalar outcomes, and each of these has {width} values. Use "
            f"{option('method', 'stacking-energy')}."
        )
    record_of(candidates).require_room_for_pairs()
    each = candidates.pointwise(f"energy {beta:g}", partial(forms, beta=beta))
    return simplex.minimise_quadratic(np.average(each, axis=0, weights=candidates.counts))


def forms(observed: Floats, models: list[Predictive], beta: float) -> Floats:
    """Q for each observation, (obs, models, models)."""
    if beta == 2:
        errors = np.stack([model.mean() - observed for model in models], axis=1)
        return errors @ errors.transpose(0, 2, 1)
    if beta == 1 and observed.shape[1] == 1:
        return np.array([_crps(y, models, at) for at, y in enumerate(observed[:, 0])])

    to_observed = np.stack(
        [np.sum(m.weights * _distance(m.draws, observed[:, None], beta), axis=1) for m in models], 1
    )
    form = (to_observed[:, :, None] + to_observed[:, None, :]) / 2
    for k, l in combinations_with_replacement(range(len(models)), 2):  # noqa: E741
        between = _mean_distance(models[k], models[l], beta) / 2
        form[:, k, l] = form[:, l, k] = form[:, k, l] - between
    return form


def _crps(y: float, models: list[Predictive], at: int) -> Floats:
    """∫ (F_k − H)(F_l − H) exactly, where H steps at y: all are constant between pooled draws."""
    values = np.concatenate([*(model.draws[at, :, 0] for model in models), [y]])
    masses = np.concatenate([*(model.weights[at] for model in models), [0.0]])
    owners = np.repeat(np.arange(len(models)), [model.weights.shape[1] for model in models])
    order = np.argsort(values)
    values, masses, owners = values[order], masses[order], np.append(owners, 0)[order]
    widths = np.diff(values, append=values[-1])

    form, reached = np.zeros((len(models), len(models))), np.zeros((len(models), 1))
    step = _GRID_ELEMENTS // len(models)
    for start in range(0, len(values), step):
        part = slice(start, start + step)
        jumps = np.zeros((len(models), len(values[part])))
        jumps[owners[part], np.arange(jumps.shape[1])] = masses[part]
        cumulative = reached + jumps.cumsum(axis=1)
        reached = cumulative[:, -1:]
        errors = cumulative - (values[part] >= y)
        form += (errors * widths[part]) @ errors.T
    return form


def _mean_distance(a: Predictive, b: Predictive, beta: float) -> Floats:
    """E‖Y_a − Y_b‖^β from a few partners for each draw, at lags too long for autocorrelation.

    All pairs would cost S times as much, and lower the Monte Carlo error only slightly.
    """
    size = max(a.weights.shape[1], b.weights.shape[1])
    picks, other_picks = (np.arange(size) % model.weights.shape[1] for model in (a, b))
    draws, weights = a.draws[:, picks], a.weights[:, picks]
    lags = np.arange(1, _PARTNERS // 2 + 1) * size // (_PARTNERS + 3) + 1
    total = mass = np.zeros(len(draws))
    for lag in (*lags, *-lags):
        partners = np.roll(other_picks, lag)
        pair = weights * b.weights.take(partners, axis=1)
        distances = _distance(draws, b.draws.take(partners, axis=1), beta)
        total, mass = total + np.sum(pair * distances, axis=1), mass + pair.sum(axis=1)
    return total / np.maximum(mass, 1e-300)


def _distance(a: Floats, b: Floats, beta: float) -> Floats:
    difference = a - b
    return np.einsum("...d,...d->...", difference, difference) ** (beta / 2)
