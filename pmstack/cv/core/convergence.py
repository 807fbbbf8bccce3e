"""Whether the fit that an estimate rests on has converged, as far as its log likelihood shows.

The parameters do not decide that, as their labels may switch harmlessly.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from pmstack.cv.core.estimate import Estimate
from pmstack.data import Kind
from pmstack.fits import FitData
from pmstack.montecarlo.r_hat import worst_r_hat
from pmstack.runtime import Floats, Positions

MAX_R_HAT = 1.1
_MAX_DIVERGENT_SHARE = 0.01
_SPREAD, _INFLUENTIAL = 16, 8
# A chain needs this many draws to be judged, and is thinned to under twice as many.
_DRAWS = 100


def checked(fit: FitData, estimate: Estimate, totals: Floats | None = None) -> Estimate:
    """The estimate with a note on divergences, and with no trust in draws whose chains disagree.

    `totals` is each draw's whole log likelihood, where the estimate's making gave that.
    """
    from_draws = ~np.isin(estimate.source, ("refit", "kfold"))
    if fit.terms.approximate or not from_draws.any():
        return estimate
    stats = fit.groups.get("sample_stats", xr.Dataset())
    if (diverging := stats.get("diverging", stats.get("divergent__"))) is not None:
        count = int(np.count_nonzero(diverging.values > 0))
        if count > _MAX_DIVERGENT_SHARE * diverging.size:
            estimate = estimate.noting(Kind.FIT_DIVERGED, count, diverging.size)
    matrix = fit.terms.matrix
    length = matrix.n_draws // matrix.n_chains
    # Draws that came as one array need not be in the order in which they were made.
    is_ordered = matrix.n_chains > 1 or bool(stats)
    if not is_ordered or length < _DRAWS or any(n.kind is Kind.UNMIXED for n in estimate.notes):
        return estimate
    if not (positions := _watched(fit, estimate, totals)).size:
        return estimate
    draws = np.arange(matrix.n_draws).reshape(matrix.n_chains, -1)[:, :: length // _DRAWS]
    r_hat = worst_r_hat(matrix.at(draws.ravel(), positions), matrix.n_chains)
    if r_hat <= MAX_R_HAT:
        return estimate
    distrusted = replace(estimate, reliable=estimate.reliable & ~from_draws, beyond_repair=True)
    return distrusted.noting(Kind.UNMIXED, r_hat)


def _watched(fit: FitData, estimate: Estimate, totals: Floats | None) -> Positions:
    """Some observations spread over all, and those whose terms vary the most.

    A matrix that is not in memory is read again only if the parameters or the totals give cause.
    Where there are neither, only its first observations are.
    """
    matrix = fit.terms.matrix
    if matrix.contiguous() is None:
        of_totals = np.nan if totals is None else worst_r_hat(totals[:, None], matrix.n_chains)
        if np.isnan(r_hat := np.fmax(fit.terms.parameter_r_hat, of_totals)):
            return matrix.positions(matrix.regions(_SPREAD)[0])[:_SPREAD]
        if r_hat <= (1 + MAX_R_HAT) / 2:
            return np.empty(0, np.intp)
    spread = np.linspace(0, matrix.n_obs - 1, _SPREAD).astype(np.intp)
    if estimate.p_i is None:
        return np.unique(spread)
    count = min(_INFLUENTIAL, len(estimate.p_i))
    units = np.argpartition(-np.nan_to_num(estimate.p_i), count - 1)[:count]
    members = estimate.members
    return np.union1d(spread, units if members is None else [members[unit][0] for unit in units])
