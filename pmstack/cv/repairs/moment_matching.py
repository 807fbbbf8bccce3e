"""Implicitly adaptive importance sampling (Paananen, Piironen, Bürkner and Vehtari, 2021).

The draws are moved, by affine maps in the unconstrained space, until their moments are those that
their leave-one-out weights ask for. The model is evaluated at the moved draws, and never sampled.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pmstack.backends.protocols import Density, RefitDraws
from pmstack.cv.core import Points
from pmstack.montecarlo import precision
from pmstack.psis import plain
from pmstack.runtime import Floats, Positions, progress

_MOST_STEPS = 30
_WANTED_K = 0.5
_KEPT_DRAWS = 1000

# From (draws, parameters) to the log posterior and the point's log likelihood, each (draws,).
WithTerm = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class _Moved:
    """The draws under ``θ @ matrix + shift``, as a proposal for the leave-one-out posterior."""

    matrix: Floats
    shift: Floats
    log_weights: Floats
    pareto_k: float


def repair(
    density: Density,
    weights: Floats | None,
    flagged: Positions,
    k_threshold: float,
    tolerated_mcse: float,
    rng: np.random.Generator,
) -> list[Points]:
    """New values for the flagged points, wherever that gives a low k̂ and a small error.

    `weights` say how often each observation counts in the posterior, unless all count once.
    """
    if density.discrete or not density.points.size or not np.isfinite(density.points).all():
        return []
    repairs = []
    with progress.bar("Matching moments", len(flagged)) as advance, np.errstate(all="ignore"):
        for unit in flagged[:, None]:
            with_term = density.with_one_term(unit.item())
            moved = _adapt(density.points, with_term)
            draws, log_weights, log_p = _split(density.points, with_term, moved)
            log_p /= 1 if weights is None else weights[unit.item()] or 1
            elpd, mcse = precision.weighted_mean(log_weights, log_p, strata=2)
            if moved.pareto_k <= k_threshold and mcse <= tolerated_mcse:
                picks = rng.choice(len(draws), _KEPT_DRAWS, p=np.exp(log_weights))
                kept_draws = RefitDraws(unit, density.constrain(draws[picks]))
                repairs.append(
                    Points(unit, np.ravel(elpd), np.ravel(mcse), "moment-match", [None], kept_draws)
                )
            advance(1)
    return repairs


def _adapt(points: Floats, with_term: WithTerm) -> _Moved:
    """The best affine map found, by taking any step that lowers k̂ until none does."""
    log_posterior, log_p = with_term(points)
    dimension = points.shape[1]
    best = _Moved(np.eye(dimension), np.zeros(dimension), *plain.smooth_one(-log_p))
    for _ in range(_MOST_STEPS):
        if best.pareto_k <= _WANTED_K:
            break
        current = points @ best.matrix + best.shift
        for step_matrix, step_shift in _affine_maps(current, np.exp(best.log_weights)):
            matrix = best.matrix @ step_matrix
            shift = best.shift @ step_matrix + step_shift
            moved_posterior, moved_p = with_term(points @ matrix + shift)
            trial = _Moved(
                matrix, shift, *plain.smooth_one(moved_posterior - moved_p - log_posterior)
            )
            if trial.pareto_k < best.pareto_k:
                best = trial
                break
        else:
            break
    return best


def _affine_maps(points: Floats, weights: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Candidate maps (matrix, shift) toward the weighted moments, the simplest first.

    They match the mean; the variances too; and, with enough draws, the covariance.
    """
    mean = points.mean(axis=0)
    target = weights @ points
    yield np.eye(len(mean)), target - mean
    centred = points - mean
    weighted = (points - target) * np.sqrt(weights)[:, None]
    matrices = [np.diag(np.sqrt(np.sum(weighted**2, axis=0)) / centred.std(axis=0))]
    if len(points) >= 10 * len(mean):
        try:
            factors = [
                np.linalg.cholesky(covariance).T
                for covariance in (centred.T @ centred / len(centred), weighted.T @ weighted)
            ]
            matrices.append(np.linalg.solve(*factors))
        except np.linalg.LinAlgError:
            pass
    for matrix in matrices:
        if np.isfinite(np.linalg.slogdet(matrix)[1]):
            yield matrix, target - mean @ matrix


def _split(points: Floats, with_term: WithTerm, moved: _Moved) -> tuple[Floats, Floats, Floats]:
    """The split proposal's draws, their log weights, and the point's log likelihood.

    Only half of the draws are moved. The rest still cover where the point's likelihood is high.
    """
    draws = points.copy()
    half = np.array_split(draws, 2)[1]
    half[:] = half @ moved.matrix + moved.shift
    log_posterior, log_p = with_term(draws)
    origins = np.linalg.solve(moved.matrix.T, (draws - moved.shift).T).T
    log_moved = with_term(origins)[0] - np.linalg.slogdet(moved.matrix)[1]
    log_proposal = np.logaddexp(
        log_posterior, np.nan_to_num(log_moved, nan=-np.inf, neginf=-np.inf)
    )
    log_weights = plain.smooth_one(log_posterior - log_p - log_proposal)[0]
    return draws, log_weights, np.where(np.isnan(log_p), -np.inf, log_p)
