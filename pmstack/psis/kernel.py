"""The compiled Pareto fit of the tuned path, and the estimates that follow from it.

Weights are never formed. Outside the tail w·p is the same for every draw, so an observation needs
only its lowest log likelihoods and three sums over the rest: of r, r² and 1/r, where
r = exp(reference − log likelihood).
"""

import math

import numpy as np

from pmstack.psis.compiled import exp_both, jit, log
from pmstack.psis.pareto import CONSTANT_SPREAD, TIED
from pmstack.runtime import Floats, Positions

# A column that spans more than this would overflow the sums, and is left to the plain path.
MAX_SPAN = 300.0


@jit
def _mean_log1p(thetas: Floats, excess: Floats, run: int, work: Floats, out: Floats) -> None:
    """Set `out` to the mean of log(1 − θ x) for each θ, with one log for each `run` of factors.

    `run` is a multiple of 8; with 0 each factor gets a log of its own. A factor is written as
    θ (1/θ − x), since processors subtract while they multiply.
    """
    length, size = len(excess), len(thetas)
    whole = length - length % 8 if run else 0
    roots, scales, products = work[0], work[1], work[2]
    for g in range(size):
        roots[g], scales[g], products[g], out[g] = 1 / thetas[g], thetas[g] ** 8, 1.0, 0.0
    for x in excess[whole : length if run else 0]:
        for g in range(size):
            products[g] *= 1 - thetas[g] * x
    for j in range(0, whole, 8):
        x0, x1, x2, x3 = excess[j], excess[j + 1], excess[j + 2], excess[j + 3]
        x4, x5, x6, x7 = excess[j + 4], excess[j + 5], excess[j + 6], excess[j + 7]
        for g in range(size):
            t = roots[g]
            four = (t - x0) * (t - x1) * (t - x2) * (t - x3)
            products[g] *= scales[g] * four * (t - x4) * (t - x5) * (t - x6) * (t - x7)
        if (j + 16) % run == 0 or j + 8 == whole:
            for g in range(size):
                out[g] += log(products[g]) * (1 / length)
                products[g] = 1.0
    for g in range(size):
        if abs(out[g]) < 1e-5 or thetas[g] == 0:  # 1 − θ x has lost the digits that matter
            out[g] = 0.0
            for x in excess:
                out[g] += math.log1p(-thetas[g] * x) / length


@jit
def _longest_run(excess: Floats, steepest: float) -> int:
    """How many factors 1 − θ x can be multiplied within range, as a multiple of 8.

    None is below e⁻⁹ or above 1 − `steepest`. As the log is concave, the sum of x bounds the
    product of them all, which mostly fits.
    """
    length, total, largest = len(excess), 0.0, math.log(1 - steepest)
    for j in range(length):
        total += excess[j]
    if max(9 * total, length * math.log(1 - steepest * total / length)) + 8 * largest < 690:
        return length // 8 * 8 + 16
    return 8 * int(86 / max(9.0, largest))


@jit
def _fit_pareto(excess: Floats, steps: Floats, work: Floats) -> tuple[float, float]:
    """`pareto.fit` for one observation, with `excess` in descending order from 1."""
    length, size = len(excess), len(steps)
    quartile = excess[length - int(length / 4 + 0.5)]
    if not 0 < quartile < TIED:
        return np.inf, np.nan
    # The grid is padded to whole vectors, because a loop's remainder runs one value at a time.
    padded = (size + 3) // 4 * 4
    thetas, shapes, profile = work[0, :padded], work[1, :padded], work[2, :padded]
    for g in range(padded):
        thetas[g] = 1 + steps[min(g, size - 1)] * (1 / quartile)
    run = _longest_run(excess, thetas[0])
    _mean_log1p(thetas, excess, run if min(run, length) >= 16 else 0, work[3:], shapes)
    for g in range(padded):
        profile[g] = length * (log(-thetas[g] / shapes[g]) - shapes[g] - 1)
    best = -np.inf
    for g in range(size):
        best = max(best, profile[g])
    for g in range(padded):
        profile[g] = exp_both(max(profile[g] - best, -600.0))[0]
    total = theta = k = 0.0
    for g in range(size):
        total += profile[g]
        theta += profile[g] * thetas[g]
    theta /= total
    for first in range(0, length, max(run, 1)):
        product = 1.0
        for j in range(np.uint64(min(max(run, 1), length - first))):
            product *= 1 - theta * excess[np.uint64(first) + np.uint64(j)]
        k += log(product) / length
    if abs(k) < 1e-6:
        return np.nan, np.nan
    return (length * k + 5) / (length + 10), -k / theta


