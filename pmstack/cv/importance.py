"""A first estimate by PSIS, with the checks that the log likelihood must pass."""

import numpy as np

from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats, Positions
from pmstack.cv.estimate import Estimate
from pmstack.errors import InputError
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
    for positions, log_p in matrix.blocks(np.flatnonzero(np.isnan(found.elpd_i))):
        require_valid(log_p, positions, units)
        lpd_i[positions] = log_mean_exp(log_p)
        for position, column in zip(positions, log_p.T, strict=True):
            _with_zero_density(estimate, int(position), column, r_eff[[position]])

    estimate.lpd = float(lpd_i.sum())
    estimate.reliable = estimate.pareto_k <= estimate.k_threshold
    if matrix.n_draws < FEW_DRAWS and np.any(estimate.pareto_k != 0):
        estimate.notes.append(
            f"{matrix.n_draws} draws are too few for PSIS to be trusted. Sample 1000 or more."
        )
    return estimate


def in_sample(matrix: Matrix, units: Observations) -> Floats:
    """Each observation's log predictive density with nothing held out."""
    lpd_i = np.empty(matrix.n_obs)
    for positions, log_p in matrix.blocks():
        require_valid(log_p, positions, units)
        lpd_i[positions] = log_mean_exp(log_p)
    return lpd_i


def require_valid(log_p: Floats, positions: Positions, units: Observations) -> None:
    """Refuse NaN and +inf in the (draws, len(positions)) log likelihood."""
    invalid = ~(log_p < np.inf)
    if invalid.any():
        column = int(np.argmax(invalid.any(axis=0)))
        kind = "NaN" if np.isnan(log_p[:, column]).any() else "+inf"
        raise InputError(
            f"the log likelihood is {kind} at {units.label(positions[column])} "
            f"({invalid[:, column].sum()} of {len(log_p)} draws). Check that the model's "
            "parameters stay in their support there."
        )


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
