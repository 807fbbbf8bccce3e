"""`Stack`: the public face of a result. The work is done in the modules that it calls."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.api.elpd import Elpd
from pmstack.api.metrics import Metrics, metrics_of
from pmstack.api.prediction import Prediction
from pmstack.api.progress import with_progress
from pmstack.combine import (
    effects,
    future_inputs,
    labelling,
    new_density,
    new_inputs,
    posterior,
    predictions,
)
from pmstack.combine.at_rows import AtRows
from pmstack.combine.held_out_models import HeldOutModels
from pmstack.combine.held_out_rows import HeldOutRows
from pmstack.combine.shares import Shares
from pmstack.data import Container
from pmstack.errors import InputError, require_count, warn
from pmstack.fits import named_fits
from pmstack.methods.core import WeightedRecord, as_frame, require_no_namesake, resampling
from pmstack.metrics import calibration
from pmstack.montecarlo import log_mixture
from pmstack.report import html, table, text
from pmstack.report.plots import Plots
from pmstack.report.score import Score
from pmstack.runtime import Seed, Seeds, as_names
from pmstack.store import writing


class Stack:
    """Several models, their weights, and the predictive distribution of their mixture.

    Examples
    --------
    >>> result.table().index.tolist()
    ['parabola', 'line']
    >>> result.weights_at({"x": [0.0, 1.0]}).dims
    ('row', 'model')
    >>> result.weight_draws(100).shape
    (100, 2)
    >>> result.posterior("sigma", draws=500).posterior["sigma"].shape
    (1, 500)
    >>> result.posterior_predictive(500).posterior_predictive["y"].shape
    (1, 500, 40)
    """

    def __init__(self, record: WeightedRecord, progressbar: bool) -> None:
        self._record, self._progressbar = record, progressbar

    @property
    def weights(self) -> xr.DataArray:
        """The weights, over ``model`` in the order given; their average, where they vary."""
        coords = {"model": self._record.names}
        return xr.DataArray(self._record.weights.copy(), coords, "model", "weight")

    def weights_at(self, covariates: object) -> xr.DataArray:
        """The weights for any rows, over ``row`` and ``model``.

        They differ only under `HierarchicalStacking`. A level that was not seen gets the weights
        that are to be expected of a new one.
        """
        local = self._record.found.local
        frame = as_frame(covariates, [] if local is None else list(local.columns))
        values = np.tile(self.weights, (len(frame), 1)) if local is None else local.at(frame)
        coords = {"row": frame.index.to_flat_index().rename("row"), "model": self._record.names}
        return xr.DataArray(values, coords, ("row", "model"), "weight")

    @property
    def elpd(self) -> dict[str, Elpd]:
        """Each model's `Elpd`, by name. Pass this to `stack` to weight them in another way."""
        return {
            name: Elpd(one, self._record.fits[name], self._progressbar)
            for name, one in self._record.estimates.items()
        }

    @property
    def gap(self) -> float:
        """At most how much mean score other weights could gain; NaN if nothing was optimised."""
        return self._record.found.gap

    @property
    def plot(self) -> Plots:
        """The plots, such as ``result.plot.weights()``. `Plots` lists them."""
        draws = partial(self.weight_draws, random_seed=0)
        return Plots(
            self._record,
            draws,
            self.score,
            partial(self._shares, 0),
            lambda: HeldOutRows(self._held_out),
        )

    def save(self, path: str | os.PathLike[str], *, draws: bool = False) -> None:
        """Write the weights and every pointwise result to one netCDF file, for `pmstack.load`.

        A file that is there is replaced only by a whole new one.

        Parameters
        ----------
        path : str or path
        draws : bool
            Also store the posterior of each model that has weight, so that the stack can predict
            with just the models at hand. Variables that predicting does not need are left out if
            they have as many values as there are observations.
        """
        writing.save(Path(path).expanduser(), self._record, draws)

    def table(self, *, mixture: bool = False, intervals: bool | float = False) -> pd.DataFrame:
        """A row for each model, the best first: the columns of `az.compare`, then pmstack's own.

        Parameters
        ----------
        mixture : bool
            Put a row ``"mixture"`` on top, with the figures of `score`.
        intervals : bool or float
            Add the ends of each weight's central interval, from `weight_draws`. It holds this
            probability, or 0.9 for True.
        """
        frame = table.like_arviz(self._record)
        is_flag = isinstance(intervals, bool | np.bool_ | None)
        if intervals or not is_flag:
            prob = labelling.level("intervals", 0.9 if is_flag else intervals)
            draws = 1000 if self._record.method.quick or self._record.found.local else 100
            frame = table.with_intervals(frame, self.weight_draws(draws, random_seed=0), prob)
        return table.with_mixture(frame, self.score()) if mixture else frame

    def at(
        self,
        data: object = None,
        *,
        coords: Mapping[str, ArrayLike] | None = None,
        redraw: str | Sequence[str] = (),
        covariates: object = None,
        random_seed: Seed = None,
    ) -> Prediction:
        """The predictive distribution at new rows, or without `data` at the fitted ones.

        Parameters
        ----------
        data : mapping or DataFrame, optional
            New values by the name of a ``pm.Data`` or of a Bambi model's column. Each model takes
            the inputs that it has, and the answers keep the rows' index.
        coords : mapping, optional
            Labels for the new rows, by dim.
        redraw : str or sequence of str
            Parameters that have a value for each row, to be drawn from their priors for the new
            rows; or the groups' effects, to predict for a group that was not fitted.
        covariates : DataFrame, optional
            For weights that vary, the new rows' covariates. Default: taken from `data` by name.
        random_seed : int or Generator, optional
            Default: derived from the seed given to `stack`.

        Examples
        --------
        >>> result.at({"x": [0.0, 2.0]}).summary().columns.tolist()
        ['mean', 'mean 5%', 'mean 95%', 'outcome 5%', 'median', 'outcome 95%']
        """
        shares = self._shares(random_seed, mixing=False)
        if data is not None:
            rows = AtRows(*new_inputs.read(shares, data, coords, redraw, covariates))
        elif coords is not None or redraw or covariates is not None:
            raise InputError("coords, redraw and covariates are for new rows. Pass their data too.")
        else:
            rows = AtRows(shares, None)
        return Prediction(self._record, rows, self._progressbar)

    @with_progress
    def forecast(
        self,
        data: object = None,
        *,
        steps: int | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
        time: ArrayLike | None = None,
        covariates: object = None,
        random_seed: Seed = None,
    ) -> Prediction:
        """The predictive distribution at the times that follow the fitted ones.

        Walks, recursions, processes and lags go on from the fit, and each draw is a whole path.
        `covariates` and `random_seed` are as for `at`, and the covariate ``"lead"`` is filled in.

        Parameters
        ----------
        data : mapping or DataFrame, optional
            The models' inputs at the future times only. Lags that a `Fit` declares are not needed.
        steps : int, optional
            How many times. Default: as many as `data` or `coords` have.
        coords : mapping, optional
            The future times, by dim. Default: the fitted ones continued, if evenly spaced.
        time : str, optional
            The dim of time, or the name of an input or a column that holds each row's time.
            Default: that of ``cv=``, or else the only dim, or the one that has dates.

        Examples
        --------
        >>> result.forecast({"x": [2.1, 2.2]}).mean()["row"].values
        array([40, 41])
        """
        shares = self._shares(random_seed, mixing=False)
        if time is None and (forecasts := self._record.forecasts) is not None:
            time = forecasts.name
        rows = future_inputs.read(shares, data, steps, coords, time, covariates)
        return Prediction(self._record, rows, self._progressbar)

    def held_out(self) -> Prediction:
        """Each fitted row as it is predicted without it, or without its fold or group.

        A model's prediction rests on the draws, lines or refits that gave its ``elpd_i``. The
        mixture's weights are cross-validated as in `score`. Every row has a posterior of its own,
        so there is no ``by_draw``, and `Prediction.sample` draws each row by itself.

        Examples
        --------
        >>> result.held_out().mean().dims
        ('row',)
        """
        rows = HeldOutRows(self._held_out)
        warn(rows.doubts)
        return Prediction(self._record, rows, self._progressbar)

    @cached_property
    def _held_out(self) -> HeldOutModels:
        return HeldOutModels(self._record)

    @with_progress
    def metrics(
        self,
        names: Metrics = None,
        by: ArrayLike | None = None,
        *,
        prob: float = 0.9,
        times: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """How well the mixture and each model predict rows that they have not seen.

        Parameters
        ----------
        names : str, function, list or dict, optional
            ``"rmse"``, ``"mae"``, ``"r2"``, ``"crps"``, ``"coverage"``, ``"width"``, ``"brier"``,
            ``"auc"``, ``"accuracy"``, ``"rps"``, ``"concordance"`` or ``"log score"``. Default:
            those that suit the outcome. Your own is ``function(observed, predicted)``, as in
            scikit-learn: it gets the means, or for three or more classes codes and probabilities,
            and returns one number or one for each row. A dict gives labels.
        by : array or str, optional
            Labels or a name, as for `pmstack.cv.KFold`, to get the figures of each label's rows.
        prob : float
            Of the central interval whose coverage and width are given.
        times : float or list, optional
            The Brier score is of the outcome being at most each of these. For a censored outcome,
            the default is the quartiles of the events' times.

        Returns
        -------
        DataFrame
            Indexed by ``metric``, any labels, and ``model``, with ``"mixture"`` first. It has each
            ``value`` with its ``se``, and ``diff``, the value less the mixture's, with the paired
            error ``dse``. ``attrs["notes"]`` has what it shows below the figures.

        Examples
        --------
        >>> rmse = result.metrics().loc["rmse"]
        >>> rmse.index.tolist(), bool(rmse.loc["line", "diff"] > 0)
        (['mixture', 'line', 'parabola'], True)
        """
        return metrics_of(HeldOutRows(self._held_out).trial(None), names, by, prob, times)

    @with_progress
    def calibration(self) -> pd.DataFrame:
        """Whether the held-out predictions are calibrated, and if not, what is wrong with them.

        It has a line for the mixture and for each model, with ``calibrated`` and a ``verdict`` in
        words. At most about one true model in twenty fails.

        Examples
        --------
        >>> result.calibration().columns.tolist()
        ['calibrated', 'verdict']
        """
        require_no_namesake(self._record.names)
        rows = HeldOutRows(self._held_out)
        checks = calibration.checks(rows)
        warn(calibration.doubts(rows, checks))
        return calibration.table(checks)

    @with_progress
    def effect(
        self,
        name: str,
        values: ArrayLike | None = None,
        data: object = None,
        *,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Mixed draws of the average mean outcome, with one input set to each value in all rows.

        The dims are ``chain``, ``draw`` and `name`. A draw is the same for all values, so their
        difference is an adjusted effect. Models with weight that lack the input are named in a
        warning, and in ``attrs["models_without_input"]``.

        Parameters
        ----------
        name : str
            A ``pm.Data``, or a column of a Bambi model's data.
        values : array, optional
            Default: its levels; or if it has over 10 numbers, 25 over their range.
        data : mapping or DataFrame, optional
            The rows to average over. Default: the fitted ones.
        random_seed : int or Generator, optional

        Examples
        --------
        >>> means = result.effect("x", [0.0, 2.0])
        >>> float((means.sel(x=2) - means.sel(x=0)).mean().round())
        2.0
        """
        return effects.effect(self._shares(random_seed), name, values, data).draws

    @with_progress
    def posterior_predictive(
        self, draws: int | None = None, *, random_seed: Seed = None
    ) -> Container:
        """Draws of the observed variable from the mixture.

        Each is one whole draw of one model, and they are shuffled.

        Parameters
        ----------
        draws : int, optional
            Default: as many as the largest fit has, or fewer if that would repeat a draw.
        random_seed : int or Generator, optional
            Default: derived from the seed given to `stack`.

        Returns
        -------
        InferenceData or DataTree
            With ``posterior_predictive`` (one chain), ``observed_data``, and
            ``sample_stats["model"]``, the model that each draw is from.
        """
        return predictions.posterior_predictive(self._shares(random_seed), draws)

    @with_progress
    def predict(
        self,
        data: object = None,
        *,
        coords: Mapping[str, ArrayLike] | None = None,
        draws: int | None = None,
        redraw: str | Sequence[str] = (),
        covariates: object = None,
        random_seed: Seed = None,
    ) -> Container:
        """Draws of the outcome at new rows: ``at(data, ...).sample(draws)``.

        Without `data`, the fits' own ``predictions`` are mixed.

        Examples
        --------
        >>> result.predict({"x": [0.0, 2.0]}, draws=500).posterior_predictive["y"].shape
        (1, 500, 2)
        """
        if data is None:
            shares = self._shares(random_seed).for_rows(None, covariates)
            return predictions.predict(shares, None, draws)
        return self.at(
            data, coords=coords, redraw=redraw, covariates=covariates, random_seed=random_seed
        ).sample(draws)

    @with_progress
    def log_density(
        self,
        data: object = None,
        observed: ArrayLike | None = None,
        *,
        by_model: object = None,
        coords: Mapping[str, ArrayLike] | None = None,
        redraw: str | Sequence[str] = (),
        covariates: object = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """The mixture's log predictive density of each new observation.

        The arguments that are not listed here are those of `at`.

        Parameters
        ----------
        data : mapping or DataFrame, optional
            As for `at`. It may hold the outcome too, under the observed variable's name.
        observed : array, optional
            The new outcome, on its own scale whatever the models' transforms. A list of arrays
            where several variables are scored, in the order of the first fit's.
        by_model : mapping, list or DataFrame, optional
            In place of `data`, for fits that came without their models: each one's log likelihood
            of the new observations, or its log density of them, in any form that `stack` takes.

        Examples
        --------
        >>> near, far = result.log_density({"x": [0.0, 0.0], "y": [0.0, 5.0]}).values
        >>> bool(near > far)
        True
        """
        if data is None and by_model is None:
            raise InputError("log_density needs new data, or each model's densities as by_model=.")
        if by_model is None:
            return self.at(
                data, coords=coords, redraw=redraw, covariates=covariates, random_seed=random_seed
            ).log_density(observed)
        if data is not None or observed is not None or coords is not None or redraw:
            raise InputError(
                "by_model= holds the models' densities, so data, observed, coords and redraw "
                "would not be used. Pass one or the other."
            )
        shares = self._shares(random_seed).for_rows(None, covariates)
        return new_density.from_given(shares, named_fits(by_model))

    @with_progress
    def predict_mean(
        self,
        data: object = None,
        *,
        coords: Mapping[str, ArrayLike] | None = None,
        redraw: str | Sequence[str] = (),
        covariates: object = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """The weighted sum of the models' predictive means, also for weights off the simplex.

        It is ``at(data, ...).mean()``.

        Examples
        --------
        >>> result.predict_mean({"x": [1.5, 2.0]}).values.round()
        array([1., 2.])
        """
        if data is None:
            return self.at(random_seed=random_seed).mean()
        return self.at(
            data, coords=coords, redraw=redraw, covariates=covariates, random_seed=random_seed
        ).mean()

    @with_progress
    def posterior(
        self,
        var_names: str | Sequence[str],
        *,
        absent: float | None = None,
        draws: int | None = None,
        random_seed: Seed = None,
    ) -> Container:
        """The mixed posterior of quantities that mean the same in every model.

        `draws` and `random_seed` are as for `posterior_predictive`.

        Parameters
        ----------
        var_names : str or sequence of str
            Variables of the fits' posteriors.
        absent : float, optional
            The value of a variable, or of a labelled element of one, in a model that lacks it: 0
            for a coefficient. Without it, that is an error.

        Returns
        -------
        InferenceData or DataTree
            With ``posterior`` (one chain) and ``sample_stats["model"]``.
        """
        return posterior.posterior(self._shares(random_seed), as_names(var_names), absent, draws)

    @with_progress
    def weight_draws(self, draws: int = 1000, *, random_seed: Seed = None) -> xr.DataArray:
        """The weights under a Bayesian bootstrap of the observations, over ``draw`` and ``model``.

        They show how much the weights owe to the luck of these data. Under `HierarchicalStacking`
        they are posterior draws of the average weights.
        """
        require_count("draws", draws, 1)
        rng = self._seeds_or(random_seed).rng("bootstrap")
        if (local := self._record.found.local) is not None:
            values = np.resize(
                rng.permutation(local.average_draws), (draws, len(self._record.fits))
            )
        else:
            values = resampling.bootstrap(self._record, draws, rng)
        coords = {"draw": range(draws), "model": self._record.names}
        return xr.DataArray(values, coords, ("draw", "model"), "weight")

    @with_progress
    def score(self, folds: int = 20, *, random_seed: Seed = None) -> Score:
        """The mixture's own elpd, free of the optimism of weights chosen on the same points.

        The weights are found again without each of `folds` parts of the held-out densities, and
        score that part. No model is refitted. Under `HierarchicalStacking` each observation is
        left out of the weights' posterior by PSIS instead. For forecasts, the weights are learned
        anew at `folds` origins, each time from only the outcomes that were known there.

        Returns
        -------
        Score
            With `elpd`, `se`, `elpd_i` and `elpd_in_sample`; and against the `best_model`,
            `elpd_diff` and its standard error `dse`.
        """
        require_count("folds", folds, 2)
        self._record.require_mixture()
        if (local := self._record.found.local) is not None:
            return Score.from_pointwise(local.held_out, self._record)
        rng = resampling.folds_rng(self._seeds_or(random_seed))
        weights = resampling.cross_validated(self._record, folds, rng)
        return Score.from_pointwise(log_mixture(self._record.log_density, weights), self._record)

    @cached_property
    def _quick_score(self) -> Score | None:
        """For the report, where it costs no time to speak of."""
        n_obs, n_models = self._record.log_density.shape
        small = n_obs > 1 and n_models > 1 and n_obs * n_models**2 <= 1_000_000
        if (small and self._record.method.quick) or self._record.found.local is not None:
            with suppress(InputError):  # a loaded stack may lack what its method needs
                return self.score()
        return None

    def _shares(self, random_seed: Seed, mixing: bool = True) -> Shares:
        if mixing:
            self._record.require_mixture()
        return Shares.from_record(self._record, self._seeds_or(random_seed))

    def _seeds_or(self, random_seed: Seed) -> Seeds:
        stack_seeds = self._record.seeds
        return (
            stack_seeds
            if random_seed is None and stack_seeds.given
            else Seeds.from_random_seed(random_seed)
        )

    def __repr__(self) -> str:
        return text.stack_text(self._record, self._quick_score)

    def _repr_html_(self) -> str:
        return html.stack_html(self._record, self._quick_score)


def weighted_of(result: Stack) -> WeightedRecord:
    """For the other faces of a result: `compare` and the command line."""
    return result._record
