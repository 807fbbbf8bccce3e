"""The mixture's log predictive density of new data: log Σ_k w_k p_k(new outcome)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters import alignment, reading
from pmstack.adapters.alignment import Alignment
from pmstack.adapters.fit import Fit
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.held_out import HeldOut
from pmstack.adapters.observations import Observations
from pmstack.arrays import Array, Floats
from pmstack.backend.new_data import NewData
from pmstack.combine.new_data import prepared
from pmstack.combine.shares import Shares
from pmstack.cv import estimate, log_likelihood
from pmstack.errors import InputError, about_model
from pmstack.logs import log_mixture
from pmstack.seeds import Seeds


def from_models(
    shares: Shares, fits: Mapping[str, FitData], new: NewData, observed: Any, seeds: Seeds
) -> xr.DataArray:
    """Each model evaluates its own density."""
    outcomes = _outcomes(fits, new, observed)
    if outcomes is not None and not new.lengths:  # models without inputs
        shapes = enumerate(y.shape for y in outcomes)
        new = replace(new, lengths={(n, 0): shape[0] for n, shape in shapes if shape})
    layouts, densities = {}, {}
    for name in shares.in_use:
        with about_model(name):
            arrays = _evaluated(fits[name], new, outcomes, seeds.integer(name))
            layouts[name] = Observations.of(arrays)
            densities[name] = np.concatenate(arrays, axis=None)
            if (undefined := np.isnan(densities[name])).any():
                where = layouts[name].label(int(np.argmax(undefined)))
                raise InputError(f"the density of the new data is NaN at {where}. Check that row.")
    return _mixed(shares, densities, alignment.by_label(layouts))


def from_given(
    shares: Shares, fits: Mapping[str, FitData], given: Mapping[str, Fit]
) -> xr.DataArray:
    """The user has each model's log likelihood of the new data, or its log density."""
    if unknown := [name for name in given if name not in fits]:
        raise InputError(f"by_model= names {unknown[0]!r}. The models are {list(fits)}.")
    read, densities = {}, {}
    for name in shares.in_use:
        with about_model(name):
            if name not in given:
                raise InputError("it has a share of the mixture. Add it to by_model=.")
            if fits[name].log_jacobian.any() and given[name].transform is None:
                raise InputError(
                    "it models a function of the outcome. Pass its entry in by_model= as "
                    "Fit(..., transform=), with the new values as observed_data."
                )
            own = read[name] = reading.read(given[name], name)
            if isinstance(own.densities, HeldOut):
                modelled = estimate.as_given(own, own.densities).elpd_i
            else:
                modelled = log_likelihood.lpd_i(own.densities, own.observations)
            densities[name] = modelled + own.log_jacobian
    lined_up = alignment.line_up(read)
    if shares.by_row is not None and any(
        (np.diff(own) < 0).any() for own in lined_up.order.values()
    ):
        raise InputError(
            "The entries of by_model= list the new observations in different orders, so the "
            "covariates cannot be matched to them. Put all in the order of the covariates."
        )
    return _mixed(shares, densities, lined_up)


def _mixed(shares: Shares, densities: Mapping[str, Floats], lined_up: Alignment) -> xr.DataArray:
    at = shares.at(lined_up.observations)
    log_density = np.stack([own[lined_up.order[name]] for name, own in densities.items()], axis=-1)
    weights = np.stack([at[name] for name in densities], axis=-1)
    return lined_up.observations.wrap(log_mixture(log_density, weights), "log_density")


def _evaluated(
    fit: FitData, new: NewData, outcomes: list[Array] | None, seed: int
) -> list[xr.DataArray]:
    """One model's pointwise log density of each scored variable, on the outcome's own scale."""
    model = prepared(fit, new)
    if fit.transform is None:
        return model.log_density(outcomes, seed)
    if outcomes is None:
        raise InputError(
            "it models a function of the outcome. Pass the new outcome itself, not transformed, "
            "as observed=."
        )
    with np.errstate(all="ignore"):
        modelled = [fit.transform.forward(y.astype(float)) for y in outcomes]
        jacobians = [fit.transform.log_jacobian(y.astype(float)) for y in outcomes]
    # Where the transform has no value the model has no density, but it must be given a number.
    arrays = model.log_density([np.where(np.isfinite(z), z, 0) for z in modelled], seed)
    for array, z, jacobian in zip(arrays, modelled, jacobians, strict=True):
        terms = np.where(np.isfinite(z), jacobian, -np.inf)
        array += terms.reshape(*array.shape, -1).sum(axis=-1)
    return arrays


def _outcomes(fits: Mapping[str, FitData], new: NewData, observed: Any) -> list[Array] | None:
    """The new value of each scored variable, on the outcome's own scale."""
    count = len(next(iter(fits.values())).observations.parts)
    if observed is not None:
        return [np.asarray(y) for y in (observed if count > 1 else [observed])]
    for fit in fits.values():
        if fit.model is not None and fit.transform is None:
            options = fit.model.predictor.outcome_names()
            names = [next((n for n in own if n in new.inputs), None) for own in options]
            if None not in names:
                return [np.asarray(new.inputs[str(name)]) for name in names]
    return None
