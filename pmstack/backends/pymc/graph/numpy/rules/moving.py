"""Rules for ops that only move values about: views, shapes, indexing, joining and increments."""

from collections.abc import Sequence

import numpy as np
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.gradient import DisconnectedGrad, GradClip, UndefinedGrad, ZeroGrad
from pytensor.graph import Apply
from pytensor.tensor.basic import (
    Alloc,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    Split,
    TensorFromScalar,
)
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
    indices_from_subtensor,
)
from scipy import sparse

from pmstack.backends.pymc.graph.numpy.rules.table import Call, Function, PassOn, rule
from pmstack.backends.pymc.graph.op_classes import (
    AdvancedIncSubtensor1,
    AdvancedSubtensor1,
    SpecifyAssumptions,
)
from pmstack.backends.pymc.graph.own_code import GraphValues, OwnOp
from pmstack.runtime import Array, Positions

_VIEWS = (ViewOp, DeepCopyOp, ZeroGrad, DisconnectedGrad, UndefinedGrad, GradClip)
_RETYPINGS = (SpecifyShape, SpecifyAssumptions, TensorFromScalar, ScalarFromTensor)


@rule(*_VIEWS, *_RETYPINGS, knows=("assumptions",), may_vary=[0])
def identity(call: Call) -> PassOn:
    return PassOn(0)


@rule(Reshape, knows=("ndim",), may_vary=[0])
def reshape(call: Call) -> Function:
    shape = call.shape
    return lambda x, _: x.reshape(x.shape[:2] + shape)


@rule(DimShuffle, knows=("input_ndim", "new_order"))
def shuffle(call: Call) -> Function:
    kept, shape = [axis for axis in call.op.new_order if axis != "x"], call.shape
    dropped = [axis for axis in range(call.inputs[0].ndim) if axis not in kept]
    order = [0, 1, *(axis + 2 for axis in kept + dropped)]
    return lambda x: x.transpose(order).reshape(x.shape[:2] + shape)


@rule(Alloc, may_vary=[0])
def broadcast(call: Call) -> Function:
    shape, value = call.shape, call.inputs[0]
    padded = (1,) * (len(shape) - value.ndim) + value.shape
    return lambda x, *_: np.broadcast_to(x.reshape(x.shape[:2] + padded), x.shape[:2] + shape)


@rule(MakeVector, knows=("dtype",))
def stack(call: Call) -> Function:
    dtype = call.dtype
    return lambda *numbers: np.stack(np.broadcast_arrays(*numbers), axis=2).astype(dtype)


@rule(Join, knows=("axis",))
def join(call: Call) -> Function | None:
    first = 0 if hasattr(call.op, "axis") else 1  # PyTensor 2 has the axis as an input
    return _rearrangement(call, list(range(first, len(call.inputs))))


@rule(Subtensor, ExtractDiag, knows=("idx_list", "offset", "axis1", "axis2", "view"))
@rule(Split, Repeat, knows=("len_splits", "axis"))
def select(call: Call) -> Function | None:
    return _rearrangement(call, [0])


@rule(AdvancedSubtensor, AdvancedSubtensor1, knows=("idx_list",))
def take(call: Call) -> Function | None:
    """`x[index]`. One array of whole numbers on the first axis may itself vary."""
    if not any(call.varies[1:]):
        return _rearrangement(call, [0])
    is_one_array = len(call.inputs) == 2 and getattr(call.op, "idx_list", (0,)) == (0,)
    if not is_one_array or call.inputs[1].dtype.kind not in "iu":
        return None
    new_axes = (None,) * call.inputs[1].ndim

    def gather(x: Array, index: Array) -> Array:
        if index.shape[:2] == (1, 1):
            return x.take(index[0, 0], axis=2)
        draws, points = np.arange(x.shape[0])[:, None], np.arange(x.shape[1])
        return np.asarray(x[draws[..., *new_axes], points[..., *new_axes], index])

    return gather


@rule(
    IncSubtensor,
    AdvancedIncSubtensor,
    AdvancedIncSubtensor1,
    knows=(
        "idx_list",
        "set_instead_of_inc",
        "ignore_duplicates",
        "inplace",
        "destroyhandler_tolerate_aliased",
    ),
    may_vary=[0, 1],
)
def update(call: Call) -> Function | None:
    """`x[indices] = y`, or `x[indices] += y` where a repeated index adds each time."""
    op, (x, y, *indices), dtype = call.op, call.inputs, call.dtype
    if op.set_instead_of_inc:
        return _rearrangement(call, [0, 1])
    if hasattr(op, "idx_list"):
        indices = indices_from_subtensor(indices, op.idx_list)
    targets = np.arange(x.size).reshape(x.shape)[tuple(indices)]
    origins = np.broadcast_to(np.arange(y.size).reshape(y.shape), np.shape(targets)).ravel()
    touched, target_of = np.unique(np.ravel(targets), return_inverse=True)
    drops_repeats = getattr(op, "ignore_duplicates", False) and len(touched) < len(origins)
    if dtype.kind != "f" or drops_repeats:
        return None
    scatter = sparse.csr_array(
        (np.ones(len(origins)), (target_of, origins)), (len(touched), y.size)
    )

    def increment(x: Array, y: Array, *_: Array) -> Array:
        sums = scatter @ y.reshape(y.shape[0] * y.shape[1], -1).T
        lead = np.broadcast_shapes(x.shape[:2], y.shape[:2])
        out = np.array(np.broadcast_to(x, lead + x.shape[2:]), order="C")
        out.reshape(*lead, -1)[..., touched] += sums.T.reshape(*y.shape[:2], -1)
        return out

    return increment


def origins_of(node: Apply, example: GraphValues, moved: Sequence[int]) -> list[Positions]:
    """Where each element of each output comes from, among the `moved` inputs flattened and joined.

    The op itself is applied to the elements' numbers, so all its properties are honoured.
    """
    variables, values, count = list(node.inputs), [example[v] for v in node.inputs], 0
    for at in moved:
        variables[at] = node.inputs[at].type.clone(dtype="int64")()
        values[at] = count + np.arange(values[at].size).reshape(values[at].shape)
        count += values[at].size
    outputs = [output.type.clone(dtype="int64")() for output in node.outputs]
    return [np.asarray(origins) for origins in OwnOp(Apply(node.op, variables, outputs))(values)]


def _rearrangement(call: Call, moved: list[int]) -> Function | None:
    """For an op that only moves the elements of some inputs, as its other inputs say."""
    if any(varies and at not in moved for at, varies in enumerate(call.varies)):
        return None
    all_origins, dtype = origins_of(call.node, call.example, moved), call.dtype

    def rearrange(*inputs: Array) -> list[Array]:
        lead = np.broadcast_shapes(*(inputs[at].shape[:2] for at in moved))
        full = (np.broadcast_to(inputs[at], lead + inputs[at].shape[2:]) for at in moved)
        flat = [np.asarray(values, dtype).reshape(*lead, -1) for values in full]
        elements = flat[0] if len(flat) == 1 else np.concatenate(flat, axis=2)
        return [elements.take(origins, axis=2, mode="clip") for origins in all_origins]

    return rearrange
