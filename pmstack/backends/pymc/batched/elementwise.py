"""Elementwise ops as NumPy's vectorised functions."""

import pkgutil
from contextlib import suppress
from functools import cache, reduce

import numpy as np
from pytensor.tensor.elemwise import Elemwise

from pmstack.backends.pymc.batched.looping import Call, Function
from pmstack.runtime import Array

_named = cache(pkgutil.resolve_name)
# Loading the compiled loops pays for arrays of this size, and for the ops that have one.
_LARGE = 1 << 14
_COSTLY = ("Exp", "GammaLn", "Log", "Sigmoid", "Softplus")


def rule(call: Call) -> Function | None:
    function = _by_numpy(call)
    name = type(getattr(call.node.op, "scalar_op", None)).__name__
    if function is None or name not in _COSTLY or call.node.outputs[0].dtype != "float64":
        return function

    def faster(x: Array) -> Array:
        if x.size >= _LARGE and x.dtype == np.float64:
            from pmstack.backends.pymc.batched.vectorised import BY_OP

            flat, out = np.ascontiguousarray(x).reshape(-1), np.empty(x.shape)
            flat.flags.writeable = False  # or numba compiles once more for writable arrays
            if BY_OP[name](flat, out.reshape(-1)):
                return out
        return np.asarray(function(x))

    return faster


def _by_numpy(call: Call) -> Function | None:
    op = call.node.op
    if not isinstance(op, Elemwise) or len(call.node.outputs) > 1:
        return None
    name, dtype = type(op.scalar_op).__name__, np.dtype(call.node.outputs[0].dtype)
    if name == "Pow" and not call.varying[1] and call.examples[1].ravel().tolist() == [2]:
        return _typed(lambda x, _: np.square(x), dtype, call)
    if name in _OWN:
        return _typed(_OWN[name], dtype, call, upcast=name != "Switch")
    if (spec := getattr(op.scalar_op, "nfunc_spec", None)) is not None:
        function = _named(spec[0] if "." in spec[0] else f"numpy.{spec[0]}")
        variadic = spec[1] == 2 and len(call.examples) != 2
        return _typed(_over_all(function) if variadic else function, dtype, call)
    with suppress(Exception):  # most others are SciPy's functions, and take arrays
        if call.agrees(function := _typed(op.scalar_op.impl, dtype, call)):
            return function
    return None


def _typed(function: Function, dtype: np.dtype, call: Call, upcast: bool = True) -> Function:
    """NumPy would take the log of an int8 in float16, and add booleans by `or`."""
    cast = [upcast and dtype.kind != "b" and values.dtype != dtype for values in call.examples]
    if dtype.kind != "f":  # a float may be on its way to a whole number, as in rounding
        cast = [c and v.dtype.kind != "f" for c, v in zip(cast, call.examples, strict=True)]
    fixed = {
        at: values.astype(dtype)
        for at, values in enumerate(call.examples)
        if cast[at] and not call.varying[at]
    }

    if not any(cast):
        return lambda *inputs: np.asarray(function(*inputs), dtype)

    def typed(*inputs: Array) -> Array:
        own = [
            x if not cast[at] else fixed[at] if at in fixed else x.astype(dtype)
            for at, x in enumerate(inputs)
        ]
        return np.asarray(function(*own), dtype)

    return typed


def _over_all(function: Function) -> Function:
    """The small arguments first, so that the large ones are passed over least."""
    return lambda *inputs: reduce(function, sorted(inputs, key=np.size))


def _switch(condition: Array, then: Array, otherwise: Array) -> Array:
    """Most switches guard the support, and go the same way everywhere."""
    taken = then if condition.all() else None if condition.any() else otherwise
    if taken is None:
        return np.where(condition, then, otherwise)
    return _spread(taken, condition, then, otherwise)


def _spread(values: Array, *others: Array) -> Array:
    core = np.broadcast_shapes(*(other.shape[2:] for other in (values, *others)))
    return values if values.shape[2:] == core else np.broadcast_to(values, values.shape[:2] + core)


def _softplus(x: Array) -> Array:
    out = np.abs(x)
    for function in (np.negative, np.exp, np.log1p):
        function(out, out=out)
    out += np.maximum(x, 0)
    return out


def _sigmoid(x: Array) -> Array:
    out = np.negative(x)
    np.exp(out, out=out)
    out += 1
    return np.reciprocal(out, out=out)


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_OWN: dict[str, Function] = {
    "Cast": lambda x: x,
    "Clip": lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    "Identity": lambda x: x,
    "Log1mexp": _log1mexp,
    "Reciprocal": np.reciprocal,
    "Second": lambda like, x: _spread(x, like),
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Switch": _switch,
}
