import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from pmstack.backends.pymc.replicator import ModelReplicator
from pmstack.data.generations import container
from tests.combine.test_mixing import Fixed, tagged
from tests.fitting import fitted_regression
from tests.truth import groups

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")

N = 6
X, Y = np.linspace(0, 1, N), np.linspace(1, 2, N)
NO_REFITS = pmstack.cv.LOO(max_refits=0)


def known(build, transform=None, **values):
    """A model whose posterior is one known point, so that its predictions are known too."""
    with pm.Model(coords={"row": list("abcdef")}) as model:
        build()
    draws = {
        name: xr.DataArray(np.broadcast_to(value, (2, 1000, *np.shape(value)))).rename(
            dim_0="chain", dim_1="draw"
        )
        for name, value in values.items()
    }
    return Fit(container({"posterior": xr.Dataset(draws)}), model, transform=transform)


def with_dims():
    pm.Normal("y", pm.Normal("b") * pm.Data("x", X, dims="row"), 0.1, observed=Y, dims="row")


def without_dims():
    pm.Normal("y", pm.Normal("b") * pm.Data("z", X), 0.1, observed=pm.Data("y_data", Y))


def without_inputs():
    pm.Normal("y", pm.Normal("b"), 0.1, observed=Y)


def of_log():
    pm.Normal("log_y", pm.Normal("b") * pm.Data("x", X), 0.1, observed=np.log(Y))


def stacked(*fits, weights=None):
    return pmstack.stack(list(fits), Fixed(*weights or [1] * len(fits)), cv=NO_REFITS)


@pytest.fixture(scope="module")
def four():
    fits = known(with_dims, b=2.0), known(without_dims, b=-3.0), known(without_inputs, b=9.0)
    return stacked(*fits, known(of_log, "log", b=0.5), weights=[4, 3, 2, 1])


@pytest.mark.parametrize("length", [1, N, 11])
def test_each_model_gets_its_own_inputs_at_any_length(four, length):
    x, z = np.linspace(1, 2, length), np.linspace(3, 4, length)
    labels = [f"new {i}" for i in range(length)]
    mixed = four.predict({"x": x, "z": z}, coords={"row": labels}, random_seed=0)
    draws = mixed.posterior_predictive["y"]
    assert draws.shape == (1, 2000, length)
    assert draws["row"].values.tolist() == labels
    origin = mixed.sample_stats["model"].values[0]
    for number, mean in enumerate([2 * x, -3 * z, 9 + 0 * x, 0.5 * x], start=1):
        own = draws.values[0, origin == f"model_{number}"]
        own = np.log(own) if number == 4 else own
        assert len(own) == 1000 - 200 * number
        np.testing.assert_allclose(own.mean(axis=0), mean, atol=0.04)
        np.testing.assert_allclose(own.std(axis=0), 0.1, atol=0.025)


def test_the_mixtures_density_of_new_data(four):
    new = pd.DataFrame({"x": [1, 1, 0.5], "z": [-0.7, 0, 0.4], "y": [1.9, 9.1, -1.1]}, list("uvw"))
    x, z, y = new.T.values
    parts = [stats.norm.pdf(y, mean, 0.1) for mean in (2 * x, -3 * z, 9)]
    parts.append(stats.lognorm.pdf(y, 0.1, scale=np.exp(0.5 * x)))
    found = four.log_density(new)
    np.testing.assert_allclose(found, np.log(np.dot([0.4, 0.3, 0.2, 0.1], parts)), rtol=1e-6)
    assert found["row"].values.tolist() == list("uvw")
    np.testing.assert_allclose(four.log_density({"x": x, "z": z}, observed=y), found)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"x": X, "z": X, "w": X}, {}, "No model has the input 'w'"),
        ({"x": X, "z": X}, {"coords": {"rows": [1]}}, "No model has the dim 'rows'"),
        ({"x": X}, {}, "Model 'model_2': it also needs the input 'z'"),
        ({"x": X, "z": X}, {"coords": {"row": [1]}}, "has 1 rows and 'x' has 6"),
        ({"x": X, "z": X[:2]}, {}, "2 observations, but .* has 6"),
        ({"x": [np.nan], "z": [1]}, {}, "missing values"),
        ({"x": 1.0, "z": 1.0}, {}, "same number of dims"),
        (X, {}, "Pass a dict"),
    ],
)
def test_bad_new_data(four, data, options, message):
    with pytest.raises(InputError, match=message):
        four.predict(data, **options)


