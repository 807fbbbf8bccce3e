"""Weights that are a function of covariates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmstack.arrays import Array, Floats
from pmstack.errors import InputError
from pmstack.methods.by_score import softmax
from pmstack.methods.covariates import Covariate, design, holds_dates

_BLOCK_ELEMENTS = 1 << 21


@dataclass(frozen=True, eq=False)
class LocalWeights:
    """The posterior of a softmax regression of the weights on covariates.

    Attributes
    ----------
    columns : dict
        Each covariate's values at the observations.
    coefficients : (draws, features, models) array
    fitted : (obs, models) array
        The posterior mean of the weights at each observation.
    average_draws : (draws, models) array
        Of the weights' average over the observations.
    held_out : (obs,) array
        The mixture's log density of each observation, with the weights fitted without it.
    """

    covariates: tuple[Covariate, ...]
    columns: dict[str, Array]
    coefficients: Floats
    fitted: Floats
    average_draws: Floats
    held_out: Floats

    def at(self, frame: pd.DataFrame) -> Floats:
        """The posterior mean of the weights, (rows, models)."""
        for name, fitted in self.columns.items():
            if holds_dates(fitted) != holds_dates(frame[name]):
                raise InputError(
                    f"The covariate {name!r} holds dates in only one of the fitted and the new "
                    "rows. Give it the same type in both."
                )
        blocks = weight_blocks(design(self.covariates, frame), self.coefficients)
        return np.concatenate([weights.mean(axis=0) for _, weights in blocks])


def weight_blocks(features: Floats, coefficients: Floats) -> Iterator[tuple[slice, Floats]]:
    """Slices of the rows, each with its draws of the weights, (draws, rows, models)."""
    step = max(1, _BLOCK_ELEMENTS // (len(coefficients) * coefficients.shape[2]))
    for start in range(0, len(features), step):
        rows = slice(start, start + step)
        yield rows, softmax(features[rows] @ coefficients)
