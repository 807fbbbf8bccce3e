"""pymc-marketing's MMM, against closed forms and its own predictions."""

import copy
from importlib import import_module

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack.backends.protocols import Fingerprint
from pmstack.data import generations
from pmstack.fits import opened

pytestmark = pytest.mark.packages
marketing = pytest.importorskip("pymc_marketing.mmm")
effects = pytest.importorskip("pymc_marketing.mmm.additive_effect")
priors = pytest.importorskip("pymc_extras.prior")
Prior = priors.Prior
HAS_OLDER_CLASS = hasattr(marketing.MMM, "max_abs_scale_target_data")
MMM = import_module("pymc_marketing.mmm" + ".multidimensional" * HAS_OLDER_CLASS).MMM

T, H, NOISE, DECAY = 30, 4, 0.05, 0.5 ** np.arange(3)
GEOS, DATES = ["east", "west"], pd.date_range("2023-01-02", periods=T + H, freq="7D")
RNG = np.random.default_rng(0)
TV, PRICE = RNG.gamma(2, 50, (T + H, 2)), RNG.normal(size=(T + H, 2))
CARRIED = np.column_stack([np.convolve(tv / tv[:T].max(), DECAY)[: T + H] for tv in TV.T])
DESIGN = np.stack([np.ones_like(TV), np.tanh(CARRIED / DECAY.sum()), PRICE], axis=-1)
SALES = RNG.normal(DESIGN @ [0.5, 0.6, -0.03], NOISE) * [100, 5000]
SCALE = SALES[:T].max(axis=0)
ROWS = pd.MultiIndex.from_product([DATES, GEOS], names=["week", "geo"]).to_frame(index=False)
ROWS = ROWS.assign(tv=TV.ravel(), price=PRICE.ravel(), sales=SALES.ravel())
PAST, FUTURE = ROWS[: 2 * T], ROWS[2 * T :].sample(frac=1, random_state=0)
EAST, EAST_FUTURE = (f[f["geo"] == "east"].sort_index().drop(columns="geo") for f in (PAST, FUTURE))
BY_GEO = {
    "dims": ("geo",),
    "scaling": {kind: {"method": "max", "dims": ()} for kind in ("target", "channel")},
}
HSGP = {"m": 5, "L": 60.0, "eta_lam": 1.0, "ls_mu": 5.0, "ls_sigma": 5.0}
NO_REPAIRS = pmstack.cv.LOO(max_refits=0)
ignoring_reliability = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")


def built(frame, kind=MMM, mu_effects=(), **options):
    options = {
        "adstock": marketing.GeometricAdstock(l_max=3),
        "saturation": marketing.LogisticSaturation(),
        **({"target_column": "sales"} if kind is MMM else {}),
        **options,
    }
    mmm = kind(date_column="week", channel_columns=["tv"], control_columns=["price"], **options)
    if mu_effects:
        mmm.mu_effects.extend(mu_effects)
    mmm.build_model(frame.drop(columns="sales"), frame["sales"])
    return mmm


def with_prior_draws(mmm):
    """Draws will do for a fit where only the model's arithmetic is tested."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        drawn = pm.sample_prior_predictive(30, mmm.model, random_seed=1)
    names = {"posterior": "prior", "constant_data": "constant_data"}
    mmm.idata = generations.container(
        {name: getattr(drawn[group], "dataset", drawn[group]) for name, group in names.items()}
    )
    return mmm


def own_forecast(mmm, frame, variable):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return mmm.sample_posterior_predictive(
            frame.drop(columns="sales"),
            include_last_observations=True,
            combined=False,
            var_names=[variable],
            progressbar=False,
            random_seed=1,
        )[variable]


def exact(known, time):
    """The distribution of each geo's sales at a time, given those at the `known` times."""
    means, sds = [], []
    for x, y in zip(DESIGN.transpose(1, 0, 2), (SALES / SCALE).T, strict=True):
        covariance = np.linalg.inv(np.eye(3) + x[known].T @ x[known] / NOISE**2)
        means.append(x[time] @ covariance @ x[known].T @ y[known] / NOISE**2)
        sds.append(np.sqrt(x[time] @ covariance @ x[time] + NOISE**2))
    return stats.norm(means * SCALE, sds * SCALE)


