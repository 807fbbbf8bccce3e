"""Which units PSIS cannot be trusted with: those that it flags, and those that may be lucky.

Where a unit has much influence, draws that happen to miss the tail of its ratios give both a low k̂
and too high a density. So units are ranked by p, the gap between their in-sample and held-out
densities, which rests on the bulk of the draws.
"""

import numpy as np

from pmstack.cv.core import Estimate
from pmstack.data import Kind
from pmstack.runtime import Floats, Mask

# In nats over all units that passed: an excess that is worth mending, and one worth a warning.
_NOTABLE = 0.1
_WORTH_A_WARNING = 0.25
_SLIGHT = 0.003  # for one unit
# Under this p, even a unit that is fitted exactly has a bias of a tenth of its error or less.
_INFLUENTIAL = 0.1


def suspects(estimate: Estimate) -> Mask:
    """The flagged units, those that only just passed, and in a flexible model the influential."""
    if estimate.p_i is None:
        return ~estimate.reliable
    barely_passed = (estimate.pareto_k > estimate.k_threshold - 0.2) & (estimate.p_i > 0.3)
    chosen = ~estimate.reliable | barely_passed
    if _is_flexible(estimate, estimate.p_i, _NOTABLE):
        chosen |= estimate.p_i > _INFLUENTIAL
        if chosen.mean() > 0.5:  # the few that are left are likely to be so by luck
            chosen |= estimate.p_i > _INFLUENTIAL / 5
    return chosen


def doubted(estimate: Estimate, has_density: bool = True) -> Estimate:
    """The estimate with the suspects that passed marked, if they leave the total too high.

    This is for when nothing can mend them.
    """
    if estimate.p_i is None or not _is_flexible(estimate, estimate.p_i, _WORTH_A_WARNING):
        return estimate
    lucky = suspects(estimate) & estimate.reliable
    kind = Kind.TOO_HIGH if has_density else Kind.TOO_HIGH_WITHOUT_DENSITY
    return estimate.doubting(lucky).noting(kind, int(lucky.sum()))


def _is_flexible(estimate: Estimate, p_i: Floats, nats: float) -> bool:
    """Whether the units that passed are together `nats` too high, or the lucky of many.

    A PSIS value's excess is about 5 k̂⁴ times its error, in simulations of Gaussian models.
    """
    passed = estimate.reliable & (p_i > _INFLUENTIAL / 2)
    excess = 5 * estimate.mcse_i[passed] @ estimate.pareto_k[passed].clip(0, 1) ** 4
    n_flagged = np.sum(~estimate.reliable)
    many_flagged = n_flagged >= max(4, len(p_i) / 8)
    return bool(excess > nats or (many_flagged and excess > _SLIGHT * (len(p_i) - n_flagged)))
