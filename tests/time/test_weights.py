"""Weights, errors and resampling when the scores are those of forecasts."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats

import pmstack
from pmstack.cv import RollingOrigin
from pmstack.methods import HierarchicalStacking
from pmstack.montecarlo import Dependence
from tests.time.cases import AR2
from tests.time.test_rolling import without_parameters

N, LEADS = 160, [1, 2, 8]
Y = AR2.simulated(N, np.random.default_rng(3))


def rivals(y=Y):
    """A walk, which is the better one step ahead, and a constant, which is far ahead."""
    with pm.Model() as walk:
        pm.GaussianRandomWalk("y", 0, 0.85, init_dist=pm.Normal.dist(), observed=y)
    with pm.Model() as constant:
        pm.Normal("y", 0, 1.1, observed=y)
    return {"walk": without_parameters(walk), "constant": without_parameters(constant)}


def stacked(method="stacking", y=Y):
    return pmstack.stack(rivals(y), method, cv=RollingOrigin(5, LEADS), random_seed=0)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("method", ["stacking", "stacking-crps"])
def test_no_forecast_of_the_mixture_changes_with_what_came_after_its_origin(method):
    means = [stacked(method, y).held_out().mean() for y in (Y, np.r_[Y[:100], 5 * Y[100:]])]
    difference = abs(means[0] - means[1])
    assert difference.sel(origin=slice(99)).max() < 1e-6 < difference.sel(origin=100).min()


@pytest.mark.usefixtures("interpreted")
def test_equal_weights_stand_beside_the_stack():
    result = stacked()
    table, score = result.metrics(by="lead"), result.score()
    equal = special.logsumexp([one.elpd_i for one in result.elpd.values()], axis=0, b=0.5)
    np.testing.assert_allclose(table["value"]["log score", :, "equal weights"], equal.mean(axis=0))
    np.testing.assert_allclose(
        table["value"]["log score", :, "mixture"], score.elpd_i.mean("origin")
    )
    assert score.elpd_diff_equal == pytest.approx(score.elpd - equal.sum())
    assert "equal weights" in " ".join(repr(result).split())
    origins = np.arange(4, N - 8)
    errors = Y[origins + 8] - Y[origins] / 2
    assert table["value"]["rmse", 8, "equal weights"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    crps = table["value"]["crps"].unstack()
    walk = result.plot.skill().lines[1].get_ydata()
    np.testing.assert_allclose(walk, 100 * (1 - crps["walk"] / crps["equal weights"]))
    assert len(result.plot.metrics(table)) == 7
    assert "too wide" in result.calibration().loc["walk", "verdict"]


@pytest.mark.slow
def test_weights_that_vary_with_the_lead(tmp_path):
    result = stacked(HierarchicalStacking("lead"))
    near, far = result.weights_at({"lead": [1, 8]}).sel(model="walk").values
    assert near > far + 0.2
    weights = result.weights_at({"lead": range(1, 9)}).sel(model="walk").values
    forecast = result.forecast(steps=8)
    np.testing.assert_allclose(forecast.mean(), weights * forecast["walk"].mean().values)
    far_ahead = result.forecast(steps=30)
    np.testing.assert_allclose(far_ahead.mean()[-1], weights[-1] * far_ahead["walk"].mean()[-1])
    assert result.score().elpd > stacked().score().elpd
    calmer = stacked(HierarchicalStacking("lead"), np.r_[Y[:100], Y[100:] / 5])
    difference = abs(result.held_out().mean() - calmer.held_out().mean())
    assert difference.sel(origin=slice(99)).max() < 1e-6
    result.save(tmp_path / "stack.nc")
    loaded = pmstack.load(tmp_path / "stack.nc", rivals())
    np.testing.assert_allclose(loaded.held_out().log_density(), result.score().elpd_i)


@pytest.mark.parametrize("lead", [1, 6, 12])
def test_errors_and_resampling_allow_for_overlap(lead):
    """The squared errors of a walk's forecasts, from 120 origins."""
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(1000, 119 + lead))
    scores = signal.convolve(steps, np.ones((1, lead)), "valid") ** 2
    dependence = Dependence(np.arange(120), np.arange(120) + lead)
    stated = np.sqrt(np.mean([dependence.standard_error(one) ** 2 for one in scores]))
    spread = scores.sum(axis=1).std()
    assert stated == pytest.approx(spread, rel=0.15)
    factors = np.array([dependence.reweighted(rng) for _ in range(200)])
    resampled = scores @ (120 * factors / factors.sum(axis=1, keepdims=True)).T
    assert np.sqrt(resampled.var(axis=1).mean()) == pytest.approx(spread, rel=0.3)


@given(st.lists(st.integers(0, 9), min_size=2, max_size=40), st.integers(0, 2**31))
def test_errors_of_groups_are_those_of_their_totals(labels, seed):
    groups = np.unique(labels, return_inverse=True)[1]
    terms, count = np.random.default_rng(seed).normal(size=len(groups)), groups.max() + 1
    if count > 1:
        totals = np.bincount(groups, terms - terms.mean())
        assert Dependence(groups).standard_error(terms) == pytest.approx(count * stats.sem(totals))
        assert np.array_equal(Dependence(groups).blocks, groups)


@pytest.mark.parametrize("n_origins", [4, 12, 100])
def test_the_margin_of_errors_covers_as_two_exact_ones_would(n_origins):
    dependence = Dependence(np.arange(n_origins), np.arange(n_origins) + 1)
    series = np.random.default_rng(0).normal(size=(4000, n_origins))
    errors = np.array(list(map(dependence.standard_error, series)))
    covered = np.mean(abs(series.sum(axis=1)) < dependence.margin * errors)
    assert covered == pytest.approx(2 * stats.norm.cdf(2) - 1, abs=0.012)
