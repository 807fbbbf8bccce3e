"""PSIS-LOO of whole columns that lie in memory, by either path."""

import numpy as np

from pmstack.arrays import Array, Floats, Positions
from pmstack.psis import plain

KERNEL_WIDTH = 1024
_PLAIN_ELEMENTS = 1 << 17


def loo(block: Array, tail_length: Positions, r_eff: Floats, tuned: bool, first: int = 0) -> Floats:
    """The rows of `Pointwise` for `len(r_eff)` columns, from `first` on, of a (draws, obs) array.

    For the tuned path the array must be C-contiguous.
    """
    out = np.empty((4, len(r_eff)))
    step = KERNEL_WIDTH if tuned else max(1, _PLAIN_ELEMENTS // len(block))
    for start in range(0, len(r_eff), step):
        own = slice(start, min(start + step, len(r_eff)))
        if tuned:
            from pmstack.psis.tuned import loo as tuned_loo

            out[:, own] = tuned_loo(block, first + start, tail_length[own], r_eff[own])
        else:
            values = block[:, first + own.start : first + own.stop]
            out[:, own] = plain.loo(values, tail_length[own], r_eff[own])
    return out
