"""The first rung: Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017).

For draws from an approximation q, the ratio is p(θ | y) / (q(θ) p(y_i | θ)), as in Magnusson,
Andersen, Jonasson and Vehtari (2019).
"""

from dataclasses import replace

import numpy as np

from pmstack.backends.protocols import Terms
from pmstack.cv.core import Estimate
from pmstack.data import Diagnosis, Kind, Observations, valid_blocks
from pmstack.montecarlo import log_mean_exp, log_sum_exp, precision
from pmstack.psis import blocks, pareto, plain
from pmstack.psis.matrix import Matrix
from pmstack.runtime import Floats

FEW_DRAWS = 100


def first_estimate(
    terms: Terms, matrix: Matrix, units: Observations, r_eff: Floats, threads: int | None
) -> Estimate:
    """Leave each column of `matrix` out in turn. It holds `terms`, or sums of them."""
    if terms.log_ratio is not None:
        pareto_k = plain.smooth_one(terms.log_ratio)[1]
        if pareto_k <= pareto.k_threshold(matrix.n_draws):
            return _corrected(matrix, units, terms.log_ratio)
    estimate = _by_psis(matrix, units, r_eff, threads)
    if terms.log_ratio is not None:
        estimate = replace(estimate, reliable=np.zeros(units.size, bool), beyond_repair=True)
        return estimate.noting(Kind.POOR_APPROXIMATION, pareto_k)
    return estimate.noting(Kind.UNKNOWN_APPROXIMATION) if terms.approximate else estimate


def _by_psis(matrix: Matrix, units: Observations, r_eff: Floats, threads: int | None) -> Estimate:
    elpd_i, pareto_k, mcse_i, lpd_i = blocks.loo(matrix, r_eff, threads)
    problems: dict[int, Diagnosis] = {}
    # The kernel reports a value that is not finite as NaN, so good input is read only once.
    for positions, log_p in valid_blocks(matrix, units, np.flatnonzero(np.isnan(elpd_i))):
        lpd_i[positions] = log_mean_exp(log_p)
        for at, column in zip(positions.tolist(), log_p.T, strict=True):
            elpd_i[at] = _with_zero_density(column, r_eff[[at]])
            pareto_k[at] = mcse_i[at] = 0 if elpd_i[at] == -np.inf else np.inf
            if elpd_i[at] > -np.inf:
                problems[at] = Diagnosis(
                    Kind.RULED_OUT, (int(np.sum(column == -np.inf)), len(column))
                )

    estimate = Estimate.blank("loo", units, matrix.n_draws, "psis")
    estimate = replace(
        _filled(estimate, elpd_i, pareto_k, mcse_i, lpd_i.sum()), r_eff=r_eff, problems=problems
    )
    if _is_saturated(estimate, lpd_i):
        estimate = estimate.noting(Kind.SATURATED)
    if matrix.n_draws < FEW_DRAWS and np.any(pareto_k != 0):
        estimate = estimate.noting(Kind.FEW_DRAWS, matrix.n_draws)
    return estimate


def _is_saturated(estimate: Estimate, lpd_i: Floats) -> bool:
    """Whether many points are flagged, and the rest have over one effective parameter each.

    All their ratios then have heavy tails, and those that pass do so by the luck of the draws.
    """
    passed = estimate.reliable & np.isfinite(lpd_i)
    many_flagged = np.mean(~estimate.reliable) >= 0.2
    return bool(many_flagged and np.sum(lpd_i[passed] - estimate.elpd_i[passed]) > passed.sum())


def _with_zero_density(log_p: Floats, r_eff: Floats) -> float:
    """A draw with density 0 has an infinite ratio. The other draws give a stopgap."""
    possible = log_p[log_p > -np.inf]
    if not possible.size:
        return -np.inf
    rest = plain.loo(possible[:, None], pareto.tail_length(possible.size, r_eff), r_eff)
    return float(rest.elpd_i[0] + np.log(possible.size / log_p.size))


def _corrected(matrix: Matrix, units: Observations, log_ratio: Floats) -> Estimate:
    """`log_ratio` (draws,) is log p − log q. The draws are taken to be independent."""
    elpd_i, pareto_k, mcse_i = np.empty((3, units.size))
    posterior_weights, lpd = plain.smooth_one(log_ratio)[0], 0.0
    for positions, log_p in valid_blocks(matrix, units):
        # A draw that rules a point out has no posterior density, and so a ratio of 0 / 0.
        with np.errstate(invalid="ignore"):
            ratios = np.where(log_p == -np.inf, -1e300, log_ratio[:, None] - log_p).T
        lengths = pareto.tail_length(matrix.n_draws, np.ones(len(positions)))
        log_weights, shapes = plain.smooth(ratios, lengths)
        pareto_k[positions] = np.where((log_p == -np.inf).any(axis=0), np.inf, shapes)
        elpd_i[positions], mcse_i[positions] = precision.weighted_mean(log_weights.T, log_p)
        lpd += log_sum_exp(posterior_weights[:, None] + log_p, axis=0).sum()
    blank = Estimate.blank("loo", units, matrix.n_draws, "psis-corrected")
    return _filled(blank, elpd_i, pareto_k, mcse_i, lpd)


def _filled(blank: Estimate, elpd_i: Floats, k: Floats, mcse_i: Floats, lpd: float) -> Estimate:
    passed = k <= blank.k_threshold
    return replace(blank, elpd_i=elpd_i, pareto_k=k, mcse_i=mcse_i, reliable=passed, lpd=float(lpd))
