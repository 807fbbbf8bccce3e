"""Means by integrating over probabilities, with the tanh-sinh rule (Takahasi and Mori, 1974)."""

import numpy as np
from scipy import special

from pmstack.distributions.family import Function
from pmstack.runtime import Floats

_STEP = 1 / 6
# From a tail probability of 1e-275 to within 1e-18 of the median.
_T = _STEP * np.arange(-36, 21)
_LEVELS = special.expit(np.pi * np.sinh(_T)) / 2
_WEIGHTS = _STEP * np.pi * np.cosh(_T) * _LEVELS * special.expit(-np.pi * np.sinh(_T))
# Beyond this a function may be undefined, as an inverse Box–Cox is, and nothing is lost.
_NEVER = 1e-10
_FAR = 1e-150


def mean_by_quantiles(function: Function, lower: Function, upper: Function) -> Floats:
    """The mean of a function, given the quantiles at a probability below and at one above.

    It is NaN where the far tails still add to it, as they do if there is no mean.
    """
    total = size = far = np.zeros(())
    with np.errstate(all="ignore"):
        for level, weight in zip(_LEVELS, _WEIGHTS, strict=True):
            for quantile in (lower, upper):
                values = quantile(level)
                term = weight * function(values)
                if level < _NEVER:  # where SciPy's quantiles may give out, too
                    term = np.where(np.isnan(term) | ~np.isfinite(values), 0, term)
                total, size = total + term, size + abs(term)
                far = far + abs(term) * (level < _FAR)
        return np.where(far <= 1e-4 * size, total, np.nan)
