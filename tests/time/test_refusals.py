"""What a forecast refuses: models that look ahead or cannot go on, and wrong times."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pmstack
from pmstack import InputError
from pmstack.fits import leaks
from tests.time.cases import MONTHS, H, T, alone, fixed
from tests.time.test_forecast import FUTURE, START, X, Y, monthly, seen, x

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
]


def steps(name="z", **options):
    return pm.Normal(name, dims="month", **options)


def tied_by_a_potential():
    pm.Potential("smooth", -(pt.diff(z := steps()) ** 2).sum())
    return z


def own_outcome():
    return 0.1 * pm.Data("copy", Y, dims="month").cumsum() + steps()


def smoothed_both_ways():
    return steps(mu=x()[::-1].cumsum()[::-1]).cumsum()


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (
            lambda: pt.concatenate([x()[1:], pt.zeros(1)]) * pm.Normal("b"),
            "looks ahead through 'x'",
        ),
        (lambda: steps()[::-1].cumsum()[::-1], "looks ahead through 'z'"),
        (smoothed_both_ways, "'z' looks ahead through 'x'"),
        (own_outcome, r"looks ahead through \['copy'\]"),
        (lambda: pm.Normal("b") * pt.linspace(0, 1, x().shape[0]), "looks ahead"),
        (tied_by_a_potential, "'smooth' bears on 'z'"),
        (lambda: pm.ZeroSumNormal("z", dims="month").cumsum(), "cannot continue"),
        (lambda: steps().cumsum() + X[:T], "keeps the fitted number of times"),
        (lambda: steps().cumsum()[np.arange(T)], "keeps the fitted number of times"),
        (lambda: steps().cumsum() + pm.Data("w", X[:T], dims="month"), "also needs the input 'w'"),
    ],
)
def test_models_that_cannot_go_on(mean, message):
    with monthly() as model:
        seen(mean())
    with pytest.raises(InputError, match=f"'m': .*{message}"):
        alone(fixed(model, 200)).forecast(FUTURE if "x" in model else None, steps=H)


def test_a_density_of_the_users_own_that_reads_the_past():
    def logp(value, rho):
        return pm.logp(pm.Normal.dist(rho * pt.concatenate([pt.zeros(1), value[:-1]])), value)

    with monthly() as model:
        options = {"logp": logp, "random": lambda rho, rng, size: rng.normal(size=size)}
        pm.CustomDist("y", pm.Normal("rho"), **options, observed=Y, dims="month")
    with pytest.raises(InputError, match="ties its times together"):
        alone(fixed(model, 200)).forecast(steps=H)


def test_series_are_not_mixed_up():
    def table(dims):
        with monthly(shop=list("ab")) as model:
            spend = pm.Data("x", np.zeros((T, 2)), dims=("month", "shop"))
            mean, y = spend + pm.Normal("b", dims="shop"), np.c_[Y, -Y]
            mean, y = (mean, y) if dims[0] == "month" else (mean.T, y.T)
            pm.Normal("y", mean, observed=y, dims=dims)
        return fixed(model, 200, b=[0, 100])

    result, spend = alone(table(("month", "shop"))), np.array([[2.0, 1]] * 2)
    labelled = xr.DataArray(spend, {"shop": list("ba")}, ("month", "shop"))
    np.testing.assert_allclose(result.forecast({"x": labelled}).mean(), [[1, 102]] * 2)
    with pytest.raises(InputError, match="in their order"):
        result.forecast({"x": spend}, coords={"shop": list("ba")})
    with pytest.raises(InputError, match="other labels on 'shop'"):
        result.forecast({"x": labelled.assign_coords(shop=list("az"))})
    both = pmstack.stack([table(("month", "shop")), table(("shop", "month"))], "equal")
    with pytest.raises(InputError, match="dims in different orders"):
        both.forecast({"x": spend})
    with pm.Model() as batch:
        pm.AR("y", [pm.Normal("rho")], init_dist=pm.Normal.dist(shape=(3, 1)), observed=[Y] * 3)
    with pytest.raises(InputError, match="one term for each whole series"):
        alone(fixed(batch, 200)).forecast(steps=2)


def walk_on(times):
    with pm.Model(coords={"t": times}) as model:
        level = pm.GaussianRandomWalk("level", init_dist=START, dims="t")
        mean = level + pm.Data("x", X[: len(times)], dims="t")
        pm.Normal("y", mean, observed=Y[: len(times)], dims="t")
    return alone(fixed(model, 200))


@pytest.mark.parametrize(
    "times",
    [
        pd.bdate_range("2024-01-01", periods=14),
        pd.date_range("2024-01-31", periods=14, freq="ME"),
        pd.date_range("2024-01-01", periods=14, freq="MS") + pd.Timedelta(days=14),
        pd.date_range("2024-03-20", periods=14, tz="Europe/Oslo"),
        pd.period_range("2024Q1", periods=14, freq="Q"),
        pd.Index(1969 + np.arange(14) / 8),
        pd.Index(np.arange(1900, 1970, 5)),
    ],
    ids=lambda times: str(times[1]),
)
def test_regular_times_are_continued(times):
    forecast = walk_on(times[:10]).forecast({"x": X[:4]})
    assert forecast.mean()["t"].to_index().tolist() == times[10:].tolist()
    assert forecast.plot().lines


def test_times_that_are_wrong():
    result = walk_on(MONTHS[:T])
    for arguments, message in [
        ({"coords": {"t": MONTHS[T + 1 :]}}, "'2022-08-01' where '2022-07-01' comes next"),
        ({"data": pd.DataFrame(FUTURE, MONTHS[T:][::-1])}, "comes next"),
        ({"data": FUTURE, "steps": H + 1}, "the future inputs have 6, and steps= is 7"),
        ({"steps": H}, "also needs the input 'x'"),
        ({}, "Say how far"),
        ({"steps": 0}, "steps"),
        ({"steps": 10**6}, "the limit is 10,000"),
    ]:
        with pytest.raises(InputError, match=message):
            result.forecast(**arguments)
    with pytest.raises(InputError, match="Sort the data by time"):
        walk_on(MONTHS[:T][::-1]).forecast(FUTURE)
    with pytest.raises(InputError, match="Sort the data by time"):
        walk_on(MONTHS[:T][::-1].strftime("%Y-%m-%d")).forecast(FUTURE)
    gapped = walk_on(MONTHS[:T].delete(5))
    with pytest.raises(InputError, match="a gap from '2020-05-01' to '2020-07-01'"):
        gapped.forecast(FUTURE)
    assert gapped.forecast(FUTURE, coords={"t": MONTHS[T:]}).mean().size == H


def test_inputs_with_other_dates_do_not_go_by_position():
    with monthly(shop=["a", "b"]) as model:
        mean = pm.Data("table", np.zeros((2, T)), dims=("shop", "month")) + pm.Normal("b") * x()
        pm.Normal("y", mean, observed=[Y, Y], dims=("shop", "month"))
    result, values = alone(fixed(model, 200, b=1)), np.array([[10.0, 20], [30, 40]])
    plain, right = {"table": values, "x": [1.0, 2]}, MONTHS[T : T + 2]
    for dated in (
        lambda dates: {"table": pd.DataFrame(values, ["a", "b"], dates)},
        lambda dates: {"x": pd.Series([1.0, 2], dates)},
        lambda dates: {"x": pd.Series([1.0, 2], dates.to_period("M"))},
        lambda dates: {"x": pd.Series([1.0, 2], dates.strftime("%Y-%m-%d"))},
        lambda dates: {"month": dates},
    ):
        np.testing.assert_allclose(
            result.forecast(plain | dated(right)).mean(), [[11, 22], [31, 42]]
        )
        with pytest.raises(InputError, match="the future times are '2022-07-01' to '2022-08-01'"):
            result.forecast(plain | dated(MONTHS[T + 1 : T + 3]))
    with pytest.raises(InputError, match="in order"):
        result.forecast(plain | {"month": right[::-1]})


def least_lag(columns, y, times, below):
    return min((trace.lag for trace in leaks.traces(columns, y, times, below)), default=None)


@given(st.integers(0, 2**31), st.integers(1, 6), st.integers(1, 3), st.booleans())
def test_a_lag_is_seen_in_any_disguise_and_nothing_else_is(seed, lag, n_series, are_counts):
    rng = np.random.default_rng(seed)
    y = (
        rng.poisson(5, (60, n_series)) + 0.0
        if are_counts
        else rng.normal(size=(60, n_series)).cumsum(0)
    )
    times, shifted = np.arange(60).repeat(n_series), np.roll(y, lag, axis=0)
    for column in (shifted, 3 - 2 * shifted, np.arcsinh(shifted), shifted + np.roll(shifted, 3, 0)):
        assert least_lag(column.reshape(-1, 1), y.ravel(), times, 12) == lag
    others = np.c_[
        times,
        times > 30,
        np.sin(times),
        rng.normal(size=y.size),
        shifted.ravel() + rng.normal(size=y.size),
    ]
    assert least_lag(others, y.ravel(), times, 12) is None


def test_a_lag_is_seen_in_a_series_that_only_rises_and_in_a_panel_with_holes():
    rng = np.random.default_rng(0)
    total = rng.poisson(20, 61).cumsum().astype(float)
    assert least_lag(np.log(total[:-1, None]), total[1:], np.arange(60), 5) == 1
    assert least_lag(np.arange(60.0)[:, None], total[1:], np.arange(60), 5) is None
    y, kept = rng.normal(size=(61, 4)), rng.random((60, 4)) < 0.8
    assert least_lag(y[:-1][kept][:, None], y[1:][kept], np.nonzero(kept)[0], 5) == 1


def test_a_trend_is_no_sum_of_a_series_that_hardly_leaves_it_nor_a_dummy_of_one_event():
    times = np.arange(60)
    smooth = times + np.random.default_rng(0).normal(0, 1e-4, 60)
    assert least_lag(times[:, None], smooth, times, 1) is None
    assert least_lag(times[:, None] > 30, 1.0 * (times == 33), times, 1) is None


def test_a_trend_is_no_lag_of_a_series_that_dips_only_at_its_end():
    y = np.array([10, 12, 13, 15, 18, 19, 21, 24, 25, 27, 30, 29.0])
    assert least_lag(np.arange(12.0)[:, None], y, np.arange(12), 3) is None
