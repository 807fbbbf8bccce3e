"""How far to trust the weights: weigh again with the observations resampled or left out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmstack.errors import InputError
from pmstack.methods.core.interface import Candidates, Method, Unsaved, WholeDataMethod, record_of
from pmstack.methods.core.weighted import WeightedRecord, candidates_of, subset, weigh
from pmstack.montecarlo import Dependence
from pmstack.runtime import Floats, Mask, Positions, Seeds, progress

_FEWEST_ORIGINS = 5


def bootstrap(record: WeightedRecord, draws: int, rng: np.random.Generator) -> Floats:
    """(draws, models) weights, by the Bayesian bootstrap of Rubin (1981)."""
    method, candidates = record.method, candidates_of(record)
    _require_pointwise(method, candidates)
    n, dependence = len(candidates.rows), dependence_of(candidates)
    weights = np.empty((draws, len(candidates.names)))
    with progress.bar("Bootstrapping the weights", draws) as advance:
        for draw in range(draws):
            if method.uses_counts:
                factors = dependence.reweighted(rng) if dependence else rng.dirichlet(np.ones(n))
                shares = candidates.counts * factors
                resampled = replace(
                    candidates, counts=candidates.counts.sum() * shares / shares.sum()
                )
            else:
                rows = dependence.resampled(rng) if dependence else rng.integers(n, size=n)
                resampled = subset(candidates, rows)
            weights[draw] = weigh(method, resampled, rng).values
            advance(1)
    return weights


def cross_validated(record: WeightedRecord, folds: int, rng: np.random.Generator) -> Floats:
    """For each unit, weights that were chosen without it and its group, (units, models)."""
    if (local := record.found.local) is not None:
        return local.without_each(record.log_density) if local.as_known is None else local.as_known
    method, candidates = record.method, candidates_of(record)
    _require_pointwise(method, candidates)
    dependence = dependence_of(candidates) or Dependence.of_none(len(candidates.rows))
    if record.dependence is not None and record.dependence.known_at is not None:
        return _as_known(record, record.dependence, folds, rng)
    n = dependence.n_groups
    fold_of = rng.permutation(n)[dependence.groups] % folds
    weights = record.point_weights().copy()  # a unit that does not count has had no say
    with progress.bar("Cross-validating the weights", min(folds, n)) as advance:
        for fold in range(min(folds, n)):
            others = subset(candidates, np.flatnonzero(fold_of != fold))
            weights[candidates.rows[fold_of == fold]] = weigh(method, others, rng).values
            advance(1)
    return weights


def _as_known(
    record: WeightedRecord, dependence: Dependence, updates: int, rng: np.random.Generator
) -> Floats:
    """For each forecast, weights from only the outcomes that its origin had seen."""
    if not record.method._learns:
        return record.point_weights()
    candidates = candidates_of(record)
    weights = np.full(record.log_density.shape, 1 / len(record.names))
    for is_served, is_known in in_time(dependence, updates):
        if (known := np.flatnonzero(is_known[candidates.rows])).size:
            weights[is_served] = weigh(record.method, subset(candidates, known), rng).values
    return weights


def in_time(dependence: Dependence, updates: int) -> Iterator[tuple[Mask, Mask]]:
    """At some evenly spaced origins in turn: the forecasts from there on, and those known there.

    The first is where a few origins have had their first outcome. Before it, weights are equal.
    """
    assert dependence.known_at is not None
    first = int(np.min(dependence.known_at)) + _FEWEST_ORIGINS - 1
    origins = np.linspace(first, dependence.n_groups, updates, endpoint=False).astype(int)
    for origin in np.unique(origins[(origins >= first) & (origins < dependence.n_groups)]):
        yield dependence.groups >= origin, dependence.known_at <= origin


def dependence_of(candidates: Candidates) -> Dependence | None:
    dependence = record_of(candidates).dependence
    return dependence and dependence.at(candidates.rows)


def folds_rng(seeds: Seeds) -> np.random.Generator:
    """Without a user's seed, the folds are still the same each time."""
    return (seeds if seeds.given else Seeds.from_random_seed(0)).rng("score")


def by_values(densities: Floats) -> Positions:
    """An order of the observations for random numbers to go by, so that theirs changes nothing."""
    by_total = densities[:, np.argsort(densities.sum(axis=0))]
    return np.lexsort([*by_total.T[-3:], by_total.sum(axis=1)])


def can_resample(record: WeightedRecord) -> bool:
    is_pointwise = not isinstance(record.method, WholeDataMethod | Unsaved)
    return is_pointwise and _n_independent(candidates_of(record)) > 1


def _n_independent(candidates: Candidates) -> int:
    dependence = dependence_of(candidates)
    return len(candidates.rows) if dependence is None else dependence.n_groups


def _require_pointwise(method: Method, candidates: Candidates) -> None:
    if isinstance(method, WholeDataMethod):
        raise InputError(
            f"{type(method).__name__} weights come from all the data at once, so they cannot be "
            "found again with observations resampled or left out. Judge them on test data with "
            "Stack.log_density."
        )
    if _n_independent(candidates) < 2:
        raise InputError("One observation cannot be resampled. Two or more are needed.")
