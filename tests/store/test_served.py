"""A stack that is saved with its draws predicts again with just the models."""

from pathlib import Path

import bambi as bmb
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container
from pmstack.methods import BMA
from tests import drawn
from tests.combine.test_mixing import Fixed
from tests.combine.test_new_data import NO_REFITS, X, Y, known, of_log, with_dims, without_inputs
from tests.fitting import fitted_regression, regression_model
from tests.truth import groups

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
NEW = {"x": [0.5, 2.0, 3.0]}


def saved(folder, fits, *weights):
    result = pmstack.stack(fits, Fixed(*weights), cv=NO_REFITS, random_seed=1)
    result.save(folder / "stack.nc", draws=True)
    return result, folder / "stack.nc"


def model_of(build):
    return known(build, b=0.0).model


def test_a_real_fit_predicts_as_before_and_as_the_closed_form(tmp_path):
    truth, model, idata = fitted_regression()
    result, path = saved(tmp_path, {"a/é": Fit(idata, model), "none": Fit(idata, model)}, 1, 0)
    with h5py.File(path) as file:
        assert [name for name in file if name.endswith("posterior")] == ["served_0_posterior"]
    pmstack.load(path).save(path, draws=True)
    loaded = pmstack.load(path, models={"a/é": regression_model(truth)})
    new, y = {"X": truth.X[5:9]}, truth.y[5:9]
    for call, group in [
        (lambda s: s.predict(new), "posterior_predictive"),
        (lambda s: s.posterior_predictive(), "posterior_predictive"),
        (lambda s: s.posterior("beta"), "posterior"),
    ]:
        xr.testing.assert_allclose(*(groups(call(one))[group] for one in (loaded, result)))
    xr.testing.assert_allclose(loaded.predict_mean(new), result.predict_mean(new))
    exact = [truth.held_out([at], ()) for at in range(5, 9)]
    np.testing.assert_allclose(loaded.log_density(new, y), exact, atol=0.03)


def test_transforms_come_back_by_name_or_are_asked_for(tmp_path):
    own = (np.log, np.exp)
    fits = {"named": known(of_log, "log", b=0.5), "own": known(of_log, own, b=0.2)}
    _, path = saved(tmp_path, fits, 1, 3)
    models = {"named": model_of(of_log), "own": model_of(of_log)}
    with pytest.raises(InputError, match=r"'own'.*transform= of your own"):
        pmstack.load(path, models=models)
    with pytest.raises(InputError, match=r"'own'.*not the one that was stacked"):
        pmstack.load(path, models=models | {"own": Fit(None, models["own"], transform="log1p")})
    loaded = pmstack.load(path, models=models | {"own": Fit(None, models["own"], transform=own)})
    each = stats.lognorm.logpdf(1.4, 0.1, scale=np.exp(np.outer(NEW["x"], [0.5, 0.2])))
    exact = special.logsumexp(each, axis=1, b=[0.25, 0.75])
    np.testing.assert_allclose(loaded.log_density(NEW, [1.4] * 3), exact, rtol=1e-6)


def test_the_inputs_of_a_model_that_is_left_out_still_give_the_rows(tmp_path):
    fits = {"line": known(with_dims, b=2.0), "flat": known(without_inputs, b=9.0)}
    loaded = pmstack.load(saved(tmp_path, fits, 0, 1)[1], models={"flat": model_of(without_inputs)})
    np.testing.assert_allclose(loaded.predict_mean(NEW), [9, 9, 9], atol=0.02)
    with pytest.raises(InputError, match="No model has the input 'z'"):
        loaded.predict({"z": [1.0]})


def test_a_model_that_does_not_match_is_refused_by_name(tmp_path):
    def other(x=X, sd=0.1, name="b"):
        def build():
            mean = pm.Normal(name) * pm.Data("x", x, dims="row")
            pm.Normal("y", mean, sd, observed=Y, dims="row")

        return {"line": model_of(build)}

    result, path = saved(tmp_path, {"line": known(with_dims, b=2.0)}, 1)
    for models, message in [
        (other(sd=0.2), "'line': its model is not the saved one"),
        (other(x=np.r_[X[:4], 7, 1]), "'line'.*at row='e'"),
        (other(name="c"), "'line'.*parameter 'c'"),
        ({}, "'line'.*Add its model"),
        ({"lime": None}, "no model 'lime'"),
    ]:
        with pytest.raises(InputError, match=message):
            pmstack.load(path, models=models)
    with pytest.raises(InputError, match="models="):
        pmstack.load(path).predict(NEW)
    result.save(path)
    with pytest.raises(InputError, match="without draws=True"):
        pmstack.load(path, models=other())


def test_a_changed_prior_is_refused(tmp_path):
    truth, model, idata = fitted_regression()
    with pm.Model(coords={"obs": model.coords["obs"]}) as narrow:
        mean = truth.X @ pm.Normal("beta", 0, 0.5, shape=4)
        pm.Normal("y", mean, 1, observed=truth.y, dims="obs")
    with pytest.raises(InputError, match=r"'m'.*priors"):
        pmstack.load(saved(tmp_path, {"m": Fit(idata, model)}, 1)[1], models={"m": narrow})


