import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pmstack
from pmstack.methods import BayesStacking, Stacking

Y = np.random.default_rng(0).normal(3.4, 1.2, 60)


def log_density(means, n=60):
    return -0.5 * (Y[:n, None] - np.array(means)) ** 2


def posterior_mean(x, alpha):
    """Gauss-Jacobi rules on the broken stick, exact because the likelihood is a polynomial."""
    k = x.shape[1]
    rules = [special.roots_sh_jacobi(40, (k - j) * alpha - 1, alpha) for j in range(k - 1)]
    cuts = np.stack(np.meshgrid(*[nodes for nodes, _ in rules], indexing="ij"), -1).reshape(
        -1, k - 1
    )
    mass = np.prod(np.meshgrid(*[weights for _, weights in rules], indexing="ij"), axis=0).ravel()
    ones = np.ones((len(cuts), 1))
    grid = np.hstack([cuts, ones]) * np.cumprod(np.hstack([ones, 1 - cuts]), axis=1)
    mass = mass * special.softmax(np.log(grid @ np.exp(x).T).sum(axis=1))
    return mass @ grid / mass.sum()


@pytest.mark.parametrize("alpha", [0.001, 0.1, 1, 8])
@pytest.mark.parametrize(("means", "n"), [([3, 4], 12), ([2, 5], 60), ([2.5, 3.5, 4.5], 60)])
def test_the_posterior_mean_against_quadrature(alpha, means, n):
    x = log_density(means, n)
    found = pmstack.stack(pd.DataFrame(x), BayesStacking(alpha), random_seed=0).weights
    np.testing.assert_allclose(found, posterior_mean(x, alpha), atol=0.01)


def test_a_sparse_prior_among_many_models():
    x = np.c_[log_density([2.5, 4.3]), log_density(np.linspace(7, 9, 48))]
    sparse, flat = (
        pmstack.stack(pd.DataFrame(x), BayesStacking(alpha), random_seed=0).weights.values
        for alpha in (1 / 50**2, 1)
    )
    np.testing.assert_allclose(sparse[:2], posterior_mean(x[:, :2], 1 / 50**2), atol=0.01)
    assert flat[2:].sum() > 0.3


def test_the_mode_under_a_prior():
    x = log_density([2, 3])

    def loss(w):
        return -np.log(np.exp(x) @ [w, 1 - w]).sum() - 4 * np.log(w * (1 - w))

    expected = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-10}).x
    result = pmstack.stack(pd.DataFrame(x), Stacking(concentration=5))
    assert result.weights[0] == pytest.approx(expected, abs=1e-6)
    assert result.gap <= 1e-9


def test_below_one_the_mean_stands_in_for_the_mode_and_copies_are_equal():
    x = pd.DataFrame(log_density([3, 4, 3]))
    mode, mean = (
        pmstack.stack(x, method, random_seed=0).weights.values
        for method in (Stacking(concentration=0.5), BayesStacking(0.5))
    )
    np.testing.assert_array_equal(mode, mean)
    assert mean[0] == mean[2]
