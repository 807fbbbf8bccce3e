"""That outcomes, labels and weights reach the rows that they are for, and are read as meant."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special
from sklearn import metrics as sk

import pmstack
from pmstack import Fit, InputError
from pmstack.cv import LeaveGroupOut
from pmstack.data.generations import container
from tests.metrics.cases import pair
from tests.truth import Regression, rivals

pytestmark = pytest.mark.usefixtures("interpreted")
N, RNG = 100, np.random.default_rng(0)
X = RNG.normal(size=N)
Y, EVENTS = RNG.normal(X), RNG.binomial(1, special.expit(X))
SLOPE = 0.75 * 1.0 + 0.25 * 0.3


def of_mixture(table):
    return table.xs("mixture", level="model")["value"].to_numpy()


def mae_by(errors, labels, weights=None):
    weights = np.ones(errors.shape) if weights is None else weights
    parts = (labels == label for label in np.unique(labels))
    return [np.average(abs(errors[part]), weights=weights[part]) for part in parts]


@pytest.fixture(scope="module")
def of_numbers():
    return pair(lambda eta: pm.Normal("y", eta, 1, observed=Y, dims="row"), X)


@pytest.fixture(scope="module")
def of_events():
    return pair(lambda eta: pm.Bernoulli("y", logit_p=eta, observed=EVENTS, dims="row"), X)


@pytest.mark.parametrize("index", [range(12), list("qwertyuiopas")], ids=["numbers", "names"])
def test_columns_of_a_test_set_go_by_their_index(of_numbers, index):
    test = pd.DataFrame({"x": X[:12], "y": Y[:12], "site": np.arange(12) % 2}, index)
    test["weight"] = np.arange(1, 13)
    truth = mae_by(test.y - SLOPE * test.x, test.site, test.weight)
    others = {"by": test.site.sort_values(), "row_weights": test.weight[::-1]}
    for data in (test[["x"]], {"x": test.x}):
        found = of_numbers.at(data).metrics(test.y.sort_values(), "mae", **others)
        np.testing.assert_allclose(of_mixture(found), truth)
    with pytest.raises(InputError, match="same labels in different orders"):
        of_numbers.at({"x": X[:12]}).metrics(test.y, "mae", **others)


def test_a_square_table_that_one_model_has_transposed():
    x, y, site = X.reshape(10, 10), Y.reshape(10, 10), np.arange(N).reshape(10, 10) // 30
    posterior = container({"posterior": xr.Dataset({"b": (("chain", "draw"), np.ones((2, 200)))})})
    fits = {}
    for name, dims in {"turned": ("t", "u"), "plain": ("u", "t")}.items():
        order = (1, 0) if name == "turned" else (0, 1)
        with pm.Model(coords={"u": range(10), "t": range(10)}) as model:
            pm.Data("site", site, dims=("u", "t"))
            mean = pm.Normal("b") * pm.Data("x", x, dims=("u", "t"))
            pm.Normal("y", mean.transpose(order), 1, observed=y.transpose(order), dims=dims)
        fits[name] = Fit(posterior, model)
    result, truth = pmstack.stack(fits, {"turned": 0, "plain": 1}), mae_by(y - x, site)
    np.testing.assert_allclose(of_mixture(result.metrics("mae", by="site")), truth)

    prediction = result.at({"x": x})
    assert prediction.mean().dims == ("u", "t")
    found = prediction.metrics(xr.DataArray(y, dims=("u", "t")), "mae", by=site)
    np.testing.assert_allclose(of_mixture(found), truth)
    with pytest.raises(InputError, match="read different new outcomes"):
        prediction.metrics(y)


@pytest.mark.parametrize("coded", [EVENTS + 1, 2 * EVENTS - 1], ids=["1 and 2", "-1 and 1"])
@pytest.mark.parametrize("names", [None, "auc"])
def test_classes_that_are_coded_otherwise_are_refused(of_events, coded, names):
    with pytest.raises(InputError, match="only the classes 0 to 1"):
        of_events.at({"x": X}).metrics(coded, names)


def test_a_binomial_whose_first_rows_have_one_trial_is_a_count():
    trials = np.where(np.arange(N) < 80, 1, 3)
    result = pair(lambda eta: pm.Binomial("y", trials, logit_p=eta, observed=EVENTS, dims="row"), X)
    mean = trials * (special.expit(X[:, None] * [1.0, 0.3]) @ [0.75, 0.25])
    assert result.metrics().loc[("mae", "mixture"), "value"] == pytest.approx(
        sk.mean_absolute_error(EVENTS, mean)
    )


def test_the_table_says_what_it_takes_for_classes_and_for_their_order():
    y = np.arange(N) % 3
    counts = pair(lambda eta: pm.Binomial("y", 2, logit_p=eta, observed=y, dims="row"), X)
    assert "from 0 to 2 is taken as a class" in repr(counts.metrics("auc"))
    kinds = pair(lambda eta: pm.Categorical("y", logit_p=eta[:, None] * [0, 1, 2], observed=y), X)
    assert "takes the classes to be in order" in repr(kinds.metrics("rps"))
    assert not kinds.metrics("brier").attrs["notes"]


def test_the_table_says_what_the_errors_of_a_width_leave_out(of_numbers):
    assert "for these very fits" in repr(of_numbers.metrics("width"))


def test_resamples_that_lack_a_class_give_no_warnings(of_events, recwarn):
    weights = np.zeros(N)
    weights[[*np.flatnonzero(EVENTS)[:1], *np.flatnonzero(1 - EVENTS)[:5]]] = 1
    table = of_events.held_out()["a"].metrics(sk.roc_auc_score, row_weights=weights)
    assert table["value"].item() == pytest.approx(
        sk.roc_auc_score(EVENTS, X, sample_weight=weights)
    )
    assert not recwarn.list


def test_a_groups_log_score_cannot_be_weighted_within_it():
    groups = np.arange(40) // 2
    held_out = pmstack.stack(rivals(), cv=LeaveGroupOut(groups)).held_out()
    assert held_out.metrics("log score", row_weights=1 + groups)["value"].notna().all()
    table = held_out.metrics("log score", row_weights=1 + np.arange(40))
    assert table["value"].isna().all()
    assert "differ within one" in table.attrs["notes"][0]


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_table_says_when_rows_were_tested_several_times(repeats):
    model, rows = Regression.simulated(), np.arange(30)
    fit = Fit(model.fit(), refit=lambda without: model.fit(1, without))
    splits = [(rows[:15], rows[15:]), (rows[15:], rows[:15])] * repeats
    notes = pmstack.stack([fit], cv=splits).metrics("rmse").attrs["notes"]
    assert any("last split" in note for note in notes) == (repeats > 1)
