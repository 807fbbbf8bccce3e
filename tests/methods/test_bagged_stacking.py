import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmstack
from pmstack.methods import BaggedStacking


def weights(log_density, draws=30):
    result = pmstack.stack(pd.DataFrame(log_density), BaggedStacking(draws=draws), random_seed=0)
    return result.weights.values


def test_against_a_grid_over_the_weight_and_the_shares():
    """With two observations the Bayesian bootstrap's share of the first is uniform."""
    density = np.array([[1.0, 0.1], [0.4, 0.7]]) / 2
    w, shares = np.linspace(0, 1, 1001), np.linspace(0, 1, 1001)
    scores = np.c_[shares, 1 - shares] @ np.log(density @ [w, 1 - w])
    best = w[scores.argmax(axis=1)]
    assert abs(weights(np.log(density), 1000)[0] - best.mean()) < 3 * best.std() / np.sqrt(1000)
    assert abs(best[500] - best.mean()) > 6 * best.std() / np.sqrt(1000)


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_copies_and_orders_change_nothing(seed):
    rng = np.random.default_rng(seed)
    log_density = rng.normal(size=(25, 4))
    plain, order = weights(log_density), rng.permutation(4)
    np.testing.assert_allclose(
        weights(rng.permutation(log_density)[:, order]), plain[order], atol=1e-7
    )
    copied = weights(log_density[:, [0, 1, 2, 3, 0]])
    np.testing.assert_allclose(np.r_[copied[0] + copied[4], copied[1:4]], plain, atol=1e-7)


def test_the_report_suggests_it_only_where_the_weights_are_unstable():
    def report(n):
        y = np.random.default_rng(0).normal(3.4, 1, (n, 1))
        return str(pmstack.stack(pd.DataFrame(stats.norm.logpdf(y, np.arange(1, 9)))))

    assert "bagged-stacking" in report(6)
    assert "bagged-stacking" not in report(2000)
