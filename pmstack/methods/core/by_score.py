"""Weights from one score for each model."""

import numpy as np

from pmstack.errors import InputError, option
from pmstack.runtime import Floats


def softmax(scores: Floats) -> Floats:
    """Weights in proportion to exp(scores), along the last axis."""
    weights = np.exp(scores - _best(scores))
    return weights / weights.sum(axis=-1, keepdims=True)


def select(scores: Floats) -> Floats:
    """All weight on the best score, shared by those that tie."""
    winners = np.isclose(scores, _best(scores), rtol=1e-13, atol=0)
    return winners / winners.sum()


def _best(scores: Floats) -> Floats:
    best = scores.max(axis=-1, keepdims=True)
    if not np.isfinite(best).all():
        raise InputError(
            "Every model gives some observation density 0, so none has a finite score to be "
            f"weighted by. Use {option('method', 'stacking')}, which scores the mixture."
        )
    return best
