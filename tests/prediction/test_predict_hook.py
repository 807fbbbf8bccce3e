"""`Fit(..., predict=)`, against a regression whose predictive distribution is known exactly."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.data.generations import container
from tests.truth import Regression, changed, groups, idata

pytestmark = pytest.mark.usefixtures("interpreted")

LINE = Regression.simulated(40)
FLAT = Regression(LINE.X[:, :1], LINE.y)
NEW = {"x": np.array([-1.0, 0.5, 2.0])}
NEW_Y = np.array([-0.5, 2.5, 4.0])
DRAWS = 4000
GIVEN = {"hooked": 0.7, "model": 0.3}


def design(truth, x):
    return np.c_[np.ones(len(x)), np.asarray(x)][:, : truth.X.shape[1]]


def exact(truth, x):
    mean, covariance = truth.posterior()
    X = design(truth, x)
    return stats.norm(X @ mean, np.sqrt(1 + np.einsum("ij,jk,ik->i", X, covariance, X)))


def means(data):
    beta = np.random.default_rng(1).multivariate_normal(*LINE.posterior(), size=DRAWS)
    return beta @ design(LINE, data["x"]).T


def draws(data):
    return np.random.default_rng(2).normal(means(data))


def with_density(data):
    found = {"predictions": draws(data)[None]}
    if "y" not in data:
        return idata(**found)
    y = np.asarray(data["y"])
    return idata(observed=y, log_likelihood=stats.norm.logpdf(y, means(data))[None], **found)


@cache
def flat_fit():
    with pm.Model() as model:
        x = pm.Data("x", LINE.X[:, 1])
        pm.Normal("y", pm.Normal("beta", 0, 10, shape=1) + 0 * x, 1, observed=LINE.y)
    return Fit(changed(FLAT.fit(), without=["posterior_predictive"]), model)


def alone(predict, data=None, **options):
    return pmstack.stack({"hooked": Fit(data or LINE.fit(), predict=predict, **options)})


def beside_a_model(predict):
    fits = {"hooked": Fit(LINE.fit(), predict=predict), "model": flat_fit()}
    return pmstack.stack(fits, GIVEN, random_seed=0)


def mixed(ask):
    return GIVEN["hooked"] * ask(exact(LINE, NEW["x"])) + GIVEN["model"] * ask(
        exact(FLAT, NEW["x"])
    )


def test_a_hook_answers_beside_a_model_and_is_called_once():
    calls = []
    prediction = beside_a_model(lambda data: calls.append(data) or draws(data)).at(NEW)
    mean, cdf = prediction.mean(), prediction.cdf(1.0)
    assert abs(mean - mixed(lambda one: one.mean())).max() < 4 * mean.mcse < 0.06
    assert abs(cdf - mixed(lambda one: one.cdf(1.0))).max() < 4 * cdf.mcse < 0.03
    upper = prediction.quantile(0.9).values
    np.testing.assert_allclose(mixed(lambda one: one.cdf(upper)), 0.9, atol=0.015)
    sample = prediction.sample(2000)
    assert (sample.sample_stats["model"] == "hooked").sum() == 1400
    from_hook = sample.posterior_predictive["y"].values[0][
        sample.sample_stats["model"][0] == "hooked"
    ]
    assert set(map(tuple, from_hook)) <= set(map(tuple, draws(NEW)))
    np.testing.assert_allclose(prediction["hooked"].mean(), draws(NEW).mean(axis=0))
    assert list(prediction.summary()) == ["mean", "outcome 5%", "median", "outcome 95%"]
    assert len(calls) == 1


def test_its_log_likelihood_gives_densities_and_metrics():
    result, test = beside_a_model(with_density), NEW | {"y": NEW_Y}
    expected = np.log(mixed(lambda one: one.pdf(NEW_Y)))
    np.testing.assert_allclose(result.log_density(test), expected, atol=0.02)
    np.testing.assert_allclose(result.log_density(test, NEW_Y), expected, atol=0.02)
    table = result.at(test).metrics()["value"]
    assert table["log score", "mixture"] == pytest.approx(expected.mean(), abs=0.02)
    rmse = np.sqrt(np.mean((draws(NEW).mean(axis=0) - NEW_Y) ** 2))
    assert table["rmse", "hooked"] == pytest.approx(rmse)


@pytest.mark.parametrize(
    ("predict", "data"),
    [(draws, NEW), (with_density, NEW), (with_density, NEW | {"y": NEW_Y + 1})],
    ids=["only draws", "outcome apart", "other outcome"],
)
def test_no_density_is_taken_that_is_not_of_these_outcomes(predict, data):
    prediction = beside_a_model(predict).at(data)
    with pytest.raises(InputError, match=r"'hooked': .*log likelihood.*among the new data"):
        prediction.log_density(NEW_Y)
    with pytest.raises(InputError, match=r"'hooked': .*log likelihood"):
        prediction.metrics(NEW_Y, "log score")
    table = prediction.metrics(NEW_Y)
    assert table["value"]["log score"].isna().tolist() == [True, True, False]
    assert table["value"]["crps"].notna().all()
    assert "log likelihood" in " ".join(table.attrs["notes"])


def test_the_fitted_groups_of_an_extended_fit_are_not_taken_for_new_ones():
    def extended(data):
        return container(groups(LINE.fit()) | groups(idata(predictions=draws(data)[None])))

    as_many = {"x": -LINE.X[:, 1]}
    result = alone(extended)
    np.testing.assert_allclose(result.predict_mean(as_many), draws(as_many).mean(axis=0))
    with pytest.raises(InputError, match="needs the new outcome"):
        result.log_density(as_many)
    for data in (as_many | {"y": -LINE.y}, NEW | {"y": NEW_Y}):
        with pytest.raises(InputError, match=r"other outcomes|returned shape"):
            result.log_density(data)


FORMS = {
    "chains": lambda values: values.reshape(4, -1, 3),
    "dict": lambda values: {"mean": 0 * values, "y": values},
    "Stan's name": lambda values: {"y_new": values, "beta": values[:, 0]},
    "named dims": lambda values: xr.DataArray(values.T, dims=["row", "sample"]),
    "Dataset": lambda values: xr.Dataset({"obs": (("row", "draw"), values.T)}),
    "posterior predictive": lambda values: idata(posterior_predictive=values[None]),
    "single precision": lambda values: values.astype(np.float32),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_forms_of_an_answer(form):
    found = alone(lambda data: FORMS[form](draws(data))).predict_mean(NEW)
    np.testing.assert_allclose(found, draws(NEW).mean(axis=0), rtol=1e-6)


def with_a_nan(values):
    values[7, 1] = np.nan
    return values


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (np.transpose, r"shape \(3, 4000\).*\(draws, 3\), with the draws first"),
        (lambda values: values[:, :2], r"shape \(4000, 2\)"),
        (lambda values: values.mean(axis=0), r"shape \(3,\)"),
        (lambda values: values[:1], r"shape \(1, 3\)"),
        (lambda values: values[..., None], r"shape \(4000, 3, 1\)"),
        (lambda values: values[:1].repeat(5, axis=0), "same values in every draw"),
        (with_a_nan, "NaN or inf at y_dim_0=1"),
        (lambda values: None, "NoneType that is not an array of numbers"),
        (lambda values: values.astype(str), "not an array of numbers"),
        (lambda values: [[1.0], [1.0, 2.0]], "not an array of numbers"),
        (lambda values: {"a": values, "b": values}, r"\['a', 'b'\].*Name the outcome 'y'"),
        (lambda values: idata(log_likelihood=values[None]), "as predictions"),
        (lambda values: values["z"], "raised IndexError.*as a dict"),
    ],
)
def test_a_wrong_answer_is_refused(spoil, message):
    with pytest.raises(InputError, match=f"^Model 'hooked': its predict= .*{message}"):
        alone(lambda data: spoil(draws(data))).predict_mean(NEW)


def test_means_are_doubted_and_probabilities_refused():
    with pytest.warns(ReliabilityWarning, match="'hooked' have an sd of .* may be of the mean"):
        alone(means).predict_mean(NEW)
    rng = np.random.default_rng(0)
    risk, y = rng.beta(20, 20, (2, 500, 1)), np.arange(40) % 2
    binary = idata(observed=y, log_likelihood=stats.bernoulli.logpmf(y, risk))
    with pytest.raises(InputError, match="returned probabilities"):
        alone(lambda data: risk.repeat(3, axis=2), binary).predict_mean(NEW)
    flips = rng.random((1000, 3)) < [0.1, 0.5, 0.9]
    found = alone(lambda data: flips, binary).at(NEW).probabilities()
    np.testing.assert_allclose(found.sel({"class": 1}), flips.mean(axis=0))


def test_a_transform_is_undone_and_doing_that_twice_is_doubted():
    result = alone(with_density, transform="log")
    np.testing.assert_allclose(result.predict_mean(NEW), np.exp(draws(NEW)).mean(axis=0))
    found = result.log_density(NEW | {"y": NEW_Y}, np.exp(NEW_Y))
    np.testing.assert_allclose(found, exact(LINE, NEW["x"]).logpdf(NEW_Y) - NEW_Y, atol=0.02)
    with pytest.warns(ReliabilityWarning, match="lie far from its observed values"):
        alone(lambda data: np.exp(draws(data)), transform="log").predict({"x": [1.5]}, draws=1)


def test_it_gets_the_data_as_given_and_cannot_change_them():
    seen = []

    def predict(data):
        seen.append(data.copy())
        found = draws(data)
        data["x"] *= 0
        return found

    frame = pd.DataFrame(NEW | {"note": list("abc")}, index=[9, 4, 6])
    found = beside_a_model(predict).predict_mean(frame)
    pd.testing.assert_frame_equal(seen[0], frame)
    assert frame["x"].tolist() == NEW["x"].tolist()
    assert found.to_series().index.tolist() == [9, 4, 6]
    np.testing.assert_allclose(found, mixed(lambda one: one.mean()), atol=0.06)
    for data, read in [
        (NEW["x"], lambda x: {"x": x}),
        ({"N": 3, "K": 2, "x": NEW["x"], "knots": [0, 1]}, lambda data: data),
    ]:
        found = alone(lambda data, read=read: draws(read(data))).predict_mean(data)
        np.testing.assert_allclose(found, draws(NEW).mean(axis=0))


@pytest.mark.parametrize("by", ["index", "column"])
def test_rows_that_come_back_sorted_go_by_their_labels(by):
    def predict(frame):
        frame = frame.sort_values("x")
        labels = frame.index if by == "index" else frame["id"]
        return xr.DataArray(draws(frame), {"row": np.asarray(labels)}, ["draw", "row"])

    frame = pd.DataFrame({"x": [2.0, -1.0, 0.5], "id": list("abc")})
    found = alone(predict).predict_mean(frame)
    np.testing.assert_allclose(found, draws(NEW).mean(axis=0)[[2, 0, 1]])
    with pytest.raises(InputError, match="do not have just those labels"):
        alone(lambda data: predict(data).assign_coords(row=[7, 8, 9])).predict_mean(frame)


def test_labelled_inputs_in_different_orders_reach_it_in_one():
    x = pd.Series(NEW["x"], list("abc"))
    result = alone(lambda data: draws({"x": data["x"].to_numpy() + data["z"].to_numpy()}))
    found = result.predict_mean({"x": x / 2, "z": x[::-1] / 2})
    np.testing.assert_allclose(found, draws(NEW).mean(axis=0))


def test_a_table_of_outcomes_keeps_its_fitted_columns():
    rng, levels = np.random.default_rng(0), {"north": 0.0, "south": 3.0}

    def fit(sites):
        y = xr.DataArray(np.tile([levels[s] for s in sites], (30, 1)), dims=["day", "site"])
        y = y.assign_coords(site=sites)
        terms = y * 0 + xr.DataArray(rng.normal(-1, 0.01, (2, 200)), dims=["chain", "draw"])
        data = container({"log_likelihood": terms.to_dataset(name="y")})
        return Fit(data, predict=lambda new: rng.normal(y[0], 1, (2000, len(new["x"]), 2)))

    result = pmstack.stack({"a": fit(["north", "south"]), "b": fit(["south", "north"])}, "equal")
    found = result.predict_mean(NEW)
    assert found.dims == ("day", "site")
    np.testing.assert_allclose(found.sel(site=list(levels)), [[0, 3]] * 3, atol=0.08)


def test_a_forecast_gives_it_the_future_times():
    days, seen = pd.date_range("2020-01-01", periods=43), []

    def predict(data):
        seen.append(data)
        return draws(NEW)

    result = alone(predict, LINE.fit(labels=days[:40]))
    found = result.forecast(steps=3).mean()
    assert list(seen[0]) == ["obs"]
    assert list(seen[0]["obs"]) == list(found["obs"].values) == list(days[40:].values)
    result.forecast(frame := pd.DataFrame(NEW | {"obs": days[40:]})).mean()
    pd.testing.assert_frame_equal(seen[1], frame)
    with pytest.raises(InputError, match=r"shape \(draws, 4\)"):
        result.forecast(steps=4)


def test_held_out_densities_can_have_a_hook():
    fits = {"hooked": Fit(LINE.exact_loo(), predict=draws), "model": flat_fit()}
    found = pmstack.stack(fits, GIVEN).predict_mean(NEW)
    np.testing.assert_allclose(found, mixed(lambda one: one.mean()), atol=0.06)


def test_it_takes_the_place_of_a_model_for_new_rows():
    result = pmstack.stack({"both": replace(flat_fit(), predict=draws)})
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        np.testing.assert_allclose(result.predict_mean(NEW), draws(NEW).mean(axis=0))


def test_what_draws_cannot_answer_is_refused():
    result = beside_a_model(draws)
    with pytest.raises(InputError, match=r"'hooked': only its simulated outcomes.*quantile"):
        result.at(NEW).mean(by_draw=True)
    with pytest.raises(InputError, match=r"'hooked': .*compare at\(data\).mean\(\)"):
        result.effect("x")
    with pytest.raises(InputError, match=r"'hooked': .*or Fit\(..., predict=function\)"):
        beside_a_model(None).predict_mean(NEW)
    with pytest.raises(InputError, match="predict= is a str"):
        alone("y_new")


@pytest.mark.parametrize("without", [(), ["posterior"]])
def test_a_loaded_stack_takes_the_hook(without, tmp_path):
    fit = Fit(changed(LINE.fit(), without=without), predict=draws, transform="log")
    result, path = pmstack.stack({"hooked": fit}), tmp_path / "stack.nc"
    result.save(path, draws=True)
    for given in ({"fits": {"hooked": fit}}, {"models": {"hooked": Fit(None, predict=draws)}}):
        found = pmstack.load(path, **given).predict_mean(NEW)
        np.testing.assert_allclose(found, np.exp(draws(NEW)).mean(axis=0))
    with pytest.raises(InputError, match=r"'hooked': .*Fit\(None, predict=function\)"):
        pmstack.load(path, models={})


def test_a_loaded_hook_cannot_change_its_transform(tmp_path):
    alone(draws, transform="log").save(path := tmp_path / "stack.nc", draws=True)
    pmstack.load(path, models={"hooked": Fit(None, predict=draws, transform="log")})
    with pytest.raises(InputError, match="stacked with transform='log'"):
        pmstack.load(path, models={"hooked": Fit(None, predict=draws, transform="sqrt")})


def test_a_loaded_stack_takes_the_inputs_of_a_hook_without_weight(tmp_path):
    fits = {"hooked": Fit(LINE.fit(), predict=draws), "model": flat_fit()}
    result, data = pmstack.stack(fits, {"hooked": 0, "model": 1}), NEW | {"z": NEW_Y}
    result.save(path := tmp_path / "stack.nc", draws=True)
    loaded = pmstack.load(path, models={"model": flat_fit().model})
    np.testing.assert_allclose(loaded.predict_mean(data), result.predict_mean(data))


def test_labels_that_fit_two_orders_are_refused_unless_the_dim_names_a_column():
    def by_id(dim):
        return alone(
            lambda data: xr.DataArray(draws(data), {dim: data["id"].values}, ["draw", dim])
        )

    def by_sorted_index(frame):
        frame = frame.sort_index()
        return xr.DataArray(draws(frame), {"row": frame.index.values}, ["draw", "row"])

    with_ids = pd.DataFrame(NEW | {"id": [2, 0, 1]})
    np.testing.assert_allclose(by_id("id").predict_mean(with_ids), draws(NEW).mean(axis=0))
    with pytest.raises(InputError, match="different orders"):
        by_id("row").predict_mean(with_ids)
    with pytest.raises(InputError, match="different orders"):
        alone(by_sorted_index).predict_mean(pd.DataFrame(NEW, index=[2, 0, 1]))


@pytest.mark.parametrize(
    "form",
    [
        lambda array: array.values,
        lambda array: array.sel(part=["b", "a"]),
        lambda array: array.transpose("draw", "part", "row"),
        lambda array: array.rename(part="other").drop_vars("other").transpose(..., "row"),
    ],
)
def test_a_vector_outcome_goes_by_its_dims_and_labels(form):
    rng, parts = np.random.default_rng(0), {"part": ["a", "b"]}
    terms = xr.DataArray(rng.normal(-3, 0.01, (2, 200, 30)), dims=["chain", "draw", "row"])
    y = xr.DataArray(rng.normal([0, 5], 1, (30, 2)), parts, ["row", "part"])
    data = {"log_likelihood": terms.to_dataset(name="y"), "observed_data": y.to_dataset(name="y")}
    drawn = xr.DataArray(rng.normal([[0, 5], [1, 7]], 1, (100, 2, 2)), parts, ["draw", *y.dims])
    found = alone(lambda _: form(drawn), container(data)).predict_mean({"x": [0, 1]})
    np.testing.assert_allclose(found.sel(parts), drawn.mean("draw"))


@pytest.mark.parametrize(
    ("spoil", "words"), [(lambda z: z, "may be logits"), (lambda z: 1 + (z > 0), "from 1 to 2")]
)
def test_logits_and_other_codes_of_classes_are_doubted(spoil, words):
    rng, y = np.random.default_rng(0), np.arange(40) % 2
    terms = stats.bernoulli.logpmf(y, rng.beta(20, 20, (2, 500, 1)))
    result = alone(
        lambda _: spoil(rng.normal(size=(99, 3))), idata(observed=y, log_likelihood=terms)
    )
    with pytest.warns(ReliabilityWarning, match=words):
        result.predict_mean(NEW)


def test_an_outcome_whose_spread_grows_with_its_mean_is_not_doubted_where_that_is_small():
    rng, scales = np.random.default_rng(0), np.geomspace(0.1, 10, 40)
    y = rng.gamma(10, scales)
    terms = stats.gamma.logpdf(y, 10, scale=scales * rng.normal(1, 0.02, (2, 500, 1)))
    result = alone(lambda _: rng.gamma(10, 0.15, (999, 1)), idata(observed=y, log_likelihood=terms))
    with warnings.catch_warnings(action="error", category=ReliabilityWarning):
        result.predict_mean({"x": [0.15]})
