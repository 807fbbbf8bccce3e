"""A mixture's answers, against sums by hand over the models' draws."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.data.generations import container
from tests import drawn
from tests.combine.test_new_data import NO_REFITS, X, Y, known, stacked
from tests.combine.test_new_frames import FRAME, at_one_point
from tests.combine.test_new_labels import NEW_X, SLOPES, panel
from tests.combine.test_redraw import FITTED, by_site
from tests.truth import groups, rivals

pytestmark = [
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
    pytest.mark.usefixtures("interpreted"),
]
RNG, NEW, WEIGHTS = np.random.default_rng(0), np.array([-1.0, 0.5, 3]), [0.75, 0.25]
B = RNG.normal([[1], [2]], 0.2, (2, 2000))
DOSE = np.array([0, 1, 0, 1, 1, 0])


def line(b, power=1, name="x"):
    with pm.Model(coords={"row": list("abcdef")}) as model:
        feature = pm.Data(name, X, dims="row")
        centred = pm.Deterministic(
            "centred", pm.Normal("b") * (feature - feature.mean()), dims="row"
        )
        pm.Deterministic("twice", 2 * centred, dims="row")
        pm.Deterministic("share", centred / abs(centred).sum(), dims="row")
        pm.Deterministic("steepness", abs(model["b"]) * np.ones(2))
        mean = model["b"] * feature**power + pm.Data("dose", DOSE, dims="row") * model["b"] ** 2
        pm.Normal("y", mean, 1, observed=Y, dims="row")
    posterior = xr.Dataset({"b": (("chain", "draw"), b.reshape(4, -1))})
    inputs = xr.Dataset({name: ("row", X)}, {"row": list("abcdef")})
    return Fit(container({"posterior": posterior, "constant_data": inputs}), model)


@pytest.fixture
def two():
    return stacked(line(B[0]), line(B[1], 2), weights=WEIGHTS)


def means(x, dose=0):
    """(models, draws, rows)."""
    return np.array([b[:, None] * x**k + b[:, None] ** 2 * dose for k, b in enumerate(B, 1)])


def mix(values):
    return np.tensordot(WEIGHTS, values.mean(axis=1), 1)


DATA = {"x": NEW, "dose": [0, 0, 0]}


def test_means_probabilities_and_quantiles_are_exact_given_the_draws(two):
    prediction = two.at(DATA, coords={"row": list("uvw")})
    np.testing.assert_allclose(prediction.mean(), mix(means(NEW)), 1e-12)
    xr.testing.assert_identical(
        prediction.mean(), two.predict_mean(DATA, coords={"row": list("uvw")})
    )
    np.testing.assert_allclose(
        prediction.cdf([0, 2]).sel(value=2), mix(special.ndtr(2 - means(NEW)))
    )
    quantiles = prediction.quantile([0.1, 0.8])
    assert quantiles.dims == ("quantile", "row")
    np.testing.assert_allclose(mix(special.ndtr(quantiles.values[1] - means(NEW))), 0.8, 1e-8)
    np.testing.assert_allclose(
        prediction.cdf(quantiles[:, ::-1]), np.c_[[0.1, 0.8]] * np.ones(3), 1e-8
    )
    np.testing.assert_allclose(prediction["model_2"].mean(), means(NEW)[1].mean(axis=0))
    np.testing.assert_allclose(two.at().mean(), mix(means(X, DOSE)), 1e-12)
    expected = np.log(mix(stats.norm.pdf(Y, means(X, DOSE))))
    np.testing.assert_allclose(two.at().log_density(), expected)


def test_one_draw_is_one_draw_of_one_model_in_all_rows_and_questions(two):
    prediction = two.at(DATA)
    mean, cdf = prediction.mean(by_draw=True), prediction.cdf([2.0], by_draw=True)
    assert (mean.dims, cdf.dims[:3]) == (("chain", "draw", "row"), ("chain", "draw", "value"))
    assert (mean["model"] == "model_1").mean() == 0.75
    b, power = abs(mean.values[0, :, :1]), 1 + (mean["model"].values == "model_2")[:, None]
    assert np.isin(b, B).all()
    np.testing.assert_allclose(mean[0], b * NEW**power)
    np.testing.assert_allclose(cdf[0, :, 0], special.ndtr(2 - mean[0]))
    np.testing.assert_allclose(prediction.variable("twice")[0], 2 * b * (NEW - X.mean()))
    np.testing.assert_allclose(prediction.variable("b")[0], b * np.ones(3))
    assert np.size(az.hdi(mean.to_dataset())["mean"]) == 6
    ends = prediction.summary(0.8)[["mean 10%", "mean 90%"]]
    np.testing.assert_allclose(ends.T, mean.quantile([0.1, 0.9], ("chain", "draw")))


def test_a_prediction_does_not_follow_later_changes_to_the_data(two):
    x = NEW.copy()
    prediction = two.at({"x": x, "dose": [0, 0, 0]})
    x += 1
    other = two.at({"x": x[:2], "dose": [1, 1]})
    for _ in range(2):
        np.testing.assert_allclose(prediction.mean(), mix(means(NEW)))
        np.testing.assert_allclose(other.mean(), mix(means(x[:2], 1)))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.quantile(1.5), "between 0 and 1"),
        (lambda p: p.quantile([0.5, np.nan]), "between 0 and 1"),
        (lambda p: p.summary(90), "between 0 and 1"),
        (lambda p: p.cdf("high"), "must be numbers"),
        (lambda p: p.cdf(xr.DataArray([1, 2], dims="row")), "lengths and labels"),
        (lambda p: p["spline"], "no model 'spline'"),
        (lambda p: p.variable("mu"), "no variable 'mu'"),
        (lambda p: p.variable("steepness"), "no value for each row"),
        (lambda p: p.variable("share"), "summary of all rows"),
        (lambda p: p.probabilities(), "no classes"),
    ],
)
def test_bad_questions(two, ask, message):
    with pytest.raises(InputError, match=message):
        ask(two.at(DATA))


def test_an_effect_is_the_average_over_the_fitted_rows_within_each_draw(two):
    effect = two.effect("dose")
    assert (effect.dims, effect["dose"].values.tolist()) == (("chain", "draw", "dose"), [0, 1])
    b = np.sqrt(effect.sel(dose=1) - effect.sel(dose=0)).values[0]
    power = 1 + (effect["model"].values == "model_2")
    np.testing.assert_allclose(effect[0, :, 0], b * (X ** power[:, None]).mean(axis=1))
    at_new_rows = two.effect("x", [2.0], {"dose": [0, 1]})
    assert at_new_rows.mean() == pytest.approx(
        mix(means(np.full(2, 2.0), np.arange(2))).mean(), 0.01
    )
    ax = two.plot.effect("x", np.linspace(0, 1, 5))
    grid, curve = drawn.curve(ax, -2)
    mixed = two.weights.values @ [drawn.curve(ax, 0)[1], curve]
    np.testing.assert_allclose(drawn.curve(ax)[1], mixed, rtol=0.01)
    np.testing.assert_allclose(curve, B[1].mean() * grid**2 + np.mean(B[1] ** 2) / 2)
    with pytest.raises(InputError, match=r"No model with weight has the input 'age'.*'dose', 'x'"):
        two.effect("age")


def test_models_that_lack_the_input_are_named():
    result = stacked(line(B[0]), line(B[1], name="z"))
    with pytest.warns(ReliabilityWarning, match=r"no input 'x'.*\['model_2'\]"):
        effect = result.effect("x", [0, 1])
    assert effect.attrs["models_without_input"] == ["model_2"]
    assert not effect.diff("x").where(effect["model"] == "model_2", 0).any()


def test_weights_that_vary_and_loaded_stacks(tmp_path):
    method = pmstack.methods.HierarchicalStacking(pd.DataFrame({"x": X}), draws=100)
    fits = {"a": line(B[0]), "b": line(B[1], 2)}
    with pytensor.config.change_flags(mode="NUMBA"):
        result = pmstack.stack(fits, method, cv=NO_REFITS, random_seed=0)
    result.save(tmp_path / "stack.nc", draws=True)
    loaded = pmstack.load(tmp_path / "stack.nc", models={k: f.model for k, f in fits.items()})
    weights = result.weights_at({"x": NEW}).values.T
    for stack in (result, loaded):
        prediction = stack.at(DATA)
        np.testing.assert_allclose(prediction.mean(), np.sum(weights * means(NEW).mean(1), 0))
        cdf = special.ndtr(prediction.quantile(0.3).values - means(NEW)).mean(axis=1)
        np.testing.assert_allclose(np.sum(weights * cdf, axis=0), 0.3, 1e-8)
        expected = weights[:, 2] @ means(np.full(6, 3.0), DOSE).mean(axis=(1, 2))
        assert stack.effect("x", 3.0).mean() == pytest.approx(expected, 0.01)
        steps = stack.effect("x", [1.0, 1.02]).diff("x")
        assert 0 < steps.quantile(0.05) < steps.quantile(0.95) < 0.12


def test_coefficients_off_the_simplex_give_means_only():
    fits = [line(B[0]), line(B[1], 2)]
    result = pmstack.stack(fits, pmstack.methods.StackingOfMeans("free"), cv=NO_REFITS)
    prediction = result.at(DATA)
    np.testing.assert_allclose(prediction.mean(), result.weights.values @ means(NEW).mean(axis=1))
    assert prediction.summary().columns.tolist() == ["mean"]
    assert prediction["model_1"].quantile(0.5).size == 3
    with pytest.raises(InputError, match="no mixture"):
        prediction.quantile(0.5)


def test_an_outcome_with_two_dims():
    prediction = stacked(panel(True)).at({"x": NEW_X.T}, coords={"time": [10, 11, 12]})
    xr.testing.assert_allclose(
        prediction.quantile(0.5).drop_vars("quantile"), NEW_X * SLOPES, atol=1e-8
    )
    assert prediction.summary().loc[(11, "c"), "mean"] == pytest.approx(2 * NEW_X[1, 2].item())


def test_a_new_group_is_simulated_and_says_so():
    result = by_site(lambda: pm.Normal("u", 1, 2, dims="site"), u=FITTED)
    prediction = result.at({"at": [0, 1]}, coords={"site": ["c", "new"]}, redraw="u", random_seed=0)
    found = prediction.cdf(3)
    assert found[0] < 1e-9
    assert abs(found[1] - stats.norm.cdf(3, 1, np.hypot(2, 0.1))) < 4 * found.attrs["mcse"] < 0.04
    assert prediction.mean(by_draw=True)[0, :, 1].std() == pytest.approx(2, 0.1)


def test_fits_without_models_answer_from_their_draws():
    fit = rivals()["a"]
    draws = fit.posterior_predictive["y"].stack(sample=("chain", "draw"))
    prediction = pmstack.stack([fit]).at()
    np.testing.assert_allclose(prediction.mean(), draws.mean("sample"))
    expected = draws.quantile(0.9, "sample", method="inverted_cdf")
    np.testing.assert_allclose(prediction.quantile(0.9), expected, atol=0.02)
    assert prediction.mean().attrs["mcse"] == pytest.approx(stats.sem(draws, axis=1).max(), 0.01)
    assert "Monte Carlo error" in repr(prediction)


@pytest.mark.parametrize(
    ("formula", "family", "labels"),
    [
        ("t ~ x", "bernoulli", ["yes", "no"]),
        ("kind['v'] ~ x", "bernoulli", ["not v", "v"]),
        ("kind ~ x", "categorical", list("uvw")),
        ("kind ~ 0 + x", "cumulative", list("uvw")),
    ],
)
def test_bambis_classes_have_their_labels(formula, family, labels):
    result, new = stacked(at_one_point(formula, family, count=50)[0]), FRAME[:4]
    found, column = result.at(new).probabilities(), formula.split()[0].split("[")[0]
    assert sorted(found["class"].values) == sorted(labels)
    for label in set(labels) - {"not v"}:
        expected = np.exp(result.log_density(new.assign(**{column: label})))
        np.testing.assert_allclose(found.sel({"class": label}), expected)


def test_bambis_parameters_and_effects():
    fit, one = at_one_point("t ~ x + c", "bernoulli", count=50)
    result = stacked(fit)
    np.testing.assert_allclose(result.at(FRAME[:3]).variable("p")[0, 0], result.predict_mean()[:3])
    logits = one["Intercept"].item() + one["x"].item() * FRAME[["x"]].values + np.r_[0, one["c"]]
    effect = result.effect("c")
    assert effect["c"].values.tolist() == list("abc")
    np.testing.assert_allclose(effect[0, 0], special.expit(logits).mean(axis=0))


def test_users_text_stays_text():
    result = pmstack.stack({"<b>\x1b": line(B[0])}, cv=NO_REFITS)
    prediction = result.at(DATA, coords={"row": ["<i>", "\x1b[2J", "c"]})
    assert "<b>" not in prediction._repr_html_()
    assert "&lt;i&gt;" in prediction._repr_html_()
    assert "\x1b" not in repr(prediction)


TIMES, ENDED = np.array([1.0, 2, 3, 4, 5, 6]), np.array([0, 1, 0, 0, 1, 0], bool)


def survival(bound):
    def build():
        plain = pm.Exponential.dist(pm.math.exp(pm.Normal("b") * pm.Data("x", X, dims="row")))
        pm.Censored("y", plain, lower=None, upper=bound(), observed=TIMES, dims="row")

    return known(build, b=-2.0)


BOUNDS = np.where(ENDED, TIMES, np.inf)


@pytest.mark.parametrize("bound", [lambda: BOUNDS, lambda: pm.Data("end", BOUNDS, dims="row")])
def test_a_censored_model_answers_for_the_uncensored_outcome(bound):
    result = stacked(survival(bound))
    prediction, rate = result.at({"x": NEW}), np.exp(-2 * NEW)
    np.testing.assert_allclose(
        1 - prediction.cdf(TIMES), np.exp(-np.outer(TIMES, rate)), atol=1e-12
    )
    np.testing.assert_allclose(prediction.quantile(0.5), np.log(2) / rate)
    np.testing.assert_allclose(result.effect("x", NEW)[0, 0], 1 / rate)
    grid, curve = drawn.curve(prediction.plot())
    np.testing.assert_allclose(curve, np.exp(-grid * rate[-1]))
    ax = result.plot.predictive()
    grid, curve = drawn.curve(ax, 0)
    np.testing.assert_allclose(curve, np.exp(-np.outer(grid, np.exp(-2 * X))).mean(axis=1))
    np.testing.assert_allclose(drawn.curve(ax)[1], [1, 5 / 6, 5 / 6, 5 / 8, 5 / 12, 5 / 12, 0])


def test_models_that_read_a_rows_censoring_differently_are_refused():
    fits = (survival(lambda n=name: pm.Data(n, BOUNDS, dims="row")) for name in ("end", "stop"))
    result, data = stacked(*fits), {"x": [0.0], "end": [2.0], "y": [2.0]}
    assert result.log_density(data | {"stop": [2.0]}) == pytest.approx(-2)
    with pytest.raises(InputError, match="do not agree on whether row=0 is censored"):
        result.log_density(data | {"stop": [np.inf]})


def test_censored_draws_are_not_mixed_with_uncensored_answers():
    fit = survival(lambda: BOUNDS)
    alone = stacked(fit)
    stored = groups(alone.posterior_predictive(200))
    terms = xr.zeros_like(stored["posterior_predictive"]) - 1
    with pytest.raises(InputError, match="may be censored"):
        stacked(fit, container(stored | {"log_likelihood": terms})).at().cdf(2)


def test_an_effect_keeps_one_draw_of_a_process_for_all_its_values():
    def build():
        process = pm.gp.Latent(cov_func=pm.gp.cov.Matern12(1, ls=1.0))
        f = process.prior("f", pm.Data("x", X)[:, None])
        pm.Normal("y", f + 0.5 * pm.Data("dose", DOSE), observed=Y)

    effect = stacked(known(build, f_rotated_=Y)).effect("dose", data={"x": [4.0, 9]})
    np.testing.assert_allclose(effect.diff("dose"), 0.5)


def test_ratings_count_as_their_numbers():
    fit, _ = at_one_point("k ~ 0 + x", "cumulative", count=50, categorical=["k"])
    prediction = stacked(fit).at(FRAME[:2])
    chances = prediction.probabilities()
    assert chances["class"].values.tolist() == [3, 5, 7]
    np.testing.assert_allclose(prediction.mean(), chances.values @ [3, 5, 7])
    np.testing.assert_allclose(prediction.cdf(6), chances[:, :2].sum("class"))
    assert prediction.quantile([0.001, 0.999]).values.tolist() == [[3, 3], [7, 7]]


@pytest.mark.parametrize("data", [None, DATA])
def test_the_plot_along_an_input_has_each_models_median(two, data):
    x, dose = (X, DOSE) if data is None else (NEW, 0)
    ax = two.at(data).plot("x")
    np.testing.assert_allclose(drawn.curve(ax)[1], two.at(data).quantile(0.5))
    grid, curve = drawn.curve(ax, -2)
    np.testing.assert_allclose(grid, x)
    np.testing.assert_allclose(special.ndtr(curve - means(x, dose)[1]).mean(axis=0), 0.5)
