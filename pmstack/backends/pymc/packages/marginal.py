"""Models from `pmx.marginalize`, whose discrete latent variable has been summed out.

Its op gives the first outcome the joint density of all that share the latent variable, and the
others 0. A Markov chain gets one term for the whole series. So a copy of the model has each outcome
as a `pm.Mixture`, whose weights are the classes' probabilities given all that comes before: the
other outcomes of its row, or the earlier times. The joint density stays the same.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.protocols import Given
from pmstack.backends.pymc.backend import ModelBackend
from pmstack.backends.pymc.graph import constant_value, falling_back, quiet, walk
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.graph.rewrites import inner_outputs
from pmstack.backends.pymc.likelihoods.separate import Likelihood
from pmstack.backends.pymc.model import private
from pmstack.backends.pymc.model.cache import cache_of
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import terms_of
from pmstack.errors import InputError

_CHAIN = "MarginalDiscreteMarkovChainRV"
_UNMARGINALISED = "Fit the model without pmx.marginalize, and pass that."


def protocols(model: pm.Model, supplied: Supplied) -> Backend:
    return MarginalBackend(model, supplied).protocols()


class Forward(Likelihood):
    """The terms of the forward algorithm."""

    given = Given.PAST
    derived = True


class GivenOtherOutcomes(Likelihood):
    """Terms that are given the other outcomes of their row, as stored ones and draws are not."""

    derived = True


class MarginalBackend(ModelBackend):
    """The back end of such a model. Outcomes that nothing was summed out of stay as they are."""

    def _with_draws(self, names: list[str], posterior: xr.Dataset) -> FittedModel:
        own = FittedModel(self.model, names, posterior)
        summed = [name for name in names if _is_marginal(own.model[name])]
        if not summed:
            return own
        name, node = summed[0], own.model[summed[0]].owner
        together = [rv.name for rv in own.model.basic_RVs if rv.owner is node]
        is_chain = kind_of(own.model[name]) == _CHAIN
        if len(names) > 1:
            raise InputError(
                f"a variable was summed out of {together}, and such an outcome can only be scored "
                f"by itself, given any others. Pass var_name={name!r}."
            )
        mixtures = None
        with falling_back("writing a marginalised outcome as a mixture"), quiet():
            mixtures = cache_of(self.model).get(name, lambda: _as_mixtures(own.model, name))
        if mixtures is None:
            _require_own_terms(own, together, is_chain)
            return own
        fitted = FittedModel(mixtures, names, posterior)
        _require_same_joint(own, fitted, together)
        if is_chain:
            fitted.likelihoods = [Forward()]
        elif len(together) > 1:
            fitted.likelihoods = [GivenOtherOutcomes()]
        return fitted


def _is_marginal(rv: Variable) -> bool:
    return any(kind.__name__ == "MarginalRV" for kind in type(rv.owner.op).__mro__)


def _require_own_terms(fitted: FittedModel, together: list[str], is_chain: bool) -> None:
    """Refuse an outcome whose own terms are not the densities of its rows."""
    (name,) = fitted.names
    if is_chain:
        raise InputError(
            f"{name!r} has one term for a whole Markov chain. pmstack has a term for each time "
            "only for one chain with one lag, fixed transitions and one outcome at each time. "
            + _UNMARGINALISED
        )
    if len(together) > 1:
        raise InputError(
            f"{together} have one joint term, and pmstack can split it only where one class for "
            "each row was summed out, all are observed with one value for it, and none rests on "
            f"{name!r}. {_UNMARGINALISED}"
        )
    shape, terms = fitted.observed(name).shape, fitted.templates[0].shape
    if terms != shape[: len(terms)] or not terms:
        raise InputError(
            f"the rows of {name!r} share what was summed out, so they have no terms of their own. "
            + _UNMARGINALISED
        )


def _require_same_joint(own: FittedModel, mixtures: FittedModel, names: list[str]) -> None:
    totals = []
    for fitted in (own, mixtures):
        terms = terms_of(fitted.constrained, [fitted.constrained[name] for name in names])
        totals += fitted.at_the_ends([pt.add(0.0, *(term.sum() for term in terms))])
    if not np.allclose(totals[0], totals[1], rtol=1e-6, atol=1e-5):
        raise InputError(
            f"the terms that pmstack derives for {names} do not add up to their joint one. "
            + _UNMARGINALISED
        )


def _as_mixtures(original: pm.Model, name: str) -> pm.Model:
    """A copy in which `name` comes last among its kin. Raises where that is not proved right."""
    model = private_copy(original)
    node = model[name].owner
    latent, inner = _opened(node)
    outcomes = sorted(inner, key=lambda rv: rv.name == name)
    _require_plain(model, latent, inner, model[name])
    classes = _classes(latent)
    is_chain = kind_of(model[name]) == _CHAIN
    log_weights = None if is_chain else _log_densities([latent] * len(classes), classes)
    observed = {rv: model.rvs_to_values[rv] for rv in outcomes}
    dims = {rv: model.named_vars_to_dims.get(rv.name) for rv in outcomes}
    private.drop_variables(model, outcomes)
    added: dict[Variable, Variable] = {}
    for rv in outcomes:
        value = observed[rv]
        if is_chain and value not in model.data_vars:  # forecasts feed their paths through it
            value = pm.Data(f"{name}_so_far", constant_value(value), dims=dims[rv], model=model)
        fixed = (pt.constant(np.full((1,) * latent.ndim, one, latent.dtype)) for one in classes)
        components = [walk.rewritten([inner[rv]], {**added, latent: one})[0] for one in fixed]
        if log_weights is None:
            weights = _predicted(latent, _log_densities(components, [value] * len(classes)))
        else:
            weights = pt.special.softmax(log_weights, axis=-1)
        with model:
            mixture = pm.Mixture(rv.name, weights, components, observed=value, dims=dims[rv])
        added[inner[rv]] = mixture
        if log_weights is not None:
            log_weights = log_weights + _log_densities(components, [mixture] * len(classes))
    return model


def _opened(node: Apply) -> tuple[Variable, dict[Variable, Variable]]:
    """The latent variable, and for each outcome its distribution given that."""
    latent, *rest = inner_outputs(node.op, node.inputs)
    pairs = zip(node.outputs[1:], rest, strict=True)
    return latent, {outer: rv for outer, rv in pairs if not isinstance(rv.type, RandomType)}


def _require_plain(
    model: pm.Model, latent: Variable, inner: dict[Variable, Variable], scored: Variable
) -> None:
    """Each outcome must be observed, with one value for each of the latent variable's."""
    connections = set(scored.owner.op.dims_connections)
    others = [v for v in model.basic_RVs + model.potentials if v not in inner]
    siblings = [rv for outer, rv in inner.items() if outer is not scored]
    if (
        not set(inner) <= set(model.observed_RVs)
        or not latent.ndim
        or connections != {tuple(range(latent.ndim))}
        or any(_is_marginal(rv) or rv.owner.op.ndim_supp for rv in inner.values())
        or inner[scored] in ancestors(siblings)
        or not set(inner).isdisjoint(ancestors(others))
    ):
        raise NotImplementedError("its outcomes are not one value for each class")
    if kind_of(scored) == _CHAIN and (
        siblings or latent.ndim > 1 or latent.owner.inputs[0].ndim != 2
    ):
        raise NotImplementedError("it is not one chain, with one outcome and one matrix")


