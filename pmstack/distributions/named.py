"""The families that SciPy has, whole or truncated, and three that it lacks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from pmstack.distributions.family import Family, Function
from pmstack.distributions.quadrature import mean_by_quantiles
from pmstack.runtime import Floats

# The means at location 0 and scale 1. SciPy's own method takes ten times as long.
_MEANS: dict[str, Callable[..., Any]] = {
    "norm": lambda: 0.0,
    "laplace": lambda: 0.0,
    "expon": lambda: 1.0,
    "t": lambda df: np.where(df > 1, 0.0, np.nan),
    "lognorm": lambda s: np.exp(s**2 / 2),
    "gamma": lambda a: a,
    "beta": lambda a, b: a / (a + b),
    "weibull_min": lambda c: special.gamma(1 + 1 / c),
    "bernoulli": lambda p: p,
    "poisson": lambda mu: mu,
    "binom": lambda n, p: n * p,
    "nbinom": lambda n, p: n * (1 - p) / p,
}
# How many of their first shape parameters NumPy takes only as integers.
_WHOLE_SHAPES = {"binom": 1, "betabinom": 1, "hypergeom": 3, "randint": 2}
_MOST_TERMS = 100_000
# SciPy searches for the quantiles of these one number at a time, or loses them far out.
_WITHOUT_QUANTILES = ("exponnorm", "invgauss", "betabinom", "hypergeom")


@dataclass(frozen=True, eq=False)
class Named(Family):
    """One of SciPy's distributions, with arrays of its shape parameters, location and scale."""

    kind: Any
    shapes: tuple[Any, ...] = ()
    loc: Any = None
    scale: Any = None

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.kind, stats.rv_discrete)

    @property
    def n_classes(self) -> int | None:
        return 2 if self.kind is stats.bernoulli else None

    def call(self, method: str, *arguments: Any) -> Floats:
        given = {"loc": self.loc, "scale": self.scale}
        options = {key: values for key, values in given.items() if values is not None}
        return np.asarray(getattr(self.kind, method)(*arguments, *self.shapes, **options), float)

    def mean(self) -> Floats:
        if self.kind is discrete_weibull:
            return _sum_above(self, np.array(-1), np.array(np.inf))
        if self.kind.name not in _MEANS or not self._is_valid:
            return self.call("mean")
        mean = _MEANS[self.kind.name](*self.shapes)
        if self.loc is not None and isinstance(mean, float) and not mean:
            return np.asarray(self.loc, float)
        mean = mean if self.scale is None else mean * self.scale
        return np.asarray(mean if self.loc is None else mean + self.loc, float)

    def cdf(self, x: Floats) -> Floats:
        if self.kind is stats.norm and self._is_valid:
            return np.asarray(special.ndtr((x - self.loc) / self.scale))
        if self.kind is stats.bernoulli and self._is_valid:
            return np.where(x < 0, 0, np.where(x < 1, 1 - self.shapes[0], 1))
        return self.call("cdf", np.floor(x) if self.is_discrete else x)

    def rough_quantile(self, q: float) -> Floats:
        return self.mean() if self.kind.name in _WITHOUT_QUANTILES else self.call("ppf", q)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        n_whole = _WHOLE_SHAPES.get(self.kind.name, 0)
        shapes = [np.asarray(v, int if at < n_whole else float) for at, v in enumerate(self.shapes)]
        values = np.asarray(self.kind.rvs(*shapes, size=shape, random_state=rng), float)
        values = values if self.scale is None else values * self.scale
        return values if self.loc is None else values + self.loc

    def around(self, x: Floats) -> tuple[Floats, Floats]:
        return super().around(x) if self.is_discrete else (same := self.cdf(x), same)

    def mean_of(self, function: Function) -> Floats:
        return Truncated(self, np.array(-np.inf), np.array(np.inf)).mean_of(function)

    @cached_property
    def _is_valid(self) -> bool:
        """Whether all parameters are in range, where each has a range of its own."""
        extremes = [np.array([np.min(values), np.max(values)]) for values in self.shapes]
        is_scaled = self.scale is None or bool(np.min(self.scale) > 0)
        return is_scaled and not np.isnan(self.kind.support(*extremes)).any()


