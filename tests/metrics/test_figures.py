"""Each metric against scikit-learn, a closed form or a sum over all pairs; and their errors."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from sklearn import metrics as sk

import pmstack
from pmstack import InputError
from pmstack.distributions.weighted_draws import WeightedDraws
from pmstack.metrics import definitions, ranks, survival
from pmstack.metrics.sample import Sample
from pmstack.montecarlo import Dependence
from pmstack.report import metrics as shown
from tests.metrics.cases import known, pair
from tests.truth import rivals

pytestmark = pytest.mark.usefixtures("interpreted")
N, RNG = 120, np.random.default_rng(0)
X = RNG.normal(size=N)
Y, WEIGHTS, SITE = RNG.normal(X), RNG.integers(0, 4, N), RNG.choice(["north", "south"], N)
SLOPES, SHARES = np.array([1.0, 0.3]), np.array([0.75, 0.25])


def normal(eta):
    pm.Normal("y", eta, 1, observed=Y, dims="row")


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_the_metrics_of_numbers(weights):
    result, means = pair(normal, X, row_weights=weights), X[:, None] * SLOPES
    table = result.metrics(prob=0.8)
    assert isinstance(table, pd.DataFrame)
    assert table.index.names == ["metric", "model"]
    assert table.columns.tolist() == ["value", "se", "diff", "dse"]
    grid = np.linspace(-9, 9, 9001)
    for name, shares in (("a", [1, 0]), ("b", [0, 1]), ("mixture", SHARES)):
        found, mean = table.xs(name, level="model")["value"], means @ shares
        cdf = stats.norm.cdf(grid[:, None, None], means) @ shares
        low, high = (grid[np.sum(cdf < q, axis=0)] for q in (0.1, 0.9))
        exact = {
            "rmse": sk.root_mean_squared_error(Y, mean, sample_weight=weights),
            "mae": sk.mean_absolute_error(Y, mean, sample_weight=weights),
            "r2": sk.r2_score(Y, mean, sample_weight=weights),
            "coverage": np.average(
                abs(stats.norm.cdf(Y[:, None], means) @ shares - 0.5) < 0.4, weights=weights
            ),
            "log score": np.average(
                np.log(stats.norm.pdf(Y[:, None], means) @ shares), weights=weights
            ),
        }
        assert found[list(exact)].to_dict() == pytest.approx(exact)
        crps = integrate.trapezoid((cdf - (grid[:, None] >= Y)) ** 2, grid, axis=0)
        # Four errors of a mean over the rows of what 1000 outcomes give each.
        assert found["crps"] == pytest.approx(np.average(crps, weights=weights), abs=0.012)
        assert found["width"] == pytest.approx(np.average(high - low, weights=weights), abs=0.04)
    values = table["value"].unstack()
    assert table["diff"].unstack().equals(values.sub(values["mixture"], axis=0))


def test_errors_are_those_of_paired_means():
    table, errors = (
        pair(normal, X).metrics("mae").loc["mae"],
        abs(Y[:, None] - X[:, None] * [1, 0.825]),
    )
    assert table.loc["a", "se"] == pytest.approx(stats.sem(errors[:, 0]))
    assert table.loc["a", "dse"] == pytest.approx(stats.sem(errors[:, 0] - errors[:, 1]))


def test_a_table_by_labels_and_one_of_test_rows():
    result = pair(normal, X)
    table = result.metrics(by=pd.Series(SITE, name="site"))
    assert table.index.names == ["metric", "site", "model"]
    north = result.at({"x": X[SITE == "north"]}).metrics(Y[SITE == "north"])
    exact = ["rmse", "mae", "r2", "coverage", "log score"]
    pd.testing.assert_frame_equal(
        pd.DataFrame(north).loc[exact], table.xs("north", level="site").loc[exact]
    )
    np.testing.assert_allclose(north["value"], table.xs("north", level="site")["value"], rtol=0.03)
    weighted = result.at({"x": X}).metrics(Y, "rmse", by=SITE, row_weights=WEIGHTS)
    assert np.allclose(weighted, pair(normal, X, row_weights=WEIGHTS).metrics("rmse", by=SITE))
    alone = result.at({"x": X})["b"].metrics(Y, "r2")
    assert alone.to_dict("index") == {
        "r2": pytest.approx(result.metrics("r2").loc["r2", "b"][:2].to_dict())
    }
    assert result.elpd["b"].metrics("r2").equals(result.held_out()["b"].metrics(names="r2"))


def test_a_transformed_model_is_judged_on_the_outcomes_scale():
    fit = known(normal, X, transform="log")
    result, truth = pmstack.stack([fit]), stats.lognorm(1, scale=np.exp(X))
    for table in (result.metrics(), result.at({"x": X}).metrics(np.exp(Y))):
        found = table.xs("mixture", level="model")["value"]
        assert found["mae"] == pytest.approx(np.mean(abs(np.exp(Y) - truth.mean())))
        assert found["coverage"] == pytest.approx(np.mean(abs(Y - X) < stats.norm.ppf(0.95)))
        assert found["log score"] == pytest.approx(truth.logpdf(np.exp(Y)).mean())


def test_the_interval_of_a_count_holds_both_its_ends():
    y = np.random.default_rng(1).poisson(np.exp(X))
    found = pmstack.loo(known(lambda eta: pm.Poisson("y", np.exp(eta), observed=y), X)).metrics()[
        "value"
    ]
    low, high = stats.poisson(np.exp(X)).interval(0.9)
    assert found["coverage"] == pytest.approx(np.mean((low <= y) & (y <= high)))
    assert found["width"] == pytest.approx(np.mean(high - low), abs=0.1)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_the_metrics_of_two_classes(weights):
    x, y = X.round(), (Y > 0.5) * 1
    result = pair(lambda eta: pm.Bernoulli("y", logit_p=eta, observed=y), x, row_weights=weights)
    risk, options = special.expit(x[:, None] * SLOPES) @ SHARES, {"sample_weight": weights}
    assert result.metrics().xs("mixture", level="model")["value"].to_dict() == pytest.approx(
        {
            "brier": sk.brier_score_loss(y, risk, **options),
            "auc": sk.roc_auc_score(y, risk, **options),
            "accuracy": sk.accuracy_score(y, risk > 0.5, **options),
            "log score": -sk.log_loss(y, risk, **options),
        }
    )
    assert "The auc of 'a', 'b' is probably too low" in repr(result.metrics())
    assert "too low" not in repr(result.at({"x": x}).metrics(y))


@pytest.mark.parametrize("is_ordered", [False, True])
def test_the_metrics_of_several_classes(is_ordered):
    y, cuts = np.digitize(Y, [-0.5, 0.7]), np.array([-0.6, 0.8])

    def build(eta):
        if is_ordered:
            pm.OrderedLogistic("y", eta, cuts, observed=y)
        else:
            pm.Categorical("y", logit_p=eta[:, None] * np.arange(3), observed=y)

    if is_ordered:
        chances = np.diff(special.expit(cuts - X[:, None]), prepend=0, append=1)
    else:
        chances = special.softmax(X[:, None] * np.arange(3), axis=1)
    elpd = pmstack.loo(known(build, X))
    gaps = chances.cumsum(axis=1)[:, :2] - (y[:, None] <= [0, 1])
    expected = {
        "brier": np.sum((chances - np.eye(3)[y]) ** 2) / N,
        "auc": sk.roc_auc_score(y, chances, multi_class="ovr"),
        "accuracy": sk.accuracy_score(y, chances.argmax(axis=1)),
        "log score": -sk.log_loss(y, chances),
    }
    expected |= {"rps": np.mean(gaps**2)} if is_ordered else {}
    assert elpd.metrics()["value"].to_dict() == pytest.approx(expected)
    assert elpd.metrics(sk.log_loss)["value"].item() == pytest.approx(-expected["log score"])


def test_a_function_of_ones_own():
    result = pair(normal, X, row_weights=WEIGHTS)
    own = result.metrics({"whole": sk.mean_absolute_error, "by row": lambda y, mean: abs(y - mean)})
    assert np.allclose(own.loc["by row"], result.metrics("mae"))
    # The standard deviation of 200 resamples is good to 5%.
    assert np.allclose(own.loc["whole"], own.loc["by row"], rtol=0.2)
    with pytest.raises(InputError, match="cannot weight the rows"):
        result.metrics(sk.max_error)
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        result.metrics(lambda y, mean: y[:2])


def test_an_outcome_without_a_mean_keeps_its_other_metrics():
    elpd = pmstack.loo(known(lambda eta: pm.Cauchy("y", eta, 1, observed=Y), X))
    assert elpd.metrics().index.tolist() == ["coverage", "width", "log score"]
    assert "has no mean" in repr(elpd.metrics())
    with pytest.raises(InputError, match="has no mean"):
        elpd.metrics("rmse")


def test_a_model_that_has_only_densities():
    fits = rivals()
    fits["table"] = pmstack.loo(fits["a"]).elpd_i - 1
    result = pmstack.stack(fits)
    table = result.metrics("rmse")["value"]["rmse"]
    assert table.isna().to_dict() == {"mixture": False, "a": False, "b": False, "table": True}
    with pytest.warns(pmstack.ReliabilityWarning, match="'table'.*no verdict"):
        assert result.calibration().index.tolist() == ["mixture", "a", "b"]
    mixed = pmstack.stack(fits, "equal")
    assert mixed.metrics().dropna(subset="value").xs("mixture", level="model").index.tolist() == [
        "log score"
    ]
    with pytest.raises(InputError, match=r"'table'.*predictive draws"):
        mixed.metrics("rmse")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": "rsme"}, "'rsme' is not known"),
        ({"names": []}, "No metric"),
        ({"names": ["mae", "MAE"]}, "Two metrics"),
        ({"names": "auc"}, "is for classes"),
        ({"prob": 90}, "strictly between"),
        ({"times": "soon"}, "times= must"),
        ({"by": "site"}, "not a dim or coord"),
        ({"by": [1, 2]}, "one for each"),
        ({"by": [None] + ["a"] * 39}, "no label at"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        pmstack.stack(rivals()).metrics(**arguments)


def test_names_stay_text_and_none_is_taken_for_the_mixture():
    a, b = rivals().values()
    table = pmstack.stack({"<b>\x1b[2J": a, "=1+1": b}).metrics(by=["@x", "<i>"] * 20)
    assert "\x1b" not in repr(table)
    assert "<b>" not in table._repr_html_()
    assert "<i>" not in table._repr_html_()
    assert "rmse,'@x,'=1+1," in shown.as_csv(table)
    assert json.loads(shown.as_json(table))[0]["value"] == table.iloc[0, 0]
    assert pickle.loads(pickle.dumps(table)).equals(table)
    with pytest.raises(InputError, match="Model 'mixture'"):
        pmstack.stack({"mixture": a, "b": b}).metrics()


def sample_of(y, weights=None, sides=None):
    shares = np.ones(len(y)) if weights is None else weights
    sides = np.zeros(len(y), int) if sides is None else sides
    return Sample(y, y, sides, shares / shares.sum(), Dependence.of_none(len(y)))


@given(st.integers(0, 10**6), st.integers(2, 40))
def test_concordance_is_a_sum_over_all_pairs(seed, n):
    rng = np.random.default_rng(seed)
    time, risk = rng.integers(1, 9, (2, n)).astype(float)
    is_event, weights = rng.random(n) < 0.6, rng.uniform(0.5, 2, n)
    time[0], is_event[0] = 0, True
    outlives = (time[:, None] < time) | ((time[:, None] == time) & ~is_event)
    pairs = is_event[:, None] * outlives * np.outer(weights, weights)
    truth = np.sum(pairs * (1 + np.sign(risk[:, None] - risk)) / 2) / pairs.sum()
    assert ranks.concordance(sample_of(time, weights), risk, time, is_event).value == pytest.approx(
        truth
    )


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_crps_is_a_sum_over_all_pairs_of_different_draws(seed, count):
    rng = np.random.default_rng(seed)
    values, weights = rng.integers(0, 9, count) + 1e6, rng.dirichlet(np.full(count, 3))
    pairs = np.outer(weights, weights) * (1 - np.eye(count))
    truth = (
        weights @ abs(values - 1e6 - 3)
        - np.sum(pairs * abs(values[:, None] - values)) / pairs.sum() / 2
    )
    found = WeightedDraws.of(values[None], weights[None]).crps(np.array([1e6 + 3]))
    assert found.item() == pytest.approx(truth, abs=1e-9)


def two_models(kind, rng):
    """A figure for each of two fixed models, on new weighted rows."""
    x, weights = rng.normal(size=300), rng.uniform(0.2, 2, 300)
    scores = x, 0.5 * (x + rng.normal(size=300))
    if kind in ("rmse", "r2"):
        sample = sample_of(rng.normal(x), weights)
        return [getattr(definitions, kind)(score[:, None], sample) for score in scores]
    if kind == "auc":
        y = rng.binomial(1, special.expit(x - 1))
        return [ranks.auc(sample_of(y, weights), score, y == 1) for score in scores]
    event, end = rng.exponential(np.exp(-x)), rng.exponential(1, 300)
    time = np.minimum(event, end)
    sample = sample_of(time, weights, 1 * (end < event))
    figure = {
        "brier": partial(survival.brier, time=1.0),
        "concordance": partial(ranks.concordance, time=time, is_event=event < end),
    }[kind]
    return [figure(sample, 1 - np.exp(-np.exp(score))) for score in scores]


@pytest.mark.parametrize("kind", ["rmse", "r2", "auc", "brier", "concordance"])
def test_stated_errors_match_the_spread_over_data_sets(kind):
    rng = np.random.default_rng(0)
    repeats = [two_models(kind, rng) for _ in range(1000)]
    for figures in ([a for a, _ in repeats], [b.less(a) for a, b in repeats]):
        stated = np.sqrt(np.mean([figure.se**2 for figure in figures]))
        assert stated == pytest.approx(np.std([figure.value for figure in figures]), rel=0.1)
    if kind == "brier":  # the same as if nothing were censored
        x = np.linspace(-7, 7, 2001)
        risk = 1 - np.exp(-np.exp(x))
        values = [a.value for a, _ in repeats]
        truth = integrate.trapezoid(risk * (1 - risk) * stats.norm.pdf(x), x)
        assert np.mean(values) == pytest.approx(truth, abs=4 * stats.sem(values))
