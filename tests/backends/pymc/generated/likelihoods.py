"""The likelihoods of generated models, each with outcomes that reach the ends of its support."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

TRIALS = 6


class Support(NamedTuple):
    """`draw(rng, n)` gives outcomes with finite terms. At `edge` a term need not be finite."""

    draw: Callable
    edge: float


def _between(low, high, edge, ends=()):
    def draw(rng, n):
        values = rng.uniform(low, high, n)
        values[1 : 1 + len(ends)] = ends[: n - 1]
        return values

    return Support(draw, edge)


def _integers(low, high):
    def draw(rng, n):
        return np.r_[low, high, rng.integers(low, high + 1, n)][:n]

    return Support(draw, low - 1)


def _none_without_a_dose(high):
    def draw(rng, n):
        return rng.integers(0, high + 1, n) * (np.arange(n) % 4 > 0)

    return Support(draw, 1)


REAL = _between(-2, 2, edge=0, ends=[0])
POSITIVE = _between(0.1, 3, edge=0, ends=[1])
FROM_ZERO = _between(0.1, 3, edge=-1, ends=[0, 1])
OPEN_UNIT = _between(0.05, 0.95, edge=1)
BOUNDED = _between(-1, 2, edge=3, ends=[-1, 2])
BINARY, CLASSES, COUNTS = _integers(0, 1), _integers(0, 2), _integers(0, TRIALS)


def _positive(b, eta):
    return b.checked(pt.exp(eta / 2))


def _chance(b, eta):
    return b.checked(pt.sigmoid(eta))


def _scale(b):
    return b.checked(b.scale())


def _logits(b, eta):
    return pt.stack([pt.zeros_like(eta), eta, b.real() - eta / 2], axis=-1)


def _cutpoints(b):
    first = b.real()
    return pt.stack([first, first + b.scale()])


def _weights(b):
    share = b.share()
    return pt.stack([share, 1 - share])


def _response(b, eta):
    """Exactly 0 for the controls."""
    return 1 - pt.exp(-_positive(b, eta) * b.dose)


def _normal(b, eta):
    return pm.Normal.dist(eta, _scale(b))


def _located(b, eta):
    return {"mu": eta, "sigma": _scale(b)}


def _two_shapes(b, eta):
    return {"alpha": 1 + b.scale(), "beta": _positive(b, eta)}


def _mean_and_dispersion(b, eta):
    return {"mu": _positive(b, eta), "alpha": b.scale()}


def _rate(b, eta):
    return {"mu": _positive(b, eta)}


def _trials(b, eta):
    return {"n": TRIALS, "p": _chance(b, eta)}


def _ordered(b, eta):
    return {"eta": eta / 2, "cutpoints": _cutpoints(b), "compute_p": False}


def _with_zeros(arguments):
    return lambda b, eta: {"psi": b.share(), **arguments(b, eta)}


def _bounded(inner, lower, upper):
    return lambda b, eta: {"dist": inner(b, eta / 2), "lower": lower, "upper": upper}


def _poisson(b, eta):
    return pm.Poisson.dist(2 * _positive(b, eta))


def _exponential(b, eta):
    return pm.Exponential.dist(_positive(b, eta))


class Likelihood(NamedTuple):
    """`arguments(builder, eta)` gives the distribution's, from the linear predictor."""

    distribution: type
    support: Support
    arguments: Callable


