"""How often a higher risk goes with an earlier event: Harrell's concordance, and AUC.

The errors are those of a U-statistic. For AUC they are DeLong, DeLong and Clarke-Pearson's (1988).
"""

import numpy as np

from pmstack.metrics.sample import Figure, Sample
from pmstack.runtime import Floats, Mask, Positions

# Risks that agree to this many decimals differ by rounding alone, and are ties.
DECIMALS = 13


def concordance(sample: Sample, risk: Floats, time: Floats, is_event: Mask) -> Figure:
    """Among the pairs in which one has an event while the other is still without."""
    turn = _ranks(2 * _ranks(time) + ~is_event)
    rank, level = _ranks(risk.round(DECIMALS)), np.zeros(len(risk), np.intp)
    shares, events = sample.shares, sample.shares * is_event

    def in_pairs(rank: Positions) -> Floats:
        """Each row's weight of the pairs that it is in, and that are ordered rightly."""
        as_first = events * _lower_before(turn.max() - turn, rank, shares)
        return as_first + shares * _lower_before(turn, rank.max() - rank, events)

    right, comparable = in_pairs(rank), 2 * in_pairs(level)  # a tie counts a half
    value = right.sum() / comparable.sum()
    return sample.figure(value, 2 * (right - value * comparable) / comparable.sum())


def auc(sample: Sample, risk: Floats, is_case: Mask) -> Figure:
    return concordance(sample, risk, np.where(is_case, 0.0, 1.0), is_case)


def _ranks(values: Floats | Positions) -> Positions:
    return np.unique(values, return_inverse=True)[1]


def _lower_before(turn: Positions, rank: Positions, weights: Floats) -> Floats:
    """For each row, the weight of the rows with an earlier turn and a lower rank. Ties count half.

    Two turns first differ at one bit. So each bit takes one sort, and all pairs n log² n steps.
    """
    total, n_ranks = np.zeros(len(turn)), rank.max() + 1
    for bit in range(int(turn.max()).bit_length()):
        is_later, start = (turn >> bit) & 1 == 1, (turn >> (bit + 1)) * n_ranks
        keys = start + rank
        order = np.argsort(keys[~is_later])
        earlier = keys[~is_later][order]
        reached = np.r_[0, np.cumsum(weights[~is_later][order])]
        below, up_to = (
            reached[np.searchsorted(earlier, keys[is_later], s)] for s in ("left", "right")
        )
        total[is_later] += (below + up_to) / 2 - reached[np.searchsorted(earlier, start[is_later])]
    return total
