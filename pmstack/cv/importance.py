"""A first estimate by PSIS."""

import numpy as np

from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats
from pmstack.cv.estimate import Estimate
from pmstack.cv.log_likelihood import valid_blocks
from pmstack.logs import log_mean_exp
from pmstack.psis import blocks, pareto, plain
from pmstack.psis.matrix import Matrix

FEW_DRAWS = 100


def psis_estimate(
    scheme: str, matrix: Matrix, units: Observations, r_eff: Floats, threads: int | None
) -> Estimate:
    """Leave each column of `matrix` out in turn."""
    found = blocks.loo(matrix, r_eff, threads)
    estimate = Estimate.blank(scheme, units, matrix.n_draws, "psis")
    estimate.elpd_i, estimate.pareto_k, estimate.mcse_i, lpd_i = found
    estimate.r_eff = r_eff

    # The kernel reports a value that is not finite as NaN, so good input is read only once.
    for positions, log_p in valid_blocks(matrix, units, np.flatnonzero(np.isnan(found.elpd_i))):
        lpd_i[positions] = log_mean_exp(log_p)
        for position, column in zip(positions, log_p.T, strict=True):
            _with_zero_density(estimate, int(position), column, r_eff[[position]])

    estimate.lpd = float(lpd_i.sum())
    estimate.reliable = estimate.pareto_k <= estimate.k_threshold
    if _is_saturated(estimate, lpd_i):
        estimate.notes.append(
            "it follows each point so closely that even those with a low k̂ may be scored too high. "
            "Use cv='kfold', or stronger priors."
        )
    if matrix.n_draws < FEW_DRAWS and np.any(estimate.pareto_k != 0):
        estimate.notes.append(
            f"{matrix.n_draws} draws are too few for PSIS to be trusted. Sample 1000 or more."
        )
    return estimate


def _is_saturated(estimate: Estimate, lpd_i: Floats) -> bool:
    """Whether many points are flagged, and the rest have over one effective parameter each.

    All their ratios then have heavy tails, and those that pass do so by the luck of the draws.
    """
    passed = estimate.reliable & np.isfinite(lpd_i)
    many_flagged = np.mean(~estimate.reliable) >= 0.2
    return bool(many_flagged and np.sum(lpd_i[passed] - estimate.elpd_i[passed]) > passed.sum())


def _with_zero_density(estimate: Estimate, position: int, log_p: Floats, r_eff: Floats) -> None:
    """A draw with density 0 has an infinite ratio. The other draws give a stopgap."""
    possible = log_p[log_p > -np.inf]
    if not possible.size:
        estimate.elpd_i[position] = -np.inf
        estimate.pareto_k[position] = estimate.mcse_i[position] = 0
        return
    rest = plain.loo(possible[:, None], pareto.tail_length(possible.size, r_eff), r_eff)
    estimate.elpd_i[position] = rest.elpd_i[0] + np.log(possible.size / log_p.size)
    estimate.pareto_k[position] = estimate.mcse_i[position] = np.inf
    estimate.problems[position] = (
        f"the log likelihood is -inf in {log_p.size - possible.size} of {log_p.size} draws"
    )
