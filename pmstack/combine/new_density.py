"""The mixture's log predictive density of new data: log Σ_k w_k p_k(new outcome)."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmstack.backends.protocols import Predictor, Simulator, Terms
from pmstack.combine import row_order
from pmstack.combine.predictions import predictor_of
from pmstack.combine.shares import Shares
from pmstack.cv.core import as_given, dropped_rows
from pmstack.data import Alignment, NewData, Observations, alignment, axis_key, log_likelihood
from pmstack.data.new_data import Labelled
from pmstack.errors import InputError, about_model
from pmstack.fits import Fit, FitData, Fits, line_up, opened
from pmstack.montecarlo import log_mixture
from pmstack.runtime import Array, Floats


class Scored(NamedTuple):
    """One model's log density of new rows, flat and in its own order.

    `observed` has their values, unless those are vectors. `sides` is as `ModelData.censored`.
    A model that gives only draws has NaN for its density, and the reason as `lacking`. One that
    predicts `by_hook` has the values as the user gave them: only a model knows its classes' codes.
    """

    layout: Observations
    log_density: Floats
    observed: Floats | None
    sides: Array | None
    lacking: InputError | None
    by_hook: bool


def from_models(shares: Shares, new: NewData) -> xr.DataArray:
    """Each model evaluates its own density."""
    scored = {name: of_model(shares, new, name) for name in shares.in_use}
    if lacking := [one.lacking for one in scored.values() if one.lacking]:
        raise lacking[0]
    lined_up, _ = line_up_scored(scored)
    return _mixed(shares, {name: one.log_density for name, one in scored.items()}, lined_up)


def of_model(shares: Shares, new: NewData, name: str) -> Scored:
    fit, (first, outcomes) = shares.fits[name], _outcomes(shares.fits, new)
    with about_model(name):
        if outcomes is not None and len(outcomes) == len(fit.observations.parts):
            outcomes = [outcomes[at] for at in alignment.pair_variables(first, fit.observations)]
        arrays = _evaluated(fit, new, outcomes, shares.seeds.integer(name))
        layout, density = Observations.from_arrays(arrays), np.concatenate(arrays, axis=None)
        reason = next((a.attrs["lacking"] for a in arrays if "lacking" in a.attrs), None)
        if reason is None and (undefined := np.isnan(density)).any():
            where = layout.label(int(np.argmax(undefined)))
            raise InputError(f"the density of the new data is NaN at {where}. Check that row.")
    sides = None
    if any("censored" in array.attrs for array in arrays):
        each = [np.broadcast_to(array.attrs.get("censored", 0), array.shape) for array in arrays]
        sides = np.concatenate(each, axis=None)
    observed = np.concatenate([array.attrs["observed"] for array in arrays], axis=None, dtype=float)
    is_scalar = observed.size == layout.size and not np.isnan(observed).any()
    lacking = None if reason is None else InputError(f"Model {name!r}: {reason}")
    by_hook = fit.backend.offers(Simulator)
    return Scored(layout, density, observed if is_scalar else None, sides, lacking, by_hook)


def line_up_scored(scored: Mapping[str, Scored]) -> tuple[Alignment, Array]:
    """The rows' shared order, and in it the side on which each is censored."""
    lined_up = row_order.new({name: one.layout for name, one in scored.items()})
    _require_same_outcomes(outcomes_of(scored, lined_up), lined_up.observations)
    sides = {k: one.sides[lined_up.order[k]] for k, one in scored.items() if one.sides is not None}
    return lined_up, shared_sides(sides, lined_up.observations)


def outcomes_of(scored: Mapping[str, Scored], lined_up: Alignment) -> dict[str, Floats]:
    """The values that each model has read, in the shared order; without models, each hook."""
    readers = [name for name, one in scored.items() if not one.by_hook] or list(scored)
    values = ((name, scored[name].observed) for name in readers)
    return {name: read[lined_up.order[name]] for name, read in values if read is not None}


def _require_same_outcomes(values: Mapping[str, Floats], layout: Observations) -> None:
    for first, name in pairwise(values):
        if (differs := ~np.isclose(values[first], values[name], 1e-5, equal_nan=True)).any():
            raise InputError(
                f"Model {name!r}: it and {first!r} read different new outcomes at "
                f"{layout.label(int(differs.argmax()))}. Pass the outcome once, as observed=, and "
                "as a DataArray if it is a table."
            )


def shared_sides(sides: Mapping[str, Array], layout: Observations) -> Array:
    """`ModelData.censored` of the models that have it, once they are seen to agree."""
    for first, name in pairwise(sides):
        if (differs := sides[first] != sides[name]).any():
            raise InputError(
                f"Model {name!r}: it and {first!r} do not agree on whether "
                f"{layout.label(int(differs.argmax()))} is censored, so a density "
                "would be mixed with a probability. Give each its column or bound for these "
                "rows, with the same meaning."
            )
    return next(iter(sides.values()), np.zeros(layout.size, np.int8))


