"""Each lead's score and prediction, against the Kalman filter and against brute force."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.backends.protocols import Refitter
from pmstack.backends.pymc.sampling.samplers import MaskedModel
from pmstack.cv import LeaveFutureOut, RollingOrigin
from pmstack.data.generations import container
from tests.fitting import sample
from tests.time.cases import (
    AR2,
    LEVEL,
    MONTHS,
    TREND,
    StateSpace,
    T,
    alone,
    assert_moments,
    fixed,
    local_level,
    local_trend,
    scanned,
)
from tests.time.test_forecast import LAGS, START, Y, monthly
from tests.truth import Regression, changed

LEADS = [1, 3, 5]
SCHEME = RollingOrigin(10, LEADS)


def of(fit, scheme=SCHEME):
    return pmstack.stack({"m": fit}, cv=scheme, random_seed=0).elpd["m"]


def without_parameters(model, **options):
    return Fit(
        container({"posterior": xr.Dataset({"nothing": (("chain", "draw"), np.zeros((1, 1000)))})}),
        model,
        **options,
    )


def assert_scores(found, exact, mean, sd):
    """The errors are as stated, and the held-out means and quantiles within a tenth of an sd."""
    errors = (found.elpd_i.values - exact) / (found.mcse_i.values + 1e-9)
    assert np.sqrt(np.mean(errors**2)) < 1.5
    prediction = found.held_out()
    assert np.sqrt(np.mean(((prediction.mean().values - mean) / sd) ** 2)) < 0.05
    upper = stats.norm.ppf(0.9, mean, sd)
    assert np.sqrt(np.mean(((prediction.quantile(0.9).values - upper) / sd) ** 2)) < 0.1


def joint_ar():
    pm.AR("y", [0.5, 0.3], 0.7, init_dist=START, observed=Y, dims="month")


def dense():
    root = np.linalg.inv(np.eye(T) - 0.5 * np.eye(T, k=-1) - 0.3 * np.eye(T, k=-2)) * 0.7
    pm.MvNormal("y", np.zeros(T), root @ root.T, observed=Y, dims="month")


def scan():
    arguments, dist = scanned(lambda b, a: pm.Normal.dist(0.5 * a + 0.3 * b, 0.7), np.zeros(2), T)
    pm.CustomDist("y", *arguments, dist=dist, observed=Y, dims="month")


def lags_as_inputs():
    last, before = (pm.Data(k, np.r_[[0] * n, Y[:-n]], dims="month") for k, n in LAGS.items())
    centre = last.get_value().mean()
    mean = 0.5 * (last - last.mean() + centre) + 0.3 * before
    pm.Normal("y", mean, 0.7, observed=Y, dims="month")


def lag_of_a_lag():
    last = pm.Data("last", np.r_[0, Y[:-1]], dims="month")
    mean = 0.5 * last + 0.3 * pm.math.concatenate([[0], last[:-1]])
    pm.Normal("y", mean, 0.7, observed=Y, dims="month")


def own_data():
    data = pm.Data("whole", np.r_[0, 0, Y])
    pm.Normal("y", 0.5 * data[1:-1] + 0.3 * data[:-2], 0.7, observed=data[2:], dims="month")


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("form", [joint_ar, dense, scan, lags_as_inputs, lag_of_a_lag, own_data])
def test_every_form_of_an_autoregression(form):
    with monthly() as model:
        form()
    lags = {name: lag for name, lag in LAGS.items() if name in model} or None
    found = of(without_parameters(model, lags=lags))
    assert found.elpd_i.dims == ("origin", "lead")
    assert found.elpd_i["origin"].to_index().equals(MONTHS[9 : T - 5])
    assert_scores(found, *AR2.log_scores(Y, 10, LEADS))
    one_step = of(without_parameters(model, lags=lags), LeaveFutureOut(10))
    assert_scores(one_step, *(values[:, 0] for values in AR2.log_scores(Y, 10, [1])))


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("form", ["declared", "own data", "stored"])
def test_data_in_whole_numbers_do_not_round_the_paths(form):
    y = np.r_[0, np.round(Y[:-1]), 3].astype(int)
    with monthly() as model:
        data = pm.Data("last", y[:-1]) if form == "declared" else pm.Data("whole", y)[:-1]
        data = pt.zeros_like(data)[:].set(data) if form == "stored" else data
        mean = 0.9 * (data - data.mean() + y[:-1].mean()) if form == "declared" else 0.9 * data
        pm.Normal("y", mean, observed=y[1:], dims="month")
    fit = without_parameters(model, lags={"last": 1} if form == "declared" else None)
    if form == "stored":
        for call in (of, lambda fit: alone(fit).forecast(steps=2)):
            with pytest.raises(InputError, match="those data as floats"):
                call(fit)
        return
    truth = StateSpace(np.eye(1) * 0.9, np.eye(1), np.eye(1), 0.0)
    assert_scores(of(fit), *truth.log_scores(y[1:], 10, LEADS))
    assert_moments(alone(fit).forecast(steps=5), *truth.forecasts(y[1:], 5)[:, -1], 1000)


@pytest.mark.usefixtures("interpreted")
def test_a_joint_t():
    scale = np.exp(-abs(np.arange(T)[:, None] - np.arange(T)) / 3)
    with monthly() as model:
        pm.MvStudentT("y", nu=4, mu=np.zeros(T), scale=scale, observed=Y, dims="month")

    def log_p(rows):
        return stats.multivariate_t(shape=scale[np.ix_(rows, rows)], df=4).logpdf(Y[rows])

    exact = [[log_p(np.r_[:n, n + h - 1]) - log_p(np.r_[:n]) for h in LEADS] for n in range(10, 26)]
    np.testing.assert_allclose(of(without_parameters(model)).elpd_i, exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
@pytest.mark.parametrize(("build", "truth"), [(local_level, LEVEL), (local_trend, TREND)])
def test_latent_states_against_the_kalman_filter(build, truth):
    y = truth.simulated(40, np.random.default_rng(1))
    found = of(Fit(sample(model := build(y), 2000), model))
    assert_scores(found, *truth.log_scores(y, 10, LEADS))
    assert (found.source.sel(lead=1) == "refit").sum() < 13


@pytest.mark.slow
@pytest.mark.parametrize("library", ["pymc", "bambi"])
def test_counts_against_a_posterior_on_a_grid_at_every_origin(library):
    rng, y = np.random.default_rng(0), [4]
    for _ in range(50):
        y.append(rng.poisson(np.exp(0.6 + 0.6 * np.log1p(y[-1]))))
    last, y = np.array(y[:-1]), np.array(y[1:])
    if library == "pymc":
        with pm.Model() as model:
            eta = pm.Normal("a") + pm.Normal("b", 0.4, 0.15) * pm.math.log(
                1 + pm.Data("last", last)
            )
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        data = sample(model)
    else:
        priors = {
            "Intercept": bmb.Prior("Normal", mu=0, sigma=1),
            "common": bmb.Prior("Normal", mu=0.4, sigma=0.15),
        }
        frame = pd.DataFrame({"y": y, "last": last})
        model = bmb.Model("y ~ np.log1p(last)", frame, "poisson", priors, center_predictors=False)
        data = model.fit(chains=4, inference_method="nutpie", random_seed=0, progressbar=False)
    found = of(Fit(data, model, lags={"last": 1}), RollingOrigin(20, [1, 3], step=2))

    a, b = (v.ravel() for v in np.meshgrid(np.linspace(-0.5, 2, 50), np.linspace(-0.2, 1, 40)))
    counts = np.arange(60)
    moves = stats.poisson.pmf(counts, np.exp(a + b * np.log1p(counts)[:, None]).T[..., None])
    log_posterior = (
        stats.norm.logpdf(a)
        + stats.norm.logpdf(b, 0.4, 0.15)
        + np.log(moves[:, last, y]).cumsum(1).T
    )
    origins = np.arange(19, 47, 2)
    weights = special.softmax(log_posterior[origins], axis=1)
    chances = np.stack(
        [
            np.einsum("os,soc->oc", weights, m[:, y[origins]])
            for m in (moves, moves @ moves @ moves)
        ],
        1,
    )
    exact = np.log(np.take_along_axis(chances, y[origins[:, None] + [1, 3]][..., None], 2)[..., 0])
    assert np.sqrt(np.mean(((found.elpd_i - exact) / found.mcse_i) ** 2)) < 1.5
    np.testing.assert_allclose(found.held_out().mean(), chances @ counts, rtol=0.03)
    with pytest.raises(InputError, match=r"'last' is made of the outcome of 1 time before"):
        of(Fit(data, model))


MODEL = Regression.simulated(60)


def with_hook(model=MODEL, calls=None, fit=None):
    def refit(held_out):
        (calls if calls is not None else []).append(held_out.tolist())
        return model.fit(len(held_out), held_out)

    return Fit(fit or model.fit(), refit=refit)


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(2)])
def test_one_set_of_refits_serves_all_leads(executor, tmp_path):
    calls = []
    result = pmstack.stack(
        {"m": with_hook(calls=calls)}, cv=RollingOrigin(4, LEADS, executor=executor)
    )
    pairs = [([n + h - 1], range(n, 60)) for n in range(4, 56) for h in LEADS]
    mean, variance = (
        np.reshape(v, (-1, 3)) for v in zip(*(MODEL.predictive(*p) for p in pairs), strict=True)
    )
    exact = np.reshape([MODEL.held_out(*pair) for pair in pairs], (-1, 3))
    assert_scores(result.elpd["m"], exact, mean, np.sqrt(variance))
    assert (
        len(calls)
        == (result.elpd["m"].source.sel(lead=1) == "refit").sum()
        < (30 if executor else 8)
    )
    result.save(tmp_path / "stack.nc")
    loaded = pmstack.load(tmp_path / "stack.nc", {"m": MODEL.fit()})
    pd.testing.assert_frame_equal(loaded.metrics(by="lead"), result.metrics(by="lead"))
    assert repr(loaded) == repr(result)


def test_a_panel_is_cut_at_the_same_time():
    """Its rows are those of three series end to end, as a list and as a table."""
    time = np.tile(np.arange(20), 3)

    def exact(origin, lead):
        future = np.flatnonzero(time > origin)
        return [MODEL.held_out([row], future) for row in np.flatnonzero(time == origin + lead)]

    def as_table(group):
        coords = {"series": list("abc"), "date": MONTHS[:20]}
        values = group["y"].values
        return xr.Dataset(
            {"y": ((*group["y"].dims[:-1], *coords), values.reshape(*values.shape[:-1], 3, 20))},
            coords,
        )

    table = Fit(changed(MODEL.fit(), as_table), refit=MODEL.hook())
    for fit, options in ((with_hook(), {"time": time}), (table, {})):
        found = of(fit, RollingOrigin(8, [1, 4], 2, **options))
        expected = [exact(origin, lead) for origin in range(7, 16, 2) for lead in (1, 4)]
        assert np.all(
            abs(found.elpd_i.values.ravel() - np.ravel(expected)) < 4 * found.mcse_i.values.ravel()
        )
        found = of(fit, LeaveFutureOut(8, **options))
        expected = np.transpose([exact(origin, 1) for origin in range(7, 19)])
        assert np.all(
            abs(found.elpd_i.values.ravel() - expected.ravel()) < 4 * found.mcse_i.values.ravel()
        )
        found = of(fit, LeaveFutureOut(17, 2, **options))
        expected = [
            MODEL.held_out(np.flatnonzero(abs(time - t - 0.5) < 1), np.flatnonzero(time >= t))
            for t in (17, 18)
        ]
        assert np.all(abs(found.elpd_i - expected) < 4 * found.mcse_i)
        with pytest.raises(InputError, match="joint stretches"):
            found.held_out().mean()


@pytest.mark.usefixtures("interpreted")
def test_lags_in_a_table_of_series():
    y = np.array([Y, AR2.simulated(T, np.random.default_rng(5))])
    with monthly(shop=["a", "b"]) as model:
        last, before = (
            pm.Data(k, np.roll(y, n, 1), dims=("shop", "month")) for k, n in LAGS.items()
        )
        pm.Normal("y", 0.5 * last + 0.3 * before, 0.7, observed=y, dims=("shop", "month"))
    fit = without_parameters(model, lags=LAGS)
    assert_scores(of(fit), *np.stack([AR2.log_scores(one, 10, LEADS) for one in y], axis=-1))
    means = [AR2.forecasts(one, 3)[0, -1] for one in y]
    np.testing.assert_allclose(pmstack.stack([fit]).forecast(steps=3).mean(), means, atol=0.08)


@pytest.mark.usefixtures("interpreted")
def test_what_would_see_the_future_is_refused():
    with monthly() as in_an_array:
        pm.Normal("y", pm.Normal("rho") * np.r_[0, Y[:-1]], observed=Y, dims="month")
    with monthly() as in_the_density:

        def logp(value, rho):
            return pm.logp(pm.Normal.dist(rho * pm.math.concatenate([[0], value[:-1]])), value)

        pm.CustomDist("y", pm.Normal("rho"), logp=logp, observed=Y, dims="month")
    gapped = MODEL.fit(labels=np.r_[:30, 31:61])
    for fit, message in [
        (fixed(in_an_array), "an array in its model is made of the outcome of 1 time before"),
        (fixed(in_the_density), "ties its times together"),
        (Fit(MODEL.fit(), refit=MODEL.hook(), terms="sequential"), "Use leads=1"),
        (with_hook(fit=gapped), "a gap from 29 to 31"),
    ]:
        with pytest.raises(InputError, match=f"'m': .*{message}"):
            of(fit)
    with pytest.raises(InputError, match="a lead of 51 go past its 60 times"):
        of(with_hook(), RollingOrigin(10, 51))
    for leads in (0, [], [1.5]):
        with pytest.raises(InputError, match="leads"):
            RollingOrigin(10, leads)


def shorter_array():
    pm.Normal("y", pm.math.concatenate([[0], pm.Normal("rho") * Y[:-1]]), observed=Y)


def smoothing_in_a_loop():
    share, levels = pm.Beta("share", 2, 2), [0.0]
    for value in Y[:-1]:
        levels.append(levels[-1] + share * (value - levels[-1]))
    pm.Normal("y", pm.math.stack(levels), observed=Y)


def vectors():
    y = np.c_[Y, Y[::-1]]
    pm.MvNormal("y", pm.Normal("rho") * pm.Data("last", y[:-1]), np.eye(2), observed=y[1:])


def vectors_of_own_data():
    data = pm.Data("whole", np.c_[Y, Y[::-1]])
    pm.MvNormal("y", pm.Normal("rho") * data[:-1], np.eye(2), observed=data[1:])


def joint_of_own_data():
    data = pm.Data("whole", Y)
    pm.MvNormal("y", pm.Normal("rho") * data[:-1], np.eye(T - 1), observed=data[1:])


def second_series():
    level = pm.Normal("steps", shape=T).cumsum()
    pm.Normal("y", level, observed=Y), pm.Normal("z", level, observed=Y[::-1])


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    "form",
    [
        shorter_array,
        smoothing_in_a_loop,
        vectors,
        vectors_of_own_data,
        joint_of_own_data,
        second_series,
    ],
)
def test_the_future_gets_in_by_no_other_door(form):
    with pm.Model() as model:
        form()
    with pytest.raises(
        InputError, match=r"'m': .*(see the future|earlier ones|has lags|also observes)"
    ):
        of(replace(fixed(model, 200), var_name="y"))


def given_input(values, y=Y):
    with pm.Model() as model:
        pm.Normal("y", 0.5 * pm.Data("c", np.nan_to_num(values)), observed=y)
    return without_parameters(model)


@pytest.mark.usefixtures("interpreted")
def test_summaries_of_earlier_outcomes_serve_one_step_only():
    y, kept = pd.Series(Y), np.delete(np.arange(T), 15)
    summaries = y.cumsum(), y.expanding().mean(), y.ewm(alpha=0.2).mean(), y.rolling(3).mean()
    fits = [given_input(summary.shift()) for summary in summaries]
    for fit in (*fits, given_input(2 * y.shift()[kept] + 1, Y[kept])):
        assert np.isfinite(of(fit, RollingOrigin(25)).elpd)
        with pytest.raises(InputError, match="'c' is made of the outcome of 1 time before"):
            of(fit)


@pytest.mark.usefixtures("interpreted")
def test_even_one_step_may_not_see_its_outcome_or_a_later_one():
    y = pd.Series(Y)
    with monthly() as summed_from_the_end:
        data = pm.Data("c", Y, dims="month")
        pm.Normal("y", 0.1 * data[::-1].cumsum()[::-1], observed=data, dims="month")
    for fit, cause in [
        (given_input(y.rolling(3, center=True).mean()), "'c' is made of later outcomes"),
        (given_input(y.shift(-1)), "'c' is made of later outcomes"),
        (given_input(y.rolling(3).mean()), "'c' is made of the outcome itself"),
        (without_parameters(summed_from_the_end), "looks ahead through"),
    ]:
        for scheme in (SCHEME, RollingOrigin(25)):
            with pytest.raises(InputError, match=cause):
                of(fit, scheme)
        with pytest.warns(pmstack.ReliabilityWarning, match=f"not those of forecasts.*{cause}"):
            of(fit, LeaveFutureOut(25))
    with monthly() as shifted_inside:
        mean = pm.Data("c", y.rolling(3, min_periods=1).mean().to_numpy())
        pm.Normal("y", pt.concatenate([[0], mean[:-1]]), observed=Y, dims="month")
    assert np.isfinite(of(without_parameters(shifted_inside), RollingOrigin(25)).elpd)


def test_rows_of_one_date_are_not_taken_for_a_panel_in_silence():
    fit = with_hook(fit=MODEL.fit(labels=np.arange(60) // 3))
    with pytest.warns(pmstack.ReliabilityWarning, match="pass time='obs'"):
        assert of(Fit(fit.data, refit=MODEL.hook()), LeaveFutureOut(10)).elpd_i.size == 50
    assert of(Fit(fit.data, refit=MODEL.hook()), LeaveFutureOut(10, time="obs")).elpd_i.size == 30


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_a_lag_in_the_prior_of_a_latent_series_is_refused_and_a_summary_there_is_not():
    with monthly() as model:
        last = pm.Data("last", np.r_[0, Y[:-1]], dims="month")
        pm.Normal("y", pm.Normal("z", 0.5 * last, dims="month"), observed=Y, dims="month")
    with pytest.raises(InputError, match="would see the future"):
        of(fixed(model, 200))
    for call in (of, lambda fit: alone(fit).forecast(steps=2)):
        with pytest.raises(InputError, match="prior rests on the outcome through 'last'"):
            call(fixed(model, 200, lags={"last": 1}))
    with monthly() as centred:
        data = pm.Data("whole", Y, dims="month")
        pm.Normal("y", pm.Normal("z", data.mean(), dims="month"), observed=data, dims="month")
    np.testing.assert_allclose(alone(fixed(centred)).forecast(steps=2).mean(), Y.mean(), atol=0.07)


def test_a_file_of_format_4_keeps_its_forecasts():
    """It has one refit of 200 draws, so a mean is within four errors at 0.3."""
    loaded = pmstack.load(
        Path(__file__).parents[1] / "store/format_4_forecasts.nc",
        {"m": MODEL.fit(chains=1, draws=200)},
    )
    means = [MODEL.predictive([n + h - 1], range(n, 60))[0] for n in range(50, 56) for h in LEADS]
    np.testing.assert_allclose(loaded.held_out().mean().values.ravel(), np.ravel(means), atol=0.3)
    notes = " ".join(loaded.metrics(by="lead").attrs["notes"])
    assert "among 6 origins" in notes
    assert "and not 2, to count" in notes


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
@pytest.mark.parametrize("kind", ["walk", "autoregression"])
def test_states_that_no_term_reaches_leave_the_density_of_the_rest_as_it_is(kind):
    """Against PyMC's own density of the model on the shorter series."""

    def build(n):
        with pm.Model() as model:
            scale, options = pm.HalfNormal("scale", shape=2), {"init_dist": START, "shape": (2, n)}
            if kind == "walk":
                z = pm.RandomWalk("z", innovation_dist=pm.StudentT.dist(4, sigma=scale), **options)
            else:
                z = pm.AR("z", pm.Normal("rho", shape=(2, 3)), scale, constant=True, **options)
            pm.Normal("y", z.sum(axis=0), observed=Y[:n])
        return model

    rng, short = np.random.default_rng(0), build(20)
    refitter = alone(fixed(build(T), 200))._record.fits["m"].backend.get(Refitter)
    masked = MaskedModel.from_fitted(refitter.fitted)
    (walk,) = masked.walks.values()
    assert walk.n_reached(np.arange(20)) == 20
    values = masked.values_for(np.arange(20, T), np.zeros(T - 20))
    for shared, value in [*values.items(), *zip(walk.shared, walk.values_for(20), strict=True)]:
        shared.set_value(value)
    ours, theirs = masked.compile_logp(), short.compile_logp()
    for _ in range(3):
        point = {name: rng.normal(size=v.shape) for name, v in short.initial_point().items()}
        longer = point | {"z": np.c_[point["z"], walk.values_for(20)[1][:, 20:]]}
        assert ours({masked.new_names[k]: v for k, v in longer.items()}) == pytest.approx(
            theirs(point)
        )


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_a_walk_whose_steps_cannot_be_drawn_is_sampled_whole():
    with monthly() as model:
        step = pm.CustomDist.dist(0.4, logp=lambda value, scale: -abs(value) / scale)
        level = pm.RandomWalk("z", init_dist=START, innovation_dist=step, dims="month")
        pm.Normal("y", level, observed=Y, dims="month")
    refitter = alone(fixed(model, 200, z=Y))._record.fits["m"].backend.get(Refitter)
    assert not MaskedModel.from_fitted(refitter.fitted).walks
