"""Rules for elementwise ops, which treat the leading axes like any others."""

from collections.abc import Callable
from pkgutil import resolve_name

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.tensor.elemwise import Elemwise

from pmstack.backends.pymc.graph.numpy.rules.table import Call, Function, PassOn, rule
from pmstack.backends.pymc.graph.own_code import OwnOp
from pmstack.runtime import Array


def softplus(x: Array) -> Array:
    """log(1 + exp x), as max(x, 0) + log1p(exp −|x|)."""
    out = np.abs(x)
    for function in (np.negative, np.exp, np.log1p):
        function(out, out=out)
    out += np.maximum(x, 0)
    return out


def log1mexp(x: Array) -> Array:
    """log(1 − exp x), in whichever form keeps its digits (Mächler, 2012)."""
    return np.where(x < np.log(0.5), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def clip(x: Array, low: Array, high: Array) -> Array:
    """PyTensor's clip, which differs from NumPy's where the bounds cross or are NaN."""
    return np.where(x < low, low, np.where(x > high, high, x))


# These scalar ops name no NumPy function, so PyTensor would call Python for each number.
_VECTORISED: dict[type, Callable[..., Array]] = {
    ps.Softplus: softplus,
    ps.Log1mexp: log1mexp,
    ps.Clip: clip,
}


@rule(Elemwise, knows=("scalar_op", "inplace_pattern"))
def elementwise(call: Call) -> Function | PassOn:
    kind, dtype, shape = type(call.op.scalar_op), call.dtype, call.shape
    if kind is ps.Switch:
        return _switch(call)
    if kind is ps.Cast:
        return lambda x: x.astype(dtype)
    if kind is ps.Second:
        return lambda _, x: np.broadcast_to(x, x.shape[:2] + shape)
    if kind in _VECTORISED and not getattr(call.op.scalar_op, "__props__", ()):
        return _typed(_VECTORISED[kind], call)
    if (ufunc := _declared_ufunc(call)) is not None:
        return _typed(ufunc, call)
    return _by_own_code(call)


def _declared_ufunc(call: Call) -> np.ufunc | None:
    """The function of NumPy's or SciPy's that the op's own code calls."""
    path, n_inputs, n_outputs = getattr(call.op, "nfunc_spec", None) or ("", 0, 0)
    if (n_inputs, n_outputs) != (len(call.inputs), 1):
        return None
    function = resolve_name(path if "." in path else f"numpy.{path}")
    return function if isinstance(function, np.ufunc) else None


def _typed(function: Callable[..., Array], call: Call) -> Function:
    """With whole numbers made floats first: NumPy would take the log of an int8 in float16."""
    dtype = call.dtype
    is_whole = [dtype.kind == "f" and np.dtype(v.dtype).kind in "biu" for v in call.node.inputs]
    if not any(is_whole):
        return lambda *inputs: np.asarray(function(*inputs), dtype)

    def typed(*inputs: Array) -> Array:
        floats = (
            x.astype(dtype) if whole else x for x, whole in zip(inputs, is_whole, strict=True)
        )
        return np.asarray(function(*floats), dtype)

    return typed


def _switch(call: Call) -> Function | PassOn:
    """Most switches guard the support, and go the same way everywhere."""
    dtype, shape, (condition, *branches) = call.dtype, call.shape, call.inputs
    if not call.varies[0] and (np.all(condition) or not np.any(condition)):
        taken = 0 if np.all(condition) else 1
        if (branches[taken].shape, branches[taken].dtype) == (shape, dtype):
            return PassOn(1 + taken)

    def switch(condition: Array, then: Array, otherwise: Array) -> Array:
        taken = otherwise if not condition.any() else then if condition.all() else None
        if taken is None:
            return np.asarray(np.where(condition, then, otherwise), dtype)
        if taken.shape[2:] != shape:
            taken = np.broadcast_to(taken, taken.shape[:2] + shape)
        return np.asarray(taken, dtype)

    return switch


def _by_own_code(call: Call) -> Function:
    """The op itself, on arrays that have two more axes."""
    inputs, outputs = (
        [pt.tensor(dtype=v.dtype, shape=(None,) * (v.ndim + 2)) for v in side]
        for side in (call.node.inputs, call.node.outputs)
    )
    op = OwnOp(Apply(call.op, inputs, outputs))
    return lambda *inputs: op(np.broadcast_arrays(*inputs))
