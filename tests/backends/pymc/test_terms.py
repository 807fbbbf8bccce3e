"""The fast ways to a model's terms give SciPy's values, and never those of an earlier model."""

import gc
import weakref

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.ifelse import ifelse
from scipy import special, stats

import pmstack
from pmstack import Fit
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.terms import computed
from pmstack.data.generations import container

RNG = np.random.default_rng(0)
N = 2200
X, GROUP = RNG.normal(size=(N, 3)), RNG.integers(3, size=N)
B = RNG.normal(0.2, 0.01, size=(1000, 3))
Y, COUNTS = RNG.normal(size=N), RNG.poisson(1, N)
POSTERIOR = xr.Dataset({"b": (("chain", "draw", "b_dim_0"), B[None])})
ETA = B @ X.T

# For each: its likelihood, its terms, and whether a block of rows can be had by itself.
FORMS = {
    "normal": (
        lambda x, b: pm.Normal("y", x @ b, b[0], observed=Y),
        lambda: stats.norm.logpdf(Y, ETA, B[:, :1]),
        True,
    ),
    "logistic": (
        lambda x, b: pm.Bernoulli("y", logit_p=(x * b).sum(axis=1), observed=COUNTS > 0),
        lambda: stats.bernoulli.logpmf(COUNTS > 0, special.expit(ETA)),
        True,
    ),
    "counts in groups": (
        lambda x, b: pm.Poisson("y", pt.exp(b[GROUP] + (x * b)[:, 1]), observed=COUNTS),
        lambda: stats.poisson.logpmf(COUNTS, np.exp(B[:, GROUP] + B[:, 1:2] * X[:, 1])),
        True,
    ),
    "negative binomial": (
        lambda x, b: pm.NegativeBinomial("y", pt.exp(b @ x.T), 9 * b[0], observed=COUNTS),
        lambda: stats.nbinom.logpmf(COUNTS, 9 * B[:, :1], 1 / (1 + np.exp(ETA) / 9 / B[:, :1])),
        True,
    ),
    "centred on all rows": (
        lambda x, b: pm.Normal("y", x @ b - (x @ b).mean(), observed=Y),
        lambda: stats.norm.logpdf(Y, ETA - ETA.mean(axis=1, keepdims=True)),
        None,
    ),
    "reversed": (
        lambda x, b: pm.Normal("y", (x @ b)[::-1], observed=Y),
        lambda: stats.norm.logpdf(Y, ETA[:, ::-1]),
        None,
    ),
}


def model_of(form):
    with pm.Model() as model:
        FORMS[form][0](pm.Data("x", X), pm.Normal("b", shape=3))
    return model


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
@pytest.mark.parametrize("form", FORMS)
def test_loo_from_the_model_is_that_of_scipys_terms(form):
    model, (_, terms, by_rows) = model_of(form), FORMS[form]
    found = pmstack.loo(Fit(container({"posterior": POSTERIOR}), model), max_refits=0)
    np.testing.assert_allclose(found.elpd_i, pmstack.loo(terms()).elpd_i, rtol=1e-9)
    if by_rows:
        fitted, rows = FittedModel(model, ["y"], POSTERIOR), RNG.permutation(N)[:300]
        assert fitted.terms.row_width == 256
        np.testing.assert_allclose(fitted.terms.rows(rows), terms()[:, rows], rtol=1e-9)
        draws = np.arange(3, len(B), 7)
        np.testing.assert_allclose(computed(fitted).at(draws, rows), terms()[draws][:, rows], 1e-9)


CHANGES = {
    "repeat": lambda k: pt.concatenate([pt.repeat(0.0, k), pt.repeat(2.0, 40 - k)]),
    "ones": lambda k: pt.concatenate([pt.zeros(k), 2 * pt.ones(40 - k)]),
    "slices": lambda k: pt.concatenate([pt.zeros(40)[:k], pt.full(40, 2.0)[k:]]),
    "mask": lambda k: 2.0 * (np.arange(40) >= pt.arange(40)[pt.arange(40) < k].size),
    "range": lambda k: 2.0 * (np.arange(40) >= pt.arange(k).size),
    "branches": lambda k: 2.0 * (np.arange(40) >= ifelse(k < 0, k + 1, k)),
    "set": lambda k: pt.zeros(40)[k:].set(2.0),
    "index": lambda k: pt.as_tensor(2.0 * np.tri(40).T)[k],
}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("form", CHANGES)
def test_a_size_that_depends_on_a_parameter_follows_each_draw(form):
    """The first draw and the last are the same."""
    k = np.array([20, 10, 10, 31, 20])
    with pm.Model() as model:
        pm.Normal("y", CHANGES[form](pm.DiscreteUniform("k", 1, 39)), observed=Y[:40])
    fitted = FittedModel(model, ["y"], xr.Dataset({"k": (("chain", "draw"), k[None])}))
    exact = stats.norm.logpdf(Y[:40], 2.0 * (np.arange(40) >= k[:, None]))
    np.testing.assert_allclose(fitted.log_likelihood(fitted.draws, 5, slice(None)), exact)


