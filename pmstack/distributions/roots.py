"""Quantiles of many distributions at once, from nothing but their distribution functions."""

import numpy as np
from scipy import special

from pmstack.distributions.family import Function
from pmstack.runtime import Floats

_PRECISION = 1e-10
_MOST_STEPS = 400
# A sum of probabilities that is q exactly may be rounded to just under it.
_ROUNDING = 1e-13


def quantiles(cdf: Function, q: Floats, low: Floats, high: Floats, is_discrete: bool) -> Floats:
    """The least values at which `cdf` reaches `q`, which lies strictly between 0 and 1.

    `low` and `high` are guesses on either side. The search is by false position (the Illinois
    variant) on the probit scale, on which most distribution functions are nearly straight.
    """
    target = special.ndtri(q * (1 - _ROUNDING))

    def excess(x: Floats) -> Floats:
        return np.asarray(special.ndtri(np.clip(cdf(x), 1e-300, 1 - 1e-16)) - target)

    if is_discrete:
        low, high = np.floor(low) - 1, np.ceil(high)
    low, high, under, over = _bracketed(excess, low, high)
    if not is_discrete and (spans_zero := (low < 0) & (high > 0)).any():
        # Many outcomes have an atom at 0, or begin there.
        for value in (0.0, -np.finfo(float).tiny):
            x = np.where(spans_zero & (high > value) & (low < value), value, high)
            low, high, under, over = _narrowed(x, excess(x), low, high, under, over)
    kept_low = kept_high = np.zeros(low.shape, bool)
    found = np.where(abs(over) < _PRECISION, high, np.nan) if not is_discrete else low * np.nan
    for step in range(_MOST_STEPS):
        width = high - low
        is_narrow = width <= (
            1 if is_discrete else _PRECISION * np.fmin(abs(low), abs(high)) + 1e-300
        )
        found = np.where(np.isnan(found) & is_narrow, high, found)
        if not np.isnan(found).any():
            break
        share = np.clip(under / (under - over), 1e-9, 1 - 1e-9) if step % 4 < 3 else 0.5
        x = low + share * width
        x = np.clip(np.round(x), low + 1, np.maximum(high - 1, low + 1)) if is_discrete else x
        gap = excess(x)
        if not is_discrete:
            found = np.where(np.isnan(found) & (abs(gap) < _PRECISION), x, found)
        under = np.where(kept_low & (gap >= 0), under / 2, under)
        over = np.where(kept_high & (gap < 0), over / 2, over)
        kept_low, kept_high = gap >= 0, gap < 0
        low, high, under, over = _narrowed(x, gap, low, high, under, over)
    return np.where(np.isnan(found), high, found)


def _narrowed(x: Floats, gap: Floats, *ends: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The two ends and their excesses, with x in the place of the one on its side."""
    low, high, under, over = ends
    short = gap < 0
    return (
        np.where(short, x, low),
        np.where(short, high, x),
        np.where(short, gap, under),
        np.where(short, over, gap),
    )


def _bracketed(excess: Function, low: Floats, high: Floats) -> tuple[Floats, ...]:
    """Ends that are moved apart until the root lies between them, and their excesses."""
    reach = np.where(high > low, high - low, np.maximum(abs(high), 1))
    under, over = excess(low), excess(high)
    for _ in range(_MOST_STEPS):
        if not ((too_high := under >= 0) | (too_low := over < 0)).any():
            break
        x = np.where(too_high, low - reach, np.where(too_low, high + reach, high))
        gap = excess(x)
        low, high, under, over = (
            np.where(too_high, x, np.where(too_low, high, low)),
            np.where(too_high, low, x),
            np.where(too_high, gap, np.where(too_low, over, under)),
            np.where(too_high, under, gap),
        )
        reach = 4 * reach
    return low, high, under, over
