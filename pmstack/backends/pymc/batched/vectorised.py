"""The costly elementwise functions as loops that LLVM vectorises. NumPy's need AVX-512 for that.

Each fills `out` and says whether all of `x` lay in the range in which it is right.
"""

import math

from pmstack.psis.compiled import exp_both, jit, log, polynomial
from pmstack.runtime import Floats

# In two halves, because LLVM does not unroll a longer series.
_ATANH = tuple(2 / n for n in range(33, 0, -4)), tuple(2 / n for n in range(35, 1, -4))
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_HALF_LOG_2PI = math.log(2 * math.pi) / 2


@jit
def exp(x: Floats, out: Floats) -> bool:
    fits = True
    for i in range(len(x)):
        fits &= abs(x[i]) < 700
        out[i] = exp_both(x[i])[0]
    return fits


@jit
def logarithm(x: Floats, out: Floats) -> bool:
    fits = True
    for i in range(len(x)):
        fits &= (x[i] > 1e-300) & (x[i] < 1e300)
        out[i] = log(x[i])
    return fits


@jit
def softplus(x: Floats, out: Floats) -> bool:
    """log(1 + t) is 2 atanh(t / (2 + t)), which loses no digits of a small t."""
    fits = True
    for i in range(len(x)):
        fits &= abs(x[i]) < 700
        t = exp_both(-abs(x[i]))[0]
        z = t / (2 + t)
        series = polynomial(z**4, _ATANH[0]) + z * z * polynomial(z**4, _ATANH[1])
        out[i] = z * series + (x[i] if x[i] > 0 else 0.0)
    return fits


@jit
def sigmoid(x: Floats, out: Floats) -> bool:
    fits = True
    for i in range(len(x)):
        fits &= abs(x[i]) < 700
        out[i] = 1 / (1 + exp_both(-x[i])[0])
    return fits


@jit
def log_gamma(x: Floats, out: Floats) -> bool:
    """Stirling's series at x + 8, less the log of the eight factors between."""
    fits = True
    for i in range(len(x)):
        fits &= (x[i] > 1e-100) & (x[i] < 1e30)
        factors, z = x[i], x[i] + 8
        for step in range(1, 8):
            factors *= x[i] + step
        series = polynomial(1 / (z * z), _STIRLING) / z
        out[i] = (z - 0.5) * log(z) - z + _HALF_LOG_2PI + series - log(factors)
    return fits


BY_OP = {
    "Exp": exp,
    "GammaLn": log_gamma,
    "Log": logarithm,
    "Sigmoid": sigmoid,
    "Softplus": softplus,
}
