import numpy as np
import pytest

import pmstack
from pmstack.psis import blocks, pareto, plain, tuned
from pmstack.psis.tails import Tails
from tests.truth import run_r

R_LOO = (
    "fit <- loo(x, r_eff = r_eff); c(fit$pointwise[, c('elpd_loo', 'p_loo')], pareto_k_values(fit))"
)


def light_to_heavy(n_draws, rng):
    """Ratios with generalized Pareto tails from k = -0.6 to 1.6, and some normal models."""
    k = np.linspace(-0.6, 1.6, 31)
    ratios = 0.1 + np.expm1(k * rng.exponential(size=(n_draws, k.size)) + 1e-9 * k) / (k + 1e-9)
    normal = -0.5 * (np.linspace(0, 6, 12) - 0.6 * rng.normal(size=(n_draws, 12))) ** 2
    return np.hstack([-np.log(np.abs(ratios)), normal])


def by_slabs(x, length, r_eff):
    tails = Tails.empty(length)
    for slab in np.array_split(x, 7):
        tails.absorb(slab)
    return tails.finish(length, r_eff)


@pytest.mark.parametrize("n_draws", [100, 1000, 4000, 40_000])
@pytest.mark.parametrize("each_its_own", [False, True])
def test_every_path_agrees_with_r(n_draws, each_its_own):
    rng = np.random.default_rng(n_draws)
    x = light_to_heavy(n_draws, rng)
    r_eff = rng.uniform(0.1, 1.8, x.shape[1]) if each_its_own else np.ones(x.shape[1])
    elpd_i, p_i, pareto_k = run_r(R_LOO, x=x, r_eff=r_eff).reshape(3, -1)
    assert pareto_k.min() < 0 < 1 < pareto_k.max()

    length = pareto.tail_length(n_draws, r_eff)
    paths = plain.loo(x, length, r_eff), tuned.loo(x, 0, length, r_eff), by_slabs(x, length, r_eff)
    for found in paths:
        np.testing.assert_allclose(found[0], elpd_i, rtol=0, atol=1e-8)
        np.testing.assert_allclose(found[1], pareto_k, rtol=0, atol=1e-8)
        np.testing.assert_allclose(found[3] - found[0], p_i, rtol=0, atol=1e-8)


def test_a_large_input_takes_the_kernel_and_agrees_with_r(monkeypatch):
    rng = np.random.default_rng(1)
    x = np.hstack([light_to_heavy(4000, rng) for _ in range(13)])
    assert x.size >= blocks.TUNED_ELEMENTS
    elpd_i, p_i, pareto_k = run_r(R_LOO, x=x, r_eff=np.ones(x.shape[1])).reshape(3, -1)
    monkeypatch.delattr(plain, "loo")
    with pytest.warns(pmstack.ReliabilityWarning):
        found = pmstack.loo(x)
    np.testing.assert_allclose(found.elpd_i, elpd_i, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.pareto_k, pareto_k, rtol=0, atol=1e-8)
    assert found.p == pytest.approx(p_i.sum())
    assert found.se == pytest.approx(np.sqrt(len(elpd_i)) * elpd_i.std(ddof=1))


def test_smoothed_weights_agree_with_r():
    x = -light_to_heavy(1000, np.random.default_rng(2))
    expected = run_r("weights(psis(x, r_eff = rep(1, ncol(x))))", x=x).reshape(-1, 1000).T
    np.testing.assert_allclose(pmstack.psis.smooth(x)[0], expected, rtol=0, atol=1e-8)


def test_tied_tails_are_left_unsmoothed_as_in_r():
    x = np.random.default_rng(3).choice([-3.0, -1.0, -0.5], p=[0.02, 0.3, 0.68], size=(1000, 4))
    x[:, 0] = np.minimum(x[:, 0] + 2, -0.5)
    r_eff = np.ones(4)
    elpd_i, _, pareto_k = run_r(R_LOO, x=x, r_eff=r_eff).reshape(3, -1)
    length = pareto.tail_length(1000, r_eff)
    for found in plain.loo(x, length, r_eff), tuned.loo(x, 0, length, r_eff):
        np.testing.assert_allclose(found[0], elpd_i, rtol=0, atol=1e-8)
        np.testing.assert_array_equal(found[1], pareto_k)
