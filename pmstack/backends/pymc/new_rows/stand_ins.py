"""Copies of a model whose outcome is something else of interest, so that it too gets new rows."""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import as_tensor, building, quiet
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.likelihoods.separate import Potential
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.private import drop_variables
from pmstack.backends.pymc.new_rows.new_graph import NewGraph
from pmstack.errors import InputError


def uncensored(fitted: FittedModel) -> FittedModel:
    """The model without the censoring of its outcome, or the rows that it has in a Potential."""
    pairs = zip(fitted.names, fitted.likelihoods, strict=True)
    names = [name for name, likelihood in pairs if not isinstance(likelihood, Potential)]
    censored = [name for name in names if kind_of(fitted.model[name]) == "CensoredRV"]
    if not names or (names == fitted.names and not censored):
        return fitted
    model = private_copy(fitted.model)
    with building, quiet(), model:
        for name in censored:
            rv, dims = model[name], model.named_vars_to_dims.get(name)
            observed = model.rvs_to_values[rv]
            drop_variables(model, [rv])
            model.register_rv(rv.owner.inputs[0], name, observed=observed, dims=dims)
    return fitted.with_model(model, names)


def of_variable(fitted: FittedModel, name: str) -> FittedModel:
    """The model with a normal outcome whose mean is one of its variables."""
    constrained, template = fitted.constrained, fitted.templates[0]
    variables = [v.name for v in (*constrained.deterministics, *constrained.free_RVs)]
    if name not in variables:
        raise InputError(f"it has no variable {name!r}. Choose from {variables}.")
    if any(constrained[outcome] in ancestors([constrained[name]]) for outcome in fitted.names):
        raise InputError(f"{name!r} is computed from the outcome. Compute it from sample().")
    graph = constrained.replace_rvs_by_values([constrained[name]])
    values = fitted.at_the_ends(graph)[0][0].astype(float)
    rows, further = values.shape[: template.ndim], values.shape[template.ndim :]
    if rows and (
        len(rows) < template.ndim
        or any(n not in (1, m) for n, m in zip(rows, template.shape, strict=True))
    ):
        raise InputError(
            f"{name!r} has shape {values.shape}, and so no value for each row. Use "
            f"posterior({name!r})."
        )
    model, outcome = private_copy(fitted.model), fitted.names[0]
    dims = model.named_vars_to_dims.get(outcome, ())[: template.ndim]
    own_dims = fitted.dims(name, values)[template.ndim :]
    with building, quiet(), model:
        for dim, length in zip(own_dims, further, strict=True) if dims else ():
            fits = dim in model.dim_lengths and model.dim_lengths[dim].eval() == length
            dims = (*dims, dim if fits else f"{name}_dim_{len(dims)}")
        mean = as_tensor(model[name])
        drop_variables(
            model, [model[key] for key in fitted.names if model[key] in model.observed_RVs]
        )
        observed = np.broadcast_to(values, template.shape + further).copy()
        pm.Normal(outcome, mean, 1, observed=observed, dims=dims or None)
    return fitted.with_model(model, [outcome])


def require_by_row(graph: NewGraph, name: str) -> None:
    """Refuse a variable that is, or takes, a total of the rows' predictions.

    Like the mean of an input, that would be held at its value for the fitted rows.
    """
    outcomes = graph.outcomes
    is_scalar = not outcomes.fitted.constrained[name].ndim
    for node in graph.row_axes.summaries:
        inputs, parameters = outcomes.names_behind(list(node.outputs))
        if (parameters or is_scalar) and not set(inputs).isdisjoint(graph.request.given):
            raise InputError(
                f"{name!r} rests on a summary of all rows, and it is not clear if the fitted or "
                "the new ones are meant. Ask for what it sums up, and compute it from that."
            )
