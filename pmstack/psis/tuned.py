"""PSIS-LOO of one block of observations, without sorting a column or forming a weight."""

import numpy as np

from pmstack.psis import kernel, plain
from pmstack.psis.tails import Tails
from pmstack.runtime import Array, Floats, Positions

_GROUPS = 64
_QUICK_SORT = 256  # NumPy sorts this many in one vector network, several times as fast as more
_MARGIN = 2.3  # standard errors by which the threshold overshoots the tail


def loo(
    log_likelihood: Array,
    start: int,
    tail_length: Positions,
    r_eff: Floats,
    totals: Floats | None = None,
) -> Floats:
    """The rows of `Pointwise`, (4, width), for `len(r_eff)` columns from `start` on.

    `log_likelihood` is (draws, obs), C-contiguous, and float32 or float64. Each draw's sum over
    those columns is added to `totals`.
    """
    log_p = log_likelihood.view()
    log_p.flags.writeable = False  # or numba compiles once more for writable arrays
    totals = np.zeros(len(log_p)) if totals is None else totals
    out = _by_threshold(log_p, start, tail_length, r_eff, totals)

    missed = np.flatnonzero(np.isnan(out[0]))
    if missed.size:
        tails = Tails.empty(tail_length[missed])
        tails.absorb(log_p[:, start + missed])
        out[:, missed] = tails.finish(tail_length[missed], r_eff[missed])
        odd = np.flatnonzero(np.isnan(out[0]))
        if odd.size:
            out[:, odd] = plain.loo(log_p[:, start + odd], tail_length[odd], r_eff[odd])
    return out


def _by_threshold(
    log_p: Array, start: int, tail_length: Positions, r_eff: Floats, totals: Floats
) -> Floats:
    """Guess where each tail ends, and gather what lies below. NaN where the guess was bad."""
    n_draws, width = len(log_p), len(r_eff)
    wanted = int(tail_length.max()) + 1
    threshold, expected = _guess_threshold(log_p, start, width, wanted)
    capacity = int(1.7 * expected)
    lowest = np.full((width, capacity), np.inf)
    counts = np.zeros(width, np.intp)
    sums = np.zeros((4, width))
    sums[3] = -np.inf
    kernel.scan(log_p, start, threshold, lowest, counts, sums, totals)
    front = min(capacity, max(_QUICK_SORT, int(1.1 * wanted)))
    kernel.bring_forward(lowest, counts, threshold, wanted, front)
    lowest[:, :front].sort(axis=1)

    out = np.full((4, width), np.nan)
    kernel.finish(lowest, counts, threshold, sums, n_draws, tail_length, r_eff, out)
    return out


def _guess_threshold(log_p: Array, start: int, width: int, wanted: int) -> tuple[Floats, float]:
    """A value for each column with somewhat more than `wanted` draws below it, and how many.

    The minimum of g draws is below the q quantile with probability 1 − (1 − q)^g, so an order
    statistic of a few such minima estimates that quantile from a small part of the draws.
    """
    n_draws = len(log_p)
    n_groups = min(_GROUPS, n_draws // 2)
    group_size = int(np.clip(0.4 * n_draws / wanted, 1, n_draws // n_groups))
    share = 1 - (1 - wanted / n_draws) ** group_size
    rank = n_groups * share + _MARGIN * np.sqrt(n_groups * share * (1 - share))
    index = min(int(rank) + 1, n_groups - 1)
    minima = np.empty((n_groups, width))
    kernel.group_minima(log_p, start, group_size, minima)
    threshold = np.sort(minima.T.copy(), axis=1)[:, index].copy()
    return threshold, n_draws * (1 - (1 - (index + 1) / (n_groups + 1)) ** (1 / group_size))
