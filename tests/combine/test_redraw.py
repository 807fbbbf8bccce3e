"""`redraw=` gives what the model implies for new groups and rows, or is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions import transforms
from scipy import stats

from pmstack import InputError
from tests.combine.test_new_data import X, Y, known, stacked

pytestmark = [
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
    pytest.mark.usefixtures("interpreted"),
]
SITES, AT, FITTED = list("abc"), np.arange(6) % 3, np.array([1.0, 2, 5])
NOISE = 0.1


def by_site(effect, **values):
    def build():
        pm.modelcontext(None).add_coord("site", SITES)
        pm.Normal("y", effect()[pm.Data("at", AT, dims="row")], NOISE, observed=Y, dims="row")

    return stacked(known(build, **values))


def drawn(result, *args, **options):
    (draws,) = result.predict(*args, random_seed=0, **options).posterior_predictive.values()
    return draws.values[0]


def assert_normal(draws, mean, covariance):
    """The draws, whitened by these moments, have mean 0 and covariance I to within 5 errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    limit = 5 / np.sqrt(len(draws))
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=limit)
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)).squeeze(), atol=limit * 2**0.5)


def neighbours(value):
    return pm.logp(pm.Normal.dist(pt.roll(value, 1) / 2), value)


def noise(rng=None, size=None):
    return rng.normal(size=size)


def steps(size):
    return pm.Normal.dist(size=size).cumsum()


def with_potential():
    u = pm.Normal("u", dims="site")
    pm.Potential("soft", -(u.sum() ** 2))
    return u


START = {"init_dist": pm.Normal.dist(), "dims": "site"}
REFUSED = {
    "walk": (lambda: pm.GaussianRandomWalk("u", **START), "discard the fit"),
    "weak AR": (lambda: pm.AR("u", [0.01], **START), "discard the fit"),
    "own walk": (lambda: pm.CustomDist("u", dist=steps, dims="site"), "discard the fit"),
    "own density": (
        lambda: pm.CustomDist("u", logp=neighbours, random=noise, dims="site"),
        "discard the fit",
    ),
    "correlated": (
        lambda: pm.MvNormal("u", np.zeros(3), np.eye(3) + 0.5, dims="site"),
        "discard the fit",
    ),
    "summed steps": (lambda: pm.Normal("u", dims="site").cumsum(), "discard the fit"),
    "improper": (lambda: pm.Flat("u", dims="site"), "cannot be drawn"),
    "positive": (lambda: pm.Normal("u", dims="site", default_transform=transforms.log), "cuts"),
    "ordered": (lambda: pm.Normal("u", dims="site", transform=transforms.ordered), "cuts"),
    "narrowed": (
        lambda: pm.Uniform("u", 0, 10, dims="site", default_transform=transforms.Interval(0, 9)),
        "cuts",
    ),
    "potential": (with_potential, "'soft' is part of the prior"),
    "child": (lambda: pm.Normal("v", pm.Normal("u", dims="site"), dims="site"), "redraw="),
}


@pytest.mark.parametrize("sites", [None, ["new"], ["c", "new", "a"]])
@pytest.mark.parametrize("name", REFUSED)
def test_a_draw_that_would_not_be_the_models_is_refused(name, sites):
    effect, message = REFUSED[name]
    result = by_site(effect, u=FITTED, v=FITTED)
    with pytest.raises(InputError, match=message):
        result.predict({"at": [0]}, coords=sites and {"site": sites}, redraw="u")


@pytest.mark.parametrize("redraw", [(), "u"])
def test_a_walk_along_the_rows_does_not_start_again(redraw):
    def build():
        walk = pm.GaussianRandomWalk("u", init_dist=pm.Normal.dist(), dims="row")
        pm.Normal("y", walk + pm.Data("x", X, dims="row"), observed=Y, dims="row")

    with pytest.raises(InputError, match="discard the fit"):
        stacked(known(build, u=20 + Y)).predict({"x": [0.0]}, redraw=redraw)


@pytest.mark.parametrize("mean", [lambda n: FITTED, pt.arange], ids=["plain array", "place"])
def test_a_prior_that_goes_by_place_is_refused(mean):
    def effect():
        return pm.Normal("u", mean(pm.modelcontext(None).dim_lengths["site"]), dims="site")

    with pytest.raises(InputError, match="place"):
        by_site(effect, u=FITTED).predict({"at": [0]}, coords={"site": list("xab")}, redraw="u")


