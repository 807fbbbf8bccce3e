"""The mixture's predictions for new inputs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from pmstack.adapters import generations
from pmstack.adapters.alignment import Alignment
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.backend.new_data import NewData, Prepared
from pmstack.combine import rows, sources
from pmstack.combine.means import weighted_mean
from pmstack.combine.mixture import mix
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.errors import InputError
from pmstack.seeds import Seeds


def predict(
    shares: Shares,
    fits: Mapping[str, FitData],
    new: NewData | None,
    size: int | None,
    seeds: Seeds,
) -> Any:
    """A container with the mixed draws."""
    line_up = rows.stored if new is None else partial(_line_up, fits)
    mixed = mix(shares, partial(_source_of, fits, new, seeds), line_up, size, seeds)
    groups = {"posterior_predictive": mixed.draws, "sample_stats": mixed.sample_stats}
    return generations.container(groups)


def mean(shares: Shares, fits: Mapping[str, FitData], new: NewData, seeds: Seeds) -> xr.DataArray:
    return weighted_mean(shares, partial(_source_of, fits, new, seeds), rows.new)


def _line_up(fits: Mapping[str, FitData], layouts: rows.Layouts) -> Alignment:
    """The draws are on the outcome's own scale, so they take its name where a model has that."""
    lined_up = rows.new(layouts)
    plain = [fit.model.names for fit in fits.values() if fit.model and not fit.transform]
    if not fits[lined_up.reference].transform or not plain:
        return lined_up
    parts = lined_up.observations.parts
    if {part.name for part in parts} == set(plain[0]) or len(parts) != len(plain[0]):
        return lined_up
    renamed = tuple(part.rename(name) for part, name in zip(parts, plain[0], strict=True))
    return replace(lined_up, observations=Observations(renamed))


def _source_of(fits: Mapping[str, FitData], new: NewData | None, seeds: Seeds, name: str) -> Source:
    """A model's predictive draws for new data, or without any, its own `predictions`."""
    fit = fits[name]
    fit.require_draws()
    source = _stored(fit) if new is None else _drawn(fit, new, seeds.integer(f"draw {name}"))
    return sources.on_outcome_scale(fit, source)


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
