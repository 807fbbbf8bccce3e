"""Labelled new data go by their labels, and each batch of them gets noise of its own."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmstack
from pmstack import InputError
from tests.combine.test_new_data import NO_REFITS, X, known, stacked, with_dims
from tests.combine.test_redraw import assert_normal, drawn

pytestmark = [
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
    pytest.mark.usefixtures("interpreted"),
]
SITES, SLOPES = list("abc"), np.array([-2.0, 0, 2])
RNG = np.random.default_rng(0)
NEW_X, NEW_Y = (
    xr.DataArray(RNG.normal(size=(3, 3)), {"time": [10, 11, 12], "site": SITES}) for _ in "xy"
)


def panel(wide, sites=SITES):
    def build():
        pm.modelcontext(None).add_coord("site", sites)
        if wide:
            x = pm.Data("x", np.outer(X, [1, 2, 3]), dims=("time", "site"))
        else:
            x = pm.Data("x", X, dims="time")[:, None]
        mean = x * pm.Normal("b", 0, 3, dims="site")
        pm.Normal("y", mean, 1, observed=np.ones((6, 3)), dims=("time", "site"))

    return known(build, b=[SLOPES[SITES.index(site)] for site in sites])


@st.composite
def rearranged(draw, array):
    array = array.isel({dim: draw(st.permutations(range(3))) for dim in array.dims})
    array = array.transpose(*draw(st.permutations(array.dims)))
    return array.to_pandas() if array.dims[0] == "time" and draw(st.booleans()) else array


@settings(max_examples=30)
@given(st.booleans(), st.booleans(), st.data())
def test_a_table_in_any_order_gets_the_same_densities(wide, among_data, data):
    x = NEW_X if wide else NEW_X.isel(site=0, drop=True)
    new, y = {"x": data.draw(rearranged(x))}, data.draw(rearranged(NEW_Y))
    result, coords = stacked(panel(wide)), {"time": [12, 10, 11]}
    if among_data:
        found = result.log_density(new | {"y": y}, coords=coords)
    else:
        found = result.log_density(new, y, coords=coords)
    expected = xr.apply_ufunc(stats.norm.logpdf, NEW_Y, x * xr.DataArray(SLOPES, {"site": SITES}))
    xr.testing.assert_allclose(found, expected.sel(coords))


def test_a_plain_table_has_the_fitted_columns():
    found = stacked(panel(True)).log_density({"x": NEW_X.values[:2], "y": NEW_Y.values[:2]})
    np.testing.assert_allclose(found, stats.norm.logpdf(NEW_Y, NEW_X * SLOPES)[:2])


def test_a_table_with_fitted_and_new_columns():
    x = xr.DataArray([[1.0, 1]], {"time": [10], "site": ["new", "c"]})
    result = stacked(panel(True))
    with pytest.raises(InputError, match=r"redraw=\['b'\]"):
        result.predict({"x": x})
    assert_normal(drawn(result, {"x": x}, redraw="b")[:, 0], [0, 2], np.diag([10, 1]))


@pytest.mark.parametrize("sites", [list("abd"), list("def"), list("aab")])
def test_an_outcome_at_other_sites_is_refused(sites):
    with pytest.raises(InputError, match="other labels along 'site'"):
        stacked(panel(False)).log_density({"x": X[:3]}, NEW_Y.assign_coords(site=sites))


def test_a_plain_table_is_refused_where_its_order_is_in_doubt():
    with pytest.raises(InputError, match="different orders"):
        stacked(panel(True), panel(True, list("cba"))).predict({"x": NEW_X.values})
    with pytest.raises(InputError, match="Label them all"):
        stacked(panel(True)).log_density({"x": NEW_X.values, "y": NEW_Y[:, ::-1]})


def test_rows_go_by_their_labels_unless_that_is_in_doubt():
    result, x = stacked(known(with_dims, b=1.0)), pd.Series([1.0, 2], ["p", "q"])
    np.testing.assert_allclose(result.log_density({"x": x}, x[::-1]), stats.norm.logpdf(0, 0, 0.1))
    with pytest.raises(InputError, match="some repeat"):
        result.log_density({"x": x[["p", "p", "q"]]}, x[["q", "p", "p"]])
    with pytest.raises(InputError, match="'y' has none"):
        result.log_density({"x": x, "y": [1.0, 2]}, x[::-1])
    with pytest.raises(InputError, match="different labels along 'row'"):
        result.log_density(
            {"x": xr.DataArray(x, dims="row")}, xr.DataArray([1.0, 2], {"row": ["q", "r"]})
        )


def test_the_labels_of_rows_and_of_groups_are_not_taken_for_each_other():
    def build():
        pm.modelcontext(None).add_coord("group", range(3))
        at = pm.Data("at", np.arange(6) % 3, dims="row")
        by_group = pm.Normal("u", dims="group") + pm.Data("level", np.zeros(3), dims="group")
        pm.Normal("y", by_group[at], 0.01, observed=X, dims="row")

    new = {"at": pd.Series([0, 0, 1, 2], [3, 2, 1, 0]), "level": pd.Series([10.0, 20, 30, 40])}
    draws = drawn(stacked(known(build, u=SLOPES)), new, coords={"group": range(4)}, redraw="u")
    np.testing.assert_allclose(draws.mean(axis=0), [8, 8, 20, 32], atol=0.01)


def test_the_columns_of_frames_at_some_of_the_sites():
    x, y = (array.sel(site=["a", "c"]).to_pandas() for array in (NEW_X, NEW_Y))
    found = stacked(panel(True)).log_density({"x": x}, y[["c", "a"]], redraw="b")
    np.testing.assert_allclose(found, stats.norm.logpdf(y, x * SLOPES[[0, 2]]))


@pytest.mark.parametrize(
    ("data", "coords"),
    [
        ({"x": X}, ["a"]),
        ({"x": X}, {"row": 5}),
        ({"x": [[1], [1, 2]]}, None),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), None),
    ],
)
def test_malformed_data_get_an_input_error(data, coords):
    with pytest.raises(InputError):
        stacked(known(with_dims, b=1.0)).predict(data, coords=coords)


def seeded():
    return pmstack.stack([known(with_dims, b=1.0)], cv=NO_REFITS, random_seed=1)


def first_draws(result, x):
    return result.predict({"x": [x]}).posterior_predictive["y"].values[0, :, 0]


def test_rows_that_are_predicted_one_by_one_have_noise_of_their_own():
    result, x = seeded(), np.linspace(0, 1, 20)
    draws = np.array([first_draws(result, value) for value in x]).T
    assert_normal(draws, x, 0.01 * np.eye(20))
    np.testing.assert_array_equal(first_draws(result, 1.0), draws[:, -1])


@pytest.mark.slow
def test_a_call_repeats_in_another_process():
    code = f"from {__name__} import *; print(first_draws(seeded(), 0.5)[7])"
    printed = subprocess.check_output([sys.executable, "-W", "ignore", "-c", code])
    assert float(printed) == first_draws(seeded(), 0.5)[7]
