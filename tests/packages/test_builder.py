"""A ModelBuilder of pymc-extras, against its own predictions and the closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pmstack

pytestmark = pytest.mark.packages
ModelBuilder = pytest.importorskip("pymc_extras.model_builder").ModelBuilder

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"dose": RNG.uniform(1, 9, 20), "note": 0}, RNG.permutation(20) + 100)
Y = pd.Series(RNG.normal(np.log(FRAME["dose"])), FRAME.index)
NEW = pd.DataFrame({"dose": RNG.uniform(1, 9, 20), "note": 0}, range(20, 40))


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


def test_a_model_that_is_not_built_again_as_it_was_fitted_is_refused(builder, monkeypatch):
    build = LogDose.build_model
    monkeypatch.setattr(LogDose, "build_model", lambda self, X, y: build(self, X * 2, y))
    with pytest.raises(pmstack.InputError, match=r"log posterior .*Fit\(builder.idata"):
        pmstack.loo(builder)
