"""`Stack.plot`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pmstack.adapters import labels
from pmstack.arrays import Array
from pmstack.errors import InputError
from pmstack.methods import Candidates, Method
from pmstack.methods.names import is_quick
from pmstack.methods.resampling import can_resample
from pmstack.report.plots import calibration, models, points, predictive
from pmstack.report.plots.style import Canvas
from pmstack.report.score import Score
from pmstack.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """Each method draws on `ax`, or on a new figure, and returns the axes.

    A model has the same colour in all of them. With over 9 models, those with little weight are
    grey or left out.
    """

    def __init__(
        self,
        summary: Summary,
        method: Method,
        candidates: Candidates,
        weight_draws: Callable[[int], xr.DataArray],
        score: Callable[[], Score],
    ) -> None:
        self._summary, self._method, self._candidates = summary, method, candidates
        self._inputs = candidates._inputs
        self._weight_draws, self._score = weight_draws, score
        self._can_resample = summary.found.local is not None or can_resample(method, candidates)

    def weights(self, x: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The weights, with 90% intervals from `Stack.weight_draws` where the method has them.

        Parameters
        ----------
        x : str or array, optional
            Draw each observation's own weights along this: one of the covariates of
            `HierarchicalStacking`, or as for `pointwise`.
        """
        if x is not None:
            return points.weights(Canvas(self._summary, ax), *self._covariate(x))
        draws = None
        if self._can_resample:
            quick = is_quick(self._method) and self._summary.log_density.size <= 200_000
            draws = self._weight_draws(400 if quick or self._summary.found.local else 40).values
        return models.weights(Canvas(self._summary, ax), draws)

    def compare(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each model's elpd less the best one's, and the mixture's, with one standard error."""
        honest = self._summary.found.on_simplex and self._can_resample
        return models.compare(Canvas(self._summary, ax), self._score() if honest else None)

    def khat(self, *, ax: "Axes | None" = None) -> "Axes":
        """Every k̂, with repaired points ringed, unreliable ones crossed, and the worst labelled."""
        return points.khat(Canvas(self._summary, ax))

    def pointwise(self, x: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """Where each model wins: its held-out log density less the mixture's, with a local mean.

        Points far below the rest are drawn as triangles at the lower edge.

        Parameters
        ----------
        x : str or array, optional
            The name of a coord or of a variable in ``constant_data``, or a value for each
            observation. Default: the observations' order.
        """
        self._summary.require_mixture()
        return points.pointwise(Canvas(self._summary, ax), *self._covariate(x))

    def predictive(self, x: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The posterior predictive of the models and of the mixture, against the data.

        Parameters
        ----------
        x : str or array, optional
            As for `pointwise`: the mixture's 50% and 95% bands are drawn along it. Without it,
            the distribution of all outcomes together is drawn.
        """
        self._summary.require_mixture()
        sample = predictive.Sample.of(self._summary, self._inputs)
        if x is None:
            return predictive.overall(Canvas(self._summary, ax), sample)
        return predictive.along(Canvas(self._summary, ax), sample, *self._covariate(x))

    def calibration(self, *, ax: "Axes | None" = None) -> "Axes":
        """The mixture's LOO-PIT: its distribution function less the uniform's, in a 95% band.

        An S that starts above the band means that the predictions are too narrow. Discrete
        outcomes get the non-randomised PIT of Czado, Gneiting and Held (2009).
        """
        self._summary.require_mixture()
        steps = self._candidates.pointwise("pit", calibration.steps)
        return calibration.draw(Canvas(self._summary, ax), steps)

    def _covariate(self, x: Any) -> tuple[Array, str]:
        if x is None:
            return np.arange(len(self._summary.log_density)), "observation"
        name = x if isinstance(x, str) else str(getattr(x, "name", None) or "x")
        local = self._summary.found.local
        if local is not None and isinstance(x, str) and x in local.columns:
            return local.columns[x], name
        layout = self._summary.alignment.observations
        if all(estimate.members is None for estimate in self._summary.estimates.values()):
            return labels.resolve(x, "x", self._inputs.fits, self._summary.alignment), name
        if isinstance(x, str) and x not in layout.template.coords:
            raise InputError(
                f"x={x!r} is not among {list(layout.template.coords)}. Pass its values."
            )
        values = layout.template[x] if isinstance(x, str) else x
        return labels.in_order_of(layout, values, "x"), name
