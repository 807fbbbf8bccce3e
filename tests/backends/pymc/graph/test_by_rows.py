"""A few rows at a time give what PyTensor gives for all rows, also at extraordinary draws."""

import operator

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pmstack.backends.pymc.graph import Graph
from pmstack.backends.pymc.model.fitted import FittedModel

RNG = np.random.default_rng(0)
N = 600
X, GROUP, Y = RNG.normal(size=(N, 12)), RNG.integers(12, size=N), RNG.poisson(1, N)
B, K = RNG.normal(0.3, 0.1, size=(7, 12)), RNG.integers(1, 4, size=7)
b, k = pt.tensor("b", shape=(12,)), pt.lscalar("k")

LEAVES = {
    "number": b[0],
    "whole number": k,
    "constant": pt.constant(2),
    "data": pt.constant(X[:, 0]),
    "counts": pt.constant(Y),
    "thin product": pt.dot(X[:, :3], b[:3]),
    "the other way": pt.dot(b[:2], X[:, :2].T),
    "wide product": pt.dot(X, b),
    "effect": b[GROUP - 12],
}
UNARY = {
    "minus": operator.neg,
    "abs": abs,
    "square": lambda x: x**2,
    "cube": lambda x: x**3,
    "exp": lambda x: pt.exp(pt.minimum(x, 3.0)),
    "log": lambda x: pt.log(abs(x) + np.float64(1)),
    "gammaln": lambda x: pt.gammaln(abs(x) + np.float64(0.1)),
    "sigmoid": pt.sigmoid,
    "softplus": pt.softplus,
    "sin": pt.sin,
}
BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda x, y: x / (abs(y) + np.float64(1)),
}
# Of whole numbers, so that there are ties, and no rounding decides.
CONDITIONS = {
    **{name: getattr(pt, name)(k, Y) for name in ("eq", "neq", "lt", "le", "gt", "ge")},
    "and": (k > Y) & (X[:, 1] > 0),
    "or": (k > Y) | (X[:, 1] > 0),
    "never at first": pt.eq(k, K[0] + 1 + 0 * Y + 9 * (Y > 0)) & (X[:, 1] > 0),
    "of a draw": pt.eq(k, K[0] + 1),
    "of the data": pt.constant(Y > 1),
}


def formulas(parts):
    return (
        st.tuples(st.sampled_from(sorted(UNARY)), parts)
        | st.tuples(st.sampled_from(sorted(BINARY)), parts, parts)
        | st.tuples(st.sampled_from(sorted(CONDITIONS)), parts, parts)
    )


def graph_of(formula):
    if isinstance(formula, str):
        return LEAVES[formula]
    name, parts = formula[0], list(map(graph_of, formula[1:]))
    if name in CONDITIONS:
        return pt.switch(CONDITIONS[name], *parts)
    return (UNARY | BINARY)[name](*(part.astype("float64") for part in parts[:1]), *parts[1:])


def by_rows(terms, **draws):
    """By the fast path itself, which has no other to fall back on."""
    inputs, values = [{"b": b, "k": k}[name] for name in draws], list(draws.values())
    fast_path = Graph(inputs, [terms]).fast_path([array[0, ...] for array in values])
    return fast_path.by_rows(values, np.arange(N))


def require_pytensors_values(formula):
    terms = graph_of(formula) + b[1] * X[:, 2]
    found = by_rows(terms, b=B, k=K)
    plain = pytensor.compile.Mode("py", None)
    function = pytensor.function([b, k], terms, mode=plain, on_unused_input="ignore")
    np.testing.assert_allclose(found, list(map(function, B, K)), rtol=1e-9, atol=1e-9)


@given(st.recursive(st.sampled_from(sorted(LEAVES)), formulas, max_leaves=5))
def test_any_formula_has_pytensors_values(formula):
    require_pytensors_values(formula)


def test_each_op_has_pytensors_values():
    for name in UNARY:
        require_pytensors_values((name, "the other way"))
    for name in BINARY | CONDITIONS:
        for pair in (("effect", "number"), ("whole number", "thin product"), ("effect", "counts")):
            require_pytensors_values((name, *pair))


# For each: its likelihood, its terms, and a first coefficient that is out of the ordinary.
MODELS = {
    "normal": (
        lambda eta, b: pm.Normal("y", eta, b[0], observed=X[:, 5]),
        lambda eta, b: np.where(b[:, :1] > 0, stats.norm.logpdf(X[:, 5], eta, b[:, :1]), -np.inf),
        -1,
    ),
    "logistic": (
        lambda eta, b: pm.Bernoulli("y", logit_p=eta, observed=Y > 0),
        lambda eta, b: special.log_expit(np.where(Y > 0, eta, -eta)),
        -900,
    ),
    "counts": (
        lambda eta, b: pm.Poisson("y", pt.exp(eta), observed=Y),
        lambda eta, b: Y * eta - np.exp(eta) - special.gammaln(Y + 1),
        -720,
    ),
    "counts at a rate that may be 0": (
        lambda eta, b: pm.Poisson("y", b[0] * X[:, 0] ** 2, observed=Y),
        lambda eta, b: stats.poisson.logpmf(Y, b[:, :1] * X[:, 0] ** 2),
        0,
    ),
}


@pytest.mark.parametrize("form", MODELS)
def test_common_models_go_by_rows_and_are_right_at_an_extraordinary_draw(form, interpreted):
    likelihood, terms, extreme = MODELS[form]
    with pm.Model() as model:
        own = pm.Normal("b", shape=12)
        likelihood(own[0] + X[:, :2] @ own[1:3] + own[1:][GROUP % 11], own)
    draws = B.copy()
    for draws[3, 0] in (B[3, 0], extreme):
        posterior = xr.Dataset({"b": (("chain", "draw", "at"), draws[None])})
        evaluator = FittedModel(model, ["y"], posterior).terms
        exact = terms(draws[:, :1] + draws[:, 1:3] @ X[:, :2].T + draws[:, 1 + GROUP % 11], draws)
        np.testing.assert_allclose(evaluator.rows(np.arange(N)), exact, 1e-11, 1e-300)
        assert (evaluator.row_width == 256) == np.isfinite(exact).all()


def test_a_zero_keeps_its_sign():
    terms = pt.switch(X[:, 0] / (b[0] * Y) > 0, b[1], -b[1])
    draws = B * np.resize([1, -1], (len(B), 1))
    found = by_rows(terms, b=draws)
    np.testing.assert_array_equal(found, np.sign(X[:, 0] * draws[:, :1]) * draws[:, 1:2])


def test_long_whole_numbers_are_compared_exactly():
    times = 17 * 10**17 + np.arange(N)
    terms, changes = pt.switch(k > times, b[0] * X[:, 0], 0), times[100 * K]
    found = by_rows(terms, b=B, k=changes)
    np.testing.assert_array_equal(found, (changes[:, None] > times) * B[:, :1] * X[:, 0])