_TABLE = {
    "normal": (pm.Normal, REAL, _located),
    "normal by precision": (pm.Normal, REAL, lambda b, e: {"mu": e, "tau": _positive(b, e)}),
    "student": (pm.StudentT, REAL, lambda b, e: {"nu": 2 + b.scale(), **_located(b, e)}),
    "laplace": (pm.Laplace, REAL, lambda b, e: {"mu": e, "b": _scale(b)}),
    "cauchy": (pm.Cauchy, REAL, lambda b, e: {"alpha": e, "beta": _scale(b)}),
    "logistic": (pm.Logistic, REAL, lambda b, e: {"mu": e, "s": _scale(b)}),
    "gumbel": (pm.Gumbel, REAL, lambda b, e: {"mu": e, "beta": 2 * _scale(b)}),
    "skew normal": (pm.SkewNormal, REAL, lambda b, e: {"alpha": b.real() / 4, **_located(b, e)}),
    "von mises": (pm.VonMises, REAL, lambda b, e: {"mu": e, "kappa": _scale(b)}),
    "half normal": (pm.HalfNormal, FROM_ZERO, lambda b, e: {"sigma": _positive(b, e)}),
    "half cauchy": (pm.HalfCauchy, FROM_ZERO, lambda b, e: {"beta": _positive(b, e)}),
    "exponential": (pm.Exponential, FROM_ZERO, lambda b, e: {"lam": _positive(b, e)}),
    "lognormal": (pm.LogNormal, POSITIVE, _located),
    "gamma": (pm.Gamma, POSITIVE, _two_shapes),
    "inverse gamma": (pm.InverseGamma, POSITIVE, _two_shapes),
    "weibull": (pm.Weibull, POSITIVE, _two_shapes),
    "wald": (pm.Wald, POSITIVE, lambda b, e: {"lam": b.scale(), **_rate(b, e)}),
    "beta": (pm.Beta, OPEN_UNIT, _two_shapes),
    "kumaraswamy": (pm.Kumaraswamy, OPEN_UNIT, lambda b, e: {"a": b.scale(), "b": _positive(b, e)}),
    "logit normal": (pm.LogitNormal, OPEN_UNIT, _located),
    "uniform": (pm.Uniform, BOUNDED, lambda b, e: {"lower": -1, "upper": 2 + _positive(b, e)}),
    "bernoulli": (pm.Bernoulli, BINARY, lambda b, e: {"p": _chance(b, e)}),
    "bernoulli by logit": (pm.Bernoulli, BINARY, lambda b, e: {"logit_p": e}),
    "probit": (pm.Bernoulli, BINARY, lambda b, e: {"p": b.checked(pm.math.invprobit(e / 2))}),
    "binomial": (pm.Binomial, COUNTS, _trials),
    "binomial by logit": (pm.Binomial, COUNTS, lambda b, e: {"n": TRIALS, "logit_p": e}),
    "binomial by dose": (
        pm.Binomial,
        _none_without_a_dose(TRIALS),
        lambda b, e: {"n": TRIALS, "p": _response(b, e / 2)},
    ),
    "bernoulli by dose": (
        pm.Bernoulli,
        _none_without_a_dose(1),
        lambda b, e: {"p": _response(b, e / 2)},
    ),
    "poisson by exposure": (
        pm.Poisson,
        _none_without_a_dose(TRIALS),
        lambda b, e: {"mu": _positive(b, e) * b.dose},
    ),
    "beta binomial": (pm.BetaBinomial, COUNTS, lambda b, e: {"n": TRIALS, **_two_shapes(b, e)}),
    "poisson": (pm.Poisson, COUNTS, _rate),
    "negative binomial": (pm.NegativeBinomial, COUNTS, _mean_and_dispersion),
    "geometric": (pm.Geometric, _integers(1, 5), lambda b, e: {"p": _chance(b, e)}),
    "zero-inflated poisson": (pm.ZeroInflatedPoisson, COUNTS, _with_zeros(_rate)),
    "zero-inflated binomial": (pm.ZeroInflatedBinomial, COUNTS, _with_zeros(_trials)),
    "zero-inflated negative binomial": (
        pm.ZeroInflatedNegativeBinomial,
        COUNTS,
        _with_zeros(_mean_and_dispersion),
    ),
    "hurdle poisson": (pm.HurdlePoisson, COUNTS, _with_zeros(_rate)),
    "hurdle gamma": (pm.HurdleGamma, FROM_ZERO, _with_zeros(_two_shapes)),
    "hurdle lognormal": (pm.HurdleLogNormal, FROM_ZERO, _with_zeros(_located)),
    "ordered logistic": (pm.OrderedLogistic, CLASSES, _ordered),
    "ordered probit": (pm.OrderedProbit, CLASSES, _ordered),
    "categorical": (pm.Categorical, CLASSES, lambda b, e: {"logit_p": _logits(b, e)}),
    "censored normal": (pm.Censored, BOUNDED, _bounded(_normal, -1, 2)),
    "censored poisson": (pm.Censored, _integers(0, 3), _bounded(_poisson, None, 3)),
    "truncated normal": (
        pm.TruncatedNormal,
        BOUNDED,
        lambda b, e: {"lower": -1, "upper": 2, **_located(b, e / 2)},
    ),
    "truncated exponential": (pm.Truncated, FROM_ZERO, _bounded(_exponential, None, 3)),
    "normal mixture": (
        pm.NormalMixture,
        REAL,
        lambda b, e: {"w": _weights(b), "mu": pt.stack([e, -e], axis=-1), "sigma": b.scale(2)},
    ),
    "mixture of two families": (
        pm.Mixture,
        REAL,
        lambda b, e: {"w": _weights(b), "comp_dists": [_normal(b, e), pm.Laplace.dist(e, 2)]},
    ),
}
LIKELIHOODS = {name: Likelihood(*entry) for name, entry in _TABLE.items()}
