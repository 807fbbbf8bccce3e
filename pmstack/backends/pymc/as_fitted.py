"""A private copy of a model as it was fitted: on all its data, and with nothing added since."""

from collections.abc import Collection

import pymc as pm
from pymc.data import MinibatchOp
from pymc.model.transform import basic
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc import graphs, private
from pmstack.backends.pymc.likelihoods.separate import unscaled
from pmstack.errors import InputError


def has_minibatches(model: pm.Model) -> bool:
    values = (model.rvs_to_values[rv] for rv in model.observed_RVs)
    return any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in ancestors(values))


def copy(model: pm.Model, sampled: Collection[object]) -> pm.Model:
    """`sampled` are the names in the posterior."""
    own = graphs.private_copy(model)
    if has_minibatches(own):
        with graphs.quiet():
            own = basic.remove_minibatched_nodes(own)
    for rv in own.observed_RVs:
        if unscaled(rv) is not rv:
            shape = own.rvs_to_values[rv].eval(mode="FAST_COMPILE").shape
            totals = (
                n.eval(mode="FAST_COMPILE") if hasattr(n.type, "dtype") else None
                for n in rv.owner.inputs[1:]
            )
            if any(total not in (None, n) for total, n in zip(totals, shape, strict=True)):
                raise InputError(
                    f"the likelihood of {rv.name!r} is scaled for minibatches (total_size), and "
                    "the model does not hold the data of that size. Build it on all the data, "
                    "directly or through pm.Minibatch."
                )
    kept = [rv for rv in own.free_RVs if rv.name in sampled]
    needed = set(ancestors([*own.observed_RVs, *own.potentials, *kept]))
    private.drop_variables(own, [rv for rv in own.free_RVs if rv not in needed])
    return own
