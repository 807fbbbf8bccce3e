"""Stacking with a prior on the weights (Yao, Vehtari, Simpson and Gelman, 2018)."""

from dataclasses import dataclass, replace

import numpy as np

from pmstack.errors import require_positive
from pmstack.methods import copies, posterior_mean
from pmstack.methods.candidates import Candidates
from pmstack.methods.interface import Method, Weights
from pmstack.methods.scores.log_score import relative_density


@dataclass(frozen=True)
class BayesStacking(Method):
    """The posterior mean of the weights, with the held-out log score as the log likelihood.

    Parameters
    ----------
    concentration : float
        Of the Dirichlet prior: any positive number. For sparse weights among K models, pass
        ``alpha / K**gamma``.
    """

    concentration: float = 1.0

    uses_counts = True

    def __post_init__(self) -> None:
        require_positive("concentration", self.concentration)

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        density = relative_density(candidates.log_density)
        # Random numbers go to models by their values, so that their order changes nothing.
        order = np.argsort(density.sum(axis=0), kind="stable")
        basis = density.T[order]
        found = posterior_mean.sample(
            lambda weights: np.log(weights @ basis) @ candidates.counts,
            len(order),
            len(density),
            self.concentration,
            rng,
        )
        weights, first = found.values[np.argsort(order)], copies.first_of(density)
        totals = np.bincount(first, weights)[np.unique(first)]
        return replace(found, values=copies.shared_equally(totals, first))
