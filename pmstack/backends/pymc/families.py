"""A random variable's `Family`, from the values of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pytensor.graph import Variable
from scipy import special, stats

from pmstack.backends.pymc.graph import as_tensor, walk
from pmstack.backends.pymc.graph.rewrites import inner_outputs
from pmstack.distributions import Classes, Family, Mixture, Simulated, Transformed, named
from pmstack.distributions.named import Named, Truncated
from pmstack.runtime import Array

Maker = Callable[[Sequence[Array]], Family]


def _located(kind: Any) -> Callable[..., Named]:
    """For an op whose parameters are SciPy's shapes, and then the location and the scale."""
    return lambda *values: Named(kind, values[:-2], *values[-2:])


def _scaled(kind: Any) -> Callable[..., Named]:
    return lambda *values: Named(kind, values[:-1], scale=values[-1])


def _shaped(kind: Any) -> Callable[..., Named]:
    return lambda *values: Named(kind, values)


def _others(values: Array) -> Array:
    return np.asarray(values.sum(axis=-1, keepdims=True) - values)


# By the name of an op of PyMC's or PyTensor's own, from its parameters in the op's order.
_SCALARS: dict[str, Callable[..., Family]] = {
    "AsymmetricLaplaceRV": lambda b, kappa, mu: Named(
        stats.laplace_asymmetric, (kappa,), mu, 1 / b
    ),
    "BernoulliRV": _shaped(stats.bernoulli),
    "BetaBinomialRV": _shaped(stats.betabinom),
    "BetaRV": _shaped(stats.beta),
    "BinomialRV": _shaped(stats.binom),
    "CauchyRV": _located(stats.cauchy),
    "DiracDeltaRV": lambda value: Simulated(value[None]),
    "DiscreteUniformRV": lambda low, high: Named(stats.randint, (0, high - low + 1), low),
    "DiscreteWeibullRV": _shaped(named.discrete_weibull),
    "ExGaussianRV": lambda mu, sigma, nu: Named(stats.exponnorm, (nu / sigma,), mu, sigma),
    "ExponentialRV": _scaled(stats.expon),
    "GammaRV": _scaled(stats.gamma),
    "GeometricRV": _shaped(stats.geom),
    "GumbelRV": _located(stats.gumbel_r),
    "HalfCauchyRV": _scaled(stats.halfcauchy),
    "HalfNormalRV": _located(stats.halfnorm),
    "HalfStudentTRV": _scaled(named.half_t),
    "HyperGeometricRV": lambda good, bad, n: Named(stats.hypergeom, (good + bad, good, n)),
    "InvGammaRV": _scaled(stats.invgamma),
    "KumaraswamyRV": _shaped(named.kumaraswamy),
    "LaplaceRV": _located(stats.laplace),
    "LogisticRV": _located(stats.logistic),
    "LogNormalRV": lambda mu, sigma: Named(stats.lognorm, (sigma,), scale=np.exp(mu)),
    "MoyalRV": _located(stats.moyal),
    "NegBinomialRV": _shaped(stats.nbinom),
    "NormalRV": _located(stats.norm),
    "ParetoRV": _scaled(stats.pareto),
    "PoissonRV": _shaped(stats.poisson),
    "RiceRV": _scaled(stats.rice),
    "SkewNormalRV": lambda mu, sigma, alpha: Named(stats.skewnorm, (alpha,), mu, sigma),
    "SkewStudentTRV": _located(stats.jf_skew_t),
    "StudentTRV": _located(stats.t),
    "TriangularRV": lambda low, mode, high: Named(
        stats.triang, ((mode - low) / (high - low),), low, high - low
    ),
    "TruncatedNormalRV": lambda mu, sigma, *ends: Truncated(
        Named(stats.norm, (), mu, sigma), *ends
    ),
    "UniformRV": lambda low, high: Named(stats.uniform, (), low, high - low),
    "WaldRV": lambda mu, lam, shift: Named(stats.invgauss, (mu / lam,), shift, lam),
    "WeibullBetaRV": _scaled(stats.weibull_min),
}
# Each element of a vector by itself. Numbers get an axis of 1, and matrices give their diagonals.
_VECTORS: dict[str, tuple[tuple[int, ...], Callable[..., Family]]] = {
    "DirichletMultinomialRV": ((0, 1), lambda n, a: Named(stats.betabinom, (n, a, _others(a)))),
    "DirichletRV": ((1,), lambda a: Named(stats.beta, (a, _others(a)))),
    "MultinomialRV": ((0, 1), _shaped(stats.binom)),
    "MvNormalRV": ((1, 2), lambda mu, variance: Named(stats.norm, (), mu, np.sqrt(variance))),
    "MvStudentTRV": ((0, 1, 2), lambda nu, mu, s: Named(stats.t, (nu,), mu, np.sqrt(s))),
}
_FUNCTIONS = {ps.Exp: (np.log, np.exp, 1.0), ps.Sigmoid: (special.logit, special.expit, 0.5)}
_LIBRARIES = ("pymc.distributions.", "pytensor.tensor.random.")


