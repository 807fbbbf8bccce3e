"""How the kernel is compiled, and an `exp` and a `log` that LLVM can vectorise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

_LN2 = math.log(2)
_ONE = 1023 << 52  # the bits of 1.0
_MANTISSA = (1 << 52) - 1
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WHOLE = 1.5 * 2.0**52  # adding this leaves a whole number in the low bits
# Of degree 9, and within 3e-14 of exp where it is used. Taylor's series would need degree 11.
_EXP = np.polynomial.Chebyshev.interpolate(np.exp, 9, [-_LN2 / 2, _LN2 / 2]).convert(
    kind=np.polynomial.Polynomial
)
_COSH, _SINH = (tuple(map(float, _EXP.coef[last::-2])) for last in (8, 9))
_ATANH = tuple(2 / n for n in range(21, 0, -2))


def jit(function: Callable[..., Any], **options: object) -> Any:
    """Compile without the GIL. Sums may be reordered, but NaN and inf keep their meaning."""
    options |= {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install, with no folder for the cache
        return numba.njit(**options)(function)


# For a function whose loops must see the constants that it is called with.
inlined = numba.njit(inline="always")
# For a function of numbers: a loop that is left with a call is not vectorised.
scalar = partial(jit, forceinline=True)


@scalar
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@scalar
def exp_both(x: float) -> tuple[float, float]:
    """exp(x) and exp(−x) for |x| < 700, as 2^±n (cosh f ± sinh f) with x = n log 2 + f."""
    n = np.rint(x * (1 / _LN2))
    f = x - n * _LN2
    cosh, sinh = polynomial(f * f, _COSH), f * polynomial(f * f, _SINH)
    exponent = np.float64(n + _WHOLE).view(np.int64) << 52
    up, down = np.int64(_ONE + exponent), np.int64(_ONE - exponent)
    return (cosh + sinh) * up.view(np.float64), (cosh - sinh) * down.view(np.float64)


@scalar
def log(x: float) -> float:
    """log x for positive normal x, as n log 2 + 2 atanh((m − 1) / (m + 1)) with x = 2^n m."""
    bits = np.float64(x).view(np.int64) - _ROOT_HALF
    m = np.int64((bits & _MANTISSA) + _ROOT_HALF).view(np.float64)
    z = (m - 1) / (m + 1)
    return (bits >> 52) * _LN2 + z * polynomial(z * z, _ATANH)
