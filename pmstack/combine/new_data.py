"""The mixture's predictions for new inputs, and its density of new data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.adapters import alignment, generations
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import Array, Floats
from pmstack.backend.new_data import NewData
from pmstack.combine import sources
from pmstack.combine.mixture import mix
from pmstack.combine.predictive import on_outcome_scale
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.errors import InputError, about_model
from pmstack.psis.plain import log_sum_exp
from pmstack.seeds import Seeds


def read(
    fits: Mapping[str, FitData],
    data: Any,
    coords: Any,
    redraw: str | Sequence[str],
    shares: Shares,
) -> NewData:
    """Check the names in the user's new data against the models and the weights' covariates."""
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InputError(
            f"The new data are a {type(data).__name__}. Pass a dict from the names of the models' "
            "pm.Data to new values, or a DataFrame."
        )
    frame = data if isinstance(data, pd.DataFrame) else None
    inputs = {str(name): values for name, values in data.items()}
    if coords is None and isinstance(data, xr.Dataset):
        coords = {str(dim): index for dim, index in data.indexes.items()}
    new = NewData(
        inputs, frame, coords or {}, (redraw,) if isinstance(redraw, str) else tuple(redraw)
    )
    models = {name: fit.model for name, fit in fits.items() if fit.model is not None}
    if not models:
        with about_model(next(iter(fits))):
            next(iter(fits.values())).require_draws()
        raise InputError("New data need the models. Pass each fit as pmstack.Fit(idata, model).")

    # A formula picks its own columns from a frame, so others may be there too.
    if frame is None or not any(model.takes_frames for model in models.values()):
        _require_known(
            "input",
            inputs,
            [set(shares.covariates), *(model.input_names() for model in models.values())],
        )
    _require_known("dim", new.coords, [model.dim_names() for model in models.values()])
    _require_known(
        "parameter", new.redraw, [set(fits[name].groups["posterior"]) for name in models]
    )
    lengths: dict[Hashable, int] = {}
    for name, model in models.items():
        with about_model(name):
            lengths = model.predictor.lengths(new) | lengths
    if not lengths and shares.local is not None:  # models without inputs
        lengths = {(0, 0): len(shares.local)}
    return replace(new, lengths=lengths)


def predict(
    shares: Shares,
    fits: Mapping[str, FitData],
    new: NewData | None,
    size: int | None,
    seeds: Seeds,
) -> Any:
    """A container with the mixed draws."""
    mixed = mix(shares, partial(source_of, fits, new, seeds), size, seeds)
    groups = {"posterior_predictive": mixed.draws, "sample_stats": mixed.sample_stats}
    return generations.container(groups)


def source_of(fits: Mapping[str, FitData], new: NewData | None, seeds: Seeds, name: str) -> Source:
    """A model's predictive draws for new data, or without any, its own `predictions`."""
    fit = fits[name]
    fit.require_draws()
    source = _stored(fit) if new is None else _drawn(fit, new, seeds.integer(f"draw {name}"))
    return on_outcome_scale(fit, source)


def log_density(
    shares: Shares,
    fits: Mapping[str, FitData],
    new: NewData,
    observed: Any,
    seeds: Seeds,
) -> xr.DataArray:
    """The log of Σ_k w_k p_k(new outcome), for each new observation."""
    outcomes = _outcomes(fits, new, observed)
    if outcomes is not None and not new.lengths:  # models without inputs
        shapes = enumerate(y.shape for y in outcomes)
        new = replace(new, lengths={(n, 0): shape[0] for n, shape in shapes if shape})
    layouts, densities = {}, {}
    for name in (name for name, weight in shares.average.items() if weight > 0):
        with about_model(name):
            layouts[name], densities[name] = _density(
                fits[name], new, outcomes, seeds.integer(name)
            )
    lined_up = alignment.by_label(layouts)
    weights = shares.at(lined_up.observations)
    with np.errstate(divide="ignore"):
        terms = [
            np.log(weights[name]) + own[lined_up.order[name]] for name, own in densities.items()
        ]
    return lined_up.observations.wrap(log_sum_exp(np.array(terms), axis=0), "log_density")


def _density(
    fit: FitData, new: NewData, outcomes: list[Array] | None, seed: int
) -> tuple[Observations, Floats]:
    prepared = _prepared(fit, new)
    modelled = outcomes
    if fit.transform is not None:
        if outcomes is None:
            raise InputError(
                "it models a function of the outcome. Pass the new outcome itself, not "
                "transformed, as observed=."
            )
        with np.errstate(all="ignore"):
            modelled = [fit.transform.forward(y.astype(float)) for y in outcomes]
    # Where the transform has no value the model has no density, but it must be given a number.
    possible = [np.isfinite(z) for z in modelled or ()] if fit.transform else []
    if modelled and possible:
        modelled = [np.where(ok, z, 0) for ok, z in zip(possible, modelled, strict=True)]
    arrays = prepared.log_density(modelled, seed)
    if fit.transform is not None and outcomes is not None:
        for array, y, ok in zip(arrays, outcomes, possible, strict=True):
            with np.errstate(all="ignore"):
                terms = np.where(ok, fit.transform.log_jacobian(y.astype(float)), -np.inf)
            array += terms.reshape(*array.shape, -1).sum(axis=-1)
    layout, values = Observations.of(arrays), np.concatenate(arrays, axis=None)
    if np.isnan(values).any():
        where = layout.label(int(np.argmax(np.isnan(values))))
        raise InputError(f"the density of the new data is NaN at {where}. Check that row.")
    return layout, values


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


def _stored(fit: FitData) -> Source:
    source = sources.stored_predictive(fit, "predictions")
    if source is None:
        raise InputError(
            "it has no predictions group. Pass new data, or run pm.sample_posterior_predictive("
            "idata, predictions=True, extend_inferencedata=True) for each model."
        )
    return source


def _drawn(fit: FitData, new: NewData, seed: int) -> Source:
    prepared = _prepared(fit, new)
    chains, draws = prepared.fitted.n_chains, prepared.fitted.n_draws
    layout = Observations.of(prepared.templates)
    return Source(chains, draws // chains, layout, lambda at: prepared.draw(at, seed + int(at[0])))


def _prepared(fit: FitData, new: NewData) -> Any:
    fit.require_draws()
    if fit.model is None:
        raise InputError(
            "it has a share of the mixture, so new data need its model. Pass "
            "pmstack.Fit(idata, model)."
        )
    return fit.model.predictor.prepare(new)


def _require_known(kind: str, given: Any, known: list[set[Any]]) -> None:
    names = sorted(map(str, set().union(*known)))
    for name in given:
        if name not in names:
            raise InputError(f"No model has the {kind} {name!r}. Choose from {names}.")