def test_a_frame_is_told_how_to_give_a_table():
    def build():
        table = pm.Data("X", np.c_[X, X], dims=("row", "column"))
        pm.Normal("y", table @ pm.Normal("b", shape=2), 0.1, observed=Y, dims="row")

    result = stacked(known(with_dims, b=4.0), known(build, b=[1.0, 3.0]))
    frame = pd.DataFrame({"x": [1.0, 2.0]}, ["q", "p"])
    with pytest.raises(InputError, match=r"Pass dict\(frame\) \| \{'X': table\}"):
        result.predict_mean(frame)
    found = result.predict_mean(dict(frame) | {"X": frame[["x", "x"]].to_numpy()})
    np.testing.assert_allclose(found, [4, 8])


def test_an_outcome_that_is_missing_or_of_another_length(four):
    with pytest.raises(InputError, match="observed="):
        four.log_density({"x": X, "z": X})
    with pytest.raises(InputError, match="one value for each row"):
        four.log_density({"x": X, "z": X}, observed=[1.0])


@pytest.mark.parametrize("length", [N, 3])
def test_a_fitted_parameter_is_drawn_again_only_when_asked(length):
    def latent():
        effect = pm.Normal("effect", pm.Data("x", X, dims="row"), 2, dims="row")
        pm.Normal("y", effect, 0.1, observed=Y, dims="row")

    result, new = stacked(known(latent, effect=Y)), {"x": np.full(length, 50.0)}
    with pytest.raises(InputError, match=r"redraw=\['effect'\]"):
        result.predict(new)
    draws = result.predict(new, redraw="effect", random_seed=0).posterior_predictive["y"]
    assert float(draws.mean()) == pytest.approx(50, abs=0.15)
    assert float(draws.std()) == pytest.approx(2, abs=0.1)


def test_a_prior_that_depends_on_the_data_is_not_drawn_from():
    def scaled():
        x = pm.Data("x", X)
        pm.Normal("y", pm.Normal("b", 0, 100 * x.std()) * x, 0.1, observed=Y)

    draws = stacked(known(scaled, b=2.0)).predict({"x": [1.0, 5.0]}).posterior_predictive["y"]
    np.testing.assert_allclose(draws.mean(("chain", "draw")), [2, 10], atol=0.02)


def test_old_rows_cannot_hide_in_the_graph():
    def fixed():
        pm.Normal("y", pm.Normal("b") * pm.Data("x", X) + X, 0.1, observed=Y)

    def centred():
        x = pm.Data("x", X)
        pm.Normal("y", pm.Normal("b") * (x - x.mean()), 0.1, observed=Y)

    with pytest.raises(InputError, match=r"pm\.Data"):
        stacked(known(fixed, b=1.0)).predict({"x": X + 1})
    mean = stacked(known(centred, b=1.0)).predict_mean({"x": [3.0, 4.0]})
    np.testing.assert_allclose(mean, [2.5, 3.5], atol=0.01)


def test_whole_number_inputs_and_indices():
    def grouped():
        pm.Normal("y", pm.Normal("b", shape=2)[pm.Data("g", np.arange(N) % 2)], 0.1, observed=Y)

    result = stacked(known(grouped, b=[1.0, 5.0]))
    draws = result.predict({"g": [1, 1, 0]}).posterior_predictive["y"]
    np.testing.assert_allclose(draws.mean(("chain", "draw")), [5, 5, 1], atol=0.02)
    for g, message in (([0.5], "cannot keep"), ([2], "no parameter for")):
        with pytest.raises(InputError, match=message):
            result.predict({"g": g})


