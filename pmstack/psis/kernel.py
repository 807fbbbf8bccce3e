"""The compiled loops of the tuned path: one pass over the draws, then the Pareto fit.

Weights are never formed. Outside the tail w·p is the same for every draw, so an observation needs
only its lowest log likelihoods and three sums over the rest: of r, r² and 1/r, where
r = exp(reference − log likelihood).
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from pmstack.arrays import Array, Floats, Positions
from pmstack.psis.compiled import exp_both, jit, log
from pmstack.psis.pareto import CONSTANT_SPREAD

# A column that spans more than this would overflow the sums, and is left to the plain path.
MAX_SPAN = 300.0


@jit
def group_minima(log_p: Array, start: int, group_size: int, minima: Floats) -> None:
    """Fill `minima` (groups, width) from disjoint groups of draws spread evenly over `log_p`."""
    n_groups, width = minima.shape
    stride = len(log_p) / (n_groups * group_size)
    for group in range(n_groups):
        lowest = minima[group]
        lowest[:] = np.inf
        for member in range(group_size):
            row = log_p[int((member * n_groups + group) * stride), start : start + width]
            for i in range(width):
                lowest[i] = row[i] if row[i] < lowest[i] else lowest[i]


@jit
def scan(
    log_p: Array, start: int, threshold: Floats, lowest: Floats, counts: Positions, sums: Floats
) -> None:
    """Pass once over the columns from `start` on.

    Values under `threshold` (width,) go to `lowest` (width, capacity) and are counted. The rest
    go into `sums` (4, width): of r, r² and 1/r, and last the highest value.
    """
    width, capacity = lowest.shape
    sum_r, sum_r2, sum_p, highest = sums[0], sums[1], sums[2], sums[3]
    below = np.zeros(width, np.uint64)
    for first in range(0, len(log_p), 64):
        # Marking a bit for each low value keeps branches out of the loop that sees every value.
        for draw in range(first, min(first + 64, len(log_p))):
            row = log_p[draw, start : start + width]
            bit = np.uint64(1) << np.uint64(draw - first)
            for i in range(width):
                x = np.float64(row[i])
                p, r = exp_both(x - threshold[i])
                low = x < threshold[i]
                below[i] |= bit if low else np.uint64(0)
                r = 0.0 if low else r
                sum_r[i] += r
                sum_r2[i] += r * r
                sum_p[i] += 0.0 if low else p
                highest[i] = x if x > highest[i] else highest[i]
        for i in range(width):
            marks, count = below[i], counts[i]
            while marks:
                marked = first + np.int64(trailing_zeros(marks))
                lowest[i, min(count, capacity - 1)] = log_p[marked, start + i]
                count += 1
                marks &= marks - np.uint64(1)
            below[i], counts[i] = 0, count


@jit
def _mean_log1p(thetas: Floats, excess: Floats, run: int, products: Floats, out: Floats) -> None:
    """Set `out` to the mean of log(1 − θ x) for each θ, with one log for each `run` of factors."""
    out[:] = 0.0
    for first in range(0, len(excess), run):
        products[:] = 1.0
        for x in excess[first : first + run]:
            for g in range(len(thetas)):
                products[g] *= 1 - thetas[g] * x
        for g in range(len(thetas)):
            out[g] += log(products[g]) / len(excess)
    for g in range(len(thetas)):
        if abs(out[g]) < 1e-4:  # 1 − θ x has lost the digits that matter
            out[g] = 0.0
            for x in excess:
                out[g] += math.log1p(-thetas[g] * x) / len(excess)


@jit
def _fit_pareto(excess: Floats, steps: Floats, work: Floats) -> tuple[float, float]:
    """`pareto.fit` for one observation, with `excess` in descending order."""
    length, size = len(excess), len(steps)
    quartile = excess[length - int(length / 4 + 0.5)]
    if quartile <= 0:
        return np.inf, np.nan
    thetas, shapes, profile = work[0, :size], work[1, :size], work[2, :size]
    for g in range(size):
        thetas[g] = 1 / excess[0] + steps[g] / quartile
    # No factor is below e⁻⁹ or above the first one, so a run this long stays in range.
    run = int(700 / max(9.0, math.log1p(-thetas[0] * excess[0])))
    _mean_log1p(thetas, excess, run, profile, shapes)
    for g in range(size):
        profile[g] = length * (log(-thetas[g] / shapes[g]) - shapes[g] - 1)
    best = -np.inf
    for g in range(size):
        best = max(best, profile[g])
    total = theta = k = 0.0
    for g in range(size):
        weight = exp_both(max(profile[g] - best, -600.0))[0]
        total += weight
        theta += weight * thetas[g]
    theta /= total
    for j in range(length):
        k += log(1 - theta * excess[j])
    k /= length
    if abs(k) < 1e-6:
        return np.nan, np.nan
    return (length * k + 5) / (length + 10), -k / theta


@jit
def finish(
    lowest: Floats,
    counts: Positions,
    reference: Floats,
    sums: Floats,
    n_draws: int,
    tail_length: Positions,
    r_eff: Floats,
    out: Floats,
) -> None:
    """Fill `out` (4, width) as `Pointwise`, leaving alone what the plain path must do.

    The first `counts[i]` of `lowest[i]` are in ascending order and are not in `sums`.
    """
    ratios, likelihoods, excess, smoothed, exponential = np.empty((5, lowest.shape[1]))
    work = np.empty((3, 31 + int(math.sqrt(lowest.shape[1]))))
    steps, length = work[0, :0], 0
    for i in range(len(lowest)):
        row, count = lowest[i], counts[i]
        bottom = row[0]
        span = sums[3, i] - bottom
        if not (span < MAX_SPAN and sums[0, i] >= 0):
            continue
        if span <= CONSTANT_SPREAD * max(abs(bottom), 1.0):
            out[0, i], out[1, i], out[2, i], out[3, i] = bottom, 0.0, 0.0, bottom
            continue
        if tail_length[i] != length:
            length = tail_length[i]
            steps = np.empty(30 + int(math.sqrt(length)))
            for g in range(len(steps)):
                steps[g] = (1 - math.sqrt(len(steps) / (g + 0.5))) / 3
            for j in range(length):
                exponential[j] = -math.log((j + 0.5) / length)

        # From here on the largest ratio is 1, and the smallest likelihood too.
        scale = math.exp(bottom - reference[i])
        body_r, body_r2, all_p = sums[0, i] * scale, sums[1, i] * scale**2, sums[2, i] / scale
        for j in range(count):
            likelihoods[j], ratios[j] = exp_both(row[j] - bottom)
        for j in range(count):
            r = ratios[j] if j >= length else 0.0
            body_r += r
            body_r2 += r * r
            all_p += likelihoods[j]
        cutoff = ratios[length]
        for j in range(length):
            excess[j] = ratios[j] - cutoff if row[j] < row[length] else 0.0

        k, sigma = _fit_pareto(excess[:length], steps, work)
        if not abs(k) > 1e-6:
            continue
        if k == np.inf:
            for j in range(length):
                smoothed[j] = ratios[j]
        else:
            for j in range(length):
                growth = exp_both(min(k * exponential[j], 690.0))[0]
                smoothed[j] = min(cutoff + sigma / k * (growth - 1), 1.0)

        n_body = n_draws - length
        total_w, total_wp = body_r, float(n_body)
        for j in range(length):
            total_w += smoothed[j]
            total_wp += smoothed[j] * likelihoods[j]
        variance = n_body / total_wp**2 - 2 * body_r / (total_w * total_wp) + body_r2 / total_w**2
        for j in range(length):
            variance += (smoothed[j] * (likelihoods[j] * (1 / total_wp) - 1 / total_w)) ** 2
        out[0, i] = bottom + math.log(total_wp / total_w)
        out[1, i] = k
        out[2, i] = math.sqrt(math.log1p(max(variance, 0.0) / r_eff[i]))
        out[3, i] = bottom + math.log(all_p / n_draws)
