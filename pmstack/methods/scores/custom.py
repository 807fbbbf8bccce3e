"""A user's own scoring rule, which can only be called: nothing is known of its form."""

from collections.abc import Callable

import numpy as np

from pmstack.cv.core import Predictive
from pmstack.errors import InputError
from pmstack.methods.core import Candidates, Weights, record_of
from pmstack.methods.solvers import simplex
from pmstack.runtime import Floats


def maximise(candidates: Candidates, rule: Callable[[Floats, Floats, Floats], Floats]) -> Weights:
    pooled = candidates.pointwise("pooled", _pooled)
    masses, draws = pooled[..., 0], pooled[..., 2:]
    owners = pooled[0, :, 1].astype(int)
    observed = np.nan_to_num(record_of(candidates).observed()[candidates.rows])
    if observed.shape[1] == 1:
        draws, observed = draws[..., 0], observed[:, 0]
    draws.flags.writeable = observed.flags.writeable = False

    def objective(weights: Floats) -> float:
        scores = np.asarray(rule(draws, masses * weights[owners], observed), dtype=float)
        if scores.shape != (len(observed),) or not np.isfinite(scores).all():
            raise InputError(
                f"score= returned shape {scores.shape}, or a value that is not finite. It must "
                f"return one finite score for each of the {len(observed)} observations."
            )
        return float(np.average(scores, weights=candidates.counts))

    return simplex.search(objective, len(candidates.names), gradient=False)


def _pooled(observed: Floats, models: list[Predictive]) -> Floats:
    """(obs, all models' draws, 2 + values): each draw's weight, its model, and its values."""
    each = [
        np.dstack([m.weights, np.full(m.weights.shape, k), m.draws]) for k, m in enumerate(models)
    ]
    return np.concatenate(each, axis=1)
