"""Private copies of a model, so that the user's is never changed."""

from collections.abc import Collection, Mapping

import pymc as pm
from pymc.data import MinibatchOp
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.model.transform import basic
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorType

from pmstack.backends.pymc.graph import constant_value, quiet
from pmstack.backends.pymc.likelihoods.separate import unscaled
from pmstack.backends.pymc.model import private
from pmstack.errors import InputError, first_line


def private_copy(model: pm.Model, *, transforms: bool = True) -> pm.Model:
    """A copy with data containers of its own, and without `initval`s."""
    # PyMC refuses to clone a model with initvals. Refits start from posterior draws instead.
    shallow = private.without_initvals(model)
    try:
        with quiet():
            copy = _cloned(shallow) if transforms else remove_value_transforms(shallow)
    except Exception as error:
        raise InputError(
            f"PyMC cannot copy its model ({first_line(error)}). Pass the outermost model, or "
            "leave the model out and use Fit(..., refit=function)."
        ) from error
    if not transforms:  # PyMC leaves a part of a transform's name on, if that has an underscore
        for rv in copy.free_RVs:
            copy.rvs_to_values[rv].name = rv.name
    copy.check_bounds = model.check_bounds
    return private.named_as(copy, model)


def _cloned(model: pm.Model) -> pm.Model:
    """PyMC's clone would still share the constants, and the shared variables that are no Data."""
    graph, _ = fgraph_from_model(model)
    leaves = graph_inputs([*model.named_vars.values(), *model.rvs_to_values.values()])
    users = {leaf.container for leaf in leaves if isinstance(leaf, SharedVariable)}
    copies = []
    for leaf in (v for v in graph_inputs(graph.outputs) if isinstance(v.type, TensorType)):
        if isinstance(leaf, SharedVariable) and leaf.container in users:
            own = type(leaf)(leaf.type, leaf.get_value(), strict=False, name=leaf.name)
            copies.append((leaf, own))
        elif isinstance(leaf, Constant) and (leaf.ndim or leaf.name):
            copies.append((leaf, type(leaf)(leaf.type, leaf.data.copy(), leaf.name)))
    graph.replace_all(copies, import_missing=True)
    return model_from_fgraph(graph, mutate_fgraph=True)


def with_replaced(model: pm.Model, new: Mapping[Variable, Variable]) -> pm.Model:
    """`pm.do`, with each name still on a variable of its own."""
    return private.named_as(pm.do(model, dict(new)), model)


def has_minibatches(model: pm.Model) -> bool:
    values = (model.rvs_to_values[rv] for rv in model.observed_RVs)
    return any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in ancestors(values))


def as_fitted(model: pm.Model, sampled: Collection[object]) -> pm.Model:
    """A copy on all the data, and with nothing that was added since `sampled` were drawn."""
    copy = private_copy(model)
    if has_minibatches(copy):
        with quiet():
            copy = private.named_as(basic.remove_minibatched_nodes(copy), copy)
    for rv in copy.observed_RVs:
        if unscaled(rv) is not rv:
            _require_total_size(copy, rv)
    parameters = [rv for rv in copy.free_RVs if rv.name in sampled]
    needed = set(ancestors([*copy.observed_RVs, *copy.potentials, *parameters]))
    private.drop_variables(copy, [rv for rv in copy.free_RVs if rv not in needed])
    return copy


def _require_total_size(model: pm.Model, rv: Variable) -> None:
    """Refuse a likelihood that is scaled to more data than the model holds."""
    shape = constant_value(model.rvs_to_values[rv]).shape
    totals = (constant_value(n) if hasattr(n.type, "dtype") else None for n in rv.owner.inputs[1:])
    if any(total not in (None, n) for total, n in zip(totals, shape, strict=True)):
        raise InputError(
            f"the likelihood of {rv.name!r} is scaled for minibatches (total_size), and "
            "the model does not hold the data of that size. Build it on all the data, "
            "directly or through pm.Minibatch."
        )
