"""Bambi models of one frame that dropped different rows of it."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container

pytestmark = pytest.mark.usefixtures("interpreted")
RNG = np.random.default_rng(0)
X = RNG.normal(size=40)
SLOPES = RNG.normal(1, 0.05, (4, 250))
WHOLE = pd.DataFrame({"x": X, "z": X, "y": np.arange(40) // 20}, [f"p{n}" for n in range(40)])
GAPS = WHOLE.assign(x=np.where(np.arange(40) < 3, np.nan, X))
GAPS.loc["p8":"p10", "z"] = np.nan
SHARED = GAPS.notna().all(axis=1).to_numpy()


def fit_of(column, frame):
    model = bmb.Model(f"y ~ 0 + {column}", frame, family="bernoulli", dropna=True)
    draws = xr.Dataset({column: (("chain", "draw"), SLOPES)}, attrs={"modeling_interface": "any"})
    return Fit(container({"posterior": draws}), model)


@pytest.mark.parametrize("frame", [GAPS, GAPS.dropna(subset="z"), WHOLE])
def test_they_are_refused_or_compared_on_the_rows_that_they_share(tmp_path, frame):
    fits = {"x": fit_of("x", GAPS), "z": fit_of("z", frame)}
    shared = SHARED if frame is not WHOLE else np.arange(40) >= 3
    with pytest.raises(InputError, match=f"shared_rows=True to compare them on the {shared.sum()}"):
        pmstack.stack(fits)
    result = pmstack.stack(fits, shared_rows=True)
    terms = stats.bernoulli.logpmf(WHOLE["y"], special.expit(SLOPES[..., None] * X))
    result.save(tmp_path / "stack.nc")
    for found in (*result.elpd.values(), *pmstack.load(tmp_path / "stack.nc").elpd.values()):
        assert found.elpd_i["__obs__"].values.tolist() == WHOLE.index[shared].tolist()
        np.testing.assert_allclose(found.elpd_i, pmstack.loo(terms).elpd_i[shared], atol=1e-6)
    assert result.predict(WHOLE[:2], draws=9).posterior_predictive["y"].shape == (1, 9, 2)
    for at_the_fitted_rows in (result.predict_mean, result.posterior_predictive):
        with pytest.raises(InputError, match="fitted to different rows"):
            at_the_fitted_rows()
    assert f"{shared.sum()} points" in repr(result)


def test_the_same_rows_under_other_labels_are_paired():
    renumbered = GAPS.dropna(subset="x").reset_index()
    fits = [fit_of("x", GAPS.reset_index()), fit_of("x", renumbered)]
    assert pmstack.stack(fits).elpd["model_2"].elpd_i.size == 37


def test_their_outcomes_must_agree():
    fits = [fit_of("x", GAPS), fit_of("z", GAPS.assign(y=1 - GAPS["y"]))]
    with pytest.raises(InputError, match="observed data differ"):
        pmstack.stack(fits, shared_rows=True)
