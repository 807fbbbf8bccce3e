"""Each way of going on in time, against its moments worked by hand."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container
from tests.fitting import sample
from tests.time.cases import (
    AR2,
    LEVEL,
    MONTHS,
    TREND,
    H,
    T,
    alone,
    assert_moments,
    fixed,
    local_level,
    local_trend,
    scanned,
    value_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
RNG = np.random.default_rng(0)
Y, X, LEADS = AR2.simulated(T, RNG), RNG.uniform(0, 2, T + H), np.arange(1, H + 1)
START, FUTURE = pm.Normal.dist(), {"x": X[T:]}


def monthly(**more):
    return pm.Model(coords={"month": MONTHS[:T], **more})


def seen(mean, sd=0.5):
    pm.Normal("y", mean, sd, observed=Y, dims="month")


def x():
    return pm.Data("x", X[:T], dims="month")


def autoregression(last, rho, sd, drive=0.0):
    """The means and sds of the next values."""
    denominator = np.r_[1, -np.array(rho)]
    state = signal.lfiltic([1], denominator, last[::-1])
    mean = signal.lfilter([1], denominator, drive + np.zeros(H), zi=state)[0]
    return mean, sd * np.sqrt(np.cumsum(signal.lfilter([1], denominator, np.eye(H)[0]) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(("build", "truth"), [(local_level, LEVEL), (local_trend, TREND)])
def test_a_real_fit_forecasts_as_the_kalman_filter_does(build, truth, tmp_path):
    y = truth.simulated(T + H, np.random.default_rng(1))
    result = alone(Fit(sample(model := build(y[:T]), 2000), model))
    mean, sd = truth.forecasts(y[:T], H)[:, -1]
    forecast = result.forecast(steps=H)
    assert_moments(forecast, mean, sd)
    np.testing.assert_allclose(
        forecast.log_density(y[T:]), stats.norm.logpdf(y[T:], mean, sd), atol=0.1
    )
    result.save(tmp_path / "stack.nc", draws=True)
    loaded = pmstack.load(tmp_path / "stack.nc", models={"m": build(y[:T])})
    xr.testing.assert_allclose(loaded.forecast(steps=H).quantile(0.9), forecast.quantile(0.9))


@pytest.mark.usefixtures("interpreted")
class TestLatent:
    @pytest.mark.parametrize("size", [{"dims": "month"}, {"shape": T}, {"steps": T - 1}])
    def test_a_walk_goes_on_in_whole_paths(self, size):
        with monthly() as model:
            level = pm.GaussianRandomWalk("level", pm.Normal("drift"), 0.4, init_dist=START, **size)
            seen(pm.Deterministic("mu", level + 1, dims="month"))
        fit = fixed(model, drift=0.2)
        forecast, last = alone(fit).forecast(steps=H), value_of(fit, "level")[-1]
        paths = assert_moments(forecast, last + 1 + 0.2 * LEADS, np.sqrt(0.16 * LEADS + 0.25))
        assert np.cov(paths[:, 2], paths[:, 5])[0, 1] == pytest.approx(0.16 * 3, abs=0.07)
        assert forecast.mean()["month"].to_index().equals(MONTHS[T:])
        np.testing.assert_allclose(forecast.variable("mu"), forecast.mean(by_draw=True))

    def test_an_autoregression(self):
        with monthly() as model:
            rho = pm.Normal("rho", shape=3)
            seen(pm.AR("z", rho, 0.7, constant=True, init_dist=START, dims="month"))
        fit = fixed(model, rho=[1, 0.5, 0.3], z=Y)
        mean, sd = autoregression(Y[-2:], [0.5, 0.3], 0.7, 1)
        assert_moments(alone(fit).forecast(steps=H), mean, np.hypot(sd, 0.5))

    def test_a_scan_of_independent_steps(self):
        with monthly() as model:
            steps, rho = pm.Normal("steps", dims="month"), pm.Normal("rho")
            seen(pytensor.scan(lambda e, z, r: r * z + e, steps, pt.zeros(()), rho)[0])
        last = signal.lfilter([1], [1, -0.8], Y)[-1:]
        mean, sd = autoregression(last, [0.8], 1)
        assert_moments(
            alone(fixed(model, rho=0.8, steps=Y)).forecast(steps=H), mean, np.hypot(sd, 0.5)
        )

    def test_a_sum_of_steps_that_follow_an_input(self):
        def dist(mean, size):
            return pm.Normal.dist(mean, 0.4, size=size).cumsum()

        with monthly() as model:
            seen(pm.CustomDist("z", pm.Normal("b") * x(), dist=dist, dims="month"))
        forecast = alone(fixed(model, b=0.2, z=Y)).forecast(FUTURE)
        assert_moments(forecast, Y[-1] + 0.2 * X[T:].cumsum(), np.sqrt(0.16 * LEADS + 0.25))

    def test_as_many_series_as_times(self):
        shop, t = np.indices((6, 6)).reshape(2, -1)
        with pm.Model() as model:
            level = pm.GaussianRandomWalk("level", 0, 0.4, init_dist=START, shape=(6, 6))
            pm.Normal("y", level[pm.Data("shop", shop), pm.Data("t", t)], 0.5, observed=X)
        forecast = alone(fixed(model, level=X.reshape(6, 6))).forecast(
            {"shop": [1, 4], "t": [6, 6]}
        )
        assert_moments(forecast, X[[11, 29]], np.sqrt(0.41))

    def test_a_square_table_of_steps_without_dims(self):
        y = X.reshape(6, 6)
        with pm.Model(coords={"shop": list("abcdef"), "month": MONTHS[:6]}) as model:
            level = pm.Normal("steps", 0, 0.4, shape=(6, 6)).cumsum(axis=1)
            pm.Normal("y", level, 0.5, observed=y, dims=("shop", "month"))
        forecast = alone(fixed(model, steps=y)).forecast(steps=2)
        assert_moments(forecast, y.sum(axis=1)[:, None] + [0, 0], np.sqrt([0.41, 0.57]))

    def test_a_walk_whose_scale_walks(self):
        with monthly() as model:
            log_sd = pm.GaussianRandomWalk("log_sd", 0, 0.1, init_dist=START, shape=T)
            seen(pm.Normal("steps", 0, pm.math.exp(log_sd), shape=T).cumsum())
        fit = fixed(model, log_sd=np.zeros(T), steps=Y)
        sd = np.sqrt(np.cumsum(np.exp(2 * 0.01 * LEADS)) + 0.25)
        assert_moments(alone(fit).forecast(steps=H), np.full(H, Y.sum()), sd)

    @pytest.mark.parametrize("reparameterize", [True, False])
    def test_a_process_beside_a_walk(self, reparameterize):
        times = np.arange(T + H, dtype=float)
        kernel = (
            stats.norm.pdf(times[:, None] - times, 0, 2) / stats.norm.pdf(0, 0, 2)
            + np.eye(T + H) / 100
        )
        with monthly() as model:
            gp = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 2))
            t = pm.Data("t", times[:T], dims="month")
            f = gp.prior("f", t[:, None], reparameterize=reparameterize, jitter=0.01)
            seen(f + pm.Normal("steps", 0, 0.1, dims="month").cumsum())
        values = np.linalg.cholesky(kernel[:T, :T]) @ Y
        fit = fixed(
            model, steps=np.zeros(T), **{"f_rotated_": Y} if reparameterize else {"f": values}
        )
        pull = np.linalg.solve(kernel[:T, :T], kernel[:T, T:]).T
        variance = np.diag(kernel[T:, T:] - pull @ kernel[:T, T:]) + 0.01 * LEADS + 0.25
        assert_moments(alone(fit).forecast({"t": times[T:]}), pull @ values, np.sqrt(variance))

    def test_a_carry_over_and_the_scaling_of_an_input(self):
        with monthly() as model:
            spend, decay = x(), pm.Beta("decay", 2, 2)
            scaled = pt.concatenate([pt.zeros(2), spend / spend.mean()])
            seen(scaled[2:] + decay * scaled[1:-1] + decay**2 * scaled[:-2])
        forecast = alone(fixed(model, 200, decay=0.6)).forecast(FUTURE)
        carried = np.convolve(X / X[:T].mean(), [1, 0.6, 0.36])[T : T + H]
        np.testing.assert_allclose(forecast.mean(), carried)
        np.testing.assert_allclose(forecast.log_density(carried), stats.norm.logpdf(0, 0, 0.5))

    def test_a_season_that_goes_by_the_rows_place(self):
        with monthly() as model:
            seen(pm.Normal("season", shape=4)[pt.arange(model.dim_lengths["month"]) % 4])
        forecast = alone(fixed(model, 200, season=range(4))).forecast(steps=H)
        np.testing.assert_allclose(forecast.mean(), np.arange(T, T + H) % 4)

    @pytest.mark.parametrize("dims", [("month", "shop"), ("shop", "month")])
    def test_a_table_of_series(self, dims):
        turn = np.transpose if dims[0] == "shop" else np.asarray
        y = np.c_[Y, -Y, 2 * Y]
        with monthly(shop=list("abc")) as model:
            sds = np.array([0.1, 0.5, 1])
            level = pm.GaussianRandomWalk("level", 0, sds, init_dist=START, dims=("shop", "month"))
            pm.Normal(
                "y", level if dims[0] == "shop" else level.T, 0.5, observed=turn(y), dims=dims
            )
        forecast = alone(fixed(model, level=y.T)).forecast(steps=H)
        assert_moments(forecast, turn(y[[-1] * H]), turn(np.sqrt(np.outer(LEADS, sds**2) + 0.25)))
        assert forecast.mean()["shop"].values.tolist() == list("abc")
        assert forecast.plot().get_legend().get_texts()[2].get_text() == "c"

    def test_a_list_of_rows_with_an_index_of_time(self):
        t, shop = np.tile(np.arange(T), 2), np.repeat([0, 1], T)
        with pm.Model() as model:
            level = pm.GaussianRandomWalk("level", 0, 0.4, init_dist=START, shape=T)
            mean = level[pm.Data("t", t)] + pm.Normal("b", shape=2)[pm.Data("shop", shop)]
            pm.Normal("y", mean, 0.5, observed=np.r_[Y, Y])
        result = alone(fixed(model, level=Y, b=[0, 5]))
        new = {"t": T + np.array([1, 0, 0, 1]), "shop": [0, 0, 1, 1]}
        sd = np.sqrt(0.16 * np.array([2, 1, 1, 2]) + 0.25)
        for time in (None, "t"):
            assert_moments(result.forecast(new, time=time), Y[-1] + np.array([0, 0, 5, 5]), sd)
        with pytest.raises(InputError, match="does not count on in time"):
            result.forecast(new | {"shop": [0, 0, 1, 2]})

    @settings(max_examples=12)
    @given(
        st.lists(
            st.sampled_from(["sum", "lag", "scale", "input", "centre"]), min_size=1, max_size=4
        )
    )
    def test_generated_models_agree_with_pymc_on_the_longer_series(self, links):
        def build(n):
            with pm.Model(coords={"month": MONTHS[:n]}) as model:
                z, spend = pm.Normal("z", dims="month"), pm.Data("x", X[:n], dims="month")
                for link in links:
                    z = {
                        "sum": z.cumsum(),
                        "lag": z + 0.5 * pt.concatenate([pt.zeros(1), z[:-1]]),
                        "scale": z * spend,
                        "input": z + spend.cumsum(),
                        "centre": z - z[0],
                    }[link]
                pm.Normal(
                    "y", pm.Deterministic("mu", z), 0.5, observed=np.resize(Y, n), dims="month"
                )
            return model

        longer = build(T + H)
        mu = longer.compile_fn(
            longer.replace_rvs_by_values([longer["mu"]])[0], inputs=longer.value_vars
        )
        mean, *moved = (mu({"z": np.r_[Y, new]})[T:] for new in np.eye(H + 1)[:, 1:])
        sd = np.sqrt(np.sum((moved - mean) ** 2, axis=0) + 0.25)
        assert_moments(alone(fixed(build(T), 1000, z=Y)).forecast(FUTURE), mean, sd, 1000)


def observed_ar(y=Y):
    pm.AR("y", pm.Normal("rho", shape=2), 0.7, init_dist=START, observed=y, dims="month")


def observed_scan(y=Y):
    def step(before, last, rho):
        return rho[0] * last + rho[1] * before + pm.Normal.dist(0, 0.7)

    arguments, dist = scanned(step, np.zeros(2), len(y), [pm.Normal("rho", shape=2)])
    pm.CustomDist("y", *arguments, dist=dist, observed=y, dims="month")


def lags_as_inputs(y=Y):
    last, before = (pm.Data(k, np.r_[[0] * n, y[:-n]], dims="month") for k, n in LAGS.items())
    mean = pt.stack([last, before], axis=1) @ pm.Normal("rho", shape=2)
    pm.Normal("y", mean, 0.7, observed=y, dims="month")


def own_data_shifted(y=Y):
    data, rho = pm.Data("whole", np.r_[0, 0, y]), pm.Normal("rho", shape=2)
    pm.Normal("y", rho[0] * data[1:-1] + rho[1] * data[:-2], 0.7, observed=data[2:], dims="month")


LAGS = {"last": 1, "before": 2}
FORMS = [observed_ar, observed_scan, lags_as_inputs, own_data_shifted]


@pytest.mark.usefixtures("interpreted")
class TestObserved:
    @pytest.mark.parametrize("form", FORMS)
    def test_every_form_of_an_autoregression(self, form):
        with monthly() as model:
            form()
        fit = fixed(model, lags=LAGS if form is lags_as_inputs else None, rho=[0.5, 0.3])
        forecast, (mean, sd) = alone(fit).forecast(steps=H), AR2.forecasts(Y, H)[:, -1]
        assert_moments(forecast, mean, sd)
        np.testing.assert_allclose(
            forecast.log_density(mean + sd), stats.norm.logpdf(sd, 0, sd), atol=0.07
        )
        np.testing.assert_allclose(forecast.quantile(0.9), stats.norm.ppf(0.9, mean, sd), atol=0.07)

    def test_a_walk_and_a_sum_of_steps(self):
        with monthly() as walk:
            pm.GaussianRandomWalk(
                "y", pm.Normal("b"), 0.4, init_dist=START, observed=Y, dims="month"
            )
        assert_moments(
            alone(fixed(walk, b=0.2)).forecast(steps=H), Y[-1] + 0.2 * LEADS, 0.4 * LEADS**0.5
        )
        with monthly() as total:

            def dist(mean, size):
                return pm.Normal.dist(mean, 0.4, size=size).cumsum()

            pm.CustomDist("y", pm.Normal("b") * x(), dist=dist, observed=Y, dims="month")
        mean = Y[-1] + 0.2 * X[T:].cumsum()
        assert_moments(alone(fixed(total, b=0.2)).forecast(FUTURE), mean, 0.4 * LEADS**0.5)

    def test_a_scan_of_counts_with_an_input(self):
        counts = RNG.poisson(4, T)
        with monthly() as model:

            def step(spend, last, rho):
                return pm.Poisson.dist(spend + rho * last)

            arguments, dist = scanned(step, np.array([3]), T, [pm.Beta("rho", 2, 2)], [x()])
            pm.CustomDist("y", *arguments, dist=dist, observed=counts, dims="month", dtype="int64")
        mean = autoregression(counts[-1:], [0.6], 1, X[T:])[0]
        sd = np.sqrt(signal.lfilter([1], [1, -0.36], mean))
        assert_moments(alone(fixed(model, rho=0.6)).forecast(FUTURE), mean, sd, 2000)

    def test_lags_of_a_transformed_outcome_on_a_loaded_stack(self, tmp_path):
        with monthly() as model:
            lags_as_inputs()
        alone(fixed(model, lags=LAGS, transform="log", rho=[0.5, 0.3])).save(
            tmp_path / "s.nc", draws=True
        )
        loaded = pmstack.load(tmp_path / "s.nc", models={"m": model})
        leaked = pd.DataFrame({"last": np.full(H, np.nan), "before": 99.0})
        median = loaded.forecast(leaked).quantile(0.5)
        np.testing.assert_allclose(np.log(median), AR2.forecasts(Y, H)[0, -1], atol=0.07)

    def test_an_undeclared_lag_serves_only_as_far_as_it_reaches(self):
        with monthly() as model:
            seen(pm.Normal("b") * pm.Data("old", np.r_[0, 0, np.exp(Y[:-2])], dims="month"))
        result = alone(fixed(model, 200, b=0.5))
        np.testing.assert_allclose(result.forecast({"old": [2, 4]}).mean(), [1, 2])
        with pytest.raises(InputError, match=r"'m': its input 'old' .* 2 times before.*lags="):
            result.forecast({"old": [2, 4, 6]})
        with pytest.raises(InputError, match=r"lags= says that 'old' .* it is not"):
            alone(fixed(model, 200, lags={"old": 2}, b=0.5)).forecast(steps=3)

    def test_a_formula_with_lags_and_a_column_of_dates(self):
        frame = pd.DataFrame({"y": Y, "last": np.r_[0, Y[:-1]], "x": X[:T], "date": MONTHS[:T]})
        model = bmb.Model("y ~ 0 + I(0.5 * last) + x", frame)
        values = {"I(0.5 * last)": 1.6, "x": 1.0, "sigma": 0.7}
        posterior = {k: (("chain", "draw"), np.full((2, 2000), v)) for k, v in values.items()}
        data = container(
            {"posterior": xr.Dataset(posterior, attrs={"modeling_interface": "bambi"})}
        )
        forecast = alone(Fit(data, model, lags={"last": 1})).forecast(
            pd.DataFrame(FUTURE), time="date"
        )
        assert_moments(forecast, *autoregression(Y[-1:], [0.8], 0.7, X[T:]))
        assert forecast.summary().index.equals(MONTHS[T:])


@pytest.mark.usefixtures("interpreted")
def test_models_of_all_kinds_stack_together():
    with monthly() as regression:
        seen(pm.Normal("b") * x())
    with monthly() as smooth:
        gp = pm.gp.HSGP([5], [3.0], cov_func=pm.gp.cov.ExpQuad(1, 1))
        seen(gp.prior("f", x()[:, None]))
    with monthly() as series:
        observed_ar()
    fits = {"a": fixed(regression, b=1), "b": fixed(smooth), "c": fixed(series, rho=[0.5, 0.3])}
    result = pmstack.stack(fits, {"a": 0.5, "b": 0.2, "c": 0.3}, random_seed=0)
    forecast, of_smooth = result.forecast(FUTURE), result.at(FUTURE)["b"].mean().values
    mean = 0.5 * X[T:] + 0.2 * of_smooth + 0.3 * AR2.forecasts(Y, H)[0, -1]
    np.testing.assert_allclose(forecast.mean(), mean, atol=0.02)
    assert forecast.metrics(mean, "rmse", by="lead").index.unique("lead").tolist() == LEADS.tolist()
    line = forecast.plot().lines[1].get_ydata()
    np.testing.assert_allclose(line, np.r_[Y[-1], forecast.quantile(0.5)])
    with pytest.raises(InputError, match=r"'c'.*use forecast\(\)"):
        result.predict(FUTURE)
