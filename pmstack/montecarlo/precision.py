"""Monte Carlo errors and standard errors, and how much of the first is too much."""

import numpy as np

from pmstack.montecarlo.log_sums import log_sum_exp
from pmstack.runtime import Floats

# In nats. PSIS itself is about as far off as the second at k̂ = 0.7.
WANTED_MCSE = 0.1
TOLERATED_MCSE = 0.25
_BATCHES = (12, 40)


def weighted_mean(log_weights: Floats, log_p: Floats, strata: int = 1) -> tuple[Floats, Floats]:
    """log Σ w p along the first axis, for normalised weights, and its Monte Carlo error.

    The draws are `strata` samples of equal size, end to end.
    """
    log_mean = log_sum_exp(log_weights + log_p, axis=0)
    by_draw = influence(log_weights, log_p, log_mean)
    variance = sum(map(variance_of_sum, np.array_split(by_draw, strata)))
    return log_mean, np.where(np.isfinite(log_mean), np.sqrt(variance), np.inf)


def influence(log_weights: Floats, log_p: Floats, log_mean: Floats) -> Floats:
    """Each draw's part of the error of `log_mean`."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.exp(log_weights + log_p - log_mean) - np.exp(log_weights))


def variance_of_sum(terms: Floats) -> Floats:
    """Along the first axis, by batch means. Long batches show a chain's rare long excursions."""
    if len(terms) < 2:
        return np.full(terms.shape[1:], np.inf)
    variances = []
    for length in {1, *(max(1, len(terms) // count) for count in _BATCHES)}:
        batches = terms[: len(terms) // length * length]
        batches = batches.reshape(len(terms) // length, length, *terms.shape[1:])
        variances.append(length * batches.mean(axis=1).var(axis=0, ddof=1))
    return len(terms) * np.max(variances, axis=0)


def standard_error(terms: Floats) -> float:
    """Of a sum of exchangeable terms; NaN for a single term or an infinite one."""
    if len(terms) < 2 or not np.isfinite(terms).all():
        return np.nan
    return float(np.sqrt(len(terms) * terms.var(ddof=1)))
