"""An object that holds a model and its fit stands for both."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack.data import generations
from pmstack.fits import holders

RNG = np.random.default_rng(0)
X = RNG.normal(size=30)
Y = RNG.normal(X)
SLOPES = RNG.normal(X @ Y / (X @ X + 1), (X @ X + 1) ** -0.5, (2, 500))


@pytest.fixture
def holder():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * pm.Data("x", X, dims="row"), observed=Y, dims="row")
    groups = {
        "posterior": xr.Dataset({"slope": (("chain", "draw"), SLOPES)}),
        "constant_data": xr.Dataset({"x": ("row", X)}),
    }
    return SimpleNamespace(model=model, idata=generations.container(groups))


def test_it_is_scored_predicts_and_is_handed_to_load(holder, tmp_path):
    result = pmstack.stack({"a": holder})
    terms = stats.norm.logpdf(Y, SLOPES.reshape(-1, 1) * X)
    by_hand = np.sum(np.log(SLOPES.size) - special.logsumexp(-terms, axis=0))
    assert pmstack.loo(holder).elpd == pytest.approx(by_hand, abs=0.05)
    result.save(path := tmp_path / "stack.nc", draws=True)
    loaded = pmstack.load(path, fits={"a": holder}), pmstack.load(path, models={"a": holder})
    for stack in (result, *loaded):
        assert stack.predict_mean({"x": [2.0]}).item() == pytest.approx(2 * SLOPES.mean())


def test_one_whose_model_was_set_to_other_data_is_refused(holder):
    pm.set_data({"x": -X}, holder.model)
    with pytest.raises(pmstack.InputError, match="'x' is not the one in the fit"):
        pmstack.loo(holder)


def test_one_without_a_fit_or_with_a_second_model_is_refused(holder):
    with pytest.raises(pmstack.InputError, match="holds its own model"):
        pmstack.Fit(holder, pm.Model())
    holder.idata = None
    with pytest.raises(pmstack.InputError, match=r"Model 'a': .* has not been fitted"):
        pmstack.stack({"a": holder})


def test_a_table_with_such_columns_holds_nothing():
    assert not holders.is_holder(pd.DataFrame({"idata": [1.0], "model": [2.0]}))