class Translation:
    """Random variables as families. Raises NotImplementedError for one that has none here.

    Attributes
    ----------
    parameters : list of Variable
        The graphs whose values the families need.
    """

    def __init__(self, variables: Sequence[Variable], ndim: int = 0) -> None:
        """The families get at least `ndim` axes, after that of the draws."""
        self.parameters: list[Variable] = []
        self._makers = [self._maker(rv, max(rv.ndim, ndim)) for rv in variables]

    def __call__(self, values: Sequence[Array]) -> list[Family]:
        """From the values of `parameters`, each with a first axis of draws."""
        values = [np.asarray(array, float) for array in values]
        with np.errstate(all="ignore"):
            return [make(values) for make in self._makers]

    def _maker(self, rv: Variable, ndim: int) -> Maker:
        """`ndim` counts the axes that the family is to have, after that of the draws."""
        if rv.owner is None:
            raise NotImplementedError("a constant")
        op = getattr(rv.owner.op, "core_op", rv.owner.op)
        name = type(op).__name__ if type(op).__module__.startswith(_LIBRARIES) else ""
        if hasattr(rv.type, "dims"):
            if name not in _SCALARS:
                raise NotImplementedError(str(op))
            parameters = rv.owner.inputs[-len(op.ndims_params) :]
            widened = (v.expand_dims([d for d in rv.dims if d not in v.dims]) for v in parameters)
            return self._made(_SCALARS[name], [as_tensor(v, rv) for v in widened], ndim)
        if isinstance(op, CustomSymbolicDistRV):
            return self._maker(inner_outputs(op, rv.owner.inputs)[rv.index], ndim)
        if (kind := walk.op_class(rv)) in _FUNCTIONS:
            base = self._maker(rv.owner.inputs[0], ndim)
            return lambda values: Transformed(base(values), *_FUNCTIONS[kind])
        if name in _SCALARS:
            return self._made(_SCALARS[name], op.dist_params(rv.owner), ndim)
        if name in _VECTORS:
            core_axes, family = _VECTORS[name]
            reshape = (pt.shape_padright, pt.as_tensor, lambda v: pt.diagonal(v, 0, -2, -1))
            pairs = zip(core_axes, op.dist_params(rv.owner), strict=True)
            return self._made(family, [reshape[n](v) for n, v in pairs], ndim)
        if name == "CategoricalRV":
            return self._made(Classes, op.dist_params(rv.owner), ndim + 1)
        if name == "TruncatedRV":
            return self._truncated(rv, ndim)
        if name in ("MixtureRV", "_HurdleRV") and not op.ndim_supp:
            weights, *components = op.dist_params(rv.owner)
            makers = [self._maker(part, ndim + (len(components) == 1)) for part in components]
            at = self._place(weights, ndim + 1)
            return lambda values: Mixture(values[at], [make(values) for make in makers])
        raise NotImplementedError(str(op))

    def _truncated(self, rv: Variable, ndim: int) -> Maker:
        *inputs, lower, upper = rv.owner.inputs
        op = rv.owner.op.base_rv_op
        if type(op).__name__ not in set(_SCALARS) - {"TruncatedNormalRV", "DiracDeltaRV"}:
            raise NotImplementedError(f"a truncated {op}")
        base = self._maker(op.make_node(*inputs).default_output(), ndim)
        bounds = [self._place(bound, ndim) for bound in (lower, upper)]

        def truncated(values: Sequence[Array]) -> Family:
            whole = base(values)
            assert isinstance(whole, Named)
            return Truncated(whole, *(values[at] for at in bounds))

        return truncated

    def _made(
        self, family: Callable[..., Family], parameters: Sequence[Variable], ndim: int
    ) -> Maker:
        places = [self._place(parameter, ndim) for parameter in parameters]
        return lambda values: family(*(values[at] for at in places))

    def _place(self, parameter: Variable, ndim: int) -> int:
        if any(node.outputs and hasattr(node.op, "ndim_supp") for node in walk.nodes([parameter])):
            raise NotImplementedError("a parameter that is random itself")
        self.parameters.append(pt.atleast_Nd(parameter, n=ndim))
        return len(self.parameters) - 1
