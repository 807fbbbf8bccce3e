"""The compiled loops of the tuned path: one pass over the draws, then the Pareto fit.

Weights are never formed. Outside the tail w·p is the same for every draw, so an observation needs
only its lowest log likelihoods and three sums over the rest: of r, r² and 1/r, where
r = exp(reference − log likelihood).
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from pmstack.psis.compiled import exp_both, inlined, jit, log
from pmstack.psis.pareto import CONSTANT_SPREAD
from pmstack.runtime import Array, Floats, Positions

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


@inlined
def _add_draws(
    log_p: Array,
    left: np.uint64,
    draw: int,
    count: int,
    threshold: Floats,
    sums: Floats,
    below: Array,
) -> None:
    """A bit of `below` marks each low value, which keeps branches out of this loop."""
    sum_r, sum_r2, sum_p, highest = sums[0], sums[1], sums[2], sums[3]
    for i in range(np.uint64(len(below))):
        r_total = r2_total = p_total = 0.0
        top, marks = highest[i], np.uint64(0)
        for step in range(count):
            x = np.float64(log_p[np.uint64(draw + step), left + np.uint64(i)])
            p, r = exp_both(x - threshold[i])
            low = x < threshold[i]
            marks |= np.uint64(1 << step) if low else np.uint64(0)
            r = 0.0 if low else r
            r_total += r
            r2_total += r * r
            p_total += 0.0 if low else p
            top = x if x > top else top
        below[i] |= marks << np.uint64(draw % 64)
        sum_r[i] += r_total
        sum_r2[i] += r2_total
        sum_p[i] += p_total
        highest[i] = top


@jit
def scan(
    log_p: Array,
    start: int,
    threshold: Floats,
    lowest: Floats,
    counts: Positions,
    sums: Floats,
    totals: Floats,
) -> None:
    """Pass once over the columns from `start` on.

    Values under `threshold` (width,) go to `lowest` (width, capacity) and are counted. The rest
    go into `sums` (4, width): of r, r² and 1/r, and last the highest value. Each draw's sum is
    added to `totals`.
    """
    # Unsigned indices spare the test for negative ones, which would stop vectorisation.
    width, capacity, left = np.uint64(len(lowest)), lowest.shape[1], np.uint64(start)
    below = np.zeros(len(lowest), np.uint64)
    for first in range(0, len(log_p), 64):
        for draw in range(first, min(first + 64, len(log_p)), 4):
            # Four draws at once keep four streams of memory in flight.
            if draw + 4 <= len(log_p):
                _add_draws(log_p, left, draw, 4, threshold, sums, below)
            else:
                _add_draws(log_p, left, draw, len(log_p) - draw, threshold, sums, below)
            for again in range(draw, min(draw + 4, len(log_p))):  # while they are in the cache
                total = 0.0
                for i in range(width):
                    total += np.float64(log_p[np.uint64(again), left + np.uint64(i)])
                totals[again] += total
        for i in range(width):
            marks, count = below[i], counts[i]
            while marks:
                marked = np.uint64(first) + np.uint64(trailing_zeros(marks))
                lowest[i, np.uint64(min(count, capacity - 1))] = log_p[marked, left + np.uint64(i)]
                count += 1
                marks &= marks - np.uint64(1)
            below[i], counts[i] = 0, count


@jit
def bring_forward(
    lowest: Floats, counts: Positions, threshold: Floats, wanted: int, front: int
) -> None:
    """Reorder each row so that its first `front` hold its `wanted` lowest, and less needs sorting.

    Where ties prevent that, or the row overflowed, its count becomes 0.
    """
    for i in range(len(lowest)):
        if counts[i] <= front:
            continue
        row, cut, found = lowest[i, : counts[i]], threshold[i], counts[i]
        low, high = cut, cut
        for j in range(front):
            low = row[j] if row[j] < low else low
        for _ in range(30):
            cut = low + 0.7 * (high - low)
            found = 0
            for j in range(len(row)):
                found += row[j] < cut
            if wanted <= found <= front:
                break
            low, high = (cut, high) if found < wanted else (low, cut)
        if counts[i] > len(row) or not wanted <= found <= front:
            counts[i] = 0
            continue
        slot = 0
        for j in range(front, len(row)):
            if row[j] < cut:
                while row[slot] < cut:
                    slot += 1
                row[slot], row[j] = row[j], row[slot]


@jit
def _mean_log1p(thetas: Floats, excess: Floats, run: int, products: Floats, out: Floats) -> None:
    """Set `out` to the mean of log(1 − θ x) for each θ, with one log for each `run` of factors.

    `run` is a multiple of 4; with 0 each factor gets a log of its own.
    """
    length = len(excess)
    out[:] = 0.0
    for first in range(0, length if run else 0, max(run, 1)):
        products[:] = 1.0
        for j in range(first, min(first + run, length), 4):
            a = excess[j]
            b = excess[j + 1] if j + 1 < length else 0.0
            c = excess[j + 2] if j + 2 < length else 0.0
            d = excess[j + 3] if j + 3 < length else 0.0
            for g in range(len(thetas)):
                theta = thetas[g]
                products[g] *= (1 - theta * a) * (1 - theta * b) * (1 - theta * c) * (1 - theta * d)
        for g in range(len(thetas)):
            out[g] += log(products[g]) * (1 / length)
    for g in range(len(thetas)):
        if abs(out[g]) < 1e-5:  # 1 − θ x has lost the digits that matter
            out[g] = 0.0
            for x in excess:
                out[g] += math.log1p(-thetas[g] * x) / length


@jit
def _fit_pareto(excess: Floats, steps: Floats, work: Floats) -> tuple[float, float]:
    """`pareto.fit` for one observation, with `excess` in descending order."""
    length, size = len(excess), len(steps)
    quartile = excess[length - int(length / 4 + 0.5)]
    if quartile <= 0:
        return np.inf, np.nan
    # The grid is padded to whole vectors, because a loop's remainder runs one value at a time.
    padded = (size + 15) // 16 * 16
    thetas, shapes, profile = work[0, :padded], work[1, :padded], work[2, :padded]
    for g in range(padded):
        thetas[g] = 1 / excess[0] + steps[min(g, size - 1)] / quartile
    # No factor is below e⁻⁹ or above the first one, so a run this long stays in range.
    run = 4 * int(175 / max(9.0, math.log(1 - thetas[0] * excess[0])))
    _mean_log1p(thetas, excess, run, profile, shapes)
    for g in range(padded):
        profile[g] = length * (log(-thetas[g] / shapes[g]) - shapes[g] - 1)
    best = -np.inf
    for g in range(size):
        best = max(best, profile[g])
    total = theta = k = 0.0
    for g in range(padded):
        weight = exp_both(max(profile[g] - best, -600.0))[0] if g < size else 0.0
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

    The first `counts[i]` of `lowest[i]` are not in `sums`. They start with the tail and the next
    value, in ascending order.
    """
    ratios, likelihoods, excess, smoothed, exponential = np.empty((5, lowest.shape[1]))
    work = np.empty((3, 46 + int(math.sqrt(lowest.shape[1]))))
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
