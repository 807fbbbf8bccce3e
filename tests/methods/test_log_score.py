import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import pmstack
from pmstack.data.generations import is_legacy
from pmstack.methods.scores import log_score
from tests.truth import run_r


def weights_of(x, method="stacking"):
    return pmstack.stack(pd.DataFrame(x), method, random_seed=0).weights.values


def score(x, weights):
    return logsumexp(x, b=np.maximum(weights, 0) / np.maximum(weights, 0).sum(), axis=1).sum()


@st.composite
def densities(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n, k = draw(st.sampled_from([2, 5, 30, 300])), draw(st.sampled_from([1, 2, 3, 10, 40]))
    scale = 10.0 ** draw(st.integers(-6, 3))
    if draw(st.booleans()):
        return scale * rng.normal(size=(n, k))
    return -0.5 * (3 * rng.normal(size=(n, 1)) - scale * rng.normal(size=k)) ** 2


@given(densities())
def test_the_optimum_is_reached_and_the_gap_is_true(x):
    result = pmstack.stack(pd.DataFrame(x))
    weights = result.weights.values
    assert weights.min() >= 0
    assert abs(weights.sum() - 1) <= 1e-12
    density = np.exp(x - x.max(axis=1, keepdims=True))
    gap = np.mean(density / (density @ weights)[:, None], axis=0).max() - 1
    assert gap <= 1e-9
    assert result.gap == pytest.approx(gap, abs=1e-10)


@pytest.mark.parametrize(
    "method", ["stacking", "pseudo-bma", "pseudo-bma-lognormal", "pseudo-bma+"]
)
@given(x=densities())
def test_the_order_of_models_and_observations_changes_nothing(method, x):
    rng = np.random.default_rng(0)
    rows, columns = rng.permutation(len(x)), rng.permutation(x.shape[1])
    shuffled = weights_of(x[rows][:, columns], method)
    np.testing.assert_allclose(shuffled, weights_of(x, method)[columns], atol=1e-5)


@given(densities())
def test_copies_share_their_weight_equally(x):
    alone = weights_of(x)
    best = np.argmax(alone)
    copied = weights_of(np.c_[x, x[:, best], x[:, best]])
    assert copied[best] == copied[-1] == copied[-2]
    assert score(np.c_[x, x[:, best], x[:, best]], copied) == pytest.approx(score(x, alone))


def test_models_with_disjoint_support_get_their_shares_of_the_data():
    x = np.where(np.repeat(np.eye(3), [1, 9, 990], axis=0), 0, -900.0)
    np.testing.assert_allclose(weights_of(x), [0.001, 0.009, 0.99], rtol=1e-10)


def test_many_observations_with_a_model_that_only_one_of_them_needs():
    x = -0.5 * (np.random.default_rng(0).normal(size=(30_000, 1)) - [-1, 0, 1, 60]) ** 2
    x[7] = [-900, -900, -900, 0]
    result = pmstack.stack(pd.DataFrame(x))
    assert result.gap <= 1e-9
    assert result.weights[3] == pytest.approx(1 / 30_000)


def test_hundreds_of_models():
    rng = np.random.default_rng(0)
    x = -0.5 * (rng.standard_t(3, size=(1000, 1)) - np.linspace(-8, 8, 400)) ** 2
    result = pmstack.stack(pd.DataFrame(x))
    assert result.gap <= 1e-9
    assert abs(result.weights.sum() - 1) <= 1e-12


@pytest.mark.parametrize("n_models", [2, 8, 25])
def test_the_score_is_never_below_arvizs_or_rs(n_models):
    rng = np.random.default_rng(n_models)
    x = -0.5 * (rng.normal(3.4, 1.3, size=(200, 1)) - np.linspace(1, 6, n_models)) ** 2
    result = pmstack.stack(pd.DataFrame(x))
    ours = score(x, result.weights.values)
    elpds = {name: elpd.to_arviz() for name, elpd in result.elpd.items()}
    table = az.compare(elpds, **({} if is_legacy() else {"round_to": "none"}))
    assert ours - 0.5 < score(x, table["weight"][list(elpds)].to_numpy()) <= ours + 1e-10
    assert score(x, run_r("stacking_weights(x)", x=x)) <= ours + 1e-10


def test_a_solver_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(log_score, "_NEWTON_STEPS", 1)
    with pytest.warns(pmstack.ReliabilityWarning, match="did not converge"):
        weights_of(np.random.default_rng(0).normal(size=(50, 5)))
