"""The terms of an op that pmstack does not know may read other observations than their own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from pmstack.cv import KFold, LeaveFutureOut, LeaveGroupOut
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


def normal(value, mean):
    return pm.logp(pm.Normal.dist(mean), value)


def elpd_of(model, **groups):
    return pmstack.loo(Fit(container(NO_DRAWS | groups), model)).elpd


def test_a_dependence_that_only_the_last_draw_has_is_seen():
    with pm.Model() as model:
        pm.CustomDist(
            "y", pm.Normal("rho"), logp=lambda y, rho: normal(y, rho * last(y)), observed=Y
        )
    posterior = xr.Dataset({"rho": (("chain", "draw"), np.linspace(0, 1, 1000)[None])})
    with pytest.raises(InputError, match="sequential terms"):
        elpd_of(model, posterior=posterior)


def test_a_move_out_of_range_is_no_dependence():
    trials, shares = np.arange(1, 21), np.array([0.3, 0.7])
    choices = np.column_stack([5 + Y, Y > 0])

    def all_or_nothing(value, n):
        return pt.switch(pt.all(value <= n), pm.logp(pm.Binomial.dist(n, 0.5), value), -np.inf)

    def timed(time, choice):
        return normal(time, 5) + pt.log(shares)[choice.astype(int)]

    of_choices = stats.norm.logpdf(Y) + np.log(shares)[(Y > 0) * 1]
    for parameter, logp, y, expected in [
        (trials, all_or_nothing, trials // 2, stats.binom.logpmf(trials // 2, trials, 0.5)),
        (0.0, lambda value, _: timed(value[:, 0], value[:, 1]), choices, of_choices),
        (0.0, lambda value, _: timed(value[0], value[1]), choices.T, of_choices),
        (0.0, lambda value, _: pt.log(shares)[value], np.ones(5, int), np.log([0.7] * 5)),
    ]:
        with pm.Model() as model:
            pm.CustomDist("y", parameter, logp=logp, observed=y, dtype=str(y.dtype))
        assert elpd_of(model) == pytest.approx(expected.sum())


def test_a_check_of_all_values_hides_no_dependence():
    counts = np.arange(1, 21)

    def logp(value, most):
        return pt.switch(pt.all(value <= most), normal(value, last(value)), -np.inf)

    with pm.Model() as model:
        pm.CustomDist("y", counts, logp=logp, observed=counts)
    with pytest.raises(InputError, match="sequential terms"):
        elpd_of(model)


def test_terms_with_a_spare_axis_are_paired_with_their_observations():
    with pm.Model() as model:
        pm.CustomDist("y", 0.0, logp=lambda value, _: normal(value, last(value))[None], observed=Y)
    with pytest.raises(InputError, match="sequential terms"):
        elpd_of(model)


def test_a_model_may_be_scaled_by_its_outcomes_data():
    with pm.Model() as model:
        data = pm.Data("data", Y)
        pm.CustomDist("y", data.mean() + data.std(), logp=normal, observed=data)
    assert elpd_of(model) == pytest.approx(stats.norm.logpdf(Y, Y.mean() + Y.std()).sum())


def test_stored_elementwise_terms_need_no_draws_of_the_parameters():
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mean"), logp=normal, observed=Y)
    terms = stats.norm.logpdf(Y) * np.ones((1, 1000, 1))
    stored = xr.Dataset({"y": (("chain", "draw", "y_dim_0"), terms)})
    elpd = elpd_of(model, log_likelihood=stored, observed_data=xr.Dataset({"y": ("y_dim_0", Y)}))
    assert elpd == pytest.approx(terms[0, 0].sum())


def test_a_panels_whole_series_can_be_left_out():
    fit, (times, series) = custom(last, TABLE), np.indices(TABLE.shape).reshape(2, -1)
    terms = stats.norm.logpdf(TABLE, np.r_[0 * TABLE[:1], TABLE[:-1] / 2])
    for cv, expected in [(LeaveGroupOut(series), terms.sum(axis=0)), (KFold(folds=series), terms)]:
        np.testing.assert_allclose(pmstack.stack({"m": fit}, cv=cv).elpd["m"].elpd_i, expected)
    for codes in (times // 5, np.where(times == 9, 0, series)):
        for cv in (LeaveGroupOut(codes), KFold(folds=codes)):
            with pytest.raises(InputError, match="sequential terms"):
                pmstack.stack({"m": fit}, cv=cv)
