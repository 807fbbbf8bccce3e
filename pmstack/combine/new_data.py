"""The mixture's predictions for new inputs."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from pmstack.adapters import generations
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import as_names
from pmstack.backend.new_data import NewData, Prepared
from pmstack.combine import sources
from pmstack.combine.mixture import mix
from pmstack.combine.predictive import on_outcome_scale
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.errors import InputError, about_model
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
    new = NewData(inputs, frame, coords or {}, tuple(as_names(redraw)))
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
    if not lengths and shares.by_row is not None:  # models without inputs
        lengths = {(0, 0): len(shares.by_row)}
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


def _stored(fit: FitData) -> Source:
    source = sources.stored_predictive(fit, "predictions")
    if source is None:
        raise InputError(
            "it has no predictions group. Pass new data, or run pm.sample_posterior_predictive("
            "idata, predictions=True, extend_inferencedata=True) for each model."
        )
    return source


def _drawn(fit: FitData, new: NewData, seed: int) -> Source:
    model = prepared(fit, new)
    chains, draws = model.fitted.n_chains, model.fitted.n_draws
    layout = Observations.of(model.templates)
    return Source(chains, draws // chains, layout, lambda at: model.draw(at, seed + int(at[0])))


def prepared(fit: FitData, new: NewData) -> Prepared:
    """The fit's model, set to the new data."""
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
