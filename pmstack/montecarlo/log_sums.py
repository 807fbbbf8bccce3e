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


class RunningLogSum:
    """`log_sum_exp` over the first axis of arrays that come one at a time."""

    def __init__(self) -> None:
        self._shift: Floats = np.array(-1e300)
        self._total: Floats = np.zeros(())

    def add(self, values: Floats) -> None:
        with np.errstate(all="ignore"):
            shifted = values - self._shift
            if np.fmax.reduce(shifted, axis=None) > 300:  # seldom, after the first
                shift = np.fmax(self._shift, values.max(axis=0).astype(float).clip(max=1e300))
                self._total, self._shift = self._total * np.exp(self._shift - shift), shift
                shifted = values - shift
            self._total = self._total + np.exp(shifted, out=shifted).sum(axis=0)

    @property
    def value(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self._total) + self._shift)
