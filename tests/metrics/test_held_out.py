"""Held-out predictions under every scheme, against the closed forms of Gaussian models."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pmstack
from benchmarks.designs import Linear
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.cv import LOO, KFold, LeaveGroupOut
from pmstack.cv.integration import Search
from tests.fitting import fitted_regression
from tests.truth import Regression, changed, rivals

pytestmark = pytest.mark.filterwarnings("ignore:.*held out in that many folds")


def given_the_rest(design, left_out):
    """Each row's mean and sd without the rows in its entry of `left_out`."""
    covariance = design.Z @ design.Z.T + np.eye(len(design.y))
    moments = []
    for row, without in left_out.items():
        kept = np.setdiff1d(np.arange(len(design.y)), without)
        pull = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept, row])
        moments.append([pull @ design.y[kept], covariance[row, row] - pull @ covariance[kept, row]])
    mean, variance = np.transpose(moments)
    return mean, np.sqrt(variance)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def assert_normal(prediction, y, mean, sd):
    assert rms((prediction.mean().values - mean) / sd) < 0.05
    assert rms((prediction.quantile(0.8).values - stats.norm.ppf(0.8, mean, sd)) / sd) < 0.07
    own_values = xr.DataArray(y, dims=prediction.mean().dims)
    assert rms(prediction.cdf(own_values).values - stats.norm.cdf(y, mean, sd)) < 0.02


@pytest.mark.parametrize(
    "name", ["per point", "per pair", "uneven groups", "wide 0.85", "rough GP"]
)
def test_a_flexible_model(name):
    design = Linear.named(name, 30)
    elpd = pmstack.loo(Fit(design.draws(), design.model()), random_seed=0)
    _, (mean,), (sd,) = design.held_out()
    assert "integrated" in elpd.source
    assert_normal(elpd.held_out(), design.y, mean, sd)
    assert elpd.metrics().loc["rmse", "value"] == pytest.approx(rms(design.y - mean), rel=0.03)
    xr.testing.assert_allclose(elpd.held_out().log_density(), elpd.elpd_i)


def test_lines_are_sought_again_only_by_a_stack_that_was_saved(tmp_path, monkeypatch):
    design = Linear.named("per pair", 30)
    fits = {"m": Fit(design.draws(), design.model())}
    result = pmstack.stack(fits, random_seed=0)
    result.save(tmp_path / "stack.nc")
    _, (mean,), (sd,) = design.held_out()
    assert_normal(pmstack.load(tmp_path / "stack.nc", fits=fits).held_out(), design.y, mean, sd)
    monkeypatch.delattr(Search, "along_effects")
    assert_normal(result.held_out(), design.y, mean, sd)


@pytest.mark.parametrize("size", [2, 10])
def test_the_rows_of_held_out_groups(size):
    groups = np.arange(40) // size
    Z = np.c_[np.ones(40), 2 * np.eye(groups.max() + 1)[groups]]
    rng = np.random.default_rng(0)
    design = Linear(Z, Z @ rng.normal(size=Z.shape[1]) + rng.normal(size=40), groups=groups)
    result = pmstack.stack(
        [Fit(design.draws(), design.model())], cv=LeaveGroupOut(groups), random_seed=0
    )
    mean, sd = given_the_rest(design, {i: np.flatnonzero(groups == groups[i]) for i in range(40)})
    assert_normal(result.held_out(), design.y, mean, sd)

    table = result.metrics(["mae", "log score"]).xs("mixture", level="model")
    by_group = pd.Series(abs(design.y - result.held_out().mean().values)).groupby(groups).mean()
    assert table.loc["mae", "se"] == pytest.approx(by_group.sem())
    assert table.loc["log score", "value"] == pytest.approx(result.score().elpd / 40)
    assert result.metrics("log score", by=np.arange(40) % 2)["value"].isna().all()
    with pytest.raises(InputError, match="KFold"):
        result.held_out().log_density()


