"""The two C functions that nutpie calls, compiled once for all models.

Each reaches a model's compiled code by its address, and so need not be compiled with it. Both that
and the values which the code needs come in nutpie's `user_data`, an array of 8-byte words.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from pmstack.runtime import Floats

_VECTOR = types.float64[::1]
_ARGUMENTS = _VECTOR, _VECTOR
_RESULT = types.UniTuple(types.float64[:], 1)
_POINTER = types.CPointer(types.float64)
# The first words of `user_data`. The values follow them.
_DENSITY, _DRAW, _N_VALUES, _HEADER = range(4)
# After a positive code, nutpie rejects the step and goes on.
_FINE, _RAISED, _BAD_GRADIENT, _BAD_DENSITY, _FATAL = 0, 1, 3, 4, -2


def address_of(jitted: Any) -> int:
    """Compile a numba function from two vectors to a tuple of one, or load it from its cache.

    The address is good for as long as `jitted` lives.
    """
    jitted.get_call_template(_ARGUMENTS, {})  # which also suits a function of *args
    (compiled,) = jitted.overloads.values()
    (vector,) = compiled.signature.return_type
    if (vector.dtype, vector.ndim) != (types.float64, 1):
        raise TypeError(f"it returns {vector}, and not a vector of floats")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def user_data(density: int, draw: int, values: Floats) -> Floats:
    """From the addresses of two functions of a point and of `values`.

    `density` returns the gradient and then the log density. `draw` returns what a trace keeps.
    """
    header = np.array([density, draw, len(values)], np.uint64)
    return np.concatenate([header.view(np.float64), values])


@cache
def compiled() -> tuple[Any, Any]:
    """nutpie's `logp` and `expand`."""
    size, tail = types.uint64, (_POINTER, _POINTER, types.voidptr)
    logp = _as_c(_logp, types.int64(size, _POINTER, *tail))
    return logp, _as_c(_expand, types.int64(size, size, *tail))


def _as_c(function: Callable[..., int], signature: Any) -> Any:
    try:
        return numba.cfunc(signature, cache=True)(function)
    except RuntimeError:  # a read-only install, with no folder for the cache
        return numba.cfunc(signature)(function)


def _logp(size: int, point: Any, gradient: Any, log_density: Any, data: Any) -> int:
    result = _evaluate(_DENSITY, numba.carray(point, size), data)
    if len(result) != size + 1:
        return _RAISED
    is_finite = True
    for at in range(len(result) - 1):
        gradient[at] = result[at]
        is_finite &= np.isfinite(result[at])
    log_density[0] = result[-1]
    if not is_finite:
        return _BAD_GRADIENT
    return _FINE if np.isfinite(result[-1]) else _BAD_DENSITY


def _expand(size: int, draw_size: int, point: Any, draw: Any, data: Any) -> int:
    result = _evaluate(_DRAW, numba.carray(point, size), data)
    if len(result) != draw_size:
        return _FATAL
    for at in range(len(result)):
        draw[at] = result[at]
    return _FINE


@numba.njit(inline="always")
def _evaluate(which: int, point: Floats, data: Any) -> Floats:
    header = numba.carray(data, _HEADER, np.int64)
    values = numba.carray(data, _HEADER + header[_N_VALUES], np.float64)[_HEADER:]
    return _call(header[which], point, values)[0]


@intrinsic
def _call(typing_context: Any, address: Any, point: Any, values: Any) -> Any:
    """Call as numba's own functions call each other. If that raises, the vector is empty."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.call_conv.get_function_type(_RESULT, _ARGUMENTS)
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        status, result = context.call_conv.call_function(
            builder, function, _RESULT, _ARGUMENTS, arguments[1:]
        )
        return builder.select(status.is_ok, result, context.get_constant_null(_RESULT))

    return _RESULT(types.int64, *_ARGUMENTS), generate
