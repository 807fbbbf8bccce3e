"""`Score`: how well the mixture itself predicts."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmstack.methods.core import WeightedRecord
from pmstack.montecarlo import log_mean_exp
from pmstack.report.words import showable
from pmstack.runtime import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """The mixture's elpd, each observation scored under weights that were chosen without it.

    Attributes
    ----------
    elpd : float
        The sum of `elpd_i`, with any ``row_weights=`` scaled to a mean of 1.
    se : float
        Its standard error.
    elpd_i : DataArray
        The mixture's held-out log density of each observation.
    best_model : str
        The single model with the highest elpd. That figure is itself a little optimistic, so the
        comparison leans against the mixture.
    elpd_diff : float
        The mixture's elpd less the best model's.
    dse : float
        Its standard error.
    elpd_in_sample : float
        Under the weights that were chosen on these same observations: too high.
    elpd_diff_equal, dse_equal : float
        For forecasts, the mixture's elpd less that under equal weights, and its error. Else NaN.

    Examples
    --------
    >>> score = pmstack.stack(held_out).score()
    >>> score.best_model, score.elpd < score.elpd_in_sample
    ('at 1', True)
    """

    elpd: float
    se: float
    elpd_i: xr.DataArray
    best_model: str
    elpd_diff: float
    dse: float
    elpd_in_sample: float
    elpd_diff_equal: float = np.nan
    dse_equal: float = np.nan

    @classmethod
    def from_pointwise(cls, elpd_i: Floats, record: WeightedRecord) -> "Score":
        best = record.ranking[0]
        with np.errstate(invalid="ignore"):  # the best model may rule points out too
            gains = elpd_i - record.log_density[:, best]
        (elpd, se), (elpd_diff, dse) = record.total(elpd_i), record.total(gains)
        labelled = record.alignment.observations.wrap(elpd_i, "elpd_i")
        in_sample, _ = record.total(record.mixture())
        over_equal = np.nan, np.nan
        if record.has_baseline:
            over_equal = record.total(elpd_i - log_mean_exp(record.log_density.T))
        return cls(elpd, se, labelled, record.names[best], elpd_diff, dse, in_sample, *over_equal)

    def __repr__(self) -> str:
        return (
            f"The mixture's elpd is {self.elpd:.1f} (se {self.se:.1f}) with its weights "
            f"cross-validated, and {self.elpd_in_sample:.1f} without.\nAgainst the best single "
            f"model, {showable(repr(self.best_model))}: {self.elpd_diff:+z.1f} (se {self.dse:.1f})."
        ) + (
            ""
            if np.isnan(self.elpd_diff_equal)
            else f"\nAgainst equal weights: {self.elpd_diff_equal:+z.1f} (se {self.dse_equal:.1f})."
        )