@pytest.fixture(scope="module")
def linear():
    """With its adstock, saturation and noise known, an MMM is a conjugate regression."""
    beta = Prior("Normal", dims=("geo", "channel"))
    mmm = built(
        PAST,
        adstock=marketing.GeometricAdstock(l_max=3, priors={"alpha": 0.5}),
        saturation=marketing.LogisticSaturation(priors={"lam": 2.0, "beta": beta}),
        model_config={
            "intercept": Prior("Normal", dims="geo"),
            "gamma_control": Prior("Normal", dims=("geo", "control")),
            "likelihood": Prior("Normal", sigma=NOISE, dims=("date", "geo")),
        },
        **BY_GEO,
    )
    options = {"chains": 2, "cores": 1, "tune": 300, "draws": 1500, "nuts_sampler": "nutpie"}
    mmm.fit(PAST.drop(columns="sales"), PAST["sales"], random_seed=1, progressbar=False, **options)
    return mmm


@pytest.fixture(scope="module")
def regression():
    """A plain model of the sales, with exact draws."""
    with pm.Model(coords={"date": DATES[:T], "geo": GEOS}) as model:
        price = pm.Data("price", PRICE[:T], dims=("date", "geo"))
        mean = SCALE * (pm.Flat("level") - 0.03 * price)
        pm.Normal("sales", mean, 0.1 * SCALE, observed=SALES[:T], dims=("date", "geo"))
    centre = np.mean(SALES[:T] / SCALE + 0.03 * PRICE[:T])
    level = np.random.default_rng(1).normal(centre, 0.1 / np.sqrt(2 * T), (2, 1500))
    posterior = xr.Dataset({"level": (("chain", "draw"), level)})
    return pmstack.Fit(generations.container({"posterior": posterior}), model)


@pytest.fixture(scope="module")
def result(linear, regression):
    fits = {"mmm": linear, "plain": regression}
    return pmstack.stack(fits, pmstack.methods.Fixed({"mmm": 0.5, "plain": 0.5}), random_seed=1)


def test_loo_is_of_the_sales_in_each_geo(result):
    expected = [exact(np.delete(np.arange(T), t), t).logpdf(SALES[t]) for t in range(T)]
    np.testing.assert_allclose(result.elpd["mmm"].elpd_i, expected, atol=0.15)
    means = [exact(np.delete(np.arange(T), t), t).mean() for t in range(T)]
    np.testing.assert_allclose(result.held_out()["mmm"].mean(), means, rtol=0.01)


def test_past_forecasts_are_those_of_exact_refits(linear):
    cv = pmstack.cv.RollingOrigin(T - 5, leads=[2])
    found = pmstack.stack({"mmm": linear}, cv=cv, random_seed=1).elpd["mmm"].elpd_i
    expected = [exact(np.arange(t - 1), t).logpdf(SALES[t]) for t in range(T - 4, T)]
    np.testing.assert_allclose(found.squeeze("lead"), expected, atol=0.15)


def test_a_forecast_takes_the_frame_and_carries_the_adstock_over(linear, regression, result):
    forecast, future = result.forecast(FUTURE), [exact(np.arange(T), T + h) for h in range(H)]
    mine = forecast["mmm"]
    np.testing.assert_allclose(mine.mean(), [one.mean() for one in future], rtol=0.005)
    densities = [one.logpdf(y) for one, y in zip(future, SALES[T:], strict=True)]
    np.testing.assert_allclose(mine.log_density(), densities, atol=0.1)
    own = own_forecast(linear, FUTURE, "y").mean(("chain", "draw")).transpose("date", "geo")
    np.testing.assert_allclose(mine.mean(), own * SCALE, rtol=0.01)
    plain = SCALE * (float(regression.data.posterior["level"].mean()) - 0.03 * PRICE[T:])
    np.testing.assert_allclose(forecast.mean(), (mine.mean() + plain) / 2)


