"""pymc-extras' state space models, which are scored by their forecasts.

Each term is given only the times before it. So a refit drops the future by masking its terms, and
leaving out any other point is refused.
"""

from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.protocols import Given, Terms
from pmstack.backends.pymc.backend import ModelBackend
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.packages.state_space.fitted import FittedStateSpace
from pmstack.backends.pymc.packages.state_space.predictor import StateSpacePredictor
from pmstack.errors import InputError
from pmstack.psis.matrix import Matrix, from_array

_LIKELIHOODS = ("KalmanFilterRV", "StationaryVARRV")


def protocols(model: pm.Model, supplied: Supplied) -> Backend:
    if not any(kind_of(rv) in _LIKELIHOODS for rv in model.observed_RVs):
        return ModelBackend(model, supplied).protocols()
    if supplied.lags or supplied.given is Given.OTHERS:
        raise InputError(
            "its Kalman filter gives each time its own past. Leave out terms= and lags=, and give "
            "the model any lags of the outcome as its autoregressive order."
        )
    return StateSpaceBackend(model, supplied).protocols()


class StateSpaceBackend(ModelBackend):
    """The back end of a model that `build_statespace_graph` has given its likelihood."""

    unchecked: FittedStateSpace

    def _with_draws(self, names: list[str], posterior: xr.Dataset) -> FittedModel:
        if len(names) > 1 or kind_of(self.model[names[0]]) not in _LIKELIHOODS:
            series = next(rv for rv in self.model.observed_RVs if kind_of(rv) in _LIKELIHOODS)
            raise InputError(f"only its series can be scored. Pass var_name={series.name!r}.")
        return FittedStateSpace(self.model, names, posterior)

    def _require_fits_own_model(self) -> None:
        super()._require_fits_own_model()
        self.unchecked.require_own_terms()

    def _computed(self, fitted: FittedModel) -> Matrix:
        terms = fitted.log_likelihood(fitted.draws, fitted.n_draws, slice(None))
        return from_array(terms, fitted.n_chains)

    @cached_property
    def predictor(self) -> StateSpacePredictor:
        assert isinstance(self.fitted, FittedStateSpace)
        return StateSpacePredictor(self.fitted)

    @cached_property
    def describer(self) -> StateSpacePredictor:
        return self.predictor

    @cached_property
    def forecaster(self) -> StateSpacePredictor:
        return self.predictor
