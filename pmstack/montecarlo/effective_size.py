"""The effective sample size for a mean (Vehtari et al., 2021), of many quantities at once.

It is ArviZ's `ess(method="mean")`, which takes them one by one and each lag in a Python loop.
"""

import numpy as np
from scipy import fft

from pmstack.runtime import Floats


def ess(draws: Floats) -> Floats:
    """For each row of (quantities, chain, draw), with four draws or more."""
    length = draws.shape[2] // 2
    halves = np.concatenate([draws[..., :length], draws[..., -length:]], axis=1)
    count = halves[0].size
    with np.errstate(all="ignore"):
        time = np.maximum(_autocorrelation_time(_correlations(halves)), 1 / np.log10(count))
        return np.where(np.ptp(halves, axis=(1, 2)) < 1e-15, count, count / time)


def _correlations(chains: Floats) -> Floats:
    """(quantities, lag). Chains that disagree raise them all."""
    length, means = chains.shape[2], chains.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means, padded)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlations = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlations[:, 0] = 1
    return np.asarray(correlations)


def _autocorrelation_time(correlations: Floats) -> Floats:
    """Geyer's (1992): sums of neighbouring lags count while positive, and may never rise."""
    n_pairs = max(1, (correlations.shape[1] - 1) // 2)
    even = correlations[:, : 2 * n_pairs : 2]
    pairs = even + correlations[:, 1 : 2 * n_pairs : 2]
    falling = np.minimum.accumulate(pairs, axis=1)[:, :-1]
    stop = np.arange(len(pairs)), np.sum(falling > 0, axis=1)
    last = np.where(pairs[stop] < 0, even[stop].clip(min=0), even[stop])
    return np.asarray(2 * falling.clip(min=0).sum(axis=1) - 1 + last)