def test_a_loaded_mmm_serves_a_loaded_stack(linear, regression, result, tmp_path):
    result.save(path := tmp_path / "stack.nc", draws=True)
    linear.save(str(tmp_path / "mmm.nc"))
    # pymc-marketing 0.19 cannot load a parameter that is a plain number.
    mmm = linear if HAS_OLDER_CLASS else MMM.load(str(tmp_path / "mmm.nc"))
    for loaded in (
        pmstack.load(path, fits={"mmm": mmm, "plain": regression}),
        pmstack.load(path, models={"mmm": mmm, "plain": regression.model}),
    ):
        xr.testing.assert_allclose(loaded.forecast(FUTURE).mean(), result.forecast(FUTURE).mean())


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FUTURE[1:], "no row for"),
        (pd.concat([FUTURE, FUTURE[:1]]), "two rows for"),
        (FUTURE.replace("west", "north"), "not fitted, at .*'north'"),
        (FUTURE.drop(columns="week"), "no column 'week'"),
        (FUTURE.drop(columns="tv"), r"also needs \['tv'\]"),
        (FUTURE.assign(tv=np.nan), "'tv' holds text or missing values"),
        (FUTURE.assign(tv=np.inf), "'tv' holds infinite values"),
        (FUTURE[FUTURE["week"] > DATES[T]], "leave none out"),
    ],
)
def test_a_frame_that_the_mmm_would_fill_with_zeros_is_refused(result, frame, message):
    with pytest.raises(pmstack.InputError, match=message):
        result.forecast(frame)


def test_rows_without_their_past_are_refused(result):
    with pytest.raises(pmstack.InputError, match=r"Use forecast\(frame\)"):
        result.predict({"tv": TV[T:], "price": PRICE[T:]})
    with pytest.raises(pmstack.InputError, match=r"Use forecast\(frame\)"):
        pmstack.stack({"mmm": result.elpd["mmm"]}).predict(FUTURE)
    with pytest.raises(pmstack.InputError, match=r"at\(\)\.sample\(\)"):
        result.predict()


@ignoring_reliability
def test_an_adstock_that_looks_ahead_does_not_forecast():
    adstock = marketing.GeometricAdstock(l_max=3, mode="Overlap")
    result = pmstack.stack({"a": with_prior_draws(built(EAST, adstock=adstock))}, cv=NO_REPAIRS)
    with pytest.raises(pmstack.InputError, match=r"mode=Overlap.*ConvMode\.After"):
        result.forecast(EAST_FUTURE)


def test_a_second_fit_that_kept_the_first_sales_is_refused(linear):
    mmm = copy.copy(linear)
    groups = generations.groups_of(linear.idata)
    groups["fit_data"] = mmm.create_fit_data(PAST.drop(columns="sales"), 2 * PAST["sales"])
    mmm.idata = generations.container(groups)
    with pytest.raises(pmstack.InputError, match="Make a new MMM"):
        pmstack.loo(mmm)


@ignoring_reliability
def test_the_mmm_is_not_changed_and_one_that_was_is_refused():
    season = effects.FourierEffect(fourier=marketing.MonthlyFourier(n_order=1, prefix="month"))
    mmm = with_prior_draws(built(EAST, mu_effects=[season]))
    model, before = mmm.model, mmm.idata.copy()
    inputs = {data.name: data.get_value() for data in model.data_vars}
    pmstack.stack({"a": mmm}, cv=NO_REPAIRS).forecast(EAST_FUTURE).mean()
    assert mmm.model is model
    assert len(model.coords["date"]) == model.dim_lengths["date"].get_value() == T
    assert not hasattr(mmm.idata, "observed_data")
    assert mmm.idata["constant_data"].identical(before["constant_data"])
    np.testing.assert_equal({data.name: data.get_value() for data in model.data_vars}, inputs)
    pm.set_data({"channel_data": 2 * inputs["channel_data"]}, model)
    with pytest.raises(pmstack.InputError, match=r"'channel_data' is not .*load_from_idata"):
        pmstack.loo(mmm)