def in_sample(shares: Shares) -> xr.DataArray:
    """Of the fitted observations, which each model has seen."""
    dropped_rows.require_none(shares.fits)
    densities = {}
    for name in shares.in_use:
        with about_model(name):
            fit = shares.fits[name]
            terms = fit.backend.get(Terms, "its density in sample")
            densities[name] = (
                log_likelihood.lpd_i(terms.matrix, fit.observations) + fit.log_jacobian
            )
    return _mixed(shares, densities, line_up(shares.fits))


def from_given(shares: Shares, given: Mapping[str, Fit]) -> xr.DataArray:
    """The user has each model's log likelihood of the new data, or its log density."""
    if unknown := [name for name in given if name not in shares.fits]:
        raise InputError(f"by_model= names {unknown[0]!r}. The models are {list(shares.fits)}.")
    read, densities = {}, {}
    for name in shares.in_use:
        with about_model(name):
            if name not in given:
                raise InputError("it has a share of the mixture. Add it to by_model=.")
            if shares.fits[name].log_jacobian.any() and given[name].transform is None:
                raise InputError(
                    "it models a function of the outcome. Pass its entry in by_model= as "
                    "Fit(..., transform=), with the new values as observed_data."
                )
            fit = read[name] = opened(given[name], name)
            if fit.held_out is not None:
                modelled = as_given(fit.held_out, fit.observations).elpd_i
            else:
                modelled = log_likelihood.lpd_i(fit.terms.matrix, fit.observations)
            densities[name] = modelled + fit.log_jacobian
    return _mixed(shares, densities, line_up(read))


def _mixed(shares: Shares, densities: Mapping[str, Floats], lined_up: Alignment) -> xr.DataArray:
    at = shares.at(lined_up)
    log_density = np.stack(
        [density[lined_up.order[name]] for name, density in densities.items()], axis=-1
    )
    weights = np.stack([at[name] for name in densities], axis=-1)
    return lined_up.observations.wrap(log_mixture(log_density, weights), "log_density")


def _evaluated(
    fit: FitData, new: NewData, given: list[Labelled] | None, seed: int
) -> list[xr.DataArray]:
    """One model's pointwise log density of each scored variable, on the outcome's own scale."""
    names = fit.observations.names
    if given is not None and not new.lengths:  # no model has inputs
        pairs = zip(given, fit.observations.parts, strict=False)
        shapes = (_transposed(y, part).values.shape for y, part in pairs)
        sizes = {axis_key(names, at, 0): shape[0] for at, shape in enumerate(shapes) if shape}
        new = replace(new, lengths=sizes)
    model = predictor_of(fit).prepare(new)
    outcomes = None if given is None else _laid_out(given, model.templates, names, new)
    if fit.transform is None:
        return model.log_density(outcomes, seed)
    if outcomes is None:
        raise InputError(
            "it models a function of the outcome. Pass the new outcome itself, not transformed, "
            "as observed=."
        )
    if fit.censors:
        raise InputError(
            "it is a censored model of a function of the outcome, and only its uncensored rows "
            "would need a Jacobian. Model the outcome itself, as with pm.LogNormal."
        )
    with np.errstate(all="ignore"):
        modelled = [fit.transform.forward(y.astype(float)) for y in outcomes]
        jacobians = [fit.transform.log_jacobian(y.astype(float)) for y in outcomes]
    # Where the transform has no value the model has no density, but it must be given a number.
    arrays = model.log_density([np.where(np.isfinite(z), z, 0) for z in modelled], seed)
    for array, y, z, jacobian in zip(arrays, outcomes, modelled, jacobians, strict=True):
        terms = np.where(np.isfinite(z), jacobian, -np.inf)
        array += terms.reshape(*array.shape, -1).sum(axis=-1)
        array.attrs["observed"] = y
    return arrays


def _outcomes(fits: Fits, new: NewData) -> tuple[Observations, list[Labelled] | None]:
    """Some fit's scored variables, and the new value of each on the outcome's own scale."""
    first = next(iter(fits.values())).observations
    if new.observed is not None:
        return first, list(map(Labelled.from_input, new.observed))
    for fit in fits.values():
        if fit.backend.offers(Predictor) and fit.transform is None:
            options = predictor_of(fit).names.outcomes
            names = [next((n for n in aliases if n in new.inputs), None) for aliases in options]
            if None not in names:
                return fit.observations, [Labelled.from_input(new.inputs[str(n)]) for n in names]
    return first, None


def _transposed(outcome: Labelled, template: xr.DataArray) -> Labelled:
    return outcome.transposed(template.dims, [template.indexes.get(dim) for dim in template.dims])


def _laid_out(
    outcomes: list[Labelled], templates: list[xr.DataArray], names: list[str], new: NewData
) -> list[Array]:
    """The outcomes as one model has them. Their new rows are in the inputs' order already."""
    if len(outcomes) != len(templates):
        raise InputError(f"it scores {names}, and needs one new array for each of them.")
    arrays = []
    for number, (outcome, template) in enumerate(zip(outcomes, templates, strict=True)):
        fitted = {
            axis: template.indexes[dim].rename(dim)
            for axis, dim in enumerate(template.dims)
            if dim in template.indexes and not {dim, axis_key(names, number, axis)} & {*new.lengths}
        }
        arrays.append(_transposed(outcome, template).in_order(names[number], fitted, renamed=False))
    return arrays
