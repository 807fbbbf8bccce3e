"""pymc-extras' state space models, against the dense normal of the whole series."""

from importlib.metadata import version

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.backends.pymc.sampling.samplers import MaskedModel
from pmstack.cv import LeaveFutureOut, RollingOrigin
from pmstack.data.generations import container

statespace = pytest.importorskip("pymc_extras.statespace")
structural = statespace.structural
pytestmark = [
    pytest.mark.packages,
    pytest.mark.filterwarnings("ignore:Provided data contains missing", "ignore:No time index"),
]

N, H = 24, 4
MONTHS = pd.date_range("2020", periods=N + H, freq="MS")
X, NOISE = np.random.default_rng(0).normal(size=(2, N + H))
Y = X + NOISE.cumsum() / 2
LAGS = abs(np.subtract.outer(np.arange(N + H), np.arange(N + H)))
WALK = np.minimum.outer(np.arange(N + H), np.arange(N + H))


def built(space, y=Y[:N], data=None, times=MONTHS[:N], **parameters):
    """A parameter is a value, or a function of its name that makes a random variable."""
    with pm.Model(coords=space.coords) as model:
        for name, values in (data or {}).items():
            pm.Data(name, values)
        for name, value in parameters.items():
            value(name) if callable(value) else pm.Deterministic(
                name, pt.as_tensor(np.array(value))
            )
        space.build_statespace_graph(pd.DataFrame(y, times))
    return model


def with_draws(model, **draws):
    """Its other parameters are fixed."""
    ((name, values),) = (draws or {"sigma_state": np.ones(1000)}).items()
    posterior = xr.Dataset({name: (("chain", "draw", "input")[: values.ndim + 1], values[None])})
    settings = {"chains": 2, "cores": 1, "tune": 300}
    return Fit(container({"posterior": posterior}), model, sample_kwargs=settings)


def autoregression(y=Y[:N], slope=(0.9,)):
    space = statespace.BayesianSARIMAX((1, 0, 0), exog_state_names=["x"], verbose=False)
    data = {"exogenous_data": X[:N, None]}
    return built(space, y, data, ar_params=[0.8], sigma_state=0.5, beta_exog=slope)


def moving_average(y=Y[:N], sd=1.5):
    space = statespace.BayesianSARIMAX((0, 0, 1), verbose=False)
    return built(space, y, ma_params=[0.5], sigma_state=sd)


def level_and_regression(y=Y[:N]):
    parts = (
        structural.LevelTrend(order=1, name="level")
        + structural.Regression(name="x", state_names=["x"])
        + structural.MeasurementError(name="noise")
    )
    values = {"initial_level": [0.2], "sigma_level": [0.5], "beta_x": [0.9], "sigma_noise": 0.3}
    data = {"data_x": X[:N, None]}
    return built(parts.build(verbose=False), y, data, P0=np.diag([4.0, 0.25]), **values)


def differenced(y=Y[:N]):
    """A walk with a drift, seen with an error."""
    if version("pymc-extras").startswith("0.10."):
        pytest.skip("its SARIMAX has no trend")
    space = statespace.BayesianSARIMAX(
        (0, 1, 0), trend="c", measurement_error=True, stationary_initialization=False, verbose=False
    )
    values = {"trend_params": [0.1], "sigma_state": 0.5, "sigma_obs": 0.3}
    return built(space, y, x0=[0.2, 0.1], P0=np.diag([4.0, 0.25]), **values)


MOVING = 1.25 * (LAGS == 0) + 0.5 * (LAGS == 1)
# Each model, its input, and the mean and covariance of its whole series.
CASES = {
    "AR": (autoregression, "exogenous_data", 0.9 * X, 0.25 * 0.8**LAGS / 0.36),
    "MA": (moving_average, None, 0 * X, 1.5**2 * MOVING),
    "differenced": (
        differenced,
        None,
        0.3 + 0.1 * np.arange(N + H),
        4.25 + 0.25 * WALK + 0.09 * (LAGS == 0),
    ),
    "structural": (
        level_and_regression,
        "data_x",
        0.2 + 0.9 * X,
        4 + 0.25 * WALK + 0.25 * np.outer(X, X) + 0.09 * (LAGS == 0),
    ),
}


def given(mean, covariance, seen):
    """The mean and covariance of all times, given those that were `seen`."""
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return mean + gain @ (Y - mean)[seen], covariance - gain @ covariance[seen]


