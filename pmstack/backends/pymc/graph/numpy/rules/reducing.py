"""Rules for ops that work along axes: reductions, running totals, sorting and softmax."""

from collections.abc import Sequence

import numpy as np
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All, Any, Max, Min, Prod, Sum
from pytensor.tensor.sort import SortOp
from pytensor.tensor.special import LogSoftmax, Softmax
from scipy import special

from pmstack.backends.pymc.graph.numpy.rules.table import Call, Function, rule
from pmstack.backends.pymc.graph.op_classes import SoftmaxGrad

_UFUNCS: dict[type, np.ufunc] = {
    Sum: np.add,
    Prod: np.multiply,
    Max: np.maximum,
    Min: np.minimum,
    All: np.logical_and,
    Any: np.logical_or,
}
# These decide the output's type or only the gradient, and the node has that type already.
_OF_THE_TYPE = ("scalar_op", "dtype", "upcast_discrete_output", "no_zeros_in_input")


def _block_axes(axis: int | Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    """An op's axes, counted after the two leading ones. None stands for all."""
    axes = range(ndim) if axis is None else np.atleast_1d(axis)
    return tuple(2 + int(one) % ndim for one in axes)


@rule(*_UFUNCS, knows=("axis", "acc_dtype", "initial", *_OF_THE_TYPE))
def reduction(call: Call) -> Function:
    ufunc, dtype = _UFUNCS[type(call.op)], call.dtype
    axes = _block_axes(call.op.axis, call.inputs[0].ndim)
    options: dict = {"axis": axes, "dtype": call.op.acc_dtype or dtype}
    if getattr(call.op, "initial", False):  # a flag: an empty axis gives the identity
        options["initial"] = call.op.initial_value(dtype.name)
    return lambda x: np.asarray(ufunc.reduce(x, **options), dtype)


@rule(CumOp, knows=("axis", "mode"))
def cumulative(call: Call) -> Function | None:
    ufunc = {"add": np.add, "mul": np.multiply}.get(call.op.mode)
    if ufunc is None or call.op.axis is None or call.dtype.kind == "b":
        return None
    (axis,), dtype = _block_axes(call.op.axis, call.inputs[0].ndim), call.dtype
    return lambda x: ufunc.accumulate(x, axis=axis, dtype=dtype)


@rule(SortOp, knows=("kind", "axis"), may_vary=[0])
def sort(call: Call) -> Function:
    """The axis is an input in PyTensor 2, and a property in PyTensor 3."""
    values, *others = call.inputs
    (axis,), kind = _block_axes(others[0] if others else call.op.axis, values.ndim), call.op.kind
    return lambda x, *_: np.sort(x, axis=axis, kind=kind)


@rule(Softmax, LogSoftmax, knows=("axis",))
def softmax(call: Call) -> Function | None:
    """For PyTensor 2. In PyTensor 3 these wrap graphs, which are inlined."""
    if call.inputs[0].dtype.kind != "f":
        return None
    function = special.softmax if type(call.op) is Softmax else special.log_softmax
    axes = _block_axes(call.op.axis, call.inputs[0].ndim)
    return lambda x: function(x, axis=axes)


@rule(SoftmaxGrad, knows=("axis",))
def softmax_gradient(call: Call) -> Function:
    """For PyTensor 2, from the gradient of the softmax's values and those values."""
    axes = _block_axes(call.op.axis, call.inputs[0].ndim)
    return lambda slope, p: slope * p - np.sum(slope * p, axis=axes, keepdims=True) * p
