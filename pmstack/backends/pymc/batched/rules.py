"""Batched forms of the ops that models use most. Ops go by name, which PyTensor 2 and 3 share."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import sparse, special

from pmstack.backends.pymc.batched.looping import Call, Function
from pmstack.runtime import Array

_SAME = {"SpecifyShape", "ViewOp", "DeepCopyOp", "TensorFromScalar", "ScalarFromTensor"}
_KEEP_SHAPE = {"Argmax", "Dot", "Join", "MakeVector", "PivotToPermutations"}
_KEEP_SHAPE |= {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_REDUCTIONS = {
    "Add": np.add,
    "Mul": np.multiply,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "AND": np.logical_and,
    "OR": np.logical_or,
}


def may_vary_in_shape(call: Call) -> bool:
    """As `ones(k)` or `x[:k]` does with a parameter k. Two examples need not show it."""
    op = getattr(call.node.op, "core_op", call.node.op)
    name = type(op).__name__
    if name == "IfElse":
        shapes = list(map(np.shape, call.first[1:]))
        return shapes[: len(shapes) // 2] != shapes[len(shapes) // 2 :]
    if isinstance(op, Elemwise | CAReduce | CheckAndRaise) or name in _SAME | _KEEP_SHAPE:
        return False
    if name in ("ARange", "Nonzero", "Unique"):
        return any(call.varying)
    varying = [at for at, varies in enumerate(call.varying) if varies]
    deciding = [call.examples[at] for at in varying if at or name not in _RULES]
    if "Subtensor" in name:
        parts = getattr(op, "idx_list", ())
        bounded = any(isinstance(part, slice) and part != slice(None) for part in parts)
        return any(v.dtype.kind not in "iu" or (bounded and v.ndim == 2) for v in deciding)
    return any(values.dtype.kind != "f" for values in deciding)


def passed_on(call: Call) -> int | None:
    """Which input the op just passes on, if any."""
    op, first = call.node.op, call.first
    if type(op).__name__ in _SAME:
        return 0
    if isinstance(op, CheckAndRaise) and not any(call.varying[1:]) and all(first[1:]):
        return 0
    if type(getattr(op, "scalar_op", None)).__name__ == "Switch" and not call.varying[0]:
        taken = 1 if np.all(first[0]) else None if np.any(first[0]) else 2
        shape, dtype = np.broadcast_shapes(*map(np.shape, first)), call.node.outputs[0].dtype
        if taken and (first[taken].shape, first[taken].dtype) == (shape, dtype):
            return taken
    return None


def checked(call: Call) -> Function | None:
    """The op's rule, if it has one that gives what the op does."""
    op = getattr(call.node.op, "core_op", call.node.op)
    if isinstance(op, CheckAndRaise):
        return _check(-np.inf if getattr(op, "can_be_replaced_by_ninf", False) else np.nan)
    if isinstance(op, DimShuffle) and op is call.node.op:
        return _shuffle(call)
    make = _reduction if isinstance(op, CAReduce) else _RULES.get(type(op).__name__)
    if make is not None:
        with suppress(Exception):
            if call.agrees(function := make(call)):
                return function
    return None


def _check(otherwise: float) -> Function:
    def check(values: Array, *conditions: Array) -> Array:
        for holds in conditions:
            if not holds.all() and values.dtype.kind == "f":
                values = np.where(holds[..., *[None] * (values.ndim - 2)], values, otherwise)
        return values

    return check


def _reshape(call: Call) -> Function:
    shape = call.expected.shape[2:]
    return lambda x, *_: x.reshape(x.shape[:2] + shape)


def _shuffle(call: Call) -> Function:
    kept = [axis + 2 for axis in call.node.op.new_order if axis != "x"]
    order = [0, 1, *kept, *sorted(set(range(2, call.examples[0].ndim)) - set(kept))]
    sizes = call.examples[0].shape
    shape = tuple(1 if axis == "x" else sizes[axis + 2] for axis in call.node.op.new_order)
    return lambda x: x.transpose(order).reshape(x.shape[:2] + shape)


def _alloc(call: Call) -> Function:
    shape = call.expected.shape[2:]
    padded = (1,) * (len(shape) - np.ndim(call.first[0])) + np.shape(call.first[0])
    return lambda x, *_: np.broadcast_to(x.reshape(x.shape[:2] + padded), x.shape[:2] + shape)


def _axes(call: Call) -> tuple[int, ...]:
    axis, ndim = call.node.op.axis, call.examples[0].ndim - 2
    return tuple(2 + int(a) % ndim for a in np.atleast_1d(range(ndim) if axis is None else axis))


def _reduction(call: Call) -> Function:
    ufunc = _REDUCTIONS[type(call.node.op.scalar_op).__name__.removeprefix("Scalar")]
    axes, dtype = _axes(call), call.node.outputs[0].dtype
    return lambda x: ufunc.reduce(x, axis=axes, dtype=dtype)


def _along(function: Callable[..., Array]) -> Callable[[Call], Function]:
    def make(call: Call) -> Function:
        axes = _axes(call)
        return lambda x: function(x, axis=axes[0] if len(axes) == 1 else axes)

    return make


