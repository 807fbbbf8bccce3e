"""The mixture's predictions, at the fitted data and for new inputs."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from pmstack.backends.forecasting import FutureFrames
from pmstack.backends.protocols import Predictor, Replicator, Simulator
from pmstack.combine import row_order, sources
from pmstack.combine.mixture import mix
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.cv.core import dropped_rows
from pmstack.data import Container, NewData, Observations, alignment, generations, outcomes
from pmstack.errors import InputError, remedy_for
from pmstack.fits import FitData, Fits


def posterior_predictive(shares: Shares, size: int | None) -> Container:
    """A container with the mixed draws, the observed data, and each draw's model."""
    observed = _observed_data(shares.fits.values())
    _require_same_drawn_rows(shares)
    groups = mix(shares, partial(replicates, shares), _at_fitted_rows(shares.fits, observed), size)
    if observed is not None:
        groups["observed_data"] = observed
    return generations.container(groups)


def _require_same_drawn_rows(shares: Shares) -> None:
    values = ((name, shares.fits[name].observed) for name in shares.in_use)
    undrawn = {name: int(np.isnan(v).all(axis=1).sum()) for name, v in values if v is not None}
    if len(set(undrawn.values())) > 1:
        name = max(undrawn, key=undrawn.__getitem__)
        raise InputError(
            f"Model {name!r}: {undrawn[name]} of its rows are in a Potential and cannot be drawn, "
            "but another model draws them. Write them as an observed variable, such as pm.Censored."
        )


def at_fitted_rows(fits: Fits) -> row_order.LineUp:
    return _at_fitted_rows(fits, _observed_data(fits.values()))


def _at_fitted_rows(fits: Fits, observed: xr.Dataset | None) -> row_order.LineUp:
    dropped_rows.require_none(fits)
    stacked = fits[alignment.reference_of({name: fit.observations for name, fit in fits.items()})]
    fitted_layout = _layout(_observed_data([stacked]))
    # The observed data have more elements than the log likelihood where an outcome is a vector.
    if fitted_layout is None or fitted_layout.size == stacked.observations.size:
        fitted_layout = stacked.observations
    return partial(row_order.fitted, fitted_layout, _layout(observed))


def _layout(observed: xr.Dataset | None) -> Observations | None:
    return None if observed is None else Observations.from_arrays(list(observed.data_vars.values()))


def replicates(shares: Shares, name: str) -> Source:
    """A model's predictive draws at the data that it was fitted to."""
    fit, seeds = shares.fits[name], shares.seeds
    fit.backend.require_draws()
    source = sources.stored_predictive(fit, "posterior_predictive")
    if source is None and fit.backend.offers(Replicator):
        source = sources.replicated(fit.backend.get(Replicator), seeds.integer(f"draw {name}"))
    if source is None:
        raise InputError(
            "it has a share of the mixture but no posterior predictive draws of its observed "
            "variable. "
            + remedy_for(
                "Run pm.sample_posterior_predictive(idata, model=model, "
                "extend_inferencedata=True), or pass pmstack.Fit(idata, model). In Stan, name "
                "them y_rep.",
                "Save the fit with its posterior predictive: in PyMC from "
                "sample_posterior_predictive, and in Stan under the name y_rep.",
            )
        )
    return sources.on_outcome_scale(fit, source)


def _observed_data(fits: Iterable[FitData]) -> xr.Dataset | None:
    """On the outcome's own scale, from the best labelled fit that has them."""
    holders = [fit for fit in fits if fit.observed is not None and fit.groups]
    if not holders:
        return None
    fit = max(holders, key=lambda fit: (alignment.n_labelled(fit.observations), not fit.transform))
    found = (outcomes.find(fit.groups, "observed_data", part) for part in fit.observations.parts)
    arrays = [array.compute().copy() for array in found if array is not None and array.count()]
    if fit.transform is not None:
        arrays = [array.copy(data=fit.transform.inverse(array.values)) for array in arrays]
    return xr.Dataset({array.name: array for array in arrays})


def predict(shares: Shares, new: NewData | None, size: int | None) -> Container:
    """A container with the mixed draws."""
    line_up = row_order.stored if new is None else partial(_at_new_rows, shares.fits)
    return generations.container(mix(shares, partial(_predicted, shares, new), line_up, size))


def _at_new_rows(fits: Fits, layouts: row_order.Layouts) -> alignment.Alignment:
    """The draws are on the outcome's own scale, so they take its name where a model has that."""
    lined_up = row_order.new(layouts)
    modelled = (fit for fit in fits.values() if fit.backend.offers(Predictor))
    plain = [fit.observations.names for fit in modelled if not fit.transform]
    if not fits[lined_up.reference].transform or not plain:
        return lined_up
    parts = lined_up.observations.parts
    if {part.name for part in parts} == set(plain[0]) or len(parts) != len(plain[0]):
        return lined_up
    renamed = tuple(part.rename(name) for part, name in zip(parts, plain[0], strict=True))
    return replace(lined_up, observations=Observations(renamed))


def _predicted(shares: Shares, new: NewData | None, name: str) -> Source:
    """A model's predictive draws for new data, or without any, its own `predictions`."""
    fit = shares.fits[name]
    fit.backend.require_draws()
    if new is not None and fit.backend.offers(Simulator):
        return sources.simulated(fit, new)
    if new is not None:
        # Calls share their posterior draws, as the rows of one call do, but not their noise.
        seed = shares.seeds.integer(f"draw {name} {new.digest}")
        predictor = predictor_of(fit)
        return sources.on_outcome_scale(fit, sources.drawn(predictor, predictor.prepare(new), seed))
    if fit.backend.offers(FutureFrames):
        raise InputError(
            "it predicts only from data. For the fitted dates use at().sample(), and for later "
            "ones forecast(frame).sample()."
        )
    if (stored := sources.stored_predictive(fit, "predictions")) is None:
        raise InputError(
            "it has no predictions group. Pass new data, or run pm.sample_posterior_predictive("
            "idata, predictions=True, extend_inferencedata=True) for each model."
        )
    return sources.on_outcome_scale(fit, stored)


def predictor_of(fit: FitData) -> Predictor:
    return fit.backend.get(Predictor, "it has a share of the mixture, so predicting new data")
