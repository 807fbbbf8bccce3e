"""Graphs of a model's log densities, and of its random variables given its parameters."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable

from pmstack.backends.pymc.graph import as_tensor, parameter_checks, quiet, walk


def terms_of(model: pm.Model, variables: Sequence[Variable]) -> list[TensorVariable]:
    """The model's own log density of each of these variables, not summed.

    They come from `model.logp`, as `pm.logp(rv, value)` can leave random variables in the graph.
    """
    with quiet():
        terms = model.logp(list(variables), sum=False) if variables else []
        terms = [
            pt.as_tensor(as_tensor(term, variable))
            for term, variable in zip(terms, variables, strict=True)
        ]
    return terms if model.check_bounds else parameter_checks.removed(terms)


def log_density(rv: Variable, value: Variable) -> TensorVariable:
    """The term of a random variable whose parameters hold nothing random, as a model finds it."""
    placeholder = rv.type()
    (term,) = conditional_logp({rv: placeholder}).values()
    return as_tensor(clone_replace([term], {placeholder: value}, rebuild_strict=False)[0], rv)


def given_parameters(model: pm.Model, names: Sequence[str]) -> list[Variable]:
    """The named random variables, with all others fixed at their value variables."""
    known = {rv: value for rv, value in model.rvs_to_values.items() if rv.name not in names}
    for rv in (rv for rv in model.basic_RVs if rv.name in names):
        known[rv] = walk.rewritten([rv], known)[0]
    return [known[model[name]] for name in names]
