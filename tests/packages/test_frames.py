"""A polars or Arrow table gives what the same pandas frame gives, wherever one is taken."""

import datetime
import decimal
import sys
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pmstack
from pmstack import Fit, InputError
from pmstack.data import frames
from pmstack.methods import HierarchicalStacking
from tests.truth import Regression, changed

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

pytestmark = [pytest.mark.packages, pytest.mark.usefixtures("interpreted")]

LINE = Regression.simulated(40)
NEW = pd.DataFrame({"x": [-1.0, 0.5, 2.0, 1.0], "y": [-0.5, 2.5, 4.0, 3.0]})
KINDS = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
}


@pytest.fixture(params=KINDS)
def foreign(request):
    return KINDS[request.param]


@cache
def result():
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=2)
        pm.Normal("y", beta[0] + beta[1] * pm.Data("x", LINE.X[:, 1]), 1, observed=LINE.y)
    fit = Fit(changed(LINE.fit(draws=200), without=["posterior_predictive"]), model)
    return pmstack.stack({"line": fit}, random_seed=0)


def test_new_rows(foreign):
    for ask in (
        lambda table: result().predict_mean(table),
        lambda table: result().predict(table, draws=5).posterior_predictive["y"],
        lambda table: result().log_density(table),
        lambda table: result().log_density({"x": table["x"]}, table["y"]),
        lambda table: result().effect("x", [0.0, 1.0], table),
        lambda table: result().forecast(table).mean(),
        lambda table: result().at(table).metrics(names="rmse", by=table["y"])["value"].to_xarray(),
    ):
        found, expected = ask(foreign(NEW)), ask(NEW)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_tables_of_densities_and_of_draws(foreign):
    densities = pd.DataFrame({"forest": [-1.2, -0.4, -3.1, -0.9], "line": [-1.0, -1.6, -1.1, -1.3]})
    expected, table = pmstack.stack(densities).weights, foreign(densities)
    xr.testing.assert_equal(pmstack.stack(table).weights, expected)
    xr.testing.assert_equal(pmstack.stack({k: table[k] for k in densities}).weights, expected)
    found = pmstack.stack(densities).log_density(by_model=table)
    xr.testing.assert_equal(found, pmstack.stack(densities).log_density(by_model=densities))
    terms = LINE.fit().log_likelihood["y"].values.reshape(-1, 40)
    draws = pd.DataFrame(terms, columns=[f"log_lik[{at + 1}]" for at in range(40)])
    assert pmstack.loo(foreign(draws)).elpd == pmstack.loo(draws).elpd


def test_covariates_of_the_weights(foreign):
    covariates = pd.DataFrame({"u": np.linspace(0, 1, 40), "site": list("ab") * 20})
    pd.testing.assert_frame_equal(HierarchicalStacking(foreign(covariates)).covariates, covariates)
    assert result().weights_at(foreign(covariates)).shape == (40, 1)


def test_a_table_as_one_input_goes_by_its_columns_names(foreign):
    with pm.Model(coords={"term": ["one", "x"]}) as model:
        X = pm.Data("X", LINE.X, dims=("row", "term"))
        pm.Normal("y", X @ pm.Normal("beta", 0, 10, shape=2), 1, observed=LINE.y)
    stacked = pmstack.stack({"line": Fit(LINE.fit(), model)})
    found = stacked.predict_mean({"X": foreign(NEW[["x"]].assign(one=1.0))})
    np.testing.assert_allclose(found, np.c_[np.ones(4), NEW["x"]] @ LINE.posterior()[0], atol=0.02)


def test_a_hook_gets_the_users_own_kind_of_table(foreign):
    seen = []

    def predict(table):
        seen.append(type(table))
        return np.random.default_rng(0).normal(np.asarray(table["x"]), size=(100, len(table)))

    hooked = pmstack.stack({"a": Fit(LINE.fit(), predict=predict)})
    hooked.predict(foreign(NEW))
    hooked.forecast(foreign(NEW)).mean()
    assert seen == [type(foreign(NEW))] * 2
    assert frames.as_pandas(frames.without(foreign(NEW), {"y"})).equals(NEW[["x"]])


def test_polars_types_need_no_pyarrow(monkeypatch):
    noon = datetime.datetime(2020, 6, 1, 12)
    table = pl.DataFrame(
        {
            "count": [1, None],
            "text": ["a", None],
            "day": [noon.date()] * 2,
            "local": pl.Series([noon] * 2).dt.replace_time_zone("Asia/Tokyo"),
            "grade": pl.Series(["low", "high"], dtype=pl.Enum(["low", "high"])),
            "price": [decimal.Decimal("1.25")] * 2,
        }
    )
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    frame = frames.as_pandas(table)
    assert frame.isna().sum().tolist() == [1, 1, 0, 0, 0, 0]
    assert frame["day"][0] == pd.Timestamp("2020-06-01")
    assert (frame["local"][0].hour, str(frame["local"].dt.tz)) == (12, "Asia/Tokyo")
    assert frame["grade"].max() == "high"
    assert frame["price"].to_numpy(float).tolist() == [1.25, 1.25]


def test_a_lazy_frame_is_refused():
    with pytest.raises(InputError, match=r"frame.collect\(\)"):
        result().predict(pl.from_pandas(NEW).lazy())


def test_coords_from_a_column(foreign):
    days = pd.date_range("2020-01-01", periods=44)
    noise = np.random.default_rng(0).normal(size=(100, 4))
    hooked = pmstack.stack({"a": Fit(LINE.fit(labels=days[:40]), predict=lambda _: noise)})
    coords = {"obs": foreign(pd.DataFrame({"day": days[40:]}))["day"]}
    for ask in (hooked.at, hooked.forecast):
        assert list(ask(NEW, coords=coords).mean().indexes["obs"]) == list(days[40:])


def test_a_polars_column_keeps_its_name_and_the_order_of_its_categories():
    grade = pl.Series("grade", ["low", "high"] * 2, dtype=pl.Enum(["low", "high"]))
    assert list(HierarchicalStacking(grade).covariates) == ["grade"]
    table = result().at(NEW).metrics(names="rmse", by=grade)
    assert list(table.index.get_level_values("grade").unique()) == ["low", "high"]
