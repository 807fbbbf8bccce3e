"""`Prediction`: the public face of a stack's predictive distribution at some rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.api.metrics import Metrics, are_names, metrics_of
from pmstack.api.progress import with_progress
from pmstack.combine import labelling, questions
from pmstack.combine.at_rows import AtRows
from pmstack.combine.forecast_rows import ForecastRows
from pmstack.combine.rows import Rows
from pmstack.cv.core import scored_rows
from pmstack.data import Container
from pmstack.errors import InputError
from pmstack.methods.core import WeightedRecord
from pmstack.report import summary
from pmstack.report.plots import bands, forecasts
from pmstack.report.plots.style import PALETTE, Canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Prediction:
    """The stack's predictive distribution at some rows, from `at`, `held_out` or `forecast`.

    Means and probabilities come from the likelihoods, and have no error but that of the posterior
    draws. Where something had to be simulated, the result has its largest Monte Carlo error in
    ``attrs["mcse"]``. For a censored model, all but `sample` and `log_density` are about the
    outcome without its censoring. ``prediction[name]`` is the same for one model.

    Examples
    --------
    >>> prediction = result.at({"x": [0.0, 2.0]})
    >>> prediction.mean().values.round()
    array([0., 2.])
    >>> prediction.quantile([0.1, 0.9]).dims
    ('quantile', 'row')
    >>> prediction["line"].cdf(1.0, by_draw=True).dims
    ('chain', 'draw', 'row')
    """

    def __init__(self, record: WeightedRecord, rows: Rows, progressbar: bool) -> None:
        self._record, self._rows, self._progressbar = record, rows, progressbar

    def __getitem__(self, model: str) -> "Prediction":
        if model not in self._record.names:
            raise InputError(f"There is no model {model!r}. Choose from {self._record.names}.")
        return Prediction(self._record, self._rows.of_model(model), self._progressbar)

    @with_progress
    def mean(self, *, by_draw: bool = False) -> xr.DataArray:
        """The mean outcome of each row. For a binary outcome that is its risk.

        Parameters
        ----------
        by_draw : bool
            Give it under each mixed posterior draw, over ``chain`` and ``draw``, for a credible
            interval. Each draw is of one model, chosen by its weight, and is the same draw in all
            rows and in all questions of this prediction.
        """
        if by_draw:
            mixed = self._mixture().by_draw(questions.MEAN)
            return labelling.of_draws([mixed], "mean")
        if not self._is_mixture and any(
            self._rows.censored(k) is not None for k in self._rows.in_use
        ):
            raise InputError(
                "These coefficients were fitted to censored means, and say nothing of how to "
                "combine the uncensored ones. Stack censored models with method='stacking'."
            )
        return labelling.of_answer(self._rows, self._rows.averaged(questions.MEAN), "mean")

    @with_progress
    def cdf(self, value: ArrayLike, *, by_draw: bool = False) -> xr.DataArray:
        """The probability that the outcome is at most `value`. One less this is a survival curve.

        Parameters
        ----------
        value : number, array or DataArray
            A list of values gives a further dim, ``value``. A DataArray is broadcast against the
            rows by its dims, so that each row can have a value of its own.
        by_draw : bool
            As for `mean`.
        """
        rows = self._mixture()
        points, axis = labelling.points(value, rows.layout)
        if by_draw:
            each = [rows.by_draw(questions.CDF, point) for point in points]
            return labelling.of_draws(each, "cdf", axis)
        return labelling.of_answer(rows, rows.averaged(questions.CDF, points), "cdf", axis)

    @with_progress
    def quantile(self, q: float | Sequence[float]) -> xr.DataArray:
        """The least outcome at which `cdf` reaches `q`. A list gives a first dim, ``quantile``."""
        levels = labelling.levels("q", q)
        rows = self._mixture()
        answer = rows.quantiles(np.atleast_1d(levels))
        axis = xr.DataArray(levels, {"quantile": levels}, ["quantile"] * levels.ndim)
        return labelling.of_answer(rows, answer, "outcome", axis)

    @with_progress
    def probabilities(self) -> xr.DataArray:
        """Of each class of a binary, categorical or ordinal outcome, over a last dim ``class``."""
        rows = self._mixture()
        if (codes := rows.class_codes()) is None:
            raise InputError("The outcome has no classes. Use cdf() for its probabilities.")
        labels = labelling.class_labels(rows, codes)
        axis = xr.DataArray(codes, {"class": labels}, "class")
        found = labelling.of_answer(rows, rows.probabilities(codes), "probability", axis)
        return found.transpose(..., "class")

    @with_progress
    def variable(self, name: str) -> xr.DataArray:
        """Mixed draws of a Deterministic at these rows, or of a Bambi parameter such as ``"mu"``.

        The draws are those of ``mean(by_draw=True)``.
        """
        rows = self._mixture().of_variable(name)
        return labelling.of_draws([rows.by_draw(questions.MEAN)], name)

    @with_progress
    def sample(self, draws: int | None = None) -> Container:
        """Draws of the outcome, as from `Stack.predict` or `Stack.posterior_predictive`."""
        return self._mixture().sample(draws)

    @with_progress
    def log_density(self, observed: ArrayLike | None = None) -> xr.DataArray:
        """The log density of each row's outcome: `observed`, or else that among the data."""
        return self._mixture().log_density(observed)

    @with_progress
    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """A line for each row: its mean with a credible interval, and a predictive interval.

        Both are central intervals that hold `prob`. An outcome with more than two classes has
        their probabilities instead, and one without a mean has only its quantiles.
        """
        return summary.table(self._rows, labelling.level("prob", prob), self._is_mixture)

    @with_progress
    def metrics(
        self,
        observed: ArrayLike | None = None,
        names: Metrics = None,
        by: ArrayLike | None = None,
        *,
        prob: float = 0.9,
        times: ArrayLike | None = None,
        row_weights: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The table of `Stack.metrics` on test rows, with its arguments.

        Parameters
        ----------
        observed : array, optional
            The rows' outcomes, unless they are among the data. Then the names may come first.
        by, row_weights : array or str, optional
            A value for each of these rows, or the name of one of their inputs.
        """
        if names is None and are_names(observed):
            names, observed = cast(Metrics, observed), None
        trial = self._rows.trial(observed)
        if row_weights is not None:
            weights = scored_rows.checked_weights(
                trial.labels(row_weights, "row_weights"), trial.layout
            )
            trial = replace(trial, row_weights=weights)
        return metrics_of(trial, names, by, prob, times)

    def plot(self, x: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The 50% and 95% bands of the outcome along the rows; for a binary one, of its risk.

        For a few rows of an outcome that is censored on the right, and no `x`, it is each row's
        survival curve with its 95% band. For a forecast it is a fan that goes on from the data,
        with an 80% band too.

        Parameters
        ----------
        x : str or array, optional
            The name of one of the inputs, or a value for each row. Default: the rows' labels.
        ax : Axes, optional
        """
        canvas, rows = Canvas(self._record, ax), self._mixture()
        if x is None and isinstance(rows, ForecastRows):
            return forecasts.fan(canvas, rows)
        is_few = x is None and rows.layout.size <= len(PALETTE)
        if is_few and isinstance(rows, AtRows) and rows.right_censored() is not None:
            return bands.of_each_survival(canvas, rows)
        return bands.of_rows(canvas, rows, x)

    @property
    def _is_mixture(self) -> bool:
        return self._record.found.on_simplex or self._rows.is_one_model

    def _mixture(self) -> Rows:
        if not self._is_mixture:
            self._record.require_mixture()
        return self._rows

    def __repr__(self) -> str:
        return summary.as_text(self._rows, self._is_mixture)

    def _repr_html_(self) -> str:
        return summary.as_html(self._rows, self._is_mixture)
