"""How far to trust the weights: weigh again with the observations resampled or left out."""

from dataclasses import replace

import numpy as np

from pmstack import progress
from pmstack.arrays import Floats
from pmstack.errors import InputError
from pmstack.logs import log_mixture
from pmstack.methods.candidates import Candidates
from pmstack.methods.interface import Method, Unsaved
from pmstack.methods.weighing import weigh
from pmstack.methods.whole_data import WholeDataMethod


def bootstrap(
    method: Method, candidates: Candidates, draws: int, rng: np.random.Generator
) -> Floats:
    """(draws, models) weights, by the Bayesian bootstrap of Rubin (1981)."""
    _require_pointwise(method, candidates)
    n = len(candidates.rows)
    weights = np.empty((draws, len(candidates.names)))
    with progress.bar("Bootstrapping the weights", draws) as advance:
        for draw in range(draws):
            if method.uses_counts:
                resampled = replace(candidates, counts=n * rng.dirichlet(np.ones(n)))
            else:
                resampled = candidates._take(rng.integers(n, size=n))
            weights[draw] = weigh(method, resampled, rng).values
            advance(1)
    return weights


def cross_validated(
    method: Method, candidates: Candidates, folds: int, rng: np.random.Generator
) -> Floats:
    """The mixture's log density of each observation, under weights chosen without it."""
    _require_pointwise(method, candidates)
    n = len(candidates.rows)
    fold_of = rng.permutation(n) % folds
    log_density = np.empty(n)
    with progress.bar("Cross-validating the weights", min(folds, n)) as advance:
        for fold in range(min(folds, n)):
            weights = weigh(method, candidates._take(np.flatnonzero(fold_of != fold)), rng).values
            held_out = fold_of == fold
            log_density[held_out] = log_mixture(candidates.log_density[held_out], weights)
            advance(1)
    return log_density


def can_resample(method: Method, candidates: Candidates) -> bool:
    return not isinstance(method, WholeDataMethod | Unsaved) and len(candidates.rows) > 1


def _require_pointwise(method: Method, candidates: Candidates) -> None:
    if isinstance(method, WholeDataMethod):
        raise InputError(
            f"{type(method).__name__} weights come from all the data at once, so they cannot be "
            "found again with observations resampled or left out. Judge them on test data with "
            "Stack.log_density."
        )
    if len(candidates.rows) < 2:
        raise InputError("One observation cannot be resampled. Two or more are needed.")
