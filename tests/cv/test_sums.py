"""The sums along lines, where only the rows that they move are computed."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse, stats

from pmstack import Fit
from pmstack.backends.protocols import Summands
from pmstack.cv.integration.sums import Adder
from pmstack.data.generations import container
from pmstack.fits import opened

RNG = np.random.default_rng(0)
GROUP, X, Y = RNG.integers(60, size=1500), RNG.normal(size=1500), RNG.poisson(2, 1500)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("n_lines", "is_narrow"), [(4, True), (60, False)])
def test_the_sums_are_scipys_however_they_are_computed(n_lines, is_narrow, threads, interpreted):
    with pm.Model() as model:
        slope, effect = pm.Normal("slope"), pm.Normal("effect", shape=60)
        pm.Poisson("y", pm.math.exp(effect[GROUP] + slope * X), observed=Y)
    rng = np.random.default_rng(1)
    effects, slopes = rng.normal(size=(30, 20, 60)), rng.normal(size=(30, 1, 1))
    posterior = xr.Dataset(
        {
            "effect": (("chain", "draw", "group"), effects[None, :, 0]),
            "slope": (("chain", "draw"), slopes.reshape(1, -1)),
        }
    )
    summands = opened(Fit(container({"posterior": posterior}), model), "m").backend.get(Summands)

    assert summands.shapes == [(), (60,)]
    moved = np.r_[GROUP, -1, np.arange(60)] == np.arange(n_lines)[:, None]
    own = np.arange(moved.shape[1]) == moved.argmax(axis=1)[:, None]
    assert (summands.with_rows(np.flatnonzero(n_lines > GROUP)) is not None) == is_narrow
    adder = Adder(summands, sparse.csr_array(1.0 * own), sparse.csr_array(1.0 * (moved & ~own)))
    found = adder.sums(lambda box: [slopes[box[0]], effects[box]], (30, 20), threads)

    likelihood = stats.poisson.logpmf(Y, np.exp(effects[..., GROUP] + slopes * X))
    terms = np.dstack([likelihood, np.zeros((30, 20, 1)), stats.norm.logpdf(effects)])
    np.testing.assert_allclose(found, [terms @ own.T, terms @ (moved & ~own).T], rtol=1e-10)
