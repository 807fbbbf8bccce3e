"""The forms of a graph that are evaluated: the model's own, and the one for the fast path."""

import sys
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.blockwise import Blockwise

from pmstack.backends.pymc.graph import parameter_checks, stable_forms, walk
from pmstack.backends.pymc.graph.guards import quiet
from pmstack.backends.pymc.graph.tensors import as_plain_function


class Forms(NamedTuple):
    """One function of `inputs`, three times over.

    Attributes
    ----------
    own : list of Variable
        The outputs as PyTensor rewrites them for PyMC, and then whether all parameter checks hold.
    fast : list of Variable
        The same with pmstack's stable forms, and without the checks that cannot fail.
    unchecked : list of Variable
        The outputs of `fast` without any check.
    """

    inputs: list[Variable]
    own: list[Variable]
    fast: list[Variable]
    unchecked: list[Variable]


def forms_of(inputs: Sequence[Variable], outputs: Sequence[Variable], stabilise: bool) -> Forms:
    with quiet():
        inputs, outputs = as_plain_function(inputs, outputs)
        outputs = _stabilised(outputs) if stabilise else outputs
        outputs = walk.rewritten(outputs, rewrite=_inlined)
        outputs = walk.rewritten(outputs, rewrite=_in_pairs(walk.dependents(outputs, inputs)))
        stable = walk.rewritten(outputs, rewrite=stable_forms.rewrite)
        return Forms(
            inputs,
            parameter_checks.as_switches(outputs),
            parameter_checks.as_switches(stable, drop_certain=True),
            parameter_checks.removed(stable),
        )


def _stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """After the rewrites with which PyTensor begins to compile, such as log sigmoid to softplus."""
    wanted = ["canonicalize", "stabilize"]
    if "pytensor.xtensor" in sys.modules:  # asking for it any earlier would break its import
        wanted.append("lower_xtensor")
    with pytensor.config.change_flags(cxx=""):
        graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
        # PyTensor 2 can apply this one for ever. Without it 0 / 0 is NaN, which falls back.
        return list(rewrite_graph(graph, include=wanted, exclude=["local_zero_div"]).outputs)


def inner_outputs(op: OpFromGraph, inputs: Sequence[Variable]) -> list[Variable]:
    """The graph that an op wraps, applied to these inputs."""
    inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return walk.rewritten(inner.outputs, dict(zip(inner.inputs, inputs, strict=True)))


def _inlined(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """An op that only wraps a graph would have to compile it."""
    op = node.op
    if isinstance(op, Blockwise) and not op.batch_ndim(node):
        op = op.core_op
    if not isinstance(op, OpFromGraph) or type(op).perform is not OpFromGraph.perform:
        return None
    placeholders = [variable.type() for variable in inputs]
    inlined = walk.rewritten(inner_outputs(op, placeholders), rewrite=_inlined)
    return walk.rewritten(inlined, dict(zip(placeholders, inputs, strict=True)))


def _in_pairs(varying: set[Variable]) -> walk.Rewrite:
    """Split sums and products of many terms into pairs, which is what NumPy's functions take.

    Data and single numbers go first, so that the arrays of draws by rows are passed over least.
    """

    def rewrite(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if len(inputs) < 3 or walk.op_class(node.outputs[0]) not in (ps.Add, ps.Mul):
            return None
        costs = [(v in varying, not all(v.type.broadcastable)) for v in node.inputs]
        order = sorted(range(len(inputs)), key=lambda at: (sum(costs[at]), costs[at][0]))
        terms = [pt.cast(inputs[at], node.outputs[0].dtype) for at in order]
        return [reduce(node.op, terms)]

    return rewrite
