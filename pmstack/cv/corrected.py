"""Leave-one-out for an approximate posterior (Magnusson, Andersen, Jonasson and Vehtari, 2019).

The importance ratio of a draw is p(θ | y) / (q(θ) p(y_i | θ)).
"""

import numpy as np

from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats
from pmstack.cv import importance, monte_carlo
from pmstack.cv.estimate import Estimate
from pmstack.cv.log_likelihood import valid_blocks
from pmstack.logs import log_sum_exp
from pmstack.psis import pareto, plain
from pmstack.psis.matrix import Matrix


def first_estimate(
    scheme: str,
    fit: FitData,
    matrix: Matrix,
    units: Observations,
    r_eff: Floats,
    threads: int | None,
) -> Estimate:
    """By PSIS, corrected where the draws are from an approximation that allows it."""
    if fit.log_ratio is not None:
        pareto_k = plain.smooth_one(fit.log_ratio)[1]
        if pareto_k <= pareto.k_threshold(matrix.n_draws):
            return _corrected(scheme, matrix, units, fit.log_ratio)
    estimate = importance.psis_estimate(scheme, matrix, units, r_eff, threads)
    if fit.log_ratio is not None:
        estimate.reliable[:], estimate.beyond_repair = False, True
        estimate.notes.append(
            f"its approximation is too far from the posterior to be corrected "
            f"(k̂ = {pareto_k:.2f}), so its draws are taken as they are. Use a richer one, such as "
            "full-rank ADVI, or MCMC."
        )
    elif fit.approximate:
        estimate.notes.append(
            "its draws are from an approximation whose density is not known, so they are taken as "
            "they are. Pass Fit(..., log_ratio=), or for ADVI or Laplace the model and more draws."
        )
    return estimate


def _corrected(scheme: str, matrix: Matrix, units: Observations, log_ratio: Floats) -> Estimate:
    """`log_ratio` (draws,) is log p − log q. The draws are taken to be independent."""
    estimate = Estimate.blank(scheme, units, matrix.n_draws, "psis-corrected")
    posterior_weights = plain.smooth_one(log_ratio)[0]
    estimate.lpd = 0.0
    for positions, log_p in valid_blocks(matrix, units):
        # A draw that rules a point out has no posterior density, and so a ratio of 0 / 0.
        with np.errstate(invalid="ignore"):
            ratios = np.where(log_p == -np.inf, -1e300, log_ratio[:, None] - log_p).T
        lengths = pareto.tail_length(matrix.n_draws, np.ones(len(positions)))
        log_weights, pareto_k = plain.smooth(ratios, lengths)
        estimate.pareto_k[positions] = np.where((log_p == -np.inf).any(axis=0), np.inf, pareto_k)
        estimate.elpd_i[positions], estimate.mcse_i[positions] = monte_carlo.weighted_mean(
            log_weights.T, log_p
        )
        estimate.lpd += log_sum_exp(posterior_weights[:, None] + log_p, axis=0).sum()

    estimate.reliable = estimate.pareto_k <= estimate.k_threshold
    return estimate
