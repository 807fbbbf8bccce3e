"""Whether the draws are from this very posterior, which integration takes for granted.

If they are, each draw's place in the distribution function along its line is uniform, and its
normal score is standard normal. A departure counts only if it is both certain and large.
"""

from typing import NamedTuple

import numpy as np

from pmstack.montecarlo.precision import variance_of_sum
from pmstack.runtime import Floats

_SIGMAS = 5.0


class Moments(NamedTuple):
    """For each line: the means of z and of (z² − 1) / 2, and their variances, both (2, lines)."""

    means: Floats
    variances: Floats

    @classmethod
    def from_scores(cls, scores: Floats) -> "Moments":
        """From (draws, lines), in the order of the chains. Lines with a NaN are left out."""
        scores = scores[:, np.isfinite(scores).all(axis=0)]
        values, count = np.stack([scores, (scores**2 - 1) / 2], axis=1), len(scores)
        # The variances are those of true draws with this much autocorrelation.
        inflation = variance_of_sum(values) / (count * values.var(axis=0, ddof=1) + 1e-12)
        return cls(values.mean(axis=0), np.maximum(inflation, 1) * [[1], [0.5]] / count)


def holds(parts: list[Moments]) -> bool:
    """No line is far off in place or width, and nor are all of them a little."""
    means, variances = (np.hstack(each) for each in zip(*parts, strict=True))
    if not means.size:
        return True
    shifts, spreads, count = means[0] ** 2 - variances[0], means[1], means.shape[1]
    return not (
        np.any(abs(means) > 0.1 + _SIGMAS * np.sqrt(variances))
        or shifts.mean() > 0.01 + _SIGMAS * np.sqrt(2 * np.sum(variances[0] ** 2)) / count
        or abs(spreads.mean()) > 0.02 + _SIGMAS * np.sqrt(np.sum(variances[1])) / count
    )
