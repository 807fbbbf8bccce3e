"""Stacking of predictive distributions (Yao, Vehtari, Simpson and Gelman, 2018)."""

from dataclasses import dataclass

import numpy as np

from pmstack.methods import log_score
from pmstack.methods.interface import Candidates, Method, Weights


@dataclass(frozen=True)
class Stacking(Method):
    """The weights whose mixture has the best held-out log score."""

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        return log_score.maximise(candidates.log_density, candidates.counts)