@jit
def _steps(length: int) -> Floats:
    """The grid of θ for a tail, in units of its first quartile."""
    steps = np.empty(30 + int(math.sqrt(length)))
    for g in range(len(steps)):
        steps[g] = (1 - math.sqrt(len(steps) / (g + 0.5))) / 3
    return steps


@jit
def fit_each(excess: Floats, k: Floats, sigma: Floats) -> None:
    """For rows in descending order from 1. Where σ is not finite, neither value is of use."""
    steps = _steps(excess.shape[1])
    work = np.empty((6, len(steps) + 3))
    for i in range(len(excess)):
        k[i], sigma[i] = _fit_pareto(excess[i], steps, work)


@jit
def finish(
    lowest: Floats,
    counts: Positions,
    reference: Floats,
    sums: Floats,
    whole: bool,
    n_draws: int,
    tail_length: Positions,
    r_eff: Floats,
    out: Floats,
) -> None:
    """Fill `out` (4, width) as `Pointwise`, leaving alone what the plain path must do.

    `lowest[i]` starts with the tail and the next value, in ascending order. `sums` are over all
    draws if `whole`, and otherwise leave out the first `counts[i]` of `lowest[i]`.
    """
    size = lowest.shape[1]
    ratios, likelihoods, excess = np.empty(size), np.empty(size), np.empty(size)
    smoothed, exponential = np.empty(size), np.empty(size)
    work = np.empty((6, 34 + int(math.sqrt(size))))
    steps, length = work[0, :0], 0
    for i in range(len(lowest)):
        row, count = lowest[i], counts[i]
        bottom = row[0]
        span = sums[3, i] - bottom
        if not (count > tail_length[i] and span < MAX_SPAN and sums[0, i] >= 0):
            continue
        if span <= CONSTANT_SPREAD * max(abs(bottom), 1.0):
            out[0, i], out[1, i], out[2, i], out[3, i] = bottom, 0.0, 0.0, bottom
            continue
        if tail_length[i] != length:
            length = tail_length[i]
            steps = _steps(length)
            for j in range(length):
                exponential[j] = -math.log((j + 0.5) / length)

        # From here on the largest ratio is 1, and the smallest likelihood too.
        scale = math.exp(bottom - reference[i])
        body_r, body_r2, all_p = sums[0, i] * scale, sums[1, i] * scale**2, sums[2, i] / scale
        count = length + 1 if whole else count
        for j in range(count):
            likelihoods[j], ratios[j] = exp_both(row[j] - bottom)
        for j in range(count):
            missing = np.float64(j >= length) - whole  # 1 or 0, and with whole sums 0 or −1
            body_r += missing * ratios[j]
            body_r2 += missing * ratios[j] ** 2
            all_p += 0.0 if whole else likelihoods[j]
        cutoff, edge = ratios[length], row[length]
        widest = ratios[0] - cutoff
        for j in range(length):
            above = (ratios[j] - cutoff) * (1 / widest)
            excess[j] = above if row[j] < edge else 0.0

        k, sigma = _fit_pareto(excess[:length], steps, work)
        if not abs(k) > 1e-6:
            continue
        if k == np.inf:
            for j in range(length):
                smoothed[j] = ratios[j]
        else:
            unit = widest * sigma / k
            for j in range(length):
                growth = exp_both(min(k * exponential[j], 690.0))[0]
                smoothed[j] = min(cutoff + unit * (growth - 1), 1.0)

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
