"""Bind a PyMC or Bambi model to its fit."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters import generations, matching, model_checks
from pmstack.adapters.generations import Groups
from pmstack.adapters.observations import Observations
from pmstack.adapters.variables import VarName, chosen_of_model
from pmstack.arrays import SAMPLE_DIMS, Array, Positions
from pmstack.backend import bambi, computed, settings
from pmstack.backend.bambi_prediction import BambiPredictor
from pmstack.backend.fitted import OTHER_MODEL, FittedModel, observed_names
from pmstack.backend.prediction import Predictor
from pmstack.errors import InputError
from pmstack.psis.matrix import Matrix


class BoundModel:
    """A fit's model. It is checked against the fit when it is first used."""

    def __init__(self, model: Any, groups: Groups, var_name: VarName, sample_kwargs: Any) -> None:
        spec = bambi.built(model) if bambi.is_bambi(model) else None
        inner = model if spec is None else spec.backend.model
        if not hasattr(inner, "observed_RVs"):
            raise InputError(
                f"its model is a {type(model).__name__}. Pass a PyMC or Bambi model, as in "
                "pmstack.Fit(idata, model), or use Fit(..., refit=function)."
            )
        self.observed_names = observed_names(inner)
        names = chosen_of_model(self.observed_names, groups, var_name)
        posterior = groups.get("posterior")
        if posterior is None or not set(SAMPLE_DIMS) <= set(posterior.dims):
            if inner.free_RVs:
                raise InputError(
                    "it has a model but no posterior draws. Pass the InferenceData or DataTree "
                    "that sampling returned."
                )
            posterior = xr.Dataset(coords={"chain": [0], "draw": np.arange(1000)})
        self.groups = groups
        self.stored = all(name in groups.get("log_likelihood", ()) for name in names)
        self.settings = settings.overridden(
            settings.recorded(posterior, groups.get("sample_stats")), sample_kwargs
        )
        self._fitted: FittedModel
        self._predictor: Predictor
        if spec is None:
            self._fitted = FittedModel(inner, names, posterior)
            self._predictor = Predictor(self._fitted)
        else:
            self._fitted = bambi.FittedBambi(spec, names, posterior)
            self._predictor = BambiPredictor(self._fitted, generations.container)

    @property
    def names(self) -> list[str]:
        return self._fitted.names

    @cached_property
    def fitted(self) -> FittedModel:
        """The model, once it has been seen to be the fit's own."""
        if self.stored:
            model_checks.same_log_likelihood(self._fitted, self.groups, self.order)
        else:
            model_checks.same_data(self._fitted, self.groups)
        model_checks.same_prior(self._fitted, self.groups)
        return self._fitted

    @property
    def predictor(self) -> Predictor:
        assert self.fitted is self._predictor.fitted
        return self._predictor

    def input_names(self) -> set[str]:
        return self._predictor.input_names()

    def dim_names(self) -> set[str]:
        made_up = {f"{name}_dim_{axis}" for name in self.names for axis in range(2)}
        return set(self._fitted.model.dim_lengths) | made_up

    @property
    def takes_frames(self) -> bool:
        return isinstance(self._fitted, bambi.FittedBambi)

    def column(self, name: str) -> Array | None:
        """Of a Bambi model's data frame, in the fit's order, unless Bambi dropped rows of it."""
        frame = self._fitted.spec.data if isinstance(self._fitted, bambi.FittedBambi) else {}
        if name not in frame or len(frame) != len(self.order):
            return None
        return np.asarray(frame[name])[self.order]

    @cached_property
    def order(self) -> Positions:
        """The model's position of each of the fit's observations."""
        own = Observations.of(self._fitted.templates)
        if not self.stored:
            return np.arange(own.size)
        stored = Observations.of([self.groups["log_likelihood"][name] for name in self.names])
        try:
            return matching.match(own, stored, "its stored log likelihood")
        except InputError as error:
            raise InputError(
                f"its model does not reproduce the stored log likelihood: the model has "
                f"{own.size} observations and the fit {stored.size}, or their labels differ. "
                f"{OTHER_MODEL}"
            ) from error

    def log_likelihood(self) -> tuple[Matrix, Observations]:
        """Computed from the model."""
        return computed.log_likelihood(self.fitted), Observations.of(self.fitted.templates)

    def observed_data(self) -> xr.Dataset:
        fitted = self.fitted
        return xr.Dataset(
            {name: fitted.labelled(name, fitted.observed(name)) for name in self.names}
        )