def _unsized(rv: Variable) -> Variable:
    """With the shape of its parameters, so that it can follow new rows."""
    if not isinstance(op := rv.owner.op, RandomVariable):
        return rv
    return op.make_node(rv.owner.inputs[0], None, *op.dist_params(rv.owner)).outputs[1]


def _classes(latent: Variable) -> list[int]:
    from pymc_extras.model.marginal import distributions

    module = getattr(distributions, "enumerable", distributions)
    return constant_value(pt.as_tensor(module.get_domain_of_finite_discrete_rv(latent))).tolist()


def _log_densities(rvs: list[Variable], values: list[Variable] | list[int]) -> Variable:
    """Along a last axis."""
    pairs = zip(rvs, values, strict=True)
    return pt.stack([pm.logp(_unsized(rv), value, warn_rvs=False) for rv, value in pairs], axis=-1)


def _predicted(chain: Variable, emissions: Variable) -> Variable:
    """Each time's probabilities of the states, given the outcomes before: (times, states)."""
    transitions, _, start, *_ = chain.owner.inputs
    states = _classes(chain)
    first = pt.exp(_log_densities([start] * len(states), states)).ravel()

    def step(emission: Variable, before: Variable, matrix: Variable) -> Variable:
        joint = before * pt.exp(emission - emission.max())
        return pt.specify_shape((joint / joint.sum()) @ matrix, len(states))

    first = pt.specify_shape(first, len(states)).astype(emissions.dtype)
    later = pytensor.scan(step, emissions[:-1], first, transitions, return_updates=False)
    return pt.concatenate([first[None], later])
