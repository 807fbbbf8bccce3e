"""Pseudo-BMA+ (Yao, Vehtari, Simpson and Gelman, 2018)."""

from dataclasses import dataclass

import numpy as np

from pmstack.errors import require_count, require_positive
from pmstack.methods.core import Candidates, Method, Weights, softmax
from pmstack.methods.core.resampling import by_values, dependence_of

_BLOCK_ELEMENTS = 1 << 19


@dataclass(frozen=True, kw_only=True)
class PseudoBMAPlus(Method):
    """Pseudo-BMA weights, averaged over a Bayesian bootstrap of the observations.

    Parameters
    ----------
    draws : int
        Of the bootstrap.
    alpha : float
        The concentration of its Dirichlet distribution.

    Examples
    --------
    >>> method = pmstack.methods.PseudoBMAPlus()
    >>> pmstack.stack(held_out, method, random_seed=1).weights.values.round(1)
    array([0.1, 0.9, 0. ])
    """

    draws: int = 1000
    alpha: float = 1.0

    uses_counts = True

    def __post_init__(self) -> None:
        require_count("draws", self.draws, 1)
        require_positive("alpha", self.alpha)

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        finite = np.isfinite(candidates.log_density).all(axis=0)
        log_density = candidates.log_density[:, finite]
        log_density = log_density - log_density.max(axis=1, keepdims=True, initial=-np.inf)
        counts = candidates.counts
        if (dependence := dependence_of(candidates)) is not None:  # each block is one observation
            blocks = dependence.blocks
            totals = np.zeros((blocks.max() + 1, log_density.shape[1]))
            np.add.at(totals, blocks, counts[:, None] * log_density)
            log_density, counts = totals, np.ones(len(totals))
        order = by_values(log_density)
        log_density, counts = log_density[order], counts[order]

        n = len(order)
        elpd = np.full((self.draws, len(finite)), -np.inf)
        step = max(1, _BLOCK_ELEMENTS // n)
        for start in range(0, self.draws, step):
            shares = rng.dirichlet(self.alpha * counts, min(step, self.draws - start))
            elpd[start : start + step, finite] = counts.sum() * shares @ log_density
        return Weights(softmax(elpd).mean(axis=0))


NAMED = {"pseudo-bma+": PseudoBMAPlus()}