def test_derived_distributions_follow_the_new_length(interpreted):
    def censored():
        latent = pm.Normal.dist(pm.Normal("b") * pm.Data("x", X), 1)
        pm.Censored("y", latent, lower=None, upper=2, observed=Y)

    def inflated():
        pm.ZeroInflatedPoisson(
            "y", 0.7, pm.math.exp(pm.Normal("b") * pm.Data("x", X)), observed=[1] * N
        )

    def vector():
        mean = pm.Normal("b") * pm.Data("x", X)[:, None] * np.ones(2)
        pm.MvNormal("y", mean, np.eye(2), observed=np.c_[Y, Y])

    for build, y, expected in [
        (censored, [2, 0.5], [stats.norm.logsf(2, 1), stats.norm.logpdf(0.5, 3)]),
        (inflated, [0, 9], np.log([0.3, 0] + 0.7 * stats.poisson.pmf([0, 9], np.exp([1, 3])))),
        (vector, [[1, 1], [3, 4]], -np.log(2 * np.pi) - np.array([0, 0.5])),
    ]:
        result = stacked(known(build, b=1.0))
        np.testing.assert_allclose(result.log_density({"x": [1.0, 3], "y": y}), expected, rtol=1e-6)
        draws = result.predict({"x": [1.0, 3]}, draws=7).posterior_predictive["y"]
        assert draws.shape == (1, 7, *np.shape(y))


def test_a_real_fit_against_the_closed_form(monkeypatch):
    truth, model, idata = fitted_regression()
    result = stacked(Fit(idata, model))
    counts, replicate = [], ModelReplicator.replicate
    monkeypatch.setattr(
        ModelReplicator, "replicate", lambda *args: counts.append(args[2]) or replicate(*args)
    )
    in_sample = result.posterior_predictive(2000, random_seed=0).posterior_predictive["y"]
    assert counts == [2000]
    mean, covariance = truth.predictive(range(30), without=())
    np.testing.assert_allclose(in_sample.mean(("chain", "draw")), mean, atol=0.13)

    new = {"X": truth.X[5:9], "y_data": truth.y[5:9]}
    expected = stats.norm.logpdf(truth.y, mean, np.sqrt(np.diag(covariance)))[5:9]
    np.testing.assert_allclose(result.log_density(new), expected, atol=0.03)
    first, same = (result.predict(new, random_seed=1).posterior_predictive["y"] for _ in "12")
    xr.testing.assert_identical(first, same)
    assert model["X"].get_value().shape == (30, 4)


def test_stored_predictions_are_mixed_without_a_model():
    def with_predictions(number):
        parts = groups(tagged(number))
        return container(parts | {"predictions": parts["posterior_predictive"].isel(obs=[0, 1])})

    result = stacked(with_predictions(1), with_predictions(2))
    assert result.predict().posterior_predictive["y"].shape == (1, 200, 2)
    with pytest.raises(InputError, match="need the models"):
        result.predict({"x": X})


def test_one_outcome_that_feeds_another(interpreted):
    def chained():
        u = pm.Normal("u", pm.Normal("b") * pm.Data("x", X), 1, observed=Y)
        pm.Normal("v", 3 * u, 0.01, observed=3 * Y)

    fit = known(chained, b=2.0)
    both = stacked(Fit(fit.data, fit.model, var_name=["u", "v"]))
    draws = both.predict({"x": [1.0, 5.0]}, draws=50).posterior_predictive
    np.testing.assert_allclose(draws["v"], 3 * draws["u"], atol=0.05)
    given = stacked(Fit(fit.data, fit.model, var_name="v")).predict({"u": [7.0]}, draws=50)
    np.testing.assert_allclose(given.posterior_predictive["v"], 21, atol=0.05)


def test_a_model_written_with_named_dims(interpreted):
    pmd = pytest.importorskip("pymc.dims")

    def named():
        mean = pmd.Normal("b") * pmd.Data("x", X, dims=("row",))
        pmd.Normal("y", mean, 0.01, observed=pmd.as_xtensor(Y, dims=("row",)), dims=("row",))

    draws = stacked(known(named, b=2.0)).predict({"x": [1.0, 5.0]}, draws=9).posterior_predictive
    np.testing.assert_allclose(draws["y"].mean(("chain", "draw")), [2, 10], atol=0.05)
