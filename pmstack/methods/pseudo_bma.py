"""Pseudo-BMA (Geisser and Eddy, 1979; Yao, Vehtari, Simpson and Gelman, 2018)."""

from dataclasses import dataclass

import numpy as np

from pmstack.methods.core import Candidates, Method, Weights, softmax


@dataclass(frozen=True, kw_only=True)
class PseudoBMA(Method):
    """Weights in proportion to exp(elpd).

    Parameters
    ----------
    lognormal : bool
        Allow for the uncertainty of each elpd, with exp(elpd − se / 2).

    Examples
    --------
    >>> method = pmstack.methods.PseudoBMA()
    >>> pmstack.stack(held_out, method).weights.values.round(2)
    array([0., 1., 0.])
    """

    lognormal: bool = False

    uses_counts = quick = True

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        counts, n = candidates.counts, candidates.counts.sum()
        elpd = counts @ candidates.log_density
        finite = np.isfinite(elpd)
        if self.lognormal and n > 1:
            deviations = candidates.log_density[:, finite] - elpd[finite] / n
            elpd[finite] -= np.sqrt(n / (n - 1) * counts @ deviations**2) / 2
        return Weights(softmax(elpd))


NAMED = {"pseudo-bma": PseudoBMA(), "pseudo-bma-lognormal": PseudoBMA(lognormal=True)}