def _rearrange(call: Call, data: list[int]) -> Function:
    """For an op that only moves elements. Applied to their numbers, it shows where each goes."""
    if any(varies and at not in data for at, varies in enumerate(call.varying)):
        raise NotImplementedError
    inputs, count = call.first, 0
    for at in data:
        inputs[at] = count + np.arange(np.size(inputs[at])).reshape(np.shape(inputs[at]))
        count += inputs[at].size
    origins = np.asarray(call.looped.once(inputs)[0], np.intp)

    def rearrange(*arrays: Array) -> Array:
        lead = np.broadcast_shapes(*(arrays[at].shape[:2] for at in data))
        flat = [np.broadcast_to(arrays[at], lead + arrays[at].shape[2:]) for at in data]
        flat = [values.reshape(*lead, -1) for values in flat]
        whole = flat[0] if len(flat) == 1 else np.concatenate(flat, axis=2)
        return whole.take(origins, axis=2, mode="clip")

    return rearrange


def _select(call: Call) -> Function:
    if call.varying[1:] == [True] and call.examples[1].shape[:2] == (1, 1):  # a block's rows

        def gather(x: Array, rows: Array) -> Array:
            (own,) = rows.reshape(1, *rows.shape[2:])  # which refuses rows that vary by draw
            return x.take(own, axis=2)

        return gather
    return _rearrange(call, [0])


def _join(call: Call) -> Function:
    ndim = max(values.ndim for values in call.examples)
    return _rearrange(call, [at for at, values in enumerate(call.examples) if values.ndim == ndim])


def _split(call: Call) -> Function:
    x, pieces = call.examples[0], call.expected
    axis = next(a for a in range(2, x.ndim) if pieces[0].shape[a] != x.shape[a])
    ends = np.cumsum([piece.shape[axis] for piece in pieces[:-1]])
    return lambda x, *_: np.split(x, ends, axis=axis)


def _update(call: Call) -> Function:
    op, (x, y, *indices) = call.node.op, call.first
    if op.set_instead_of_inc or any(call.varying[2:]):
        return _rearrange(call, [0, 1])
    if type(op).__name__ != "AdvancedIncSubtensor1" and hasattr(op, "idx_list"):
        indices = indices_from_subtensor(indices, op.idx_list)
    targets = np.arange(x.size).reshape(x.shape)[tuple(indices)]
    origins = np.broadcast_to(np.arange(y.size).reshape(y.shape), np.shape(targets))
    entries = np.ones(origins.size), (np.ravel(targets), origins.ravel())
    scatter = sparse.csr_array(entries, (x.size, y.size))

    def increment(x: Array, y: Array, *_: Array) -> Array:
        added = scatter @ y.reshape(y.shape[0] * y.shape[1], -1).T
        return x + added.T.reshape(y.shape[:2] + x.shape[2:])

    return increment


def _product(left: Array, right: Array) -> Array:
    """`matmul`, as one large product where many vectors meet the same matrix."""
    if left.ndim == 4 and right.shape[-1] == 1 and left.shape[1] == 1:
        matrices, vectors = left[:, 0].mT, right[..., 0]
        if len(matrices) > 1:
            return (vectors @ matrices)[..., None]
        return (vectors.reshape(-1, vectors.shape[2]) @ matrices[0]).reshape(
            *right.shape[:2], -1, 1
        )
    if left.ndim == 4 and right.shape[:2] == (1, 1):
        return (left.reshape(-1, left.shape[3]) @ right[0, 0]).reshape(*left.shape[:3], -1)
    return left @ right


def _dot(call: Call) -> Function:
    (left_ndim, right_ndim), reshape = map(np.ndim, call.first), _reshape(call)

    def dot(left: Array, right: Array) -> Array:
        left = left[:, :, None] if left_ndim == 1 else left
        return reshape(_product(left, right[..., None] if right_ndim == 1 else right))

    return dot


def _or_looped(function: Function, call: Call) -> Function:
    """NumPy refuses a whole stack of matrices for one that is singular."""
    looped = call.looped

    def attempt(*inputs: Array) -> Array:
        try:
            return np.asarray(function(*inputs))
        except np.linalg.LinAlgError:
            return np.asarray(looped(*inputs))

    return attempt


def _cholesky(call: Call) -> Function:
    upper = not getattr(call.node.op, "core_op", call.node.op).lower
    return _or_looped(lambda x: np.linalg.cholesky(x, upper=upper), call)


def _solve_triangular(call: Call) -> Function:
    op = getattr(call.node.op, "core_op", call.node.op)
    triangle = np.tril if op.lower else np.triu
    fixed = None if call.varying[0] else np.linalg.inv(triangle(call.examples[0]))

    def solve(matrix: Array, b: Array) -> Array:
        b = b[..., None] if op.b_ndim == 1 else b
        if fixed is not None:
            out = _product(fixed, b)
        elif matrix.shape[-1] > 20 and np.prod(b.shape[:2]) < 4 * np.prod(matrix.shape[:2]):
            raise np.linalg.LinAlgError  # too few uses of each large inverse to pay for it
        else:
            out = _product(np.linalg.inv(triangle(matrix)), b)
        return out[..., 0] if op.b_ndim == 1 else out

    return _or_looped(solve, call)


_RULES: dict[str, Callable[[Call], Function]] = {
    "Alloc": _alloc,
    "Cholesky": _cholesky,
    "CumOp": _along(np.cumsum),
    "DimShuffle": _shuffle,
    "Dot": _dot,
    "LogSoftmax": _along(special.log_softmax),
    "Reshape": _reshape,
    "Softmax": _along(special.softmax),
    "Split": _split,
    "SolveTriangular": _solve_triangular,
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], _select),
    **dict.fromkeys(["ExtractDiag", "Repeat"], _select),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], _update),
    **dict.fromkeys(["Join", "MakeVector"], _join),
}
