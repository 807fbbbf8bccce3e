"""Sums and means of numbers that are held as logs."""

import numpy as np

from pmstack.runtime import Floats


def log_sum_exp(values: Floats, axis: int = -1) -> Floats:
    """`scipy.special.logsumexp`, without its start-up time and temporaries."""
    top = values.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def log_mean_exp(log_p: Floats) -> Floats:
    """The log of the mean density over the draws, which lie along the first axis."""
    return log_sum_exp(log_p, axis=0) - np.log(len(log_p))


def log_mixture(log_density: Floats, weights: Floats) -> Floats:
    """log Σ_k w_k p_k, with the models along the last axis."""
    with np.errstate(divide="ignore"):
        return log_sum_exp(log_density + np.log(weights))
