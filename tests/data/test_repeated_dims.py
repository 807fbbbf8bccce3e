"""A matrix with one dim on both axes can be stacked, mixed and saved."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack.data.generations import container

pytestmark = pytest.mark.filterwarnings("ignore:Duplicate dimension names")
RNG = np.random.default_rng(0)
S, Y = RNG.normal([[0, 1], [2, 3]], 0.05, size=(2, 500, 2, 2)), RNG.normal(1, size=20)


def fit_of(labels):
    with pm.Model(coords={"k": labels}) as model:
        matrix = pm.Normal("S", dims=("k", "k"))
        pm.Normal("y", matrix[labels.index("a"), labels.index("b")], observed=Y)
    draws = xr.Dataset({"S": (("chain", "draw", "k", "k"), S)}, {"k": ["a", "b"]})
    return pmstack.Fit(container({"posterior": draws}), model)


@pytest.mark.parametrize("labels", [["a", "b"], ["b", "a"]])
def test_both_axes_go_by_label(labels):
    fit, exact = fit_of(labels), stats.norm.logpdf(Y, S[..., 0, 1, None])
    np.testing.assert_allclose(pmstack.loo(fit, r_eff=1).elpd_i, pmstack.loo(exact, r_eff=1).elpd_i)
    assert fit.data["posterior"]["S"].dims[2:] == ("k", "k")


def test_it_is_saved_and_mixed(tmp_path):
    fit = fit_of(["a", "b"])
    pmstack.stack({"one": fit}).save(tmp_path / "stack.nc", draws=True)
    served = pmstack.load(tmp_path / "stack.nc", models={"one": fit.model})
    mixed = served.posterior(["S"])["posterior"]["S"]
    assert float(mixed.sel(k="b", k_bis="a").mean()) == pytest.approx(2, abs=0.01)