def forecast_of(mean, covariance, seen, times):
    mean, covariance = given(mean, covariance, seen)
    return stats.norm(mean[times], np.sqrt(np.diag(covariance)[times]))


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("case", CASES)
def test_forecasts_from_past_origins_and_from_the_end(case):
    build, name, *truth = CASES[case]
    cv = RollingOrigin(15, leads=[1, 3])
    result = pmstack.stack({"m": with_draws(build())}, cv=cv, random_seed=1)
    targets = np.arange(14, N - 3)[:, None] + [1, 3]
    past = [forecast_of(*truth, np.arange(times[0]), times) for times in targets]
    scores = [one.logpdf(Y[times]) for one, times in zip(past, targets, strict=True)]
    assert_close(result.elpd["m"].elpd_i, scores)
    assert_close(result.held_out().quantile(0.9), [one.ppf(0.9) for one in past])
    errors = [one.mean() for one in past] - Y[targets]
    assert_close(result.metrics("rmse")["value"], np.sqrt(np.mean(errors**2)))

    forecast = result.forecast({name: X[N:]}) if name else result.forecast(steps=H)
    future = forecast_of(*truth, np.arange(N), np.arange(N, N + H))
    assert forecast.mean().get_index("time").equals(MONTHS[N:])
    assert_close(forecast.quantile(0.9), future.ppf(0.9))
    assert_close(forecast.log_density(Y[N:]), future.logpdf(Y[N:]))
    # The variance of a path's total shows whether its times go together.
    totals = forecast.sample(1000)["posterior_predictive"]["obs"].sum("time")
    variance = given(*truth, np.arange(N))[1][N:, N:].sum()
    assert totals.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000))


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("case", ["AR", "structural"])
def test_missing_values_have_no_term_and_are_stepped_over(case):
    build, name, *truth = CASES[case]
    seen = np.delete(np.arange(N), [0, 17, 18, N - 1])
    fit = with_draws(build(np.where(np.isin(np.arange(N), seen), Y[:N], np.nan)))
    result = pmstack.stack({"m": fit}, cv=LeaveFutureOut(12))
    scores = [forecast_of(*truth, seen[seen < time], time).logpdf(Y[time]) for time in seen[12:]]
    assert result.elpd["m"].elpd_i.get_index("time").equals(MONTHS[seen[12:]])
    assert_close(result.elpd["m"].elpd_i, scores)
    forecast = result.forecast({name: X[N - 1 :]}, coords={"time": MONTHS[N - 1 :]})
    assert_close(forecast.cdf(0), forecast_of(*truth, seen, np.arange(N - 1, N + H)).cdf(0))
    with pytest.raises(InputError, match="next is 2021-12-01"):
        result.forecast({name: X[N:]}, coords={"time": MONTHS[N:]})


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore:No frequency was specif")
def test_uneven_times_that_lack_an_outcome_cannot_be_skipped():
    times = MONTHS.delete(5)
    space = statespace.BayesianSARIMAX((0, 0, 1), verbose=False)
    y = np.r_[Y[: N - 1], np.nan]
    fit = with_draws(built(space, y, times=times[:N], ma_params=[0.5], sigma_state=1.5))
    result = pmstack.stack({"m": fit}, cv=LeaveFutureOut(20))
    future = forecast_of(*CASES["MA"][2:], np.arange(N - 1), np.arange(N - 1, N + H - 1))
    assert_close(result.forecast(coords={"time": times[N - 1 :]}).cdf(0), future.cdf(0))
    with pytest.raises(InputError, match="next is 2022-01-01"):
        result.forecast(coords={"time": times[N:]})


@pytest.mark.usefixtures("interpreted")
def test_it_is_stacked_beside_a_plain_model_and_saved(tmp_path):
    with pm.Model(coords={"month": MONTHS[:N]}) as plain:
        pm.Normal("y", 0, pm.HalfNormal("sigma_state"), observed=Y[:N], dims="month")
    models = {"plain": plain, "MA": moving_average(sd=pm.HalfNormal)}
    fits = {
        name: with_draws(model, sigma_state=np.full(1000, 1.5)) for name, model in models.items()
    }
    weights = pmstack.methods.Fixed({"plain": 0.25, "MA": 0.75})
    with pytest.warns(pmstack.ReliabilityWarning, match=r"only the past, and \['plain'\]"):
        result = pmstack.stack(fits, weights, cv=pmstack.cv.WAIC())
    future = forecast_of(*CASES["MA"][2:], np.arange(N), np.arange(N, N + H))
    result.save(tmp_path / "stack.nc", draws=True)
    for stack in (result, pmstack.load(tmp_path / "stack.nc", models=models)):
        expected = 0.25 * stats.norm.cdf(1, 0, 1.5) + 0.75 * future.cdf(1)
        assert_close(stack.forecast(steps=H).cdf(1), expected)


