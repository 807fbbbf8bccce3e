"""What a weighting method is given, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pmstack.arrays import Floats
from pmstack.errors import InputError


@dataclass(frozen=True, eq=False)
class Candidates:
    """The models to be weighted, with their observations lined up.

    Attributes
    ----------
    names : tuple of str
    log_density : (obs, models) array
        Held-out log densities; ``-inf`` where a model rules an observation out.
    counts : (obs,) array
        How much each observation counts.
    """

    names: tuple[str, ...]
    log_density: Floats
    counts: Floats


@dataclass(frozen=True, eq=False)
class Weights:
    """A method's result.

    Attributes
    ----------
    values : (models,) array
    gap : float
        For an optimiser, a bound on the mean score that other weights could still gain.
    """

    values: Floats
    gap: float = np.nan


class Method(ABC):
    """A way to weight models."""

    @abstractmethod
    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        """One weight for each model, in the order of `candidates.names`."""


def softmax(scores: Floats) -> Floats:
    """Weights in proportion to exp(scores), along the last axis."""
    best = scores.max(axis=-1, keepdims=True)
    if not np.isfinite(best).all():
        raise InputError(
            "Every model gives some observation density 0, so none has a finite elpd to be "
            "weighted by. Use method='stacking', which scores the mixture."
        )
    weights = np.exp(scores - best)
    return weights / weights.sum(axis=-1, keepdims=True)
