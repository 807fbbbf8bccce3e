"""Stacking with a prior on the weights (Yao, Vehtari, Simpson and Gelman, 2018)."""

from dataclasses import dataclass, replace

import numpy as np

from pmstack.errors import require_positive
from pmstack.methods.core import Candidates, Method, Weights
from pmstack.methods.scores.log_score import relative_density
from pmstack.methods.solvers import posterior_mean, simplex
from pmstack.runtime import Floats


@dataclass(frozen=True)
class BayesStacking(Method):
    """The posterior mean of the weights, with the held-out log score as the log likelihood.

    Parameters
    ----------
    concentration : float
        Of the Dirichlet prior: any positive number. For sparse weights among K models, pass
        ``alpha / K**gamma``.

    Examples
    --------
    >>> method = pmstack.methods.BayesStacking(2)
    >>> pmstack.stack(held_out, method, random_seed=1).weights.values.round(1)
    array([0.4, 0.5, 0.1])
    """

    concentration: float = 1.0

    uses_counts = _squared = True

    def __post_init__(self) -> None:
        require_positive("concentration", self.concentration)

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        density = relative_density(candidates.log_density)
        # Random numbers go to models by their values, so that their order changes nothing.
        order = np.argsort(density.sum(axis=0), kind="stable")
        basis = density.T[order]

        def log_likelihood(weights: Floats) -> Floats:
            return np.log(weights @ basis) @ candidates.counts

        n_models, n_obs = basis.shape
        found = posterior_mean.sample(log_likelihood, n_models, n_obs, self.concentration, rng)
        weights, first = found.values[np.argsort(order)], simplex.first_of(density)
        totals = np.bincount(first, weights)[np.unique(first)]
        return replace(found, values=simplex.shared_equally(totals, first))


NAMED = {"bayes-stacking": BayesStacking()}
