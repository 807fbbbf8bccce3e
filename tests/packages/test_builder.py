"""A ModelBuilder of pymc-extras, against its own predictions and the closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack.data import generations

pytestmark = pytest.mark.packages
ModelBuilder = pytest.importorskip("pymc_extras.model_builder").ModelBuilder

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"dose": RNG.uniform(1, 9, 20), "note": 0}, RNG.permutation(20) + 100)
Y = pd.Series(RNG.normal(np.log(FRAME["dose"])), FRAME.index)
NEW = pd.DataFrame({"dose": RNG.uniform(1, 9, 20), "note": 0}, range(20, 40))
SLOPES = RNG.normal(1, 0.05, (2, 200))


class LogDose(ModelBuilder):
    output_var = "y"
    _serializable_model_config = {}  # noqa: RUF012
    get_default_model_config = get_default_sampler_config = staticmethod(dict)

    def _generate_and_preprocess_model_data(self, X, y):
        self.X, self.y = X, y

    def build_model(self, X, y):
        with pm.Model() as self.model:
            x = pm.Data("x", np.log(X["dose"].to_numpy()), dims="row")
            mean = pm.Normal("slope") * x
            pm.Normal("y", mean, observed=pm.Data("y_data", np.asarray(y), dims="row"), dims="row")

    def _data_setter(self, X, y=None):
        pm.set_data({"x": np.log(X["dose"].to_numpy()), "y_data": np.zeros(len(X))}, self.model)


@pytest.fixture(scope="module")
def builder():
    """One that has since predicted as many rows as it has fitted."""
    builder = LogDose()
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        options = {"chains": 2, "cores": 1, "tune": 100, "draws": 400, "nuts_sampler": "pymc"}
        builder.fit(FRAME, Y, progressbar=False, random_seed=1, **options)
        builder.predict(NEW, progressbar=False)
    return builder


@pytest.fixture(scope="module")
def result(builder):
    return pmstack.stack({"a": builder}, random_seed=1)


def test_it_is_scored_on_the_fitted_data_after_it_has_predicted(result):
    x, y = np.log(FRAME["dose"].to_numpy()), Y.to_numpy()
    precision = x @ x + 1 - x**2
    exact = stats.norm.logpdf(y, x * (x @ y - x * y) / precision, np.sqrt(1 + x**2 / precision))
    elpd = result.elpd["a"]
    assert abs(elpd.elpd - exact.sum()) < 4 * elpd.mcse


def test_new_rows_are_the_frames_that_it_takes_and_it_is_not_changed(builder, result, tmp_path):
    slope, rows = float(builder.idata.posterior["slope"].mean()), NEW.iloc[:3]
    result.save(path := tmp_path / "stack.nc", draws=True)
    for stack in (result, pmstack.load(path, models={"a": builder})):
        np.testing.assert_allclose(stack.predict_mean(rows), slope * np.log(rows["dose"]))
    np.testing.assert_allclose(result.predict_mean({"x": [2.0]}), 2 * slope)
    np.testing.assert_array_equal(builder.model["x"].get_value(), np.log(NEW["dose"]))
    assert not builder.idata.observed_data["y"].any()


def test_a_setter_that_codes_rows_otherwise_than_the_fit_is_refused(builder, monkeypatch):
    setter = LogDose._data_setter
    monkeypatch.setattr(
        LogDose, "_data_setter", lambda self, X: setter(self, X.sort_values("dose"))
    )
    result = pmstack.stack({"a": builder})
    with pytest.raises(pmstack.InputError, match=r"another 'x' .* new values of \['x'\]"):
        result.predict_mean(NEW)


def test_a_frame_that_its_own_fit_and_predict_may_change_is_refused(builder, monkeypatch):
    for name in ("fit", "predict"):
        method = getattr(ModelBuilder, name)
        monkeypatch.setattr(LogDose, name, lambda self, X, *y, run=method: run(self, X / 10, *y))
    with pytest.raises(pmstack.InputError, match=r"own fit and predict, .*predict=function"):
        pmstack.stack({"a": builder}).predict_mean(NEW)
    draws = np.random.default_rng(0).normal(np.log(NEW["dose"]), size=(800, len(NEW)))
    hooked = pmstack.stack({"a": pmstack.Fit(builder, predict=lambda frame: draws)})
    np.testing.assert_allclose(hooked.predict_mean(NEW), draws.mean(axis=0))


def test_a_model_that_is_not_built_again_as_it_was_fitted_is_refused(builder, monkeypatch):
    build = LogDose.build_model
    monkeypatch.setattr(LogDose, "build_model", lambda self, X, y: build(self, X * 2, y))
    with pytest.raises(pmstack.InputError, match=r"log posterior .*Fit\(builder.idata"):
        pmstack.loo(builder)


class Unsampled(LogDose):
    """Its draws of the slope are made up, for the tests of what surrounds the posterior."""

    def __init__(self, likelihood):
        super().__init__()
        self.likelihood = likelihood

    def build_model(self, X, y):
        with pm.Model() as self.model:
            self.likelihood(pm.Normal("slope"), np.log(X["dose"].to_numpy()), np.asarray(y))

    def _data_setter(self, X, y=None):
        self.build_model(X, np.zeros(len(X)))


def unsampled(likelihood):
    builder = Unsampled(likelihood)
    builder.build_model(FRAME, Y)
    posterior = xr.Dataset({"slope": (("chain", "draw"), SLOPES)})
    fit_data = FRAME.assign(y=Y).to_xarray()
    builder.idata = generations.container({"posterior": posterior, "fit_data": fit_data})
    return builder


def stacked(fit):
    return pmstack.stack({"a": fit}, cv=pmstack.cv.LOO(max_refits=0))


@pytest.mark.parametrize("rows", [NEW, NEW[:3]])
def test_inputs_that_are_not_in_pm_data_are_refused(rows):
    result = stacked(unsampled(lambda slope, x, y: pm.Normal("y", slope * x, observed=y)))
    with pytest.raises(pmstack.InputError, match=r"Put it in pm\.Data"):
        result.predict_mean(rows)


def test_the_outcome_may_give_the_likelihood_its_shape():
    def line(slope, x, y):
        pm.Normal("y", slope * pm.Data("x", x), observed=pm.Data("y_data", y))

    def level(slope, x, y):
        pm.Normal("y", slope, observed=pm.Data("y_data", y))

    for likelihood, factor in ((line, np.log(NEW["dose"][:3])), (level, np.ones(3))):
        found = stacked(unsampled(likelihood)).predict_mean(NEW[:3])
        np.testing.assert_allclose(found.values, SLOPES.mean() * factor, strict=True)


def test_an_outcome_that_it_rescales_needs_a_transform():
    def tenths(slope, x, y):
        pm.Normal("y", slope * pm.Data("x", x) / 10, 0.1, observed=y / 10)

    builder = unsampled(tenths)
    with pytest.raises(pmstack.InputError, match="Declare what it does to the outcome"):
        stacked(builder)
    result = stacked(pmstack.Fit(builder, transform=(lambda y: y / 10, lambda z: z * 10)))
    densities = stats.norm.pdf(1.5, SLOPES.reshape(-1, 1) * np.log(NEW["dose"].to_numpy()))
    found = result.log_density(NEW, np.full(len(NEW), 1.5))
    np.testing.assert_allclose(found, np.log(densities.mean(axis=0)), rtol=1e-6)


def test_one_that_was_not_fitted_does_not_pass_for_its_bare_model(result, tmp_path):
    result.save(path := tmp_path / "stack.nc", draws=True)
    (built := LogDose()).build_model(FRAME, Y)
    for given in (LogDose(), built):
        with pytest.raises(pmstack.InputError, match="Pass one that has been fitted or loaded"):
            pmstack.load(path, models={"a": given})
