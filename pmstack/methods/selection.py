"""Selection of one model, which the paper sets against averaging."""

from dataclasses import dataclass

import numpy as np

from pmstack.methods.core import Candidates, Method, Weights, WholeDataMethod, evidence, select


@dataclass(frozen=True)
class BestElpd(Method):
    """All weight on the highest elpd.

    Examples
    --------
    >>> method = pmstack.methods.BestElpd()
    >>> pmstack.stack(held_out, method).weights.values.round(2)
    array([0., 1., 0.])
    """

    uses_counts = quick = True

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        return Weights(select(candidates.counts @ candidates.log_density))


@dataclass(frozen=True)
class BestEvidence(WholeDataMethod):
    """All weight on the highest marginal likelihood, found as for `BMA`.

    Examples
    --------
    >>> method = pmstack.methods.BestEvidence()
    >>> pmstack.stack(fits, method, random_seed=1).weights.idxmax().item()
    'parabola'
    """

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        found = evidence.marginal_likelihoods(candidates)
        return found.behind(select(found.log_evidence), candidates.names)


NAMED = {"best-elpd": BestElpd(), "best-evidence": BestEvidence()}
