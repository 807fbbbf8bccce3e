"""PSIS-LOO of one block of observations, without sorting a column or forming a weight."""

import math

import numpy as np

from pmstack.psis import kernel, pareto, plain, scans
from pmstack.psis.tails import Tails
from pmstack.runtime import Array, Floats, Positions

_GROUPS = 64
_MARGIN = 2.7  # standard errors by which the threshold overshoots the tail
# Taylor's series of r, r² and 1/r in the distance from the centre, and the error that it may leave.
_SERIES = np.array(
    [[rate**k / math.factorial(k) for k in range(1, scans.DEGREE + 1)] for rate in (-1, -2, 1)]
)
_SERIES_ERROR = 1e-12
# The series serves normal draws up to this standard deviation, and pays if it serves this share.
_NARROW, _NARROW_SHARE = 0.15, 0.93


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
        tails.absorb(log_p.take(start + missed, axis=1))
        out[:, missed] = tails.finish(tail_length[missed], r_eff[missed])
        odd = np.flatnonzero(np.isnan(out[0]))
        if odd.size:
            out[:, odd] = plain.loo(log_p[:, start + odd], tail_length[odd], r_eff[odd])
    return out


def fit(excess: Floats) -> tuple[Floats, Floats]:
    """`pareto.fit`, for many rows."""
    widest, k, sigma = excess[:, -1], np.empty(len(excess)), np.empty(len(excess))
    with np.errstate(all="ignore"):
        kernel.fit_each(np.ascontiguousarray(excess[:, ::-1] / widest[:, None]), k, sigma)
        sigma *= widest
    odd = ~(np.isfinite(sigma) & (excess[:, int(excess.shape[1] / 4 + 0.5) - 1] > 1e-100))
    k[odd], sigma[odd] = pareto.fit(excess[odd])
    return k, sigma


def _by_threshold(
    log_p: Array, start: int, tail_length: Positions, r_eff: Floats, totals: Floats
) -> Floats:
    """Guess where each tail ends, and gather what lies below. NaN where a guess was bad."""
    n_draws, width = len(log_p), len(r_eff)
    wanted = int(tail_length.max()) + 1
    threshold, expected = _guess_threshold(log_p, start, width, wanted)
    lowest, counts = np.empty((width, int(1.7 * expected))), np.zeros(width, np.intp)
    if (centre := _centre_if_narrow(log_p[:, start : start + width])) is None:
        sums = scans.by_ratios(log_p, start, threshold, lowest, counts, totals)
    else:
        levels = np.stack([threshold, centre])
        powers = scans.by_powers(log_p, start, levels, lowest, counts, totals)
        sums = _sums_by_series(powers, centre, n_draws)
    scans.sort_front(lowest, counts, threshold, wanted)

    out, whole = np.full((4, width), np.nan), centre is not None
    reference = threshold if centre is None else centre
    kernel.finish(lowest, counts, reference, sums, whole, n_draws, tail_length, r_eff, out)
    return out


def _centre_if_narrow(log_p: Array) -> Floats | None:
    """With many observations to a parameter, each one's log likelihood hardly varies."""
    some = log_p[:: max(1, len(log_p) // 16)]
    with np.errstate(all="ignore"):
        centre = some.mean(axis=0, dtype=float)
        share = np.mean(np.square(some - centre).mean(axis=0) < _NARROW**2)
    return centre if share >= _NARROW_SHARE and len(centre) <= scans.WIDEST else None


def _sums_by_series(powers: Floats, centre: Floats, n_draws: int) -> Floats:
    """The sums that `kernel.finish` needs, over all draws. NaN where they might be wrong.

    No draw is further from the centre than the root of the last sum, which bounds the remainder.
    That is too rough to tell a constant column, so one that might be constant is left out too.
    """
    with np.errstate(all="ignore"):
        reach = powers[-1] ** (1 / scans.DEGREE)
        remainder = powers[-1] / n_draws * reach * np.exp(reach) / math.factorial(scans.DEGREE + 1)
        rounding = pareto.CONSTANT_SPREAD * np.maximum(abs(centre), 1)
        varies = np.sqrt(powers[1] / n_draws) > 2 * rounding
        sums = np.vstack([n_draws + np.einsum("sk,ki->si", _SERIES, powers), centre + reach])
    return np.where((remainder < _SERIES_ERROR) & varies, sums, np.nan)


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
    scans.group_minima(log_p, start, group_size, minima)
    threshold = np.sort(minima.T.copy(), axis=1)[:, index].copy()
    return threshold, n_draws * (1 - (1 - (index + 1) / (n_groups + 1)) ** (1 / group_size))
