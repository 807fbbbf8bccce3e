import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import pmstack
from pmstack.methods import PseudoBMAPlus
from tests.truth import run_r

X = np.random.default_rng(0).normal(size=(40, 3)) * [0.1, 0.2, 0.4]


def weights_of(x, method):
    return pmstack.stack(pd.DataFrame(x), method, random_seed=0).weights.values


def test_the_plain_and_lognormal_forms():
    np.testing.assert_allclose(weights_of(X, "Pseudo-BMA"), special.softmax(X.sum(axis=0)))
    shrunk = X.sum(axis=0) - np.sqrt(40 * X.var(axis=0, ddof=1)) / 2
    np.testing.assert_allclose(weights_of(X, "pseudo-bma-lognormal"), special.softmax(shrunk))


def test_the_bootstrap_against_quadrature():
    """With two observations the Dirichlet is one uniform number."""
    truth = integrate.quad(lambda a: special.expit(2 * (3 * a - (1 - a))), 0, 1)[0]
    found = weights_of([[2.0, -1], [-2, -1]], PseudoBMAPlus(draws=200_000))
    assert found[0] == pytest.approx(truth, abs=0.003)


def test_the_bootstrap_against_r():
    expected = run_r("set.seed(1); pseudobma_weights(x, BB_n = 50000)", x=X)
    np.testing.assert_allclose(weights_of(X, PseudoBMAPlus(draws=50_000)), expected, atol=0.01)


def test_the_bootstrap_neither_overflows_nor_holds_all_its_draws():
    x = np.random.default_rng(1).normal([-500, -500.1], size=(20_000, 2))
    weights_of(x[:5], "BB-pseudo-BMA")
    tracemalloc.start()
    weights = weights_of(x, "BB-pseudo-BMA")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert weights[0] == pytest.approx(1)
    assert peak < 1000 * 20_000 * 8 / 5