@pytest.mark.parametrize("other", [lambda at: pt.as_tensor(FITTED)[at], lambda at: at * 1.0])
def test_relisted_groups_are_refused_beside_what_keeps_the_fitted_order(other):
    def build():
        pm.modelcontext(None).add_coord("site", SITES)
        at = pm.Data("at", AT, dims="row")
        pm.Normal("y", pm.Normal("u", dims="site")[at] + other(at), observed=Y, dims="row")

    with pytest.raises(InputError, match="keeps the fitted order"):
        stacked(known(build, u=FITTED)).predict(
            {"at": [0]}, coords={"site": ["c", "x"]}, redraw="u"
        )


def test_an_index_that_wraps_around_may_come_from_negative_numbers():
    def build():
        pm.Normal("y", pm.Normal("u", shape=3)[pm.Data("t", AT) % 3], NOISE, observed=Y)

    assert_normal(drawn(stacked(known(build, u=FITTED)), {"t": [-1]}), 5, [[NOISE**2]])


def test_summed_steps_go_on_from_the_last():
    result = by_site(lambda: pm.Normal("u", 0, 2, dims="site").cumsum(), u=FITTED)
    draws = drawn(result, {"at": [2, 3, 4]}, coords={"site": list("abcde")}, redraw="u")
    assert_normal(draws, 8, 4 * np.minimum.outer(range(3), range(3)) + NOISE**2 * np.eye(3))


def test_a_transform_that_cuts_nothing_is_allowed():
    result = by_site(
        lambda: pm.Gamma("u", 30, 1, dims="site", default_transform=transforms.log_exp_m1), u=FITTED
    )
    draws = drawn(result, {"at": [0]}, coords={"site": ["new"]}, redraw="u")
    assert stats.kstest(draws.ravel(), stats.gamma(30).cdf).pvalue > 1e-3


def test_groups_that_are_all_fitted_keep_their_effects():
    result = by_site(lambda: pm.Normal("u", dims="site"), u=FITTED)
    draws = drawn(result, {"at": [2, 0]}, coords={"site": SITES}, redraw="u")
    assert_normal(draws, [5, 1], NOISE**2 * np.eye(2))


def test_a_new_measurement_of_a_redrawn_value_is_refused():
    def build():
        true = pm.Normal("true", dims="row")
        pm.Normal("measured", true, observed=X, dims="row")
        pm.Normal("y", true + pm.Data("x", X, dims="row"), observed=Y, dims="row")

    fit = known(build, true=X)
    result = stacked(type(fit)(fit.data, fit.model, var_name="y"))
    assert_normal(drawn(result, {"x": [3.0]}, redraw="true"), 3, [[2]])
    with pytest.raises(InputError, match="'measured' tells of 'true'"):
        result.predict({"x": [3.0], "measured": [9.0]}, redraw="true")


def test_a_table_that_sums_to_zero_both_ways_gets_a_row_that_sums_to_zero():
    def effect():
        pm.modelcontext(None).add_coord("arm", ["p", "q"])
        table = pm.ZeroSumNormal("u", 3, n_zerosum_axes=2, dims=("site", "arm"))
        return table.ravel()

    result = by_site(effect, u=np.outer([1.0, 2, -3], [1, -1]))
    draws = drawn(result, {"at": [0, 1, 2]}, coords={"site": ["new", "b"]}, redraw="u")
    spread = 9 * (1 + 1 / 3) / 2 * np.outer([1, -1, 0], [1, -1, 0])
    assert_normal(draws, [0, 0, 2], spread + NOISE**2 * np.eye(3))


def test_a_zero_sum_with_named_dims():
    pmd = pytest.importorskip("pymc.dims")

    def build():
        pm.modelcontext(None).add_coord("site", SITES)
        u = pmd.ZeroSumNormal("u", 3, core_dims="site")
        mean = u.isel(site=pmd.Data("at", AT, dims=("row",)))
        pmd.Normal("y", mean, NOISE, observed=pmd.as_xtensor(Y, dims=("row",)), dims=("row",))

    result = stacked(known(build, u=[1.0, 2, -3]))
    draws = drawn(result, {"at": [0, 1]}, coords={"site": ["new", "c"]}, redraw="u")
    assert_normal(draws, [0, -3], np.diag([12, 0]) + NOISE**2 * np.eye(2))


