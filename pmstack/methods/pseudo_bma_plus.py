"""Pseudo-BMA+ (Yao, Vehtari, Simpson and Gelman, 2018)."""

from dataclasses import dataclass

import numpy as np

from pmstack.errors import InputError, require_count
from pmstack.methods.interface import Candidates, Method, Weights, softmax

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
    """

    draws: int = 1000
    alpha: float = 1.0

    def __post_init__(self) -> None:
        require_count("draws", self.draws, 1)
        if not 0 < self.alpha < np.inf:
            raise InputError(f"alpha must be positive, not {self.alpha!r}.")

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        finite = np.isfinite(candidates.log_density).all(axis=0)
        log_density = candidates.log_density[:, finite]
        log_density = log_density - log_density.max(axis=1, keepdims=True, initial=-np.inf)
        # Random numbers go to observations by their values, so that their order changes nothing.
        by_elpd = log_density[:, np.argsort(log_density.sum(axis=0))]
        order = np.lexsort([*by_elpd.T[-3:], by_elpd.sum(axis=1)])
        log_density, concentration = log_density[order], self.alpha * candidates.counts[order]

        n = len(order)
        elpd = np.full((self.draws, len(finite)), -np.inf)
        step = max(1, _BLOCK_ELEMENTS // n)
        for start in range(0, self.draws, step):
            shares = rng.dirichlet(concentration, min(step, self.draws - start))
            elpd[start : start + step, finite] = n * shares @ log_density
        return Weights(softmax(elpd).mean(axis=0))
