import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container
from pmstack.methods import HierarchicalStacking
from pmstack.methods.core.local import Covariate
from tests import drawn


def simulate(n, seed, varies=True):
    """y is N(-2, 1) left of x = 0 and N(2, 1) right of it, or either one at random."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, n), "site": rng.choice(list("abcd"), n)})
    right = frame["x"] > 0 if varies else rng.random(n) < 0.3
    y = rng.normal(np.where(right, 2, -2))
    return frame, y, stats.norm.logpdf(y[:, None], [-2, 2])


def fixed_fit(mean, y, labels):
    with pm.Model(coords={"obs": labels}) as model:
        pm.Normal("y", pm.Normal("m"), 1, observed=y, dims="obs")
    posterior = xr.Dataset({"m": (("chain", "draw"), np.full((1, 1000), float(mean)))})
    return Fit(container({"posterior": posterior}), model)


@pytest.fixture(scope="module")
def switching():
    frame, y, _ = simulate(200, 0)
    frame.index = [f"p{i}" for i in range(200)]
    fits = {
        "left": fixed_fit(-2, y, frame.index),
        "right": fixed_fit(2, y[::-1], frame.index[::-1]),
    }
    shuffled = frame.sample(frac=1, random_state=0)
    return frame, fits, pmstack.stack(fits, HierarchicalStacking(shuffled), random_seed=0)


def mean_log_density(weights, log_density):
    return special.logsumexp(log_density, b=np.asarray(weights), axis=1).mean()


def test_it_finds_where_each_model_is_right_and_beats_plain_stacking(switching):
    frame, _, result = switching
    at = result.weights_at(pd.DataFrame({"x": [-0.5, 0.5], "site": "a"}, ["l", "r"]))
    assert at.dims == ("row", "model")
    assert at.sel(row="l", model="left") > 0.98 < at.sel(row="r", model="right")
    np.testing.assert_allclose(result.weights, result.weights_at(frame).mean("row"))

    test, _, log_density = simulate(5000, 1)
    ours = mean_log_density(result.weights_at(test), log_density)
    plain = mean_log_density(pmstack.stack(result.elpd).weights, log_density)
    assert ours - plain > 0.55  # of at most 0.63
    assert abs(result.score().elpd - 200 * ours) < 2 * result.score().se
    assert result.score().elpd < result.score().elpd_in_sample
    assert "vary with 'x' and 'site'" in repr(result)


@pytest.mark.slow
def test_where_nothing_varies_it_loses_almost_nothing():
    frame, _, log_density = simulate(200, 2, varies=False)
    held_out = pd.DataFrame(log_density)
    result = pmstack.stack(held_out, HierarchicalStacking(frame), random_seed=0)
    test, _, log_density = simulate(5000, 3, varies=False)
    plain = mean_log_density(pmstack.stack(held_out).weights, log_density)
    assert mean_log_density(result.weights_at(test), log_density) > plain - 0.015


@pytest.mark.slow
def test_levels_are_pooled_and_an_unseen_one_gets_the_expected_weights():
    site = np.repeat(["many left", "many right", "one right"], [60, 60, 1])
    held_out = pd.DataFrame(np.where((site == "many left")[:, None], [-1, -10.0], [-10.0, -1]))
    result = pmstack.stack(held_out, HierarchicalStacking({"site": site}), random_seed=0)
    left, right, one, unseen = result.weights_at({"site": [*np.unique(site), "new"]})[:, 1]
    assert left < 0.05 < 0.3 < unseen < one < right


def test_mixing_and_new_data_use_each_points_own_weights(switching):
    frame, _, result = switching
    mixed = result.posterior_predictive()
    own = result.weights_at(frame).sel(model="right").values
    from_right = mixed.sample_stats["model"].sel(obs=frame.index) == "right"
    assert np.abs(from_right.sum(("chain", "draw")) - 1000 * own).max() <= 1
    draws = mixed.posterior_predictive["y"].sel(obs=frame.index)
    assert float((draws - xr.where(from_right, 2, -2)).std()) == pytest.approx(1, abs=0.02)

    new = pd.DataFrame(
        {"x": [-0.6, 0.0, 0.6], "site": ["a", "unseen", "b"], "y": [-2.0, 0.5, -2.0]}
    )
    weights = result.weights_at(new).values
    expected = special.logsumexp(stats.norm.logpdf(new[["y"]], [-2, 2]), b=weights, axis=1)
    np.testing.assert_allclose(result.log_density(new), expected)
    given = pd.DataFrame(stats.norm.logpdf(new[["y"]], [-2, 2]), list("pqr"), list(result.elpd))
    np.testing.assert_allclose(result.log_density(by_model=given, covariates=new), expected)
    by_model, labelled = {**given, "right": given["right"][::-1]}, new.set_axis(given.index)[::-1]
    np.testing.assert_allclose(result.log_density(by_model=by_model, covariates=labelled), expected)
    with pytest.raises(InputError, match="different orders"):
        result.log_density(by_model=by_model, covariates=new)
    inputs = new[["x", "site"]]
    means = result.predict(inputs).posterior_predictive["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, weights @ [-2, 2], atol=0.15)
    np.testing.assert_allclose(result.predict_mean(inputs), weights @ [-2, 2], atol=0.15)
    with pytest.raises(InputError, match=r"vary with \['site'\]"):
        result.predict(new[["x"]])


def test_plain_covariates_go_by_position_whatever_the_labels():
    frame, _, log_density = simulate(20, 0)
    held_out = pd.DataFrame(log_density[:, :1], np.random.default_rng(0).permutation(20))
    result = pmstack.stack(held_out, HierarchicalStacking({"x": frame["x"].to_numpy()}))
    np.testing.assert_array_equal(
        result.plot.weights("x").collections[0].get_offsets()[:, 0], frame["x"]
    )
    with pytest.raises(InputError, match="in doubt"):
        pmstack.stack(held_out, HierarchicalStacking(frame))


def test_new_covariates_must_mean_what_the_fitted_ones_do():
    days = pd.date_range("2020-01-01", periods=4, tz="UTC")
    flags = pd.Series([True, False, True, False])
    np.testing.assert_array_equal(
        *map(Covariate.from_column("on", flags).features, (flags, 1 * flags))
    )
    result = pmstack.stack([-np.ones(4)], HierarchicalStacking({"day": days}))
    assert result.weights_at({"day": np.asarray(days)}).shape == (4, 1)
    with pytest.raises(InputError, match="'day' holds dates in only one"):
        result.weights_at({"day": [2020]})


def test_it_is_saved_and_plotted(switching, tmp_path):
    frame, fits, result = switching
    result.save(tmp_path / "stack.nc")
    loaded = pmstack.load(tmp_path / "stack.nc", fits)
    new = frame.assign(site="unseen")
    xr.testing.assert_identical(loaded.weights_at(new), result.weights_at(new))
    assert repr(loaded) == repr(result)
    xr.testing.assert_identical(
        *(r.posterior_predictive(9).sample_stats["model"] for r in (loaded, result))
    )
    dots = loaded.plot.weights("x").collections[0].get_offsets()
    np.testing.assert_allclose(dots, np.c_[frame["x"], result.weights_at(frame)[:, 0]])

    _, y, log_density = simulate(200, 0)
    weights, elpd = result.weights_at(frame).values, log_density.sum(axis=0)
    averages = dict(zip(fits, weights.mean(axis=0), strict=True))
    assert drawn.bars(loaded.plot.weights()) == pytest.approx(averages)
    shown = drawn.estimates(loaded.plot.compare())
    assert [shown["left"], shown["right"]] == pytest.approx(elpd - elpd.max())
    xr.testing.assert_allclose(loaded.held_out().log_density(), result.score().elpd_i)
    grid, excess = drawn.curve(loaded.plot.calibration())
    pit = np.sum(weights * stats.norm.cdf(y[:, None], [-2, 2]), axis=1)
    assert abs(excess - drawn.excess_over_uniform(pit, grid)).mean() < 0.01
    outcomes, density = drawn.curve(loaded.plot.predictive())
    exact = stats.norm.pdf(outcomes[:, None], [-2, 2]) @ weights.mean(axis=0)
    np.testing.assert_allclose(density, exact, atol=0.015)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"x": [1.0, 2]}, "one for each"),
        ({"x": [1, np.nan, 2]}, "'x' is nan in row 1"),
        ({}, "one column"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(InputError, match=message):
        pmstack.stack([-np.ones(3), -np.arange(3.0)], HierarchicalStacking(covariates))


@pytest.mark.slow
def test_the_weights_of_a_held_out_group_have_not_seen_it():
    """Each site has its own right model, which only that site's rows could tell."""
    site = np.arange(60) // 15
    terms = [np.broadcast_to(np.where(site % 2 == k, -1.0, -4), (1, 200, 60)) for k in (0, 1)]
    fits = [Fit(t, refit=lambda out, t=t: t[0][:, out]) for t in terms]
    method = HierarchicalStacking(pd.DataFrame({"site": site.astype(str)}), draws=100)
    result = pmstack.stack(fits, method, cv=pmstack.cv.KFold(groups=site), random_seed=0)
    assert result.score().elpd_in_sample / 60 > -1.1
    # The other sites favour the wrong model, so a new one does worse than under equal weights.
    assert result.score().elpd / 60 < np.logaddexp(-1, -4) - np.log(2)
    held_out = result.metrics("log score").loc[("log score", "mixture"), "value"]
    assert held_out == pytest.approx(result.score().elpd / 60)
