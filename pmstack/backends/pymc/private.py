"""All that pmstack uses of PyMC, nutpie and Bambi that they do not promise to keep.

Each function has a test of its own, which names the attribute when a new release moves it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import pymc as pm
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.distributions.transforms import _default_transform
from pytensor.tensor import TensorVariable

from pmstack.runtime import Floats

if TYPE_CHECKING:
    import bambi


def default_transform(rv: TensorVariable) -> object:
    return _default_transform(rv.owner.op, rv)


def drop_labels(model: pm.Model) -> None:
    model.named_vars_to_dims.clear()
    model._coords = {}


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