def test_groups_that_psis_can_leave_out_in_another_order():
    model = Regression.simulated(60)
    fit, groups = model.fit(labels=[f"p{i}" for i in range(60)]), np.arange(60) % 20
    turned = changed(fit, lambda group: group.isel(obs=slice(None, None, -1)))
    result = pmstack.stack({"a": fit, "b": turned}, cv=LeaveGroupOut(groups))
    truth = [
        model.predictive([i], np.flatnonzero(groups == groups[i]))[0].item() for i in range(60)
    ]
    for name in "ab":
        found = result.held_out()[name].mean().sel(obs=[f"p{i}" for i in range(60)])
        assert rms(found.values - truth) < 0.03


def moments(truth, left_out):
    pairs = [[m.item() for m in truth.predictive([i], without)] for i, without in left_out.items()]
    mean, variance = np.transpose(pairs)
    return mean, np.sqrt(variance)


@pytest.mark.usefixtures("compile_once")
@pytest.mark.parametrize("scheme", ["refits", "moment matching", "folds", "some rows"])
def test_refits_of_a_real_fit(scheme):
    truth, model, idata = fitted_regression()
    folds, rows = np.arange(30) % 3, np.arange(30)
    cv, left_out = {
        "refits": (LOO(integrate=False), {i: [i] for i in rows}),
        "moment matching": (LOO(moment_match=True), {i: [i] for i in rows}),
        "folds": (KFold(groups=folds), {i: rows[folds == folds[i]] for i in rows}),
        "some rows": ([(rows[:20], [27, 22, 25])], dict.fromkeys((22, 25, 27), rows[20:])),
    }[scheme]
    result = pmstack.stack([Fit(idata, model)], cv=cv, random_seed=0)
    assert_normal(result.held_out(), truth.y[list(left_out)], *moments(truth, left_out))
    assert result.held_out().mean()["obs"].values.tolist() == [f"p{i}" for i in left_out]
    by_parity = result.metrics("mae", by=rows % 2).xs("mixture", level="model")["value"]
    errors = abs(truth.y[list(left_out)] - result.held_out().mean().values)
    np.testing.assert_allclose(
        by_parity, pd.Series(errors).groupby(np.array(list(left_out)) % 2).mean()
    )
    assert ("among 3 groups" in repr(result.metrics())) == (scheme == "folds")


def test_a_fit_without_its_model_is_simulated_and_a_hook_gives_its_refits():
    model = Regression.simulated(outliers=[(40, 6)])
    elpd = pmstack.loo(Fit(model.fit(), refit=lambda without: model.fit(1, without)))
    mean, sd = moments(model, {i: [i] for i in range(30)})
    assert_normal(elpd.held_out(), model.y, mean, sd)
    found = elpd.held_out().mean()
    assert np.all(abs(found - mean) < 4 * found.attrs["mcse"])
    draws = elpd.held_out().sample(2000).posterior_predictive["y"].values[0]
    assert rms((draws.mean(axis=0) - mean) / sd) < 0.05
    assert rms(draws.std(axis=0) / sd - 1) < 0.05


def test_unreliable_points_are_pointed_out():
    with pytest.warns(ReliabilityWarning):
        result = pmstack.stack({"m": Regression.simulated(outliers=[(40, 6)]).fit()})
    for ask in (result.held_out, result.calibration, result.elpd["m"].metrics, result.metrics):
        with pytest.warns(ReliabilityWarning, match="'m': 1 of its 30 points is unreliable"):
            answer = ask()
    assert "unreliable" in repr(answer)
    assert "unreliable" in answer._repr_html_()


def test_the_weights_of_a_row_are_chosen_without_it():
    fits = {
        name: changed(fit, lambda g: g.isel(y_dim_0=slice(20))) for name, fit in rivals().items()
    }
    result = pmstack.stack(fits)
    densities = pd.DataFrame({name: elpd.elpd_i.values for name, elpd in result.elpd.items()})
    weights = np.array([pmstack.stack(densities.drop(i)).weights.values for i in range(20)])
    means = np.transpose([result.held_out()[name].mean() for name in fits])
    assert np.ptp(weights[:, 0]) > 0.1
    np.testing.assert_allclose(result.held_out().mean(), np.sum(weights * means, axis=1), atol=1e-7)
    xr.testing.assert_allclose(result.held_out().log_density(), result.score().elpd_i)


