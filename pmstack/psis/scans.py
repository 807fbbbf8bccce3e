"""The compiled pass over the draws: each observation's lowest log likelihoods, and some sums.

Unsigned indices spare the test for negative ones, which would stop vectorisation. A bit of `below`
marks each low value among 64 draws, which keeps branches out of the inner loops.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from pmstack.psis.compiled import exp_both, inlined, jit
from pmstack.runtime import Array, Floats, Positions

DEGREE = 10
# The most columns that `by_powers` takes. A constant shows LLVM that its sums do not overlap.
WIDEST = 1544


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
def _add_totals(log_p: Array, start: int, width: int, first: int, end: int, totals: Floats) -> None:
    for draw in range(first, end):
        total = 0.0
        for i in range(np.uint64(width)):
            total += np.float64(log_p[np.uint64(draw), np.uint64(start) + np.uint64(i)])
        totals[draw] += total


@jit
def _gather(
    log_p: Array, start: int, first: int, below: Array, lowest: Floats, counts: Positions
) -> None:
    """Append what `below` marks among the 64 draws from `first` on, and clear the marks."""
    last = lowest.shape[1] - 1
    for i in range(np.uint64(len(lowest))):
        marks, count, column = below[i], counts[i], np.uint64(start) + np.uint64(i)
        while marks:
            draw = np.uint64(first) + np.uint64(trailing_zeros(marks))
            lowest[i, np.uint64(min(count, last))] = log_p[draw, column]
            count += 1
            marks &= marks - np.uint64(1)
        below[i], counts[i] = 0, count


@inlined
def _add_ratios(
    log_p: Array, start: int, draw: int, count: int, threshold: Floats, sums: Floats, below: Array
) -> None:
    sum_r, sum_r2, sum_p, highest = sums[0], sums[1], sums[2], sums[3]
    for i in range(np.uint64(len(below))):
        r_total = r2_total = p_total = 0.0
        top, marks = highest[i], np.uint64(0)
        for step in range(count):
            x = np.float64(log_p[np.uint64(draw + step), np.uint64(start) + np.uint64(i)])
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
def by_ratios(
    log_p: Array, start: int, threshold: Floats, lowest: Floats, counts: Positions, totals: Floats
) -> Floats:
    """Pass once over the columns from `start` on, and add each draw's sum to `totals`.

    Values under `threshold` (width,) go to `lowest` (width, capacity) and are counted. Of the
    rest it returns (4, width): the sums of r, r² and 1/r, where r = exp(threshold − value), and
    last the highest value.
    """
    below, sums = np.zeros(len(lowest), np.uint64), np.zeros((4, len(lowest)))
    sums[3] = -np.inf
    for draw in range(0, len(log_p), 4):  # which keeps four streams of memory in flight
        end = min(draw + 4, len(log_p))
        if end - draw == 4:
            _add_ratios(log_p, start, draw, 4, threshold, sums, below)
        else:
            _add_ratios(log_p, start, draw, end - draw, threshold, sums, below)
        _add_totals(log_p, start, len(lowest), draw, end, totals)
        if end % 64 == 0 or end == len(log_p):
            _gather(log_p, start, draw - draw % 64, below, lowest, counts)
    return sums


@inlined
def _add_powers(
    log_p: Array, start: int, draw: int, count: int, levels: Floats, sums: Floats, below: Array
) -> None:
    threshold, centre = levels[0], levels[1]
    for i in range(np.uint64(len(below))):
        s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = 0.0
        marks = np.uint64(0)
        for step in range(count):
            x = np.float64(log_p[np.uint64(draw + step), np.uint64(start) + np.uint64(i)])
            marks |= np.uint64(1 << step) if x < threshold[i] else np.uint64(0)
            d = x - centre[i]
            d2 = d * d
            d3, d4 = d2 * d, d2 * d2
            d5 = d3 * d2
            s1, s2, s3, s4, s5 = s1 + d, s2 + d2, s3 + d3, s4 + d4, s5 + d5
            s6, s7, s8 = s6 + d3 * d3, s7 + d3 * d4, s8 + d4 * d4
            s9, s10 = s9 + d4 * d5, s10 + d5 * d5
        below[i] |= marks << np.uint64(draw % 64)
        each = s1, s2, s3, s4, s5, s6, s7, s8, s9, s10
        for power in range(DEGREE):
            sums[np.uint64(power * WIDEST) + np.uint64(i)] += each[power]


@jit
def by_powers(
    log_p: Array, start: int, levels: Floats, lowest: Floats, counts: Positions, totals: Floats
) -> Floats:
    """As `by_ratios`, with no exponential. `levels` (2, width) has the thresholds and centres.

    It returns (DEGREE, width): the sums of d, d², ... over all draws, where d = value − centre.
    """
    below, sums = np.zeros(len(lowest), np.uint64), np.zeros(DEGREE * WIDEST)
    for draw in range(0, len(log_p), 8):
        end = min(draw + 8, len(log_p))
        if end - draw == 8:
            _add_powers(log_p, start, draw, 8, levels, sums, below)
        else:
            _add_powers(log_p, start, draw, end - draw, levels, sums, below)
        _add_totals(log_p, start, len(lowest), draw, end, totals)
        if end % 64 == 0 or end == len(log_p):
            _gather(log_p, start, draw - draw % 64, below, lowest, counts)
    return sums.reshape(DEGREE, WIDEST)[:, : len(lowest)]


@jit
def sort_front(lowest: Floats, counts: Positions, threshold: Floats, wanted: int) -> None:
    """Reorder each row so that it starts with its `wanted` lowest, ascending.

    A tail thins out in a known way, so each value's depth nearly gives its place, and insertion
    does the rest. The count of a row that overflowed, or is short or infinite, becomes 0.
    """
    capacity = lowest.shape[1]
    values, bucket = np.empty(capacity), np.empty(capacity, np.uint32)
    ends = np.empty(2 * capacity + 2, np.uint32)
    for i in range(len(lowest)):
        count, depth = np.uint64(min(counts[i], capacity)), 0.0
        for j in range(count):
            values[j] = lowest[i, j]
            depth += threshold[i] - values[j]
        if not (wanted <= counts[i] <= capacity and 1e-100 < depth < 1e100):
            counts[i] = 0
            continue
        n_buckets, rate = 3 * counts[i] // 2, 0.3 * counts[i] / depth
        for j in range(count):
            shrunk = 1 + rate * (threshold[i] - values[j])
            bucket[j] = np.int32(n_buckets / (shrunk * shrunk * shrunk * shrunk))
        ends[: n_buckets + 1] = 0
        for j in range(count):
            ends[bucket[j]] += 1
        end = front = 0
        for b in range(np.uint64(n_buckets + 1)):
            front = end + ends[b] if end < wanted else front
            end += ends[b]
            ends[b] = end
        for j in range(count):
            ends[bucket[j]] -= 1
            bucket[j] = ends[bucket[j]]
        for j in range(count):
            lowest[i, bucket[j]] = values[j]
        for j in range(1, front):
            value, at = lowest[i, np.uint64(j)], j
            while at and lowest[i, np.uint64(at - 1)] > value:
                lowest[i, np.uint64(at)] = lowest[i, np.uint64(at - 1)]
                at -= 1
            lowest[i, np.uint64(at)] = value
