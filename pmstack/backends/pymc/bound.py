"""The back end of a PyMC or Bambi model, checked to be the one that the fit was sampled from."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Backend, Density, Given, InOrder, Predictor, Refitter, Terms
from pmstack.backends.pymc import as_fitted, bambi_draws, checks, private, settings
from pmstack.backends.pymc.bambi_rows import BambiPredictor
from pmstack.backends.pymc.density import ModelDensity
from pmstack.backends.pymc.fitted import OTHER_MODEL, FittedModel
from pmstack.backends.pymc.likelihoods.separate import at_a_bound
from pmstack.backends.pymc.predictor import ModelPredictor
from pmstack.backends.pymc.refitter import ModelRefitter
from pmstack.backends.pymc.settings import SampleKwargs
from pmstack.backends.pymc.terms import ModelTerms, computed
from pmstack.data import Diagnosis, Groups, Kind, Observations, alignment, log_likelihood
from pmstack.data.log_likelihood import chosen
from pmstack.errors import InputError
from pmstack.runtime import SAMPLE_DIMS, Mask, Positions, VarName, as_names


class BoundModel:
    """A fit's model. It is checked against the fit when it is first used."""

    def __init__(
        self, model: object, groups: Groups, var_name: VarName, sample_kwargs: SampleKwargs
    ) -> None:
        spec = bambi_draws.built(model) if bambi_draws.is_bambi(model) else None
        inner: pm.Model = model if spec is None else private.bambi_pymc_model(spec)
        if not hasattr(inner, "observed_RVs"):
            raise InputError(
                f"its model is a {type(model).__name__}. Pass a PyMC or Bambi model, as in "
                "pmstack.Fit(idata, model), or use Fit(..., refit=function)."
            )
        self.observed_names = [rv.name for rv in inner.observed_RVs]
        names = _chosen_of_model(inner, groups, var_name)
        posterior = groups.get("posterior")
        if posterior is None or not set(SAMPLE_DIMS) <= set(posterior.dims):
            if inner.free_RVs:
                raise InputError(
                    "it has a model but no posterior draws. Pass the InferenceData or DataTree "
                    "that sampling returned."
                )
            posterior = xr.Dataset(coords={"chain": [0], "draw": np.arange(1000)})
        else:  # the model loads its parameters into this copy, so a file is unpacked only once
            posterior = groups["posterior"] = posterior.copy(deep=False)
        self.owner, self.groups = model, groups
        self.settings = settings.overridden(settings.recorded(posterior, groups), sample_kwargs)
        self._fitted = (
            FittedModel(inner, names, posterior)
            if spec is None
            else bambi_draws.FittedBambi(spec, names, posterior)
        )
        self._in_batches = as_fitted.has_minibatches(inner)
        self.derived = self._in_batches or any(own.derived for own in self._fitted.likelihoods)
        self.stored = not self.derived and set(names) <= set(groups.get("log_likelihood", ()))
        unscored = [potential.name for potential in inner.potentials if var_name is None]
        self.notes = (
            Diagnosis(Kind.POTENTIAL, (repr(unscored), repr(names + unscored), repr(names))),
        ) * bool(unscored)

    def backend(self, log_ratio: ArrayLike | None, given: Given) -> Backend:
        """A stored log likelihood is taken as it is, unless the terms must be derived."""
        lazily: dict[type, Callable[[], object]] = {
            Refitter: lambda: self._refitter(self.fitted),
            Density: lambda: self._density,
            Predictor: lambda: self.predictor,
        }
        if self.derived and self.fitted.joint:
            if given is Given.PAST:
                raise InputError(
                    "terms= is for stored terms, and its joint likelihood's are derived."
                )
            given, lazily[InOrder] = Given.OTHERS, lambda: self._in_order(log_ratio)
        return Backend.of(Terms, self._terms(self._fitted, log_ratio, given)) | Backend(lazily)

    def _terms(self, fitted: FittedModel, log_ratio: ArrayLike | None, given: Given) -> Terms:
        if self.stored:
            matrix, layout = log_likelihood.stored_matrix(self.groups, fitted.names)
        else:
            checks.require_pointwise(self.fitted)
            matrix, layout = computed(fitted), Observations.of(fitted.templates)
        notes = self.notes + (Diagnosis(Kind.WEIGHTED),) * (fitted.weights is not None)
        notes += (Diagnosis(Kind.MINIBATCHES),) * self._in_batches
        known = matrix, layout, self.groups, log_ratio, given, fitted.weights, notes
        return ModelTerms(*known, density=lambda: self._density, fitted=lambda: self.fitted)

    def censored(self) -> Mask | None:
        """In the fit's order. None if no scored variable can be."""
        fitted, found = self._fitted, None
        for name in fitted.names:
            if (bounded := at_a_bound(fitted.constrained, fitted.constrained[name])) is not None:
                found = np.zeros(fitted.n_obs, bool) if found is None else found
                found[fitted.spans[name]] = fitted.evaluator([bounded]).examples[0][0].ravel()
        return None if found is None else found[self.order]

    def _refitter(self, fitted: FittedModel) -> Refitter:
        return ModelRefitter(fitted, self.order, self.settings, self.owner)

    def _in_order(self, log_ratio: ArrayLike | None) -> InOrder:
        fitted = FittedModel(self.fitted.model, self.fitted.names, self.fitted.posterior, True)
        return InOrder(self._terms(fitted, log_ratio, Given.PAST), self._refitter(fitted))

    @cached_property
    def _density(self) -> Density:
        return ModelDensity(self.fitted, self.order)

    @cached_property
    def predictor(self) -> Predictor:
        is_bambi = isinstance(self.fitted, bambi_draws.FittedBambi)
        return (BambiPredictor if is_bambi else ModelPredictor)(self.fitted, self.order)

    @cached_property
    def fitted(self) -> FittedModel:
        """The model, once it has been seen to be the fit's own."""
        if self.stored:
            checks.require_same_log_likelihood(self._fitted, self.groups, self.order)
        elif not self._in_batches:  # whose fit has kept just one batch
            checks.require_same_data(self._fitted, self.groups)
        # What is not among the draws may still have been in the recorded log posterior.
        if self._fitted.with_additions is None:
            checks.require_same_prior(self._fitted, self.groups)
        return self._fitted

    @cached_property
    def order(self) -> Positions:
        """The model's position of each of the fit's observations."""
        own = Observations.of(self._fitted.templates)
        if not self.stored:
            return np.arange(own.size)
        stored = Observations.of(
            [self.groups["log_likelihood"][name] for name in self._fitted.names]
        )
        try:
            return alignment.match(own, stored, "its stored log likelihood")
        except InputError as error:
            raise InputError(
                f"its model does not reproduce the stored log likelihood: the model has "
                f"{own.size} observations and the fit {stored.size}, or their labels differ. "
                f"{OTHER_MODEL}"
            ) from error


def _chosen_of_model(model: pm.Model, groups: Groups, var_name: VarName) -> list[str]:
    """Without `var_name`, a stored log likelihood decides among the observed variables."""
    observed, potentials = ([v.name for v in own] for own in (model.observed_RVs, model.potentials))
    stored = [str(name) for name in groups.get("log_likelihood", ())]
    if var_name is None and not observed:
        hint = f"Of its Potentials {potentials}, name the likelihood as var_name=."
        raise InputError(
            f"its model has no observed variable. {hint if potentials else OTHER_MODEL}"
        )
    if stored and not set(stored) & {*observed, *potentials} and not (var_name and potentials):
        raise InputError(
            f"its log likelihood is of {stored}, but its model observes {observed}. Pass the "
            "model that was fitted."
        )
    if var_name is None:
        return chosen(stored or observed, None)
    names = [
        f"{n}_observed" if f"{n}_observed" in observed and n not in observed else n
        for n in as_names(var_name)
    ]
    return chosen(observed + potentials, names)
