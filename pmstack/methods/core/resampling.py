"""How far to trust the weights: weigh again with the observations resampled or left out."""

from dataclasses import replace

import numpy as np

from pmstack.errors import InputError
from pmstack.methods.core.interface import Candidates, Method, Unsaved, WholeDataMethod
from pmstack.methods.core.weighted import WeightedRecord, candidates_of, weigh
from pmstack.montecarlo import log_mixture
from pmstack.runtime import Floats, Positions, progress


def bootstrap(record: WeightedRecord, draws: int, rng: np.random.Generator) -> Floats:
    """(draws, models) weights, by the Bayesian bootstrap of Rubin (1981)."""
    method, candidates = record.method, candidates_of(record)
    _require_pointwise(method, candidates)
    n = len(candidates.rows)
    weights = np.empty((draws, len(candidates.names)))
    with progress.bar("Bootstrapping the weights", draws) as advance:
        for draw in range(draws):
            if method.uses_counts:
                resampled = replace(candidates, counts=n * rng.dirichlet(np.ones(n)))
            else:
                resampled = _subset(candidates, rng.integers(n, size=n))
            weights[draw] = weigh(method, resampled, rng).values
            advance(1)
    return weights


def cross_validated(record: WeightedRecord, folds: int, rng: np.random.Generator) -> Floats:
    """The mixture's log density of each observation, under weights chosen without it."""
    method, candidates = record.method, candidates_of(record)
    _require_pointwise(method, candidates)
    n = len(candidates.rows)
    fold_of = rng.permutation(n) % folds
    log_density = np.empty(n)
    with progress.bar("Cross-validating the weights", min(folds, n)) as advance:
        for fold in range(min(folds, n)):
            weights = weigh(
                method, _subset(candidates, np.flatnonzero(fold_of != fold)), rng
            ).values
            held_out = fold_of == fold
            log_density[held_out] = log_mixture(candidates.log_density[held_out], weights)
            advance(1)
    return log_density


def by_values(densities: Floats) -> Positions:
    """An order of the observations for random numbers to go by, so that theirs changes nothing."""
    by_total = densities[:, np.argsort(densities.sum(axis=0))]
    return np.lexsort([*by_total.T[-3:], by_total.sum(axis=1)])


def can_resample(record: WeightedRecord) -> bool:
    return not isinstance(record.method, WholeDataMethod | Unsaved) and len(record.log_density) > 1


def _subset(whole: Candidates, rows: Positions) -> Candidates:
    return replace(whole, log_density=whole.log_density[rows], counts=whole.counts[rows], rows=rows)


def _require_pointwise(method: Method, candidates: Candidates) -> None:
    if isinstance(method, WholeDataMethod):
        raise InputError(
            f"{type(method).__name__} weights come from all the data at once, so they cannot be "
            "found again with observations resampled or left out. Judge them on test data with "
            "Stack.log_density."
        )
    if len(candidates.rows) < 2:
        raise InputError("One observation cannot be resampled. Two or more are needed.")
