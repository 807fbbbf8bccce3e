"""Under censoring, a score or a metric is valid or it is refused."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmstack
from pmstack import InputError, ReliabilityWarning
from tests.metrics.cases import known
from tests.truth import changed, idata

pytestmark = pytest.mark.usefixtures("interpreted")
N, RNG = 400, np.random.default_rng(0)
X = RNG.normal(size=N)
EVENT, END = RNG.exponential(np.exp(-X)), RNG.uniform(0, 2, N)
BY_DRAWS = ["stacking-crps", "stacking-of-means", "stacking-dawid-sebastiani", "stacking-quadratic"]


def fits(upper, wrapped=False):
    def build(eta):
        def censored(rate, bound, size=None):
            return pm.Censored.dist(pm.Exponential.dist(rate), None, bound, size=size)

        arguments = {"observed": np.minimum(EVENT, upper), "dims": "row"}
        bound = pm.Data("upper", np.broadcast_to(upper, N).copy(), dims="row")
        if wrapped:
            pm.CustomDist("t", np.exp(eta), bound, dist=censored, **arguments)
        else:
            pm.Censored("t", pm.Exponential.dist(np.exp(eta)), None, bound, **arguments)

    return {"true": known(build, X), "wrong": known(build, X, b=0.0)}


def stored(upper):
    """The true model as a file would hold it."""
    time, truth = np.minimum(EVENT, upper), stats.expon(scale=np.exp(-X))
    terms = np.where(upper < EVENT, truth.logsf(time), truth.logpdf(time))
    draws = np.minimum(truth.rvs((1, 500, N), random_state=0), upper)
    groups = {"log_likelihood": np.broadcast_to(terms, draws.shape), "posterior_predictive": draws}
    return {"true": idata(observed=time, **groups)}


@pytest.mark.parametrize("end", [END, 1.0], ids=["own ends", "one end"])
@pytest.mark.parametrize("source", [fits, stored, lambda upper: fits(upper, wrapped=True)])
def test_bounds_that_know_the_outcome_are_refused(source, end):
    given = source(np.where(end < EVENT, end, np.inf))
    for method in BY_DRAWS:
        with pytest.raises(InputError, match=r"'true': some of its rows are censored.*'stacking'"):
            pmstack.stack(given, method)
    result = pmstack.stack(given)
    assert "rmse" not in result.metrics().index
    for name in ("rmse", "crps", "coverage", lambda y, mean: y - mean):
        with pytest.raises(InputError, match="censored"):
            result.metrics(name)


def test_bounds_that_were_set_beforehand_are_allowed():
    assert pmstack.stack(fits(1.0), "stacking-crps").weights[0] > 0.85
    assert pmstack.stack(stored(1.0), "stacking-crps").weights[0] == 1
    with pytest.warns(ReliabilityWarning, match="without regard to its outcome"):
        assert pmstack.stack(fits(END), "stacking-crps").weights[0] > 0.85


def test_the_metrics_of_survival():
    upper, time = np.where(END < EVENT, END, np.inf), np.minimum(EVENT, END)
    result = pmstack.stack(fits(upper))
    table = result.metrics(times=[0.5, 1])
    assert table.index.unique("metric").tolist() == [
        "brier at 0.5",
        "brier at 1",
        "concordance",
        "log score",
    ]
    followed = stats.ecdf(stats.CensoredData.right_censored(time, END > EVENT)).sf.evaluate
    risk = 1 - np.exp(-np.exp(X))
    died, lived = (time <= 1) & (END > EVENT), time > 1
    graf = np.sum((1 - risk[died]) ** 2 / followed(time[died])) + np.sum(
        risk[lived] ** 2
    ) / followed(1)
    assert table.loc[("brier at 1", "true"), "value"] == pytest.approx(graf / N)
    assert table.loc[("concordance", "wrong"), "value"] == pytest.approx(0.5)
    assert (
        table.xs("wrong", level="model")["diff"].abs() > 2 * table.xs("wrong", level="model")["dse"]
    ).all()
    on_test_rows = result.at({"x": X, "upper": upper}).metrics(time, times=[0.5, 1])
    assert np.allclose(
        on_test_rows.xs("true", level="model")["value"], table.xs("true", level="model")["value"]
    )
    np.testing.assert_allclose(result.held_out()["true"].mean(), np.exp(-X))
    hasty = known(
        lambda eta: pm.Censored(
            "t", pm.Exponential.dist(2 * np.exp(eta)), None, upper, observed=time
        ),
        X,
    )
    verdicts = pmstack.stack(fits(upper) | {"hasty": hasty}).calibration()["verdict"]
    assert "too low" in verdicts["hasty"]
    assert "too low" not in verdicts["true"]
    with pytest.raises(InputError, match="no row was followed beyond"):
        result.metrics(times=5)


def test_rows_that_are_censored_on_the_left_have_only_a_log_score():
    y = np.maximum(RNG.normal(X), 0)
    elpd = pmstack.loo(
        known(lambda eta: pm.Censored("y", pm.Normal.dist(eta), 0, None, observed=y), X)
    )
    assert elpd.metrics().index.tolist() == ["log score"]
    with pytest.raises(InputError, match=r"censored, first .* Use 'log score'"):
        elpd.metrics("concordance")


def test_a_bambi_fit_without_its_model_is_known_by_its_name():
    fit = stored(np.inf)["true"]
    given = {"true": changed(fit, lambda group: group.rename(y="censored(t, status)"))}
    with pytest.raises(InputError, match="censored"):
        pmstack.stack(given, "stacking-crps")
    assert pmstack.stack(given).metrics().index.unique("metric").tolist() == ["log score"]


def test_a_hurdle_that_some_rows_never_pass_is_no_censoring():
    draws = (X < 1) * RNG.lognormal(size=(1, 501, N))
    fit = idata(
        observed=draws[0, 0], log_likelihood=draws[:, 1:] * 0 - 1, posterior_predictive=draws[:, 1:]
    )
    assert pmstack.stack([fit], "stacking-crps").weights[0] == 1


def test_a_count_at_its_bound_may_be_just_that_bound():
    rng = np.random.default_rng(1)
    x = rng.normal(0.8, 0.5, 6000)
    counts, upper = rng.poisson(np.exp(x)), rng.integers(2, 6, len(x))
    y = np.minimum(counts, upper)
    fit = known(
        lambda eta: pm.Censored("y", pm.Poisson.dist(np.exp(eta)), None, upper, observed=y),
        x,
        draws=200,
    )
    elpd = pmstack.loo(fit)
    found = elpd.metrics({"B": "brier"}, times=[2, 3]).loc["B at 3"]
    risk = stats.poisson.cdf(3, np.exp(x))
    assert found["value"] == pytest.approx(
        np.mean(((counts <= 3) - risk) ** 2), abs=2 * found["se"]
    )
    with pytest.raises(InputError, match="no row was followed beyond 4"):
        elpd.metrics("brier", times=5)


def test_concordance_orders_rows_whose_risks_are_0_or_1():
    y = np.random.default_rng(1).normal(X, 0.03)
    elpd = pmstack.loo(known(lambda eta: pm.Normal("y", eta, 0.03, observed=y), X))
    tau = stats.kendalltau(X, y).statistic
    assert elpd.metrics("concordance")["value"].item() == pytest.approx((1 + tau) / 2)
    with pytest.raises(InputError, match="times= is for"):
        elpd.metrics("rmse", times=1)
