"""The mixture's posterior predictive."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters import generations, matching, outcomes
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import Array, Positions
from pmstack.combine import sources
from pmstack.combine.mixture import mix
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.errors import InputError
from pmstack.seeds import Seeds


def posterior_predictive(
    shares: Shares, fits: Mapping[str, FitData], size: int | None, seeds: Seeds
) -> Any:
    """A container with the mixed draws, the observed data, and each draw's model."""
    observed = _observed_data(fits)
    like = None if observed is None else Observations.of(list(observed.data_vars.values()))
    mixed = mix(shares, partial(source_of, fits, seeds), size, seeds, like)
    groups = {"posterior_predictive": mixed.draws, "sample_stats": mixed.sample_stats}
    if observed is not None:
        groups["observed_data"] = observed
    return generations.container(groups)


def on_outcome_scale(fit: FitData, source: Source) -> Source:
    """Undo the fit's transform in every draw."""
    transform = fit.transform
    if transform is None:
        return source

    def take(positions: Positions) -> list[Array]:
        return [np.asarray(transform.inverse(values)) for values in source.take(positions)]

    return replace(source, take=take)


def source_of(fits: Mapping[str, FitData], seeds: Seeds, name: str) -> Source:
    """A model's predictive draws at the data that it was fitted to."""
    fit = fits[name]
    fit.require_draws()
    source = sources.stored_predictive(fit, "posterior_predictive")
    if source is None and fit.model is not None:
        source = sources.replicated(fit.model, seeds.integer(f"draw {name}"))
    if source is None:
        raise InputError(
            "it has a share of the mixture but no posterior predictive draws of its observed "
            "variable. Run pm.sample_posterior_predictive(idata, model=model, "
            "extend_inferencedata=True), or pass pmstack.Fit(idata, model). In Stan, name "
            "them y_rep."
        )
    return on_outcome_scale(fit, source)


def _observed_data(fits: Mapping[str, FitData]) -> xr.Dataset | None:
    """On the outcome's own scale, from the best labelled fit that has them."""
    holders = [fit for fit in fits.values() if fit.observed is not None]
    if not holders:
        return None
    fit = max(holders, key=lambda fit: (matching.n_labelled(fit.observations), not fit.transform))
    found = (outcomes.find(fit.groups, "observed_data", part) for part in fit.observations.parts)
    arrays = [array.compute().copy() for array in found if array is not None]
    if fit.transform is not None:
        arrays = [array.copy(data=fit.transform.inverse(array.values)) for array in arrays]
    return xr.Dataset({array.name: array for array in arrays})
