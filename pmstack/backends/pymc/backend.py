"""The back end of a PyMC model, checked to be the one that the fit was sampled from."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmstack.backends.forecasting import Forecaster
from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.protocols import (
    SAME_MODEL,
    Density,
    Describer,
    Fingerprint,
    Given,
    InOrder,
    ModelData,
    Panel,
    Predictor,
    Refitter,
    Replicator,
    Summands,
    Terms,
)
from pmstack.backends.pymc.density import ModelDensity
from pmstack.backends.pymc.describer import ModelDescriber
from pmstack.backends.pymc.likelihoods.separate import at_a_bound, bounds_of
from pmstack.backends.pymc.model import checks, dependence, of_fit, placeholders, priors
from pmstack.backends.pymc.model.copies import has_minibatches
from pmstack.backends.pymc.model.fingerprint import ModelFingerprint
from pmstack.backends.pymc.model.fitted import OTHER_MODEL, FittedModel
from pmstack.backends.pymc.predictor import ModelPredictor
from pmstack.backends.pymc.refitter import ModelRefitter
from pmstack.backends.pymc.replicator import ModelReplicator
from pmstack.backends.pymc.sampling import settings
from pmstack.backends.pymc.terms import ModelTerms, computed
from pmstack.backends.pymc.time.ahead import ModelForecaster
from pmstack.data import Diagnosis, Kind, Observations, alignment, log_likelihood
from pmstack.errors import InputError
from pmstack.psis.matrix import Matrix
from pmstack.runtime import Array, Floats, Positions


class ModelBackend:
    """The protocols of one fit's model, and its `ModelData`.

    The model is checked against the fit when it is first used, so one whose log likelihood is
    stored may never be evaluated at all.

    Attributes
    ----------
    unchecked : FittedModel
        The model with its draws. `fitted` is the same, once it has passed the checks.
    derived : bool
        Whether its terms differ from those that PyMC stores.
    stored : bool
        Whether the fit's stored log likelihood can be taken as it is.
    """

    def __init__(self, model: pm.Model, supplied: Supplied) -> None:
        self.model = model
        self.supplied = supplied
        self.groups = groups = supplied.groups
        self.observed_names = [rv.name for rv in model.observed_RVs]
        names = of_fit.scored_names(model, groups, supplied.var_name)
        posterior = of_fit.adopt_posterior(model, groups)
        recorded = settings.recorded(posterior, groups)
        self.settings = settings.overridden(recorded, supplied.sample_kwargs)
        self.unchecked = self._with_draws(names, posterior)
        self.unchecked.lags = supplied.lags
        self._in_batches = has_minibatches(model)
        self.derived = self._in_batches or any(
            likelihood.derived for likelihood in self.unchecked.likelihoods
        )
        self.stored = not self.derived and set(names) <= set(groups.get("log_likelihood", ()))
        self.notes: tuple[Diagnosis, ...] = ()
        if supplied.var_name is None and model.potentials:
            unscored = [potential.name for potential in model.potentials]
            details = repr(unscored), repr(names + unscored), repr(names)
            self.notes = (Diagnosis(Kind.POTENTIAL, details),)

    def protocols(self) -> Backend:
        """All that the model offers. The fit's groups get the data that they lack."""
        if self.supplied.saved_layout is not None:
            self._add_data()
            return self._for_predicting()
        backend = self._for_predicting() | self._for_scoring()
        if not (self.stored and "observed_data" in self.groups):
            self.groups["observed_data"] = self.fitted.observed_data()
        if self.derived:  # PyMC draws a joint variable from its prior
            self.groups.pop("posterior_predictive", None)
        return backend

    def _for_predicting(self) -> Backend:
        return Backend(
            {
                ModelData: lambda: self,
                Replicator: lambda: self.replicator,
                Predictor: lambda: self.predictor,
                Describer: lambda: self.describer,
                Forecaster: lambda: self.forecaster,
                Fingerprint: lambda: self.fingerprint,
            }
        )

    def _for_scoring(self) -> Backend:
        given = self.supplied.given
        makers: dict[type, Callable[[], object]] = {
            Refitter: lambda: self._refitter(self.fitted),
            Density: lambda: self.density,
            Summands: lambda: self.density.summands,
        }
        if given is Given.NOTHING:
            given = dependence.conditioning(self.unchecked)
            if given is Given.PAST:
                makers[Panel] = lambda: Panel(self._are_apart)
        if self.derived and self.fitted.joint:
            if given is Given.PAST:
                raise InputError(
                    "terms= is for stored terms, and its joint likelihood's are derived."
                )
            given = Given.OTHERS
            makers[InOrder] = self._in_order
        withheld = self._withheld()
        makers = {ability: make for ability, make in makers.items() if ability not in withheld}
        terms = Backend.offering(Terms, self._terms(self.unchecked, given))
        return terms | Backend(makers, withheld=withheld)

    @cached_property
    def placeholders(self) -> list[str]:
        """The parameters whose draws may not follow the model's density."""
        return placeholders.names(self.unchecked)

    def _withheld(self) -> dict[type, str]:
        if not self.placeholders:
            return {}
        cause = (
            f"needs the density of every prior, and that of {self.placeholders[0]!r} may be only a "
            "placeholder: it is constant, or the variable has a sampler of its own"
        )
        by_density = f"{cause}. Use a method that needs only held-out densities, such as 'stacking'"
        by_refits = f"{cause}. Pass Fit(..., refit=function), and sample it there"
        return {Density: by_density, Summands: by_density, Refitter: by_refits}

    def _add_data(self) -> None:
        """Give a saved stack, which keeps no data, the model's. They must have the saved rows."""
        fitted = self.fitted
        assert self.order is not None
        self.groups["observed_data"] = fitted.observed_data()
        inputs = (fitted.labelled(v.name, fitted.data(v.name)) for v in fitted.model.data_vars)
        by_row = (values for values in inputs if values.shape == fitted.templates[0].shape)
        self.groups["constant_data"] = xr.Dataset({values.name: values for values in by_row})

    def _with_draws(self, names: list[str], posterior: xr.Dataset) -> FittedModel:
        return FittedModel(self.model, names, posterior)

    def _terms(self, fitted: FittedModel, given: Given) -> Terms:
        """The stored terms where they can be taken as they are, and else the model's."""
        if self.stored:
            matrix, layout = log_likelihood.stored_matrix(self.groups, fitted.names)
        else:
            checks.require_pointwise(self.fitted)
            matrix = self._computed(fitted)
            layout = Observations.from_arrays(fitted.templates)
        notes = self.notes
        if fitted.weights is not None:
            notes += (Diagnosis(Kind.WEIGHTED),)
        if self._in_batches:
            notes += (Diagnosis(Kind.MINIBATCHES),)
        return ModelTerms(
            matrix,
            layout,
            self.groups,
            given_ratio=self.supplied.log_ratio,
            given=given,
            weights=fitted.weights,
            notes=notes,
            density=lambda: self.density,
            fitted=lambda: self.fitted,
        )

    def _computed(self, fitted: FittedModel) -> Matrix:
        return computed(fitted)

    def censored(self) -> Array | None:
        fitted = self.unchecked
        censored = None
        for name in fitted.names:
            if (bounded := at_a_bound(fitted.constrained, fitted.constrained[name])) is not None:
                censored = np.zeros(fitted.n_obs, np.int8) if censored is None else censored
                censored[fitted.spans[name]] = fitted.at_the_ends([bounded])[0][0].ravel()
        return None if censored is None else censored[self.order]

    def bounds(self) -> Floats:
        fitted = self.unchecked
        bounds = np.repeat([[-np.inf], [np.inf]], fitted.n_obs, axis=1)
        for name, template in zip(fitted.names, fitted.templates, strict=True):
            if (ends := bounds_of(fitted.constrained, fitted.constrained[name])) is not None:
                for bound, values in zip(bounds, fitted.at_the_ends(ends), strict=True):
                    bound[fitted.spans[name]] = np.broadcast_to(values[0], template.shape).ravel()
        return bounds[:, self.order]

    @cached_property
    def n_clustered(self) -> int:
        """Those that have a mixture prior, and the discrete ones that never change."""
        count = 0
        for rv in self.unchecked.model.free_RVs:
            if priors.is_mixture(rv):
                count += self.unchecked.draws[rv.name][0].size
            elif not rv.dtype.startswith("float"):
                count += int(np.sum(np.ptp(self.unchecked.draws[rv.name] * 1, axis=0) == 0))
        return count

    def column(self, name: str) -> Array | None:
        """For a fit that lacks the `constant_data` in which PyMC stores its inputs."""
        fitted = self.unchecked
        if len(fitted.names) > 1 or name not in {data.name for data in fitted.model.data_vars}:
            return None
        values, dims = fitted.data(name), fitted.templates[0].dims
        if set(own_dims := fitted.model.named_vars_to_dims.get(name, ())) == set(dims):
            values = values.transpose([list(own_dims).index(dim) for dim in dims])
        return values.ravel()[self.order] if values.shape == fitted.templates[0].shape else None

    def frame_rows(self) -> tuple[pd.Index, Positions] | None:
        return None

    def _refitter(self, fitted: FittedModel) -> Refitter:
        return ModelRefitter(fitted, self.order, self.settings, self.supplied.model)

    def _are_apart(self, codes: Positions) -> bool:
        return dependence.are_apart(self.unchecked, codes[np.argsort(self.order)])

    def _in_order(self) -> InOrder:
        """A joint likelihood's terms and refitter, with each term given only the past."""
        fitted = FittedModel(
            self.fitted.model, self.fitted.names, self.fitted.posterior, in_order=True
        )
        return InOrder(self._terms(fitted, Given.PAST), self._refitter(fitted))

    @cached_property
    def density(self) -> ModelDensity:
        return ModelDensity(self.fitted, self.order)

    @cached_property
    def replicator(self) -> Replicator:
        return ModelReplicator(self.fitted, self.order)

    @cached_property
    def predictor(self) -> Predictor:
        return ModelPredictor(self.fitted)

    @cached_property
    def describer(self) -> Describer:
        assert isinstance(self.predictor, ModelPredictor)
        return ModelDescriber(self.predictor, self.order)

    @cached_property
    def forecaster(self) -> Forecaster:
        assert isinstance(self.predictor, ModelPredictor)
        return ModelForecaster(self.predictor.outcomes, self.order)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        inputs = {data.name: self.fitted.data(data.name) for data in self.fitted.model.data_vars}
        return ModelFingerprint(self.fitted, inputs, by_position=True)

    def _require_same_data(self) -> None:
        checks.require_same_data(self.unchecked, self.groups)

    @cached_property
    def fitted(self) -> FittedModel:
        """The model, once it has been seen to be the fit's own."""
        self._require_fits_own_model()
        return self.unchecked

    def _require_fits_own_model(self) -> None:
        if self.stored:
            checks.require_same_log_likelihood(self.unchecked, self.groups, self.order)
        elif not self._in_batches:  # whose fit has kept just one batch
            self._require_same_data()
        # What is not among the draws may still have been in the recorded log posterior.
        if self.unchecked.with_additions is None and not self.placeholders:
            checks.require_same_prior(self.unchecked, self.groups)

    @cached_property
    def order(self) -> Positions:
        """The model's position of each of the fit's observations."""
        modelled = Observations.from_arrays(self.unchecked.templates)
        if (saved := self.supplied.saved_layout) is not None:
            try:
                return alignment.match(modelled, saved, "the fit")
            except InputError as error:
                raise InputError(f"its model is not the saved one: {error} {SAME_MODEL}") from error
        if not self.stored:
            return np.arange(modelled.size)
        stored = Observations.from_arrays(
            [self.groups["log_likelihood"][name] for name in self.unchecked.names]
        )
        try:
            return alignment.match(modelled, stored, "its stored log likelihood")
        except InputError as error:
            raise InputError(
                f"its model does not reproduce the stored log likelihood: the model has "
                f"{modelled.size} observations and the fit {stored.size}, or their labels differ. "
                f"{OTHER_MODEL}"
            ) from error
