"""The rank-normalised split R-hat (Vehtari et al., 2021), without the time of importing ArviZ."""

import numpy as np
from scipy import special

from pmstack.runtime import Array, Floats


def r_hat(draws: Floats) -> float:
    """Of (chain, draw): the greater of that of the values and of their distances from the median.

    It is NaN for a constant, and for under four draws.
    """
    if len(draws) == 1:
        draws = draws[0, : draws.size // 2 * 2].reshape(2, -1)
    if (length := draws.shape[1] // 2) < 2 or np.isnan(draws).any():
        return np.nan
    halves = np.concatenate([draws[:, :length], draws[:, -length:]])
    with np.errstate(all="ignore"):
        folded = abs(halves - np.median(halves))
        return float(np.fmax(_of_ranks(halves), _of_ranks(folded)))


def worst_r_hat(columns: Floats, n_chains: int) -> float:
    """The greatest among the columns of (draws, quantities), and at least 1."""
    return float(np.fmax.reduce([1.0, *(r_hat(c.reshape(n_chains, -1)) for c in columns.T)]))


def _of_ranks(chains: Array) -> float:
    _, inverse, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[inverse].reshape(chains.shape)
    scores = special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))
    length = chains.shape[1]
    between, within = scores.mean(axis=1).var(ddof=1), scores.var(axis=1, ddof=1).mean()
    return float(np.sqrt(between / within + (length - 1) / length))
