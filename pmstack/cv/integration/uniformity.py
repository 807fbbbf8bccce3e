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
    """The evidence from each line: the first two moments of its draws' normal scores z.

    `means` are those of z and of (z² − 1) / 2, and `variances` are the means'. Both are (2, lines).
    """

    means: Floats
    variances: Floats

    @classmethod
    def from_scores(cls, scores: Floats) -> "Moments":
        """The moments of scores (draws, lines) in the chains' order, less any line with a NaN."""
        scores = scores[:, np.isfinite(scores).all(axis=0)]
        values = np.stack([scores, (scores**2 - 1) / 2], axis=1)
        count = len(scores)
        # The variances are those of true draws with this much autocorrelation.
        inflation = variance_of_sum(values) / (count * values.var(axis=0, ddof=1) + 1e-12)
        return cls(values.mean(axis=0), np.maximum(inflation, 1) * [[1], [0.5]] / count)


def holds(parts: list[Moments]) -> bool:
    """Whether no line is far off in place or width, and nor are all of them a little."""
    means, variances = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    if not means.size:
        return True
    shifts = means[0] ** 2 - variances[0]
    spreads = means[1]
    n_lines = means.shape[1]
    return not (
        np.any(abs(means) > 0.1 + _SIGMAS * np.sqrt(variances))
        or shifts.mean() > 0.01 + _SIGMAS * np.sqrt(2 * np.sum(variances[0] ** 2)) / n_lines
        or abs(spreads.mean()) > 0.02 + _SIGMAS * np.sqrt(np.sum(variances[1])) / n_lines
    )
