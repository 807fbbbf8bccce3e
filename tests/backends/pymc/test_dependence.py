"""The terms of an op that pmstack does not know may read other observations than their own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from pmstack.cv import LeaveFutureOut
from pmstack.data.generations import container

pytestmark = pytest.mark.usefixtures("interpreted")
Y = np.random.default_rng(0).normal(size=40)
TABLE = Y.reshape(10, 4)
NO_DRAWS = {"posterior": xr.Dataset({"unused": (("chain", "draw"), np.zeros((1, 1000)))})}


def custom(mean_of, y=Y, wrap=False, **options):
    """A model with no parameters, whose mean is some function of all its observations."""

    def logp(value, sd):
        return pm.logp(pm.Normal.dist(mean_of(value), sd), value)

    with pm.Model() as model:
        if wrap:
            parts = [pm.CustomDist.dist(1.0, logp=logp), pm.Normal.dist()]
            pm.Mixture("y", [0.5, 0.5], parts, observed=y)
        else:
            pm.CustomDist("y", 1.0, logp=logp, observed=y)
    return Fit(container(options or NO_DRAWS), model)


def last(value):
    return pt.concatenate([pt.zeros_like(value[:1]), value[:-1]]) / 2


def test_terms_that_stand_alone_are_left_out():
    assert pmstack.loo(custom(pt.zeros_like)).elpd == pytest.approx(stats.norm.logpdf(Y).sum())


@pytest.mark.parametrize("y", [Y, TABLE], ids=["series", "table"])
def test_terms_that_read_the_past_are_scored_in_time(y):
    fit = custom(last, y)
    for cv in ("loo", "kfold"):
        with pytest.raises(InputError, match=r"sequential terms.*LeaveFutureOut"):
            pmstack.stack({"m": fit}, cv=cv)
    scored = pmstack.stack({"m": fit}, cv=LeaveFutureOut(5, time="y_dim_0")).elpd["m"]
    np.testing.assert_allclose(scored.elpd_i, stats.norm.logpdf(y[5:], y[4:-1] / 2))


def test_a_component_and_a_stored_log_likelihood_are_tried_too():
    terms = stats.norm.logpdf(Y, np.r_[0, Y[:-1] / 2]) * np.ones((1, 1000, 1))
    stored = xr.Dataset({"y": (("chain", "draw", "y_dim_0"), terms)})
    for fit in (custom(last, wrap=True), custom(last, log_likelihood=stored)):
        with pytest.raises(InputError, match="sequential terms"):
            pmstack.loo(fit)


@pytest.mark.parametrize(
    ("mean_of", "y", "message"),
    [
        (lambda value: last(value[::-1])[::-1], Y, "at y_dim_0=1 changes with .* y_dim_0=2,"),
        (lambda value: value.mean(), Y, "changes with the observation"),
        (lambda value: pt.zeros(40)[0].set(value[1]), Y, "other observations than earlier"),
        (lambda value: last(value) + last(value.T).T, TABLE, "changes with the observation"),
    ],
    ids=["the next", "all", "one pair", "the same time"],
)
def test_any_other_dependence_is_refused(mean_of, y, message):
    for cv in ("loo", LeaveFutureOut(5)):
        with pytest.raises(InputError, match=message):
            pmstack.stack({"m": custom(mean_of, y)}, cv=cv)


def test_a_filter_that_reads_the_outcomes_data_is_seen():
    with pm.Model() as model:
        data = pm.Data("data", Y)
        terms = pm.logp(pm.Normal.dist(last(data)), data)
        pm.CustomDist("y", terms, logp=lambda value, terms: terms, observed=data)
    with pytest.raises(InputError, match="sequential terms"):
        pmstack.loo(Fit(container(NO_DRAWS), model))


def test_a_check_of_all_values_is_no_dependence():
    """A moved count may pass its own number of trials."""
    trials = np.arange(1, 21)

    def logp(value, n):
        terms = pm.logp(pm.Binomial.dist(n, 0.5), value)
        return pm.distributions.dist_math.check_parameters(terms, value <= n)

    with pm.Model() as model:
        pm.CustomDist("y", trials, logp=logp, observed=trials // 2, dtype="int64")
    elpd = pmstack.loo(Fit(container(NO_DRAWS), model)).elpd
    assert elpd == pytest.approx(stats.binom.logpmf(trials // 2, trials, 0.5).sum())
