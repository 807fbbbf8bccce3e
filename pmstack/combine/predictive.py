"""The mixture's posterior predictive."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import xarray as xr

from pmstack.adapters import alignment, generations, matching, outcomes
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.combine import rows, sources
from pmstack.combine.means import weighted_mean
from pmstack.combine.mixture import mix
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.errors import InputError
from pmstack.seeds import Seeds


def posterior_predictive(
    shares: Shares, fits: Mapping[str, FitData], size: int | None, seeds: Seeds
) -> Any:
    """A container with the mixed draws, the observed data, and each draw's model."""
    observed = _observed_data(fits.values())
    mixed = mix(shares, partial(_source_of, fits, seeds), _line_up(fits, observed), size, seeds)
    groups = {"posterior_predictive": mixed.draws, "sample_stats": mixed.sample_stats}
    if observed is not None:
        groups["observed_data"] = observed
    return generations.container(groups)


def mean(shares: Shares, fits: Mapping[str, FitData], seeds: Seeds) -> xr.DataArray:
    line_up = _line_up(fits, _observed_data(fits.values()))
    return weighted_mean(shares, partial(_source_of, fits, seeds), line_up)


def _line_up(fits: Mapping[str, FitData], observed: xr.Dataset | None) -> rows.LineUp:
    stacked = fits[alignment.reference_of({name: fit.observations for name, fit in fits.items()})]
    own = _layout(_observed_data([stacked]))
    # The observed data have more elements than the log likelihood where an outcome is a vector.
    if own is None or own.size == stacked.observations.size:
        own = stacked.observations
    return partial(rows.fitted, own, _layout(observed))


def _layout(observed: xr.Dataset | None) -> Observations | None:
    return None if observed is None else Observations.of(list(observed.data_vars.values()))


def _source_of(fits: Mapping[str, FitData], seeds: Seeds, name: str) -> Source:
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
    return sources.on_outcome_scale(fit, source)


def _observed_data(fits: Iterable[FitData]) -> xr.Dataset | None:
    """On the outcome's own scale, from the best labelled fit that has them."""
    holders = [fit for fit in fits if fit.observed is not None and fit.groups]
    if not holders:
        return None
    fit = max(holders, key=lambda fit: (matching.n_labelled(fit.observations), not fit.transform))
    found = (outcomes.find(fit.groups, "observed_data", part) for part in fit.observations.parts)
    arrays = [array.compute().copy() for array in found if array is not None]
    if fit.transform is not None:
        arrays = [array.copy(data=fit.transform.inverse(array.values)) for array in arrays]
    return xr.Dataset({array.name: array for array in arrays})
