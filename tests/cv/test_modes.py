"""Effects from two clusters: leaving a point out opens a mode that the fit never visited."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pmstack
from pmstack import Fit, ReliabilityWarning
from pmstack.backends.protocols import Density, Replicator, Summands
from pmstack.backends.pymc.sampling import missed_modes
from pmstack.cv.integration import moved_draws
from pmstack.fits import opened
from tests.cv.test_integration import ALONE, assert_true, of_draws

N, CENTRES, NOISE = 16, np.array([-4.0, 4]), 0.3
RNG = np.random.default_rng(0)
Y = RNG.normal(RNG.choice(CENTRES, N), 0.6)
TAU = np.linspace(0.001, 6, 6000)[:, None]
TERMS = np.logaddexp(*(stats.norm.logpdf(Y, c, np.hypot(TAU, NOISE)) for c in CENTRES)) - np.log(2)
POSTERIOR = special.log_softmax(stats.norm.logpdf(TAU, 0, 2) + TERMS.sum(axis=1, keepdims=True))
EXACT = -special.logsumexp(POSTERIOR - TERMS, axis=0)


@cache
def exact_fit(vague=False):
    """With `vague`, each effect has a second measurement, so noisy that it says next to nothing."""
    rng = np.random.default_rng(1)
    tau = rng.choice(TAU[:, 0], 4000, p=np.exp(POSTERIOR[:, 0]))
    share = tau[:, None] ** 2 / (tau[:, None] ** 2 + NOISE**2)
    effects = rng.normal(share * Y + (1 - share) * 4 * np.sign(Y), NOISE * np.sqrt(share))
    with pm.Model() as model:
        spread = pm.HalfNormal("tau", 2)
        effect = pm.NormalMixture("effect", [0.5, 0.5], CENTRES, sigma=spread, shape=N)
        pm.Normal("y", effect, NOISE, observed=Y)
        if vague:
            pm.Normal("rough", effect, 1000, observed=Y)
    return Fit(of_draws(tau=tau, effect=effects), model, var_name="y")


def test_integration_counts_the_other_cluster(interpreted):
    found = pmstack.loo(exact_fit(), **ALONE)
    assert_true(found, EXACT)
    assert np.all(abs(found.elpd_i - EXACT) < 4 * found.mcse_i)


def test_held_out_draws_come_from_both_clusters(interpreted):
    backend = opened(exact_fit(), "m").backend
    density, summands, replicator = map(backend.get, (Density, Summands, Replicator))

    def predict(parameters, count, seed):
        outcomes = replicator.by_observation(parameters, count, seed)
        return lambda positions: outcomes[:, positions]

    lines = moved_draws.lines_again(density, summands, list(np.arange(3)[:, None]), 0)
    found = moved_draws.held_out(density, summands, predict, lines, 0)
    assert len(found) == 3
    for draws, weights in found.values():
        assert weights @ (draws[:, 0] > 0) == pytest.approx(0.5, abs=0.07)


def test_a_far_mode_beside_other_terms_is_not_integrated_past(interpreted):
    with pytest.warns(ReliabilityWarning):
        found = pmstack.loo(exact_fit(vague=True), **ALONE)
    integrated = found.source.values == "integrated"
    assert np.all(abs(found.elpd_i - EXACT)[integrated] < 4 * found.mcse_i[integrated] + 0.01)


@pytest.mark.parametrize("stuck", [True, False])
def test_chains_that_stayed_in_one_cluster_are_told_from_true_draws(interpreted, stuck):
    summands = opened(exact_fit(), "m").backend.get(Summands)
    draws = {name: values.copy() for name, values in summands.fitted.draws.items()}
    centres = 4 * np.sign(Y[0]) if stuck else RNG.choice(CENTRES, 4000)
    centres = centres * np.where(np.arange(4000) < 40, -1, 1)  # a short visit to the other
    draws["effect"][:, 0] = RNG.normal(centres, draws["tau"])
    terms = stats.norm.logpdf(Y[0], draws["effect"][:, :1], NOISE)
    share = missed_modes.unseen_share(summands, draws, np.array([0]), terms, 0)
    assert share == (pytest.approx(0.5, abs=0.12) if stuck else 0)


@pytest.mark.slow
def test_a_refit_is_right_or_unreliable(compile_once):
    with pytest.warns(ReliabilityWarning, match="missed a mode"):
        found = pmstack.loo(exact_fit(), integrate=False, max_refits=N, random_seed=0)
    trusted = found.reliable.values & (found.source.values == "refit")
    assert np.all(abs(found.elpd_i - EXACT)[trusted] < 4 * found.mcse_i[trusted])


def test_clusters_so_tight_that_no_k_hat_is_high(interpreted):
    y, rng = RNG.normal(RNG.choice(CENTRES, N)), np.random.default_rng(2)
    share = 0.1**2 / (0.1**2 + 1)
    effects = rng.normal(share * y + (1 - share) * 4 * np.sign(y), np.sqrt(share), (4000, N))
    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("effect", [0.5, 0.5], CENTRES, 0.1, shape=N), observed=y)
    found = pmstack.loo(Fit(of_draws(effect=effects), model), **ALONE)
    exact = np.logaddexp(*(stats.norm.logpdf(y, c, np.hypot(0.1, 1)) for c in CENTRES)) - np.log(2)
    assert found.pareto_k.max() < 0.5
    np.testing.assert_allclose(found.elpd_i, exact, atol=0.02)


@pytest.mark.parametrize("form", ["two effects", "labels"])
def test_clusters_that_cannot_be_integrated_are_not_passed_in_silence(interpreted, form):
    y, rng = RNG.normal(RNG.choice(CENTRES, N)), np.random.default_rng(3)
    centres = 4 * np.sign(y)
    first, second = rng.normal((y - centres) / 102, 0.1, (2, 4000, N))
    with pm.Model() as model:
        if form == "labels":
            mean = 8 * pm.Bernoulli("label", 0.5, shape=N) - 4
        else:
            mean = pm.NormalMixture("effect", [0.5, 0.5], CENTRES, 0.1, shape=N)
        pm.Normal("y", mean + pm.Normal("u", 0, 0.1, shape=N), observed=y)
    draws = of_draws(effect=centres + first, u=second, label=np.tile(y > 0, (4000, 1)) * 1)
    with pytest.warns(ReliabilityWarning, match="from clusters|16 of 16"):
        pmstack.loo(Fit(draws, model), **ALONE)


def test_a_grid_that_is_finer_also_reaches_further(interpreted):
    """Two narrow clusters call for a finer grid, and half of the prior is 400 sds from them."""
    shares, centres, sds = np.array([[0.25, 0.25, 0.5], [0, 0.8, 40], [0.3, 0.15, 5]])
    densities = shares * stats.norm.pdf(0, centres, np.hypot(sds, 0.1))
    rng = np.random.default_rng(4)
    cluster = rng.choice(3, 4000, p=densities / densities.sum())
    kept = 0.1**2 / (0.1**2 + sds[cluster] ** 2)
    draws = rng.normal(kept * centres[cluster], np.sqrt(kept) * sds[cluster])
    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("mean", shares, centres, sds), 0.1, observed=[0.0])
    with pytest.warns(ReliabilityWarning, match="only one observation"):
        found = pmstack.loo(Fit(of_draws(mean=draws), model), **ALONE)
    assert found.elpd == pytest.approx(np.log(densities.sum()), abs=0.02)