def test_weights_that_cannot_be_found_again_are_said_to_have_seen_the_rows():
    fits = {name: Fit(fit, log_evidence=0.0) for name, fit in rivals().items()}
    with pytest.warns(ReliabilityWarning, match="has seen its rows"):
        prediction = pmstack.stack(fits, "bma").held_out()
    np.testing.assert_allclose(
        prediction.mean(), (prediction["a"].mean() + prediction["b"].mean()) / 2
    )


def test_coefficients_off_the_simplex_are_judged_by_their_means_alone():
    result = pmstack.stack(rivals(), pmstack.methods.StackingOfMeans("free"), random_seed=0)
    table = result.metrics()["value"]
    errors = result.held_out().mean().values - rivals()["a"]["observed_data"]["y"].values
    assert table["rmse", "mixture"] == pytest.approx(rms(errors))
    assert table["rmse", "mixture"] < min(table["rmse", "a"], table["rmse", "b"])
    assert table.xs("mixture", level="model").dropna().index.tolist() == ["rmse", "mae", "r2"]
    with pytest.raises(InputError, match="make no mixture"):
        result.held_out().quantile(0.5)


def test_the_interval_of_a_held_out_mean():
    truth, model, idata = fitted_regression()
    frame = pmstack.loo(Fit(idata, model), max_refits=0, integrate=True).held_out().summary(0.8)
    mean, sd = moments(truth, {i: [i] for i in range(30)})
    assert rms((frame["mean 90%"] - mean) / np.sqrt(sd**2 - 1) - stats.norm.ppf(0.9)) < 0.1


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.held_out().mean(by_draw=True), "posterior of its own"),
        (lambda r: r.held_out().variable("mu"), "posterior of its own"),
        (lambda r: r.held_out().log_density([1.0]), "their own outcomes"),
        (lambda r: r.at().metrics(), "have seen these rows"),
        (lambda r: pmstack.stack(rivals(), cv="waic").held_out().mean(), "'a'.*cv='loo'"),
    ],
)
def test_what_cannot_be_answered_is_refused(ask, message):
    with pytest.raises(InputError, match=message):
        ask(pmstack.stack(rivals()))


def test_blocks_of_rows_change_nothing(monkeypatch):
    design = Linear.named("wide 0.05", 300)
    fit = Fit(changed(design.draws(count=250), without=["log_likelihood"]), design.model())
    whole = pmstack.loo(fit).held_out().mean()
    monkeypatch.setattr("pmstack.combine.blocks._BLOCK_ELEMENTS", 100_000)
    monkeypatch.setattr("pmstack.backends.pymc.row_families._FEW_ELEMENTS", 0)
    xr.testing.assert_allclose(pmstack.loo(fit).held_out().mean(), whole)
    monkeypatch.setattr("pmstack.cv.core.held_out_draws._MANY_ELEMENTS", 0)
    _, (mean,), (sd,) = design.held_out()
    elpd = pmstack.loo(Fit(design.draws(), design.model()))
    assert rms((elpd.held_out().mean() - mean) / sd) < 0.02


def test_the_weights_are_held_out_by_group_too():
    """Each model is right for one group alone, which no other group can tell."""
    groups = np.arange(60) // 15
    terms = [np.broadcast_to(np.where(groups == g, -1.0, -4), (1, 200, 60)) for g in range(4)]
    fits = [Fit(t, refit=lambda out, t=t: t[0][:, out]) for t in terms]
    result = pmstack.stack(fits, cv=KFold(groups=groups))
    assert result.score().elpd == pytest.approx(-4 * 60, abs=1e-3)
    assert result.elpd["model_1"].se == pytest.approx(stats.sem([-15, -60, -60, -60]) * 4)
    assert result.weight_draws(200, random_seed=0).std("draw").min() > 0.15
