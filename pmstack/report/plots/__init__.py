"""`Stack.plot`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.protocols import ModelData
from pmstack.combine import effects
from pmstack.combine.at_rows import AtRows
from pmstack.combine.held_out_rows import HeldOutRows
from pmstack.combine.shares import Shares
from pmstack.errors import InputError
from pmstack.fits import labels
from pmstack.methods.core import WeightedRecord
from pmstack.methods.core.resampling import can_resample
from pmstack.metrics.calibration import checks
from pmstack.metrics.table import table as metrics_table
from pmstack.report.plots import (
    bands,
    calibration,
    forecasts,
    metrics,
    per_model,
    per_point,
    predictive,
)
from pmstack.report.plots.style import Canvas
from pmstack.report.score import Score
from pmstack.runtime import Array, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SKILLS = ("crps", "rmse", "mae", "brier", "rps", "log score")


class Plots:
    """Each method draws on `ax`, or on a new figure, and returns the axes.

    A model has the same colour in all of them. With over 9 models, those with little weight are
    grey or left out.

    Examples
    --------
    >>> result.plot.pointwise("x").get_xlabel()
    'x'
    """

    def __init__(
        self,
        record: WeightedRecord,
        draws: Callable[[int], xr.DataArray],
        score: Callable[[], Score],
        shares: Callable[[], Shares],
        held_out: Callable[[], HeldOutRows],
    ) -> None:
        self._record, self._weight_draws, self._score = record, draws, score
        self._shares, self._held_out = shares, held_out
        self._can_resample = record.found.local is not None or can_resample(record)

    def weights(self, x: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The weights, with 90% intervals from `Stack.weight_draws` where the method has them.

        Parameters
        ----------
        x : str or array, optional
            Draw each observation's own weights along this: one of the covariates of
            `HierarchicalStacking`, or as for `pointwise`.
        """
        if x is not None:
            return per_point.weights(Canvas(self._record, ax), *self._covariate(x))
        draws = None
        if self._can_resample:
            quick = self._record.method.quick and self._record.log_density.size <= 200_000
            draws = self._weight_draws(400 if quick or self._record.found.local else 40).values
        return per_model.weights(Canvas(self._record, ax), draws)

    def compare(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each model's elpd less the best one's, and the mixture's, with one standard error."""
        honest = self._record.found.on_simplex and self._can_resample
        return per_model.compare(Canvas(self._record, ax), self._score() if honest else None)

    def khat(self, *, ax: "Axes | None" = None) -> "Axes":
        """Every k̂, with repaired points ringed, unreliable ones crossed, and the worst labelled."""
        return per_point.khat(Canvas(self._record, ax))

    def pointwise(self, x: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Where each model wins: its held-out log density minus the mixture's, with a local mean.

        Points far below the rest are drawn as triangles at the lower edge.

        Parameters
        ----------
        x : str or array, optional
            The name of a coord or of a variable in ``constant_data``, or a value for each
            observation. Default: the observations' order.
        """
        self._record.require_mixture()
        return per_point.pointwise(Canvas(self._record, ax), *self._covariate(x))

    def predictive(self, x: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The posterior predictive of the models and of the mixture, against the data.

        Parameters
        ----------
        x : str or array, optional
            As for `pointwise`: the mixture's 50% and 95% bands are drawn along it. Without it,
            the distribution of all outcomes together is drawn; for an outcome that is censored on
            the right, as survival curves beside the Kaplan–Meier estimate.
        """
        self._record.require_mixture()
        if self._record.forecasts is not None:
            raise InputError(
                "This is for a stack of all fitted rows. Use at().plot() or forecast().plot()."
            )
        rows = AtRows(self._shares(), None)
        if x is None and (is_censored := rows.right_censored()) is not None:
            times, order = (
                self._record.observed()[:, 0],
                self._record.alignment.order[rows.in_use[0]],
            )
            return bands.of_survival(Canvas(self._record, ax), rows, times, is_censored[order])
        sample = predictive.Replicates.from_record(self._record)
        if x is None:
            return predictive.overall(Canvas(self._record, ax), sample)
        return predictive.along(Canvas(self._record, ax), sample, *self._covariate(x))

    def calibration(self, *, ax: "Axes | None" = None) -> "Axes":
        """`Stack.calibration`, with its verdicts.

        For classes it is a reliability diagram. Else it is the distribution function of the
        held-out PIT minus the uniform's, in a band that allows for their dependence.
        """
        return calibration.draw(Canvas(self._record, ax), checks(self._held_out()))

    def metrics(
        self, table: pd.DataFrame | None = None, *, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "list[Axes]":
        """A panel for each metric. A model's bar is the error of its difference from the mixture.

        Parameters
        ----------
        table : DataFrame, optional
            From `Stack.metrics` or `Prediction.metrics`. Default: ``result.metrics()``.
        ax : Axes or list of Axes, optional
            One for each metric. It returns them as a list.
        """
        if table is None:
            table = metrics_table(self._held_out().trial(None), None, None, 0.9, None)
        elif not isinstance(table, pd.DataFrame):
            raise InputError("This takes a table, as in plot.metrics(result.metrics('rmse')).")
        return metrics.draw(self._record, table, ax)

    def skill(self, metric: str = "crps", *, ax: "Axes | None" = None) -> "Axes":
        """For forecasts, how much better than equal weights each model and the mixture are by lead.

        Parameters
        ----------
        metric : str
            ``"crps"``, ``"rmse"``, ``"mae"``, ``"brier"``, ``"rps"`` or ``"log score"``.
        """
        if metric not in _SKILLS:
            raise InputError(f"metric={metric!r} is no score of skill. Use one of {_SKILLS}.")
        self._record.require_mixture()
        if not self._record.scores_single_forecasts:
            raise InputError("This is for forecasts. Stack with cv=pmstack.cv.RollingOrigin(...).")
        table = metrics_table(self._held_out().trial(None), metric, "lead", 0.9, None)
        return forecasts.skill(Canvas(self._record, ax), table)

    def effect(
        self,
        name: str,
        values: ArrayLike | None = None,
        data: object = None,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """`Stack.effect`, with its arguments: 50% and 95% bands, and each model's own mean."""
        canvas = Canvas(self._record, ax)
        return bands.of_effect(canvas, effects.effect(self._shares(), name, values, data))

    def _covariate(self, x: ArrayLike | None) -> tuple[Array, str]:
        if x is None:
            return np.arange(len(self._record.log_density)), "observation"
        name = x if isinstance(x, str) else str(getattr(x, "name", None) or "x")
        local = self._record.found.local
        if local is not None and isinstance(x, str) and x in local.columns:
            return local.columns[x], name
        layout = self._record.alignment.observations
        if self._record.scores_single_points:
            return labels.resolve(x, "x", self._record.fits, self._record.alignment), name
        if isinstance(x, str) and x not in layout.template.coords:
            raise InputError(
                f"x={x!r} is not among {list(layout.template.coords)}. Pass its values."
            )
        values = layout.template[x] if isinstance(x, str) else x
        return labels.in_order_of(layout, values, "x"), name