@dataclass(frozen=True, eq=False)
class Truncated(Family):
    """A family within two bounds, both of which it can take."""

    base: Named
    lower: Floats
    upper: Floats

    @property
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    @cached_property
    def _excluded(self) -> Floats:
        """The greatest value that is cut off below."""
        return np.ceil(self.lower) - 1.0 if self.is_discrete else self.lower

    @cached_property
    def _below(self) -> Floats:
        return self.base.call("cdf", self._excluded)

    def _mass_up_to(self, x: Floats) -> Floats:
        """The base's mass from the lower bound to x, from whichever tail keeps its digits."""
        x = np.floor(x) if self.is_discrete else x
        mass = self.base.call("cdf", x) - self._below
        if (is_high := self._below > 0.5).any():
            above = self.base.call("sf", self._excluded) - self.base.call("sf", x)
            return np.where(is_high, above, mass)
        return mass

    @cached_property
    def _mass(self) -> Floats:
        return self._mass_up_to(self.upper)

    def cdf(self, x: Floats) -> Floats:
        return self._mass_up_to(np.clip(x, self._excluded, self.upper)) / self._mass

    def rough_quantile(self, q: float) -> Floats:
        return np.clip(self.base.rough_quantile(q), self.lower, self.upper)

    def mean(self) -> Floats:
        base = self.base
        if base.kind is stats.norm:
            heights = base.call("pdf", self.lower) - base.call("pdf", self.upper)
            return np.asarray(base.loc + np.square(base.scale) * heights / self._mass)
        if not self.is_discrete:
            return self.mean_of(np.asarray)
        if np.isinf(self.upper).all() and (self._excluded <= 0).all() and base.loc is None:
            return base.mean() / self._mass  # only zeros are cut off, as under a hurdle
        return _sum_above(base, self._excluded, self.upper, self._mass)

    def mean_of(self, function: Function) -> Floats:
        base = self.base
        if base.kind.name in _WITHOUT_QUANTILES and not self.is_discrete:
            raise NotImplementedError(base.kind.name)
        if self.is_discrete:
            return _sum_above(base, self._excluded, self.upper, self._mass, function)
        return mean_by_quantiles(
            function, lambda p: self._quantile(p, 1 - p), lambda p: self._quantile(1 - p, p)
        )

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        below = rng.random(shape)
        return self._quantile(below, 1 - below)

    def _quantile(self, share_below: Floats, share_beyond: Floats) -> Floats:
        """The two shares sum to 1. The smaller tail of the base keeps its digits."""
        below = self._below + share_below * self._mass
        values = self.base.call("ppf", below) if (below <= 0.5).any() else below
        if (below > 0.5).any():
            beyond = self._above + share_beyond * self._mass
            values = np.where(below > 0.5, self.base.call("isf", beyond), values)
        return np.clip(values, self.lower, self.upper)

    @cached_property
    def _above(self) -> Floats:
        return self.base.call("sf", self.upper)


def _sum_above(
    base: Named,
    excluded: Floats,
    upper: Floats,
    mass: Floats | float = 1.0,
    function: Function = np.asarray,
) -> Floats:
    """The mean of a function over the whole numbers above `excluded`, up to `upper`."""
    start = np.maximum(excluded + 1, base.call("ppf", 1e-16))
    total = np.zeros(())
    for step in range(_MOST_TERMS):
        values = start + step
        share = np.where(values <= upper, base.call("pmf", values), 0) / mass
        total = total + np.where(share == 0, 0, share * function(values))
        is_open = (
            (values < upper) & (base.call("sf", values) > 1e-14 * mass) if step % 8 == 0 else True
        )
        if not np.any(is_open):
            return total
    return total * np.nan


class _HalfT(stats.rv_continuous):  # type: ignore[misc]
    def _cdf(self, x: Floats, df: Floats) -> Floats:
        return 2 * special.stdtr(df, x) - 1

    def _sf(self, x: Floats, df: Floats) -> Floats:
        return 2 * special.stdtr(df, -x)

    def _ppf(self, q: Floats, df: Floats) -> Floats:
        return stats.t.ppf((1 + q) / 2, df)

    def _isf(self, q: Floats, df: Floats) -> Floats:
        return stats.t.isf(q / 2, df)

    def _stats(self, df: Floats) -> tuple[Floats, None, None, None]:
        mean = 2 * np.sqrt(df) / (df - 1) / special.beta(df / 2, 0.5)
        return np.where(df > 1, mean, np.inf), None, None, None


class _Kumaraswamy(stats.rv_continuous):  # type: ignore[misc]
    def _cdf(self, x: Floats, a: Floats, b: Floats) -> Floats:
        return -np.expm1(b * np.log1p(-(x**a)))

    def _ppf(self, q: Floats, a: Floats, b: Floats) -> Floats:
        return (-np.expm1(np.log1p(-q) / b)) ** (1 / a)

    def _stats(self, a: Floats, b: Floats) -> tuple[Floats, None, None, None]:
        return b * special.beta(1 + 1 / a, b), None, None, None


class _DiscreteWeibull(stats.rv_discrete):  # type: ignore[misc]
    def _pmf(self, k: Floats, q: Floats, beta: Floats) -> Floats:
        return q**k**beta - self._sf(k, q, beta)

    def _sf(self, k: Floats, q: Floats, beta: Floats) -> Floats:
        return q ** (np.floor(k) + 1) ** beta

    def _cdf(self, k: Floats, q: Floats, beta: Floats) -> Floats:
        return 1 - self._sf(k, q, beta)

    def _ppf(self, p: Floats, q: Floats, beta: Floats) -> Floats:
        return np.maximum(np.ceil((np.log1p(-p) / np.log(q)) ** (1 / beta) - 1), 0)


half_t = _HalfT(a=0, name="half_t")
kumaraswamy = _Kumaraswamy(a=0, b=1, name="kumaraswamy")
discrete_weibull = _DiscreteWeibull(name="discrete_weibull")