def test_bambi_with_group_effects(tmp_path, interpreted):
    def build(x=X, term="x"):
        frame = pd.DataFrame({"x": x, "y": Y, "g": list("uvuvuv")})
        return bmb.Model(f"y ~ {term} + (1|g)", frame)

    dims, ones = ("chain", "draw"), np.ones((2, 200))
    draws = dict.fromkeys(("Intercept", "x", "sigma", "1|g_sigma"), (dims, ones))
    draws["1|g"] = (*dims, "g__factor_dim"), ones[..., None] * [1, 5]
    posterior = xr.Dataset(draws, {"g__factor_dim": ["u", "v"]}, {"modeling_interface": "exact"})
    _, path = saved(tmp_path, {"m": Fit(container({"posterior": posterior}), build())}, 1)
    rows = pd.DataFrame({"x": [2.0], "g": "v", "y": 8.5})
    found = pmstack.load(path, models={"m": build()}).log_density(rows)
    assert found.item() == pytest.approx(stats.norm.logpdf(0.5))

    scaled = container({"posterior": posterior.rename(x="scale(x)")})
    _, path = saved(tmp_path, {"m": Fit(scaled, build(term="scale(x)"))}, 1)
    with pytest.raises(InputError, match="mean of 'x'"):
        pmstack.load(path, models={"m": build(X * 1.6, "scale(x)")})


def test_a_reloaded_bma_keeps_its_monte_carlo_error(tmp_path):
    _, model, idata = fitted_regression()
    result = pmstack.stack([Fit(idata, model)] * 2, "bma", cv=NO_REFITS, random_seed=0)
    result.save(tmp_path / "stack.nc")
    pmstack.stack(pmstack.load(tmp_path / "stack.nc").elpd).save(tmp_path / "stack.nc")
    again = pmstack.stack(pmstack.load(tmp_path / "stack.nc").elpd, BMA([1, 3]))
    errors = [one.table()["log_evidence_mcse"].sort_index() for one in (again, result)]
    assert errors[1].min() > 0
    pd.testing.assert_series_equal(*errors)


def test_a_file_of_format_2_opens_whole_and_predicts():
    """It has a line with a slope of 2, and a model of log y with one of 0.5, weighted 1 to 3."""
    models = {"line": model_of(with_dims), "log": model_of(of_log)}
    loaded = pmstack.load(Path(__file__).with_name("format_2.nc"), models=models)
    assert loaded.weights.values.tolist() == [0.25, 0.75]
    fits = {"line": known(with_dims, b=2.0), "log": known(of_log, "log", b=0.5)}
    again = pmstack.stack(fits, Fixed(1, 3), cv=NO_REFITS)
    pd.testing.assert_frame_equal(loaded.table(), again.table())
    xr.testing.assert_allclose(*(one.log_density(NEW, [1.0, 3, 5]) for one in (loaded, again)))


def test_what_the_log_likelihood_hides_is_refused(tmp_path):
    def grouped(x=X, spread=1, labels="uv"):
        with pm.Model(coords={"g": list(labels)}) as model:
            own, index = pm.Data("x", x), pm.Data("i", [labels.index(g) for g in "uvuvuv"])
            effect = pm.Normal("effect", 0, spread, dims="g")
            pm.Normal("y", effect[index] * (own - own.mean()) / own.std(), observed=Y)
        return model

    draws = {"effect": (("chain", "draw", "g"), np.random.default_rng(0).normal(size=(2, 200, 2)))}
    idata = container({"posterior": xr.Dataset(draws, {"g": ["u", "v"]})})
    _, path = saved(tmp_path, {"m": Fit(idata, grouped())}, 1)
    pmstack.load(path, models={"m": grouped(x=X * (1 + 1e-7))})
    for model, words in [
        (grouped(x=X + 1), "mean of 'x'"),
        (grouped(x=X.mean() + 2 * (X - X.mean())), "spread of 'x'"),
        (grouped(spread=3), "prior of 'effect'"),
        (grouped(labels="vu"), "order of 'g'"),
    ]:
        with pytest.raises(InputError, match=f"'m'.*the {words} differs"):
            pmstack.load(path, models={"m": model})


def test_a_variable_that_was_not_saved_is_not_taken_for_absent(tmp_path):
    fit, ones = known(with_dims, b=2.0), np.ones((2, 10, 100))
    dims = ("chain", "draw", "k")
    draws = {"b": (dims[:2], ones[..., 0]), "large": (dims, ones)}
    draws["small"] = (*dims[:2], "j"), ones[..., :8]
    idata = container({"posterior": xr.Dataset(draws).isel(draw=np.arange(200) % 10)})
    _, path = saved(tmp_path, {"m": Fit(idata, fit.model)}, 1)
    for loaded in (pmstack.load(path), pmstack.load(path, models={"m": fit.model})):
        assert loaded.posterior("small", absent=0).posterior["small"].mean() == 1
        with pytest.raises(InputError, match=r"'m'.*'large' was too large"):
            loaded.posterior("large", absent=0)


def test_a_deployed_stack_plots_along_an_input_and_says_what_else_needs_the_fits(tmp_path):
    _, path = saved(tmp_path, {"line": known(with_dims, b=2.0)}, 1)
    loaded = pmstack.load(path, models={"line": model_of(with_dims)})
    np.testing.assert_allclose(drawn.dots(loaded.plot.pointwise("x"))[0], X)
    with pytest.raises(InputError, match=r"load\(path, fits="):
        loaded.plot.calibration()


@pytest.mark.parametrize(
    "held",
    [
        {"observed_data": xr.Dataset({"y": ("y_dim_0", Y)})},
        {"posterior": xr.Dataset()},
        {"posterior": xr.Dataset(coords={"chain": [0, 1], "draw": range(100)})},
    ],
    ids=["no posterior", "an empty one", "draws of nothing"],
)
def test_a_model_with_no_parameters_is_saved(tmp_path, held):
    with pm.Model() as model:
        x = pm.Data("x", X)
        pm.Normal("y", 2 * x, observed=Y, shape=x.shape)
    _, path = saved(tmp_path, {"m": Fit(container(held), model)}, 1)
    loaded = pmstack.load(path, models={"m": model})
    np.testing.assert_allclose(loaded.predict_mean(NEW), 2 * np.array(NEW["x"]))
