import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmstack
from pmstack.methods import Method
from pmstack.methods.core import resampling
from tests.truth import Regression, rivals


def test_score_tracks_the_true_elpd_where_the_in_sample_figure_is_too_high():
    """30 models, each of which follows one useless covariate; 50 points."""
    rng = np.random.default_rng(0)

    def log_density(n):
        return stats.norm.logpdf(rng.normal(size=(n, 1)), 0.7 * rng.normal(size=(n, 30)), 0.8)

    test = np.exp(log_density(100_000))
    honest, in_sample = [], []
    for _ in range(150):
        result = pmstack.stack(pd.DataFrame(log_density(50)))
        truth, score = 50 * np.log(test @ result.weights.values).mean(), result.score(10)
        honest.append(score.elpd - truth)
        in_sample.append(score.elpd_in_sample - truth)
    assert abs(np.mean(honest)) < 3 * stats.sem(honest)
    assert np.mean(in_sample) > 10 * stats.sem(in_sample)


def test_score_by_hand():
    x = np.random.default_rng(1).normal(size=(6, 3))
    score = pmstack.stack(pd.DataFrame(x, list("uvwxyz"), list("abc")), "pseudo-bma").score()
    expected = special.logsumexp(x, b=special.softmax(x.sum(axis=0) - x, axis=1), axis=1)
    np.testing.assert_allclose(score.elpd_i.sel(obs=list("uvwxyz")), expected)
    gains = expected - x[:, x.sum(axis=0).argmax()]
    assert score.best_model == "abc"[x.sum(axis=0).argmax()]
    assert (score.elpd_diff, score.dse) == pytest.approx((gains.sum(), 6 * stats.sem(gains)))
    assert f"{score.elpd:.1f}" in repr(score)


class MostWins(Method):
    def weigh(self, candidates, rng):
        wins = np.bincount(candidates.log_density.argmax(axis=1), minlength=len(candidates.names))
        return wins / wins.sum()


@pytest.mark.parametrize(
    ("method", "truth"), [("stacking", stats.beta(6, 14)), (MostWins(), stats.binom(20, 0.3))]
)
def test_weight_draws_for_models_that_share_out_the_points(method, truth):
    x = pd.DataFrame(np.where(np.repeat(np.eye(2), [6, 14], axis=0), 0, -800.0))
    draws = pmstack.stack(x, method, random_seed=0).weight_draws()
    assert draws.sizes == {"draw": 1000, "model": 2}
    first = draws.sel(model="0") * (1 if method == "stacking" else 20)
    assert float(first.mean()) == pytest.approx(truth.mean(), rel=0.04)
    assert float(first.std()) == pytest.approx(truth.std(), rel=0.1)


@pytest.mark.parametrize(
    "method", ["stacking-crps", "stacking-dawid-sebastiani", "pseudo-bma+", "best-elpd"]
)
def test_other_methods_can_be_resampled(method):
    result = pmstack.stack(rivals(), method, random_seed=0)
    assert result.weight_draws(30).std("draw").min() > 0.01
    assert result.score(5).elpd_diff > -5


def test_a_method_that_returns_no_weights_is_refused():
    class Wrong(Method):
        def weigh(self, candidates, rng):
            return [0.7, 0.7]

    with pytest.raises(pmstack.InputError, match="sum of 1"):
        pmstack.stack(rivals(), Wrong())


def test_a_plain_stack_does_none_of_this(monkeypatch):
    monkeypatch.delattr(resampling, "cross_validated")
    monkeypatch.delattr(resampling, "bootstrap")
    assert pmstack.stack(rivals()).table().shape[0] == 2


def words(result):
    return " ".join(repr(result).split())


def test_the_diagnosis():
    a, b = rivals().values()
    log_p = a["log_likelihood"]["y"]
    text = words(pmstack.stack({"a": a, "b": b, "twin": log_p * 1.001}))
    assert "'a' and 'twin' are interchangeable" in text
    assert "than that of the best single model, 'a'," in text
    assert "too little to count" in text
    assert "not the probability that it is true" in text
    assert "effective parameter" not in text

    halves = pd.DataFrame(np.where(np.repeat(np.eye(2), 50, axis=0), -1, -6.0))
    assert "clear gain" in words(pmstack.stack(halves))
    assert "interchangeable" not in words(pmstack.stack(halves))
    assert "within the noise" in words(pmstack.stack(halves[48:52]))


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_too_few_observations_for_the_parameters():
    crowded = Regression.simulated(12, outliers=[(1, 0)] * 5).fit()
    assert "under 5 observations for each effective parameter of 'm'" in words(
        pmstack.stack({"m": crowded})
    )
    assert "under 5 observations" in words(pmstack.loo(crowded))