@ignoring_reliability
@pytest.mark.parametrize(
    ("family", "parameters"),
    [
        ("StudentT", {"nu": 4, "sigma": 0.3}),
        ("TruncatedNormal", {"sigma": 0.3, "lower": 0.1, "upper": 4}),
        ("Gamma", {"sigma": 0.3}),
        ("LogNormal", {"sigma": 0.3}),
    ],
)
def test_each_likelihood_is_its_own_less_the_log_of_the_scale(family, parameters):
    config = {
        "intercept": Prior("Gamma", mu=1, sigma=0.1, dims="geo"),
        "gamma_control": Prior("Normal", sigma=0.01, dims="control"),
        "likelihood": Prior(family, dims=("date", "geo"), **parameters),
    }
    link = {"link": "log"} if family == "LogNormal" and not HAS_OLDER_CLASS else {}
    mmm = with_prior_draws(built(PAST, model_config=config, **link, **BY_GEO))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        options = {"model": mmm.model, "extend_inferencedata": False, "progressbar": False}
        own = pm.compute_log_likelihood(mmm.idata, **options)["y"]
    expected = np.log(np.exp(own).mean(("chain", "draw")).transpose("date", "geo") / SCALE)
    found = pmstack.stack({"a": mmm}, cv=NO_REPAIRS).at().log_density()
    np.testing.assert_allclose(found, expected)


@ignoring_reliability
def test_sales_at_an_upper_bound_are_probabilities_and_get_no_jacobian():
    cap = np.quantile(SALES[:T], 0.8, axis=0)
    sales = np.minimum(SALES[:T], cap)
    likelihood = priors.Censored(Prior("Normal", sigma=0.3, dims=("date", "geo")), upper=1)
    frame = PAST.assign(sales=sales.ravel())
    mmm = with_prior_draws(built(frame, model_config={"likelihood": likelihood}, **BY_GEO))
    result = pmstack.stack({"a": mmm}, cv=NO_REPAIRS)
    mean = result.at().mean(by_draw=True).transpose(..., "date", "geo").values
    normal = stats.norm(mean, 0.3 * cap)
    terms = np.where(sales == cap, normal.sf(sales), normal.pdf(sales))
    np.testing.assert_allclose(result.at().log_density(), np.log(terms.mean((0, 1))), atol=1e-6)


@ignoring_reliability
def test_what_varies_in_time_goes_on_as_in_its_own_forecast():
    season = effects.FourierEffect(fourier=marketing.MonthlyFourier(n_order=1, prefix="month"))
    options = {"time_varying_media": True, "model_config": {"media_tvp_config": HSGP}}
    mmm = built(EAST, mu_effects=[season], yearly_seasonality=1, **options)
    lift = {"channel": ["tv"], "x": [50.0], "delta_x": [50.0], "delta_y": [9.0], "sigma": [3.0]}
    mmm.add_lift_test_measurements(pd.DataFrame(lift).assign(date=DATES[5]))
    forecast = pmstack.stack({"a": with_prior_draws(mmm)}, cv=NO_REPAIRS).forecast(EAST_FUTURE)
    for name in ("channel_contribution", "yearly_seasonality_contribution", "month_contribution"):
        mine, own = forecast.variable(name), own_forecast(mmm, EAST_FUTURE, name)
        np.testing.assert_allclose(mine.mean(("chain", "draw")), own.mean(("chain", "draw")))


@ignoring_reliability
@pytest.mark.skipif(not HAS_OLDER_CLASS, reason="pymc-marketing 1 has only one MMM")
def test_the_older_class_is_the_same_after_its_own_predict():
    options = {"time_varying_media": True, "model_config": {"media_tvp_config": HSGP}}
    mmm = with_prior_draws(built(EAST, marketing.MMM, **options))
    before = pmstack.stack({"a": mmm}, cv=NO_REPAIRS)
    mmm.post_sample_model_transformation()
    own = own_forecast(mmm, EAST_FUTURE, "mu").mean(("chain", "draw"))
    after = pmstack.stack({"a": mmm}, cv=NO_REPAIRS)
    xr.testing.assert_allclose(after.at().log_density(), before.at().log_density())
    np.testing.assert_allclose(after.forecast(EAST_FUTURE).mean(), own)
    assert len(mmm.model.coords["date"]) == H + len(DECAY)
    parameters = opened(pmstack.Fit(mmm), "a").backend.get(Fingerprint).needed()
    assert {rv.name for rv in mmm.model.free_RVs} - parameters == {
        "media_temporal_latent_multiplier_f_mean"
    }