@pytest.mark.parametrize(
    "mean",
    [
        lambda u, at: u[at] + 0 * pm.Data("arm", np.resize([-1, 1], 6)).sum(),
        lambda u, at: u[at + 0 * pm.Data("arm", np.resize([-1, 1], 6)).sum()],
        lambda u, at: pt.concatenate([[0], u])[at + 1],
    ],
)
def test_an_unknown_level_coded_as_minus_one_is_refused(mean):
    def build():
        pm.Normal("y", mean(pm.Normal("u", shape=3), pm.Data("at", AT)), observed=Y)

    with pytest.raises(InputError, match="'at' gives a negative index"):
        stacked(known(build, u=FITTED)).predict({"at": [-1]})


def test_a_negative_index_that_was_fitted_is_allowed_and_no_other():
    def build():
        pm.Normal("y", pm.Normal("u", shape=3)[pm.Data("at", AT - 1)], NOISE, observed=Y)

    result = stacked(known(build, u=FITTED))
    assert_normal(drawn(result, {"at": [-1]}), 5, [[NOISE**2]])
    with pytest.raises(InputError, match="negative index"):
        result.predict({"at": [-2]})


TAU, ROOT = 2.0, np.array([[2.0, 0], [1, 1]])
# Each gives the effects as (sites, 2): an intercept and a slope. Then come the parameter's value,
# and the covariance of one new site's effects and of any two new sites'.
TABLE = np.array([[1.0, -2], [2, 3], [-3, -1]])
DIMS = ("site", "term")
POPULATIONS = {
    "centred": (lambda: pm.Normal("u", 0, TAU, dims=DIMS), TABLE, TAU**2 * np.eye(2), 0),
    "offsets": (lambda: TAU * pm.Normal("u", dims=DIMS), TABLE / TAU, TAU**2 * np.eye(2), 0),
    "by term": (lambda: pm.Normal("u", 0, [1, 3], dims=DIMS), TABLE, np.diag([1, 9]), 0),
    "correlated": (
        lambda: pm.MvNormal("u", np.zeros(2), chol=ROOT, dims=DIMS),
        TABLE,
        ROOT @ ROOT.T,
        0,
    ),
    "rotated": (
        lambda: pt.dot(ROOT, pm.Normal("u", dims=DIMS[::-1])).T,
        np.linalg.solve(ROOT, TABLE.T),
        ROOT @ ROOT.T,
        0,
    ),
    "zero sum": (
        lambda: pm.ZeroSumNormal("u", TAU, dims=DIMS[::-1]).T,
        TABLE.T,
        TAU**2 * (1 + 1 / 3) * np.eye(2),
        TAU**2 / 3 * np.eye(2),
    ),
}


@settings(max_examples=30)
@given(st.sampled_from(list(POPULATIONS)), st.booleans(), st.data())
def test_generated_hierarchies_give_the_moments_worked_out_by_hand(name, by_level, data):
    effects, value, own, shared = POPULATIONS[name]
    level = dict(zip("abcxyz", [0.5, 1, 4, -2, 7, 3], strict=True))

    def build():
        pm.modelcontext(None).add_coords({"site": SITES, "term": ["one", "x"]})
        at, table = pm.Data("at", AT, dims="row"), effects()
        mean = table[at, 0] + table[at, 1] * pm.Data("x", X, dims="row")
        if by_level:
            mean += pm.Data("level", [level[site] for site in SITES], dims="site")[at]
        pm.Normal("y", mean, NOISE, observed=Y, dims="row")

    sites = data.draw(st.lists(st.sampled_from(list(level)), min_size=1, unique=True))
    at = np.array(data.draw(st.lists(st.integers(0, len(sites) - 1), min_size=1, max_size=5)))
    rows = [f"row {number}" for number in range(len(at))]
    x = pd.Series(np.linspace(-1, 2, len(at)), rows)
    new = {"at": pd.Series(at, rows), "x": x[data.draw(st.permutations(rows))]}
    if by_level:
        new["level"] = pd.Series(level)[data.draw(st.permutations(sites))]
    draws = drawn(stacked(known(build, u=value)), new, coords={"site": sites}, redraw="u")

    site, design = np.array(sites)[at], np.c_[np.ones(len(at)), x]
    is_new = ~np.isin(site, SITES)
    fitted = np.array([TABLE[SITES.index(s)] if s in SITES else [0, 0] for s in site])
    mean = (design * fitted).sum(axis=1) + by_level * np.array([level[s] for s in site])
    within, between = (design @ (matrix * np.ones((2, 2))) @ design.T for matrix in (own, shared))
    spread = np.outer(is_new, is_new) * np.where(site[:, None] == site, within, between)
    assert_normal(draws, mean, spread + NOISE**2 * np.eye(len(at)))
