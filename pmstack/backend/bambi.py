"""Bambi models: their posterior is not their PyMC model's, and they predict by formula."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.replace import graph_replace

from pmstack.arrays import SAMPLE_DIMS, Array, Positions
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.graphs import Draws, PerDraw
from pmstack.backend.new_data import NewData
from pmstack.backend.prediction import Predictor
from pmstack.errors import InputError
from pmstack.psis.matrix import READ_ELEMENTS
from pmstack.psis.plain import log_sum_exp


def is_bambi(model: Any) -> bool:
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def built(model: Any) -> Any:
    """A shallow copy that has its PyMC model."""
    own = copy.copy(model)
    if not own.built:
        with graphs.quiet():
            own.build()
    return own


class FittedBambi(FittedModel):
    def __init__(self, spec: Any, names: Sequence[str], posterior: xr.Dataset) -> None:
        super().__init__(spec.backend.model, names, posterior)
        self.spec = spec

    @cached_property
    def draws(self) -> Draws:
        draws: Draws = {}
        for rv in self.model.free_RVs:
            dropped = rv.name.endswith("_offset") and rv.name not in self.posterior
            draws[rv.name] = np.empty(0) if dropped else self.stored(rv.name)
        for name in [name for name, values in draws.items() if not values.size]:
            draws[name] = self._offset(name, draws)
        for name, shift in self._centring():
            draws[name] = draws[name] + shift.reshape(draws[name].shape)
        return draws

    def _offset(self, name: str, draws: Draws) -> Array:
        """Bambi keeps the effect, offset × sigma, and drops the offset."""
        model, effect = self.constrained, name.removesuffix("_offset")
        values = self.stored(effect)
        ones = graphs.as_tensor(model[name]).type.filter_variable(np.ones(values.shape[1:]))
        known = model.rvs_to_values | {model[name]: ones}
        sigma = graph_replace([model[effect]], known, strict=False)
        inputs = [value for value in model.value_vars if draws[value.name].size]
        return values / PerDraw(inputs, sigma, interpreted=True)(draws, self.n_draws)[0]

    def _centring(self) -> list[tuple[str, Array]]:
        """Bambi samples the intercept at the predictors' means, and stores it at 0."""
        shifts = []
        for built_part in self.spec.backend.distributional_components.values():
            part = built_part.component
            if part.intercept_term and part.common_terms and self.spec.center_predictors:
                name = part.intercept_term.alias or part.intercept_term.name
                levels = self.stored(name)[0].size
                slopes = [
                    self.stored(term.alias or term.name).reshape(self.n_draws, -1, levels)
                    for term in part.common_terms.values()
                ]
                means = built_part.design_matrix_without_intercept.mean(axis=0)
                shifts.append((name, means @ np.concatenate(slopes, axis=1)))
        return shifts


class BambiPredictor(Predictor):
    """`container` makes the installed ArviZ's container, which Bambi wants, from groups."""

    fitted: FittedBambi

    def __init__(self, fitted: FittedBambi, container: Callable[..., Any]) -> None:
        super().__init__(fitted)
        self.container = container

    def input_names(self) -> set[str]:
        return set(self.fitted.spec.data.columns)

    def outcome_names(self) -> list[list[str]]:
        return [[self.fitted.spec.formula.main.partition("~")[0].strip()]]

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        return {(0, 0): len(self._frame(new))}

    def prepare(self, new: NewData) -> Any:
        return _OnFrame(self, self._frame(new), new)

    def _frame(self, new: NewData) -> pd.DataFrame:
        if new.frame is not None:
            return new.frame
        columns = {k: np.atleast_1d(v) for k, v in new.inputs.items() if k in self.input_names()}
        try:
            return pd.DataFrame(columns)
        except ValueError as error:
            raise InputError(
                f"the new data do not form a table ({error}). Pass a DataFrame."
            ) from error


class _OnFrame:
    """As `prediction.Resized`, through Bambi's own methods."""

    def __init__(self, predictor: BambiPredictor, frame: pd.DataFrame, new: NewData) -> None:
        self.predictor, self.fitted, self.frame = predictor, predictor.fitted, frame
        self.rows = np.asarray(new.coords.get("__obs__", frame.index))
        self.new_groups = any(name in self.fitted.posterior for name in new.redraw)
        self.templates = [self._predict(np.array([0]), 0).isel(chain=0, draw=0, drop=True)]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        return [self._predict(positions, seed).values[0]]

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        frame, ((column,),) = self.frame, self.predictor.outcome_names()
        if outcomes is not None and column in self.predictor.input_names():
            frame = frame.assign(**{column: outcomes[0]})
        count = self.fitted.n_draws
        totals = []
        for positions in np.array_split(np.arange(count), count * len(frame) // READ_ELEMENTS + 1):
            terms = self._call("compute_log_likelihood", "log_likelihood", positions, data=frame)
            totals.append(log_sum_exp(terms.values[0], axis=0))
        total = log_sum_exp(np.array(totals), axis=0) - np.log(count)
        return [terms.isel(chain=0, draw=0, drop=True).copy(data=total)]

    def _predict(self, positions: Positions, seed: int) -> xr.DataArray:
        options = {"kind": "response", "sample_new_groups": self.new_groups, "random_seed": seed}
        return self._call("predict", "posterior_predictive", positions, data=self.frame, **options)

    def _call(self, method: str, group: str, positions: Positions, **options: Any) -> xr.DataArray:
        posterior = self.fitted.posterior.drop_dims("__obs__", errors="ignore")
        chain, draw = np.divmod(positions, posterior.sizes["draw"])
        picked = posterior.drop_vars(SAMPLE_DIMS, errors="ignore").isel(
            chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)
        )
        picked = picked.rename(sample="draw").assign_coords(draw=np.arange(len(positions)))
        fit = self.predictor.container({"posterior": picked.expand_dims(chain=[0])})
        try:
            with graphs.quiet():
                result = getattr(self.fitted.spec, method)(fit, inplace=False, **options)
        except (KeyError, ValueError) as error:
            raise InputError(
                f"Bambi cannot use the new data ({graphs.first_line(error)}). They need every "
                "column of its formula. To draw effects for groups that were not fitted, name the "
                "term, as in redraw=['1|group']."
            ) from error
        array = result[group][self.fitted.names[0]].transpose(*SAMPLE_DIMS, "__obs__", ...)
        if array.isnull().any():
            raise InputError("the new data have missing values. Drop or fill those rows.")
        return array.assign_coords(__obs__=self.rows)