@pytest.mark.usefixtures("interpreted")
def test_several_series_are_scored_jointly():
    move, shocks = np.array([[0.5, 0.2], [-0.1, 0.6]]), np.array([[1.0, 0.4], [0.4, 0.8]])
    space = statespace.BayesianVARMAX(
        (1, 0), endog_names=["a", "b"], stationary_initialization=True, verbose=False
    )
    y = np.column_stack([Y, X])
    fit = with_draws(built(space, y[:N], ar_params=move[:, None], state_cov=shocks))
    if version("pymc-extras").startswith("0.10."):  # its terms count log 2π for only one series
        with pytest.raises(InputError, match="its Kalman filter gives"):
            pmstack.stack({"m": fit}, cv=RollingOrigin(15, leads=2))
        return
    result = pmstack.stack({"m": fit}, cv=RollingOrigin(15, leads=2))
    two_steps = stats.multivariate_normal(cov=shocks + move @ shocks @ move.T)
    errors = y[2:] - y[:-2] @ (move @ move).T
    assert_close(result.elpd["m"].elpd_i[:, 0], two_steps.logpdf(errors[14 : N - 2]))
    density = result.forecast(steps=2).log_density(y[N : N + 2])
    assert_close(density[1], two_steps.logpdf(errors[N - 1]))


@pytest.mark.usefixtures("interpreted")
def test_its_past_forecasts_line_up_with_a_plain_models():
    with pm.Model(coords={"month": MONTHS[:N]}) as plain:
        pm.MvNormal("y", 0 * Y[:N], 1.5**2 * MOVING[:N, :N], observed=Y[:N], dims="month")
    fits = {"plain": with_draws(plain), "MA": with_draws(moving_average())}
    result = pmstack.stack(fits, cv=RollingOrigin(15, leads=[1, 2]))
    assert_close(result.elpd["MA"].elpd_i, result.elpd["plain"].elpd_i)
    assert_close(result.held_out()["MA"].cdf(0), result.held_out()["plain"].cdf(0))


@pytest.mark.usefixtures("interpreted")
def test_what_it_cannot_do_is_refused():
    fit = with_draws(autoregression())
    for cv in ("loo", "kfold"):
        with pytest.raises(InputError, match=r"sequential terms.*LeaveFutureOut"):
            pmstack.stack({"m": fit}, cv=cv)
    result = pmstack.stack({"m": fit}, cv=LeaveFutureOut(20))
    with pytest.raises(InputError, match=r"Use forecast\(\)"):
        result.predict({"exogenous_data": X[N:]})
    with pytest.raises(InputError, match="needs the input 'exogenous_data'"):
        result.forecast(steps=H)


@pytest.mark.usefixtures("interpreted")
def test_the_density_that_a_refit_samples_lacks_the_future():
    """Numba takes minutes to compile the filter's gradient, so this one is not sampled."""
    from pmstack.backends.pymc.packages.state_space.fitted import FittedStateSpace

    y = np.where(np.arange(N) == 3, np.nan, Y[:N])
    model = moving_average(y, sd=lambda name: pm.HalfFlat(name, default_transform=None))
    sds = xr.Dataset({"sigma_state": (("chain", "draw"), [[1.0, 2.0]])})
    masked = MaskedModel.from_fitted(FittedStateSpace(model, ["obs"], sds))
    for switch, values in masked.values_for(np.arange(10, N - 1), np.zeros(N - 11)).items():
        switch.set_value(values)
    seen = np.delete(np.arange(11), 3)
    expected = stats.multivariate_normal(cov=4 * MOVING[np.ix_(seen, seen)]).logpdf(Y[seen])
    assert_close(masked.logp().eval({masked.value_vars[0]: 2.0}), expected)


def test_refits_forget_the_future():
    """The one parameter is integrated over on a grid. A slope's gradient is quick to compile."""
    slopes, covariance = np.linspace(-4, 6, 2000), CASES["AR"][3]
    root = np.linalg.cholesky(covariance[:N, :N])
    shocks = np.linalg.solve(root, Y[:N, None] - X[:N, None] * slopes).T
    terms = stats.norm.logpdf(shocks) - np.log(np.diag(root))
    joint = stats.norm.logpdf(slopes)[:, None] + terms.cumsum(axis=1)
    draws = np.random.default_rng(0).choice(slopes, (1000, 1), p=special.softmax(joint[:, -1]))
    fit = with_draws(autoregression(slope=lambda name: pm.Normal(name, shape=1)), beta_exog=draws)
    scored = pmstack.stack({"m": fit}, cv=LeaveFutureOut(6), random_seed=1).elpd["m"]
    assert "refit" in scored.source.values
    expected = np.diff(special.logsumexp(joint, axis=0))[5:]
    assert (abs(scored.elpd_i - expected) < 4 * scored.mcse_i).all()
    leaked = special.logsumexp(terms + special.log_softmax(joint[:, -1])[:, None], axis=0)[6:]
    assert (abs(leaked - expected) > 8 * scored.mcse_i).any()
