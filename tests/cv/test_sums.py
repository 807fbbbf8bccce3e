"""The sums along lines, where only the rows that they move are computed."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse, stats

from pmstack import Fit
from pmstack.backends.protocols import Density, Summands
from pmstack.backends.pymc.graph.numpy.by_rows import ByRows
from pmstack.cv.integration.search import Search
from pmstack.cv.integration.sums import Adder
from pmstack.cv.integration.sweep import single_line
from pmstack.cv.integration.uniformity import Moments
from pmstack.data.generations import container
from pmstack.fits import opened
from pmstack.runtime import Seeds

RNG = np.random.default_rng(0)
GROUP, X, Y = RNG.integers(60, size=1500), RNG.normal(size=1500), RNG.poisson(2, 1500)


@pytest.mark.parametrize(("n_lines", "is_narrow"), [(4, True), (60, False)])
def test_the_sums_are_scipys_however_they_are_computed(n_lines, is_narrow, interpreted):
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
    found = adder.sums(lambda box: [slopes[box[0]], effects[box]], (30, 20))

    likelihood = stats.poisson.logpmf(Y, np.exp(effects[..., GROUP] + slopes * X))
    terms = np.dstack([likelihood, np.zeros((30, 20, 1)), stats.norm.logpdf(effects)])
    np.testing.assert_allclose(found, [terms @ own.T, terms @ (moved & ~own).T], rtol=1e-10)


def backend_of(model, **draws):
    dims = "chain", "draw", "element"
    posterior = xr.Dataset({name: (dims[: v.ndim + 1], v[None]) for name, v in draws.items()})
    return opened(Fit(container({"posterior": posterior}), model), "m").backend


def test_where_the_few_rows_fail_all_are_computed(interpreted, monkeypatch):
    def failing_far_out(self, rows, on_lines=ByRows.on_lines):
        def outputs(inputs):
            if abs(inputs[0]).max() > 100:
                raise FloatingPointError
            return on_lines(self, rows)(inputs)

        return outputs

    monkeypatch.setattr(ByRows, "on_lines", failing_far_out)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", shape=60)[GROUP], observed=X)
    effects = np.random.default_rng(1).normal(size=(20, 60))
    rows = np.flatnonzero(GROUP < 3)
    far = 1000 * effects[None]
    terms, _ = backend_of(model, effect=effects).get(Summands).with_rows(rows).terms([far])
    np.testing.assert_allclose(terms, stats.norm.logpdf(X[rows], far[..., GROUP[rows]]))


def test_the_check_of_the_draws_reaches_far_if_only_some_draws_need_that(interpreted):
    with pm.Model() as model:
        pm.StudentT("a", nu=pm.math.switch(pm.Normal("b") > 0.3, 1.5, 100))
        pm.Normal("y", pm.Normal("c"), observed=[0.0, 0.0])
    rng = np.random.default_rng(0)
    b, c = rng.normal(size=(2, 200)) * [[1], [3**-0.5]]
    a = rng.standard_t(np.where(b > 0.3, 1.5, 100))
    backend = backend_of(model, a=a, b=b, c=c)
    summands, points = backend.get(Summands), backend.get(Density).points
    search = Search(summands, points, [np.array([0])], Seeds(1, True), threads=1)
    search.check_shared_parameters()

    no_terms = sparse.csr_array((1, sum(summands.sizes)))
    (axis,) = np.flatnonzero(points[0] == a[0])
    sweep = single_line(a.std() * np.eye(3)[[axis]], 0, no_terms)
    scores = sweep.integrate(summands, points, sweep.rules[0]).score
    np.testing.assert_allclose(search._moments[axis].means, Moments.from_scores(scores).means)
