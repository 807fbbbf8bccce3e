"""PSIS as the papers write it: the path for small inputs, and the reference for the tuned one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmstack.montecarlo import log_mean_exp, log_sum_exp
from pmstack.psis import pareto
from pmstack.runtime import Array, Floats, Positions

_BLOCK_ELEMENTS = 1 << 17
_Fit = Callable[[Floats], tuple[Floats, Floats]]


class Pointwise(NamedTuple):
    """Leave-one-out results, each (obs,). All are NaN where the log likelihood is not finite."""

    elpd_i: Floats
    pareto_k: Floats
    mcse_i: Floats
    lpd_i: Floats


def smooth(
    log_ratios: Floats, tail_length: Positions, fit: _Fit = pareto.fit
) -> tuple[Floats, Floats]:
    """Normalised log weights (obs, draws) and k̂ (obs,), from log ratios (obs, draws)."""
    largest = log_ratios.max(axis=1)
    log_weights = log_ratios - largest[:, None]
    constant = -log_weights.min(axis=1) <= pareto.CONSTANT_SPREAD * np.maximum(np.abs(largest), 1)
    pareto_k = np.where(constant, 0.0, np.inf)
    for length in np.unique(tail_length[tail_length >= pareto.MIN_TAIL_LENGTH]):
        rows = np.flatnonzero((tail_length == length) & ~constant)
        log_weights[rows], pareto_k[rows] = _smooth_tail(log_weights[rows], length, fit)
    return log_weights - log_sum_exp(log_weights)[:, None], pareto_k


def smooth_one(log_ratios: Floats) -> tuple[Floats, float]:
    """`smooth` for one (draws,) set. NaN gets no weight; with no usable ratio, k̂ is infinite."""
    ratios = np.where(np.isnan(log_ratios), -np.inf, log_ratios)
    if not np.isfinite(ratios.max()):
        return np.full(len(ratios), -np.log(len(ratios))), np.inf
    log_weights, pareto_k = smooth(ratios[None], pareto.tail_length(len(ratios), [1]))
    return log_weights[0], float(pareto_k[0])


def _smooth_tail(log_ratios: Floats, length: int, fit: _Fit) -> tuple[Floats, Floats]:
    """Replace the largest `length` of each row, whose maximum is 0, by Pareto quantiles."""
    rows = np.arange(len(log_ratios))[:, None]
    top = np.argpartition(log_ratios, -length - 1, axis=1)[:, -length - 1 :]
    top = top[rows, np.argsort(log_ratios[rows, top], axis=1)]
    ratios = np.exp(log_ratios[rows, top])
    cutoff, tail = ratios[:, :1], ratios[:, 1:]
    k, sigma = fit(tail - cutoff)

    fitted = np.isfinite(k)
    probabilities = (np.arange(length) + 0.5) / length
    smoothed = cutoff[fitted] + pareto.quantiles(probabilities, k[fitted], sigma[fitted])
    with np.errstate(divide="ignore"):
        log_ratios[rows[fitted], top[fitted, 1:]] = np.log(np.minimum(smoothed, 1))
    return log_ratios, k


def loo(log_likelihood: Array, tail_length: Positions, r_eff: Floats) -> Pointwise:
    """PSIS-LOO of a (draws, obs) log likelihood."""
    step = max(1, _BLOCK_ELEMENTS // len(log_likelihood))
    parts = (slice(start, start + step) for start in range(0, len(r_eff), step))
    found = [
        _loo(log_likelihood[:, columns], tail_length[columns], r_eff[columns]) for columns in parts
    ]
    return Pointwise(*np.concatenate(found, axis=1))


def _loo(log_likelihood: Array, tail_length: Positions, r_eff: Floats) -> Floats:
    log_p = np.array(log_likelihood.T, dtype=float, order="C")
    finite = np.isfinite(log_p).all(axis=1)
    log_p[~finite] = 0

    log_w, pareto_k = smooth(-log_p, tail_length)
    elpd_i = log_sum_exp(log_w + log_p)
    lpd_i = log_mean_exp(log_p.T)
    # Σ w² (p − E p)² / (E p)², then the log-normal approximation that R loo uses.
    variance = np.sum((np.exp(log_w + log_p - elpd_i[:, None]) - np.exp(log_w)) ** 2, axis=1)
    mcse_i = np.sqrt(np.log1p(variance / r_eff))
    return np.where(finite, [elpd_i, pareto_k, mcse_i, lpd_i], np.nan)
