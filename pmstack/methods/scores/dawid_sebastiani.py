"""The score of Dawid and Sebastiani (1999): −log det Σ − (y − μ)ᵀ Σ⁻¹ (y − μ). Not concave."""

import numpy as np

from pmstack.cv.core import Predictive
from pmstack.methods.core import Candidates, Weights
from pmstack.methods.solvers import simplex
from pmstack.runtime import Floats


def maximise(candidates: Candidates) -> Weights:
    each = candidates.pointwise("moments", moments)
    first = simplex.first_of(np.moveaxis(each, 1, -1).reshape(-1, len(candidates.names)))
    each, shares = each[:, np.unique(first)], candidates.counts / candidates.counts.sum()

    def objective(weights: Floats) -> tuple[float, Floats]:
        values, slopes = score(each, weights)
        return float(shares @ values), shares @ slopes

    found = simplex.search(objective, each.shape[1], gradient=True)
    return Weights(simplex.shared_equally(found.values, first), concerns=found.concerns)


def moments(observed: Floats, models: list[Predictive]) -> Floats:
    """(obs, models, 1 + values, values): each mean less the outcome, then the covariance."""
    each = []
    for model in models:
        mean = model.mean()[:, None]
        deviations = model.draws - mean
        covariance = (deviations * model.weights[..., None]).transpose(0, 2, 1) @ deviations
        each.append(np.concatenate([mean - observed[:, None], covariance], axis=1))
    return np.stack(each, axis=1)


def score(each: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mixture's score, (obs,), and its slope toward each model, (obs, models)."""
    errors, covariances = each[:, :, 0], each[:, :, 1:]
    error = weights @ errors
    offsets = errors - error[:, None]
    spreads = covariances + offsets[..., None] * offsets[..., None, :]
    # Keeps Σ invertible where all draws agree, as they can for counts.
    variances = np.einsum("ikdd->ikd", covariances)
    floor = 1e-9 * np.median(variances[variances > 0]) if variances.any() else 1.0
    covariance = np.einsum("k,ikde->ide", weights, spreads) + floor * np.eye(errors.shape[-1])
    precision = np.linalg.inv(covariance)
    pull = np.einsum("ide,ie->id", precision, error)
    values = -np.linalg.slogdet(covariance)[1] - np.sum(error * pull, axis=1)
    by_covariance = pull[:, :, None] * pull[:, None, :] - precision
    slopes = np.einsum("ide,ikde->ik", by_covariance, spreads)
    slopes -= 2 * np.einsum("id,ikd->ik", pull, offsets)
    return values, slopes - (slopes @ weights)[:, None]
