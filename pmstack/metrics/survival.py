"""The Brier score at a time, under censoring on the right (Graf and others, 1999)."""

import numpy as np

from pmstack.metrics.sample import UNKNOWN, Figure, Sample
from pmstack.runtime import Floats


def brier(sample: Sample, risk: Floats, time: float) -> Figure:
    """Rows whose state at `time` is known stand for all, by their chance of being known.

    That chance is the Kaplan–Meier estimate for censoring, and the error allows for it.
    """
    y, shares, is_censored = sample.y, sample.shares, sample.sides > 0
    if is_censored.any() and time > y.max():
        return UNKNOWN
    had_event = (y <= time) & ~is_censored
    at = np.unique(np.minimum(y, time), return_inverse=True)[1]
    is_lost = is_censored & (y < time)

    def later(values: Floats) -> Floats:
        """At each distinct time, the sum over the rows that are followed for longer."""
        return np.r_[np.cumsum(np.bincount(at, values)[:0:-1])[::-1], 0]

    # An event at the very time of a censoring comes before it.
    lost = np.bincount(at, shares * is_lost)
    at_risk = np.maximum(lost + later(shares), 1e-300)
    hazard = lost / at_risk
    still_followed = np.r_[1, np.cumprod(1 - hazard)[:-1]]
    losses = ~is_lost * (had_event - risk) ** 2 / still_followed[at]
    value = shares @ losses

    # A row that is lost raises the weight of all later ones, and one that is not lowers it.
    stake = later(shares * losses) / np.maximum(later(shares), 1e-300)
    exposure = np.cumsum(stake * hazard)[at] - ~is_lost * (stake * hazard)[at]
    return sample.figure(value, shares * (losses - value + is_lost * stake[at] - exposure))
