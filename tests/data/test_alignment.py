import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from tests.truth import changed, idata, rivals

LABELS = {
    "text": [f"p{i}" for i in range(12)],
    "range": np.arange(12),
    "dates": pd.date_range("2020-01-01", periods=12),
}


@pytest.mark.parametrize("kind", LABELS)
@given(order=st.permutations(range(12)), first=st.booleans())
def test_any_order_is_lined_up_by_label(kind, order, first):
    fits = rivals(12, LABELS[kind], draws=250)
    moved = "a" if first else "b"
    expected = pmstack.stack(fits)
    found = pmstack.stack(fits | {moved: changed(fits[moved], lambda g: g.isel(obs=order))})
    np.testing.assert_allclose(found.weights, expected.weights, atol=1e-9)
    np.testing.assert_allclose(found.table()["dse"], expected.table()["dse"])
    np.testing.assert_array_equal(found.elpd[moved].elpd_i["obs"], np.asarray(LABELS[kind])[order])


@pytest.mark.parametrize("renamed", [{}, {"row": "r", "column": "c"}])
def test_transposed_dims_of_equal_length_are_lined_up(renamed):
    values = -np.random.default_rng(0).random((2, 200, 1, 1)) / 9 - np.arange(9).reshape(3, 3)
    coords = {"row": list("abc"), "column": list("xyz")}
    a = xr.DataArray(values, coords, ("chain", "draw", "row", "column"))
    b = a.transpose("column", "chain", "row", "draw").isel(row=[2, 0, 1]).rename(renamed)
    assert pmstack.compare({"a": a, "b": b})["dse"].max() < 1e-12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g: g.isel(obs=slice(1, None)), r"11 labels along 'obs' .* lacks 'p0'"),
        (
            lambda g: g.assign_coords(obs=[*LABELS["text"][:-1], "q"]),
            "lacks 'p11'; only it has 'q'",
        ),
        (lambda g: g.drop_vars("obs").isel(obs=slice(5)), "5 observations, but 'a' has 12"),
        (lambda g: g.drop_vars("obs").isel(obs=slice(None, None, -1)), "in another order"),
    ],
)
def test_different_observations_are_refused(change, message):
    fits = rivals(12, LABELS["text"])
    with pytest.raises(InputError, match=f"Model 'b': .*{message}"):
        pmstack.stack({"a": fits["a"], "b": changed(fits["b"], change)})


def test_a_shifted_range_is_not_matched_by_position():
    a, b = (pd.Series([-1.0, -2, -3], range(start, start + 3)) for start in (0, 1))
    with pytest.raises(InputError, match="differ"):
        pmstack.stack({"a": a, "b": b})


def test_duplicate_labels_matter_only_where_the_match_is_in_doubt():
    a = pd.Series([-1.0, -2, -3], list("xxy"))
    assert pmstack.stack({"a": a, "b": a - 1}).weights[0] == 1
    with pytest.raises(InputError, match=r"duplicates \('x'\)"):
        pmstack.stack({"a": a, "b": a[::-1]})


def test_an_unlabelled_fit_cannot_follow_two_orders():
    a = pd.Series([-1.0, -2, -3], list("xyz"))
    with pytest.raises(InputError, match=r"Model 'c': .* in doubt"):
        pmstack.stack({"a": a, "b": a[::-1], "c": a.to_numpy()})


def fixed_normal(values, mean, sd):
    """A model with no parameters."""
    log_p = np.broadcast_to(stats.norm.logpdf(values, mean, sd), (1, 2000, len(values)))
    draws = np.random.default_rng(0).normal(mean, sd, log_p.shape)
    return idata(observed=values, log_likelihood=log_p, posterior_predictive=draws)


Y = np.array([0.002, 0.5, 1.0, 2.5, 4.0, 700.0])


@pytest.mark.parametrize(
    ("name", "forward"), [("log", np.log), ("log1p", np.log1p), ("sqrt", np.sqrt)]
)
def test_a_known_transform_is_suggested(name, forward):
    raw, other = fixed_normal(Y, 2, 3), fixed_normal(forward(Y), 1, 1)
    with pytest.raises(InputError, match=rf"Model 'other': .*transform='{name}'"):
        pmstack.stack({"raw": raw, "other": other})
    with pytest.raises(InputError, match=rf"transform='{name}'\) for 'other'"):
        pmstack.stack({"other": other, "raw": raw})
    found = pmstack.stack({"raw": raw, "other": Fit(other, transform=name)}).elpd["other"]
    slope = {"log": 1 / Y, "log1p": 1 / (1 + Y), "sqrt": 0.5 / np.sqrt(Y)}[name]
    np.testing.assert_allclose(found.elpd_i, stats.norm.logpdf(forward(Y), 1, 1) + np.log(slope))


def test_different_data_are_refused_but_float32_is_not():
    pmstack.stack([fixed_normal(Y, 2, 3), fixed_normal(Y.astype("f4"), 2, 300)])
    with pytest.raises(
        InputError, match=r"at 1 of 6 points, first at y_dim_0=2 \(1.1 against 1.0\)"
    ):
        pmstack.stack([fixed_normal(Y, 2, 3), fixed_normal(np.where(Y == 1, 1.1, Y), 2, 3)])


@pytest.mark.parametrize(
    ("transform", "forward", "truth"),
    [
        ("log", np.log, stats.lognorm(1, scale=np.exp(6))),
        ((np.log, np.exp), np.log, stats.lognorm(1, scale=np.exp(6))),
        ((np.log, np.exp, lambda y: -np.log(y)), np.log, stats.lognorm(1, scale=np.exp(6))),
        ("log1p", np.log1p, stats.lognorm(1, loc=-1, scale=np.exp(6))),
        ("sqrt", np.sqrt, stats.ncx2(1, 36)),
        ((lambda y: 3 - y / 2, lambda z: 6 - 2 * z), lambda y: 3 - y / 2, stats.norm(-6, 2)),
    ],
)
def test_a_transform_gives_densities_and_draws_of_the_outcome(transform, forward, truth):
    y = Y[3:]
    result = pmstack.stack({"m": Fit(fixed_normal(forward(y), 6, 1), transform=transform)})
    np.testing.assert_allclose(result.elpd["m"].elpd_i, truth.logpdf(y), rtol=1e-8)
    assert result.elpd["m"].p == pytest.approx(0, abs=1e-9)
    mixed = result.posterior_predictive()
    np.testing.assert_allclose(mixed.observed_data["y"], y)
    assert stats.kstest(mixed.posterior_predictive["y"].values.ravel(), truth.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (Fit(np.zeros((200, 3)), transform="log"), "needs the observed values"),
        (Fit(fixed_normal(Y, 0, 1), transform="exp"), "not known"),
        (Fit(fixed_normal(Y - 1, 0, 1), transform="sqrt"), "fails at y_dim_0=0"),
        (Fit(fixed_normal(np.arange(3.0), 0, 1), transform="sqrt"), "zero or infinite"),
        (Fit(fixed_normal(Y, 0, 1), transform=(np.log, np.square)), r"forward\(inverse"),
    ],
)
def test_a_transform_that_cannot_work(fit, message):
    with pytest.raises(InputError, match=f"Model 'm': .*{message}"):
        pmstack.stack({"m": fit})
