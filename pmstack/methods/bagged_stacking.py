"""Stacking, bagged (Breiman, 1996) over the Bayesian bootstrap (Rubin, 1981)."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from pmstack.errors import require_count
from pmstack.methods.core import Candidates, Method, Weights
from pmstack.methods.core.resampling import by_values, dependence_of
from pmstack.methods.scores import log_score
from pmstack.methods.solvers import simplex
from pmstack.runtime import Floats, machine, progress

# Below this many densities the solver is mostly Python, and threads would only take turns.
_WORTH_THREADS = 200_000


@dataclass(frozen=True, kw_only=True)
class BaggedStacking(Method):
    """The mean of the stacking weights over Bayesian-bootstrap draws of the observations.

    With few observations for each model it predicts better than the one best set of weights, which
    fits their noise. Copies of a model still change nothing.

    Parameters
    ----------
    draws : int
        Of the bootstrap. A weight's Monte Carlo error is at most 0.5 over the root of this.

    Examples
    --------
    >>> method = pmstack.methods.BaggedStacking()
    >>> pmstack.stack(held_out, method, random_seed=1).weights.values.round(1)
    array([0.3, 0.7, 0. ])
    """

    draws: int = 200

    uses_counts = True

    def __post_init__(self) -> None:
        require_count("draws", self.draws, 1)

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        density, first = log_score.distinct(log_score.relative_density(candidates.log_density))
        order = by_values(density)
        density, counts = np.asfortranarray(density[order]), candidates.counts[order]
        optimum = log_score.from_near(density, counts / counts.sum(), None)[0]
        dependence = dependence_of(candidates)

        def resampled(seed: int) -> tuple[Floats, float]:
            own = np.random.default_rng(seed)
            shares = counts * dependence.reweighted(own)[order] if dependence else own.gamma(counts)
            shares = shares.clip(1e-12 * shares.max() + 1e-300)  # a small count can give 0
            return log_score.from_near(density, shares / shares.sum(), optimum)

        total, worst = np.zeros(len(optimum)), 0.0
        threads = machine.usable_cores() if density.size >= _WORTH_THREADS else 1
        pool, seeds = ThreadPoolExecutor(threads), rng.integers(2**63, size=self.draws).tolist()
        try:
            with progress.bar("Bagging the weights", self.draws) as advance:
                for weights, gap in (pool.map if threads > 1 else map)(resampled, seeds):
                    total, worst = total + weights, max(worst, gap)
                    advance(1)
        finally:
            pool.shutdown(cancel_futures=True)
        found = simplex.optimum(simplex.shared_equally(total / self.draws, first), worst)
        return replace(found, gap=np.nan)  # the mean is no optimum


NAMED = {"bagged-stacking": BaggedStacking()}