@pytest.mark.usefixtures("interpreted")
def test_a_draw_outside_the_support_still_has_no_density():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Normal("b", shape=3)[GROUP], observed=np.ones(N))
    posterior = POSTERIOR.copy(deep=True)
    posterior["b"][0, 500] = 1.1
    assert (FittedModel(model, ["y"], posterior).terms.rows(np.arange(9))[500] == -np.inf).all()


def test_what_is_kept_follows_the_model_and_dies_with_it():
    def first_terms(model):
        fitted = FittedModel(model, ["y"], POSTERIOR)
        return fitted.model, fitted.terms.rows(np.arange(5))

    model = model_of("normal")
    before = first_terms(model)[0]
    assert first_terms(model)[0] is before
    pm.set_data({"x": -X}, model)
    exact = stats.norm.logpdf(Y, -ETA, B[:, :1])[:, :5]
    np.testing.assert_allclose(first_terms(model)[1], exact)
    model["x"].get_value(borrow=True)[2] = 0
    np.testing.assert_allclose(first_terms(model)[1][:, 2], stats.norm.logpdf(Y[2], 0, B[:, 0]))
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
@pytest.mark.parametrize("outcome", [0, 1])
def test_a_bernoulli_keeps_its_digits_far_from_even_odds(outcome):
    x, sign = np.linspace(-300, 300, 25), 2 * outcome - 1
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x * pm.Normal("b", shape=3)[0], observed=np.full(25, outcome))
    found = pmstack.loo(Fit(container({"posterior": POSTERIOR}), model), max_refits=0)
    expected = pmstack.loo(special.log_expit(sign * x * B[:, :1]), max_refits=0)
    np.testing.assert_allclose(found.elpd + found.p, expected.elpd + expected.p, rtol=1e-10)


SUCCESSES = np.arange(25) % 4
# For each: its likelihood of a chance, and the constant, successes and failures of its terms.
CHANCES = {
    "binomial": (
        lambda p: pm.Binomial("y", 3, p, observed=SUCCESSES),
        (np.log(special.comb(3, SUCCESSES)), SUCCESSES, 3 - SUCCESSES),
    ),
    "geometric": (lambda p: pm.Geometric("y", p, observed=SUCCESSES + 1), (0, 1, SUCCESSES)),
}


@pytest.mark.parametrize("form", CHANCES)
def test_counts_keep_their_digits_far_from_even_odds(form):
    x, (likelihood, (constant, successes, failures)) = np.linspace(-5000, 5000, 25), CHANCES[form]
    with pm.Model() as model:
        likelihood(pm.math.sigmoid(x * pm.Normal("b", shape=3)[0]))
    fitted, logit = FittedModel(model, ["y"], POSTERIOR), x * B[:, :1]
    exact = constant + successes * special.log_expit(logit) + failures * special.log_expit(-logit)
    found = fitted.log_likelihood(fitted.draws, len(B), slice(None))
    np.testing.assert_allclose(found, exact, rtol=1e-10, atol=1e-12)


def test_a_users_own_guard_against_a_zero_chance_stays():
    posterior = POSTERIOR.copy(deep=True)
    posterior["b"][0, 5:50, 0] = -800
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        logit = b[0] + X[:9, 0]
        pm.Normal("y", pt.switch(pt.eq(pt.sigmoid(logit), 0), 0.0, b[1] * logit), observed=Y[:9])
    fitted = FittedModel(model, ["y"], posterior)
    found = fitted.log_likelihood(fitted.draws, len(B), slice(None))
    np.testing.assert_allclose(found[5], stats.norm.logpdf(Y[:9]))


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_a_lazy_posterior_is_read_once_and_stays_lazy():
    array, reads = pytest.importorskip("dask.array"), []
    lazy = array.from_array(B.reshape(2, -1, 3)).map_blocks(
        lambda block: reads.append(block.size) or block, meta=np.empty((0, 0, 0))
    )
    fit = container({"posterior": xr.Dataset({"b": (POSTERIOR["b"].dims, lazy)})})
    pmstack.loo(Fit(fit, model_of("normal")), max_refits=0)
    assert reads == [B.size]
    assert fit["posterior"]["b"].chunks
