"""All that pmstack uses of PyMC, nutpie and Bambi that they do not promise to keep.

Each function has a test of its own, which names the attribute when a new release moves it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.distributions.transforms import _default_transform
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmstack.runtime import Floats

if TYPE_CHECKING:
    import bambi


def default_transform(rv: TensorVariable) -> object:
    return _default_transform(rv.owner.op, rv)


def drop_variables(model: pm.Model, parameters: Sequence[TensorVariable]) -> None:
    """Take parameters out of a model, with the deterministics that follow from them."""
    derived = [v for v in model.deterministics if not set(parameters).isdisjoint(ancestors([v]))]
    for variable in [*parameters, *derived]:
        (model.deterministics if variable in derived else model.free_RVs).remove(variable)
        del model.named_vars[variable.name]
        model.named_vars_to_dims.pop(variable.name, None)
    for rv in parameters:
        del model.values_to_rvs[model.rvs_to_values.pop(rv)]
        del model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]


def anonymise(model: pm.Model) -> dict[str, str]:
    """Number a model's variables and drop its labels. Gives the new name of each old one."""
    model.deterministics.clear()
    variables = [*model.basic_RVs, *model.potentials, *model.data_vars]
    names = {v.name: f"v{number}" for number, v in enumerate(variables)}
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        names[value.name] = names[rv.name] + value.name.removeprefix(rv.name)
        value.name = names[value.name]
    model.named_vars.clear()
    for variable in variables:
        variable.name = names[variable.name]
        model.named_vars[variable.name] = variable
    for number, length in enumerate(model.dim_lengths.values()):
        if isinstance(length, SharedVariable) and length not in variables:
            length.name = f"length{number}"
    model.named_vars_to_dims.clear()
    model.name, model._coords, model._dim_lengths = "", {}, {}
    return names


def without_initvals(model: pm.Model) -> pm.Model:
    """A view of the model, which shares its variables."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    return view


def starting_at(compiled: CompiledPyMCModel, points: Floats) -> CompiledPyMCModel:
    """nutpie's compiled model, with each chain started at one of these unconstrained points."""
    return replace(compiled, initial_point_func=lambda seed: points[seed % len(points)].copy())


def bambi_pymc_model(spec: "bambi.Model") -> pm.Model:
    return spec.backend.model


def bambi_centring(spec: "bambi.Model") -> Iterator[tuple[str, list[str], Floats]]:
    """Each intercept that is sampled at its predictors' means, their slopes, and those means."""
    for built in spec.backend.distributional_components.values():
        part = built.component
        if part.intercept_term and part.common_terms and spec.center_predictors:
            terms = [part.intercept_term, *part.common_terms.values()]
            intercept, *slopes = (term.alias or term.name for term in terms)
            yield intercept, slopes, built.design_matrix_without_intercept.mean(axis=0)


@contextmanager
def bambi_summaries_held(spec: "bambi.Model", frame: pd.DataFrame) -> Iterator[None]:
    """Inside, a call in the formula that sums up its rows, as np.mean(x), is that of `frame`."""

    def summaries(node: Any, env: object) -> Iterator[tuple[Any, object]]:
        for part in (*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()):
            value = part.eval(frame, env) if hasattr(part, "callee") else None
            if isinstance(value, np.ndarray | np.generic | int | float) and np.shape(value)[:1] != (
                len(frame),
            ):
                yield part, value
            else:
                yield from summaries(part, env)

    held: list[tuple[Any, object]] = []
    for built in spec.backend.distributional_components.values():
        design = built.component.design
        terms = [] if design.common is None else list(design.common.terms.values())
        terms += [] if design.group is None else [term.expr for term in design.group.terms.values()]
        for call in (part for term in terms for part in getattr(term, "components", ())):
            held += summaries(call.call, call.env) if hasattr(call, "call") else []
    try:
        for part, value in held:
            part.eval = lambda *_, value=value: value
        yield
    finally:
        for part, _ in held:
            vars(part).pop("eval", None)
