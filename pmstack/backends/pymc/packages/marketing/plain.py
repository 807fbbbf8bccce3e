"""A model of `pymc.dims` written again with plain tensors, which all of pmstack can read."""

from collections.abc import Callable, Mapping
from typing import Any

import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.rewriting import local_dimshuffle_rv_lift
from pytensor.xtensor import as_xtensor
from pytensor.xtensor.basic import TensorFromXTensor

from pmstack.backends.pymc.graph import as_tensor, constant_value, walk
from pmstack.runtime import Array

# From an observed variable and its values to those that take their place.
Change = Callable[[Variable, Array], tuple[Variable, Array]]
# For each variable of the model, the plain one that takes its place.
Twins = Mapping[Variable, Variable]


def plain_model(
    model: pm.Model, changes: Mapping[str, Change], computed: Mapping[str, Variable]
) -> pm.Model:
    """The same variables, under the same names and dims.

    The parameters that `computed` names become Deterministics of those graphs.
    """
    plain = pm.Model(model=None, check_bounds=model.check_bounds)
    twins: dict[Variable, Variable] = {}
    for dim, length in model.dim_lengths.items():
        plain.add_coord(dim, model.coords[dim], length=int(constant_value(length)))
        twins[length] = plain.dim_lengths[dim]

    def add(variable: Variable) -> None:
        name = variable.name
        graph = computed.get(name, variable)
        for parent in _parents(graph, model):
            if parent not in twins:
                add(parent)
        dims = getattr(variable.type, "dims", model.named_vars_to_dims.get(name))
        if variable in model.data_vars:
            twin = pm.Data(name, constant_value(variable), dims=dims, model=plain)
        elif variable in model.potentials:
            twin = pm.Potential(name, _lowered(graph, twins), plain, dims)
        elif variable in model.deterministics or name in computed:
            twin = pm.Deterministic(name, _lowered(graph, twins), plain, dims)
        elif variable in model.observed_RVs:
            rv, values = _lowered(graph, twins), constant_value(model.rvs_to_values[variable])
            if name in changes:
                rv, values = changes[name](rv, values)
            twin = plain.register_rv(rv, name, observed=values, dims=dims)
        else:
            twin = _add_parameter(plain, variable, model.rvs_to_transforms[variable], dims, twins)
        twins[variable] = twin

    for variable in model.named_vars.values():
        if variable not in twins:
            add(variable)
    return plain


def _add_parameter(
    plain: pm.Model, rv: Variable, transform: object, dims: Any, twins: Twins
) -> Variable:
    lowered = _lowered(rv, twins)
    if isinstance(lowered.owner.op, RandomVariable | SymbolicRandomVariable):
        unbounded = {} if transform else {"default_transform": None}
        return plain.register_rv(lowered, rv.name, dims=dims, **unbounded)
    # It has no plain form, as when it sums to zero over its first dim, and so stays as it is.
    (kept,) = walk.rewritten([rv], _with_dims(twins))
    return as_tensor(plain.register_rv(kept, rv.name, dims=dims, default_transform=transform))


def _with_dims(twins: Twins) -> Twins:
    return {
        old: as_xtensor(new, dims=old.type.dims) if hasattr(old.type, "dims") else new
        for old, new in twins.items()
    }


def _parents(graph: Variable, model: pm.Model) -> list[Variable]:
    """The model's nearest named variables behind a graph."""
    named = set(model.named_vars.values()) - {graph}
    return [v for node in walk.nodes([graph], named) for v in node.inputs if v in named]


def _lowered(graph: Variable, twins: Twins) -> Variable:
    """A graph of plain tensors, from the `twins` of the variables behind it."""
    # Rewriting would copy the twins' own graphs, so placeholders stand in for them meanwhile.
    stand_ins = {old: twin.type() for old, twin in twins.items()}
    outputs = [as_tensor(output) for output in walk.rewritten([graph], _with_dims(stand_ins))]
    with pytensor.config.change_flags(cxx=""):
        function = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
        (lowered,) = rewrite_graph(function, include=["lower_xtensor"]).outputs
    back = {stand_ins[old]: twin for old, twin in twins.items()}
    return walk.rewritten([_transposed_within(lowered)], back, _plain_constant)[0]


def _transposed_within(graph: Variable) -> Variable:
    """A distribution of transposed parameters, in the place of a transposed one."""
    order = list(range(graph.ndim))
    rv = graph
    while walk.op_class(rv) is DimShuffle and rv.owner.op.is_transpose:
        order, rv = [rv.owner.op.new_order[axis] for axis in order], rv.owner.inputs[0]
    if walk.op_class(rv) is ps.Clip:
        moved = {v: _transposed_within(v.dimshuffle(order)) for v in rv.owner.inputs}
        return pt.clip(*(moved[v] for v in rv.owner.inputs))
    if rv is graph or order == sorted(order):
        return rv
    moved_rv = rv.dimshuffle(order)
    function = FunctionGraph(outputs=[moved_rv], clone=False)
    lifted = local_dimshuffle_rv_lift.transform(function, moved_rv.owner)
    return lifted[moved_rv] if lifted else graph


def _plain_constant(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    if isinstance(node.op, TensorFromXTensor) and isinstance(inputs[0], Constant):
        return [pt.constant(inputs[0].data, dtype=inputs[0].dtype)]
    return None
