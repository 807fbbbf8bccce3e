"""The effective sample size is ArviZ's, and that of theory."""

import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from pmstack.montecarlo.effective_size import ess


def chains(correlation, shape, seed):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=shape))


@given(
    st.floats(-1, 1), st.integers(2, 5), st.integers(4, 20) | st.integers(4, 400), st.integers(0)
)
def test_it_is_arvizs(correlation, n_chains, n_draws, seed):
    draws = chains(correlation, (6, n_chains, n_draws), seed)
    draws[0] = 7
    draws[1] += 3 * np.arange(n_chains)[:, None]
    draws[2] = np.arange(n_chains)[:, None]
    expected = [float(az.ess(own, method="mean")) for own in draws]
    np.testing.assert_allclose(ess(draws), expected, rtol=1e-10)
    np.testing.assert_allclose(ess(draws + 1e7), expected, rtol=1e-6)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.8])
def test_an_autoregression_has_the_size_of_theory(correlation):
    share = ess(chains(correlation, (40, 4, 5000), 0)).mean() / 20_000
    assert share == pytest.approx((1 - correlation) / (1 + correlation), rel=0.04)
