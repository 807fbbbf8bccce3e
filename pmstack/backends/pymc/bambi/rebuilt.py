"""A Bambi model built again with its design in `pm.Data`, so that it predicts as any PyMC model.

Bambi puts the data into its graph as constants. The priors are taken from that graph as they are.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmstack.backends.pymc.bambi import private
from pmstack.backends.pymc.bambi.design import columns_name, groups_name
from pmstack.backends.pymc.bambi.fitted import FittedBambi
from pmstack.backends.pymc.bambi.response import LOWER, TRIALS, UPPER
from pmstack.backends.pymc.graph import building, quiet
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.private import drop_variables
from pmstack.backends.pymc.new_rows import reproduction
from pmstack.errors import InputError
from pmstack.runtime import Array, some_draws

ROWS = "__obs__"


def rebuilt(fitted: FittedBambi, inputs: Mapping[str, Array]) -> FittedModel:
    """The model with these `inputs` of the fitted rows, once it gives each row its own term."""
    (name,) = fitted.names
    model = private_copy(fitted.model)
    dims = model.named_vars_to_dims[name]
    drop_variables(model, [model[name]])
    with building, quiet(), model:
        for key, values in inputs.items():
            pm.Data(key, values, dims=(ROWS, f"axis of {key}")[: values.ndim])
        _add_outcome(fitted, model, dims)
    result = fitted.with_model(model, fitted.names)
    draws = some_draws(fitted.draws, reproduction.checked_draws(fitted.n_draws))
    ours, theirs = (
        m.log_likelihood(draws, reproduction.DRAWS, slice(None)) for m in (result, fitted)
    )
    if not reproduction.reproduces(ours, theirs):
        raise InputError(
            "its formula, worked out at its own rows, does not give the likelihood that Bambi "
            "fitted. If a name in the formula has changed its value since, set it back. Else "
            "predict with the model itself, and mix with predict() or log_density(by_model=)."
        )
    return result


def _add_outcome(fitted: FittedBambi, model: pm.Model, dims: tuple[str, ...]) -> None:
    """The outcome, without the weights that Bambi may give the rows."""
    spec, (name,) = fitted.spec, fitted.names
    family, response = spec.family, private.response_term(spec)
    arguments = {"observed": np.squeeze(response.data), "dims": dims}
    for key, part in private.marginal_parameters(spec).items():
        is_fixed = isinstance(part.prior, int | float)
        arguments[key] = part.prior if is_fixed else model[private.label(part)]
    for key, part in private.conditional_parameters(spec).items():
        eta = _linear_predictor(model, part, spec.center_predictors, bool(response.coords))
        if key == family.likelihood.parent and hasattr(family, "transform_backend_eta"):
            if response.coords:  # the reference level, which Bambi adds for the fitted rows
                eta = pt.concatenate([pt.zeros_like(eta[:, :1]), eta], axis=1)
            else:
                eta = family.transform_backend_eta(eta, arguments)
        arguments[key] = private.inverse_link(spec, key)(eta)
        name_in_model = private.label(part)
        its_dims = model.named_vars_to_dims[name_in_model]
        drop_variables(model, [model[name_in_model]])
        pm.Deterministic(name_in_model, arguments[key], dims=its_dims[: arguments[key].ndim])
    if hasattr(family, "transform_backend_kwargs"):
        arguments = family.transform_backend_kwargs(arguments)
    del arguments["observed"], arguments["dims"]
    if family.likelihood.name in ("Cumulative", "StoppingRatio"):
        # Bambi predicts this parameter as the chance of each class, and not of each threshold.
        parent, classes = family.likelihood.parent, f"{name}_dim"
        name_in_model = private.label(private.conditional_parameters(spec)[parent])
        drop_variables(model, [model[name_in_model]])
        model.add_coord(classes, response.levels)
        pm.Deterministic(name_in_model, arguments[parent], dims=(ROWS, classes))
    if TRIALS in model.named_vars:
        arguments["n"] = model[TRIALS]
    given = {"observed": fitted.observed(name), "dims": dims}
    lower, upper = (model.named_vars.get(bound) for bound in (LOWER, UPPER))
    if lower is None and upper is None:
        private.distribution(spec)(name, **arguments, **given)
    else:
        limited = pm.Censored if response.is_censored else pm.Truncated
        plain = private.distribution(spec).dist(**arguments)
        limited(name, plain, lower=lower, upper=upper, **given)


def _linear_predictor(model: pm.Model, part: Any, centred: bool, by_level: bool) -> TensorVariable:
    """The sum of one parameter's terms, with a last axis of the outcome's levels if `by_level`."""

    def coefficients(term: Any, n_axes: int) -> TensorVariable:
        """With an axis for the term's columns after `n_axes` others, even if it has just one."""
        values = model[private.label(term)]
        return pt.expand_dims(values, n_axes) if values.ndim == n_axes + by_level else values

    def by_row(values: TensorVariable) -> TensorVariable:
        return values[..., None] if by_level else values

    eta = by_row(pt.zeros(1))
    if part.intercept_term is not None:
        eta += coefficients(part.intercept_term, 0)
    for term in part.offset_terms.values():
        eta += by_row(model[columns_name(term)][:, 0])
    for term in part.common_terms.values():
        columns = model[columns_name(term)]
        if centred and part.intercept_term is not None:
            columns = columns - columns.get_value().mean(axis=0)
        eta += columns @ coefficients(term, 0)
    for term in part.hsgp_terms.values():
        eta += _smooth(term, model[columns_name(term)], model[f"{private.label(term)}_weights"])
    for term in part.group_specific_terms.values():
        effects = coefficients(term, 1)[model[groups_name(private.label(term))]]
        eta += (effects * by_row(model[columns_name(term)])).sum(axis=1)
    return eta


def _smooth(term: Any, columns: TensorVariable, weights: TensorVariable) -> TensorVariable:
    """An `hsgp` term. With `by=`, the last column has the number of each row's level."""
    scale = term.maximum_distance if term.scale_predictors else 1
    if term.by_levels is None:
        basis, _ = term.hsgp.prior_linearized((columns - term.mean) / scale)
        return basis @ weights
    total = 0
    for number, level in enumerate(term.by_levels):
        is_level = pt.eq(columns[:, -1], number)[:, None]
        # Other levels' rows go to the centre, so that only its own can be past a level's boundary.
        inputs = is_level * (columns[:, :-1] - term.mean[number]) / scale
        basis, _ = term.hsgp[level].prior_linearized(inputs)
        total += (basis * is_level) @ weights[:, number]
    return pt.as_tensor(total)
