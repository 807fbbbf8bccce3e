"""Each row of a mixture is the same row in every model, whatever their labels and names."""

from itertools import permutations

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container
from tests.combine.test_mixing import LABELS, Fixed
from tests.combine.test_new_data import X, Y, known, of_log, stacked, with_dims
from tests.truth import changed, groups, idata, rivals

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")

ROWS = np.arange(6.0)


def backward(fit):
    return changed(fit, lambda group: group.isel(obs=slice(None, None, -1)))


def numbered(labels):
    """A fit that predicts each row's own number."""
    draws = np.broadcast_to(ROWS, (2, 50, 6))
    return idata("y", labels, ROWS, log_likelihood=0 * draws, posterior_predictive=draws)


@pytest.mark.parametrize("names", list(permutations("abc")))
@pytest.mark.parametrize("weights", [(1, 1, 1), (0, 1, 1), (0, 0, 1)])
def test_a_fit_without_labels_is_mixed_as_it_was_stacked(names, weights):
    fits = [numbered(LABELS), backward(numbered(LABELS)), numbered(None)]
    result = pmstack.stack(dict(zip(names, fits, strict=True)), Fixed(*weights))
    draws = result.posterior_predictive(12).posterior_predictive["y"].sel(obs=LABELS)
    assert (draws.values == ROWS).all()
    np.testing.assert_allclose(result.predict_mean().sel(obs=LABELS), ROWS)


def test_it_is_so_too_where_groups_were_held_out():
    unobserved = changed(numbered(LABELS), without=["observed_data"])
    fits = {"c": numbered(None), "b": unobserved, "a": backward(numbered(LABELS))}
    result = pmstack.stack(fits, Fixed(1, 1, 1), cv=pmstack.cv.LeaveGroupOut([0, 0, 1, 1, 2, 2]))
    np.testing.assert_allclose(result.predict_mean().sel(obs=LABELS), ROWS)


def test_stored_predictions_whose_match_is_in_doubt():
    def predicting(new):
        return container(
            groups(numbered(None)) | {"predictions": groups(new)["posterior_predictive"]}
        )

    fits = map(predicting, [numbered(LABELS), backward(numbered(LABELS)), numbered(None)])
    with pytest.raises(InputError, match=r"Model 'model_3'.*in doubt"):
        stacked(*fits).predict()


@pytest.mark.parametrize("labels", [np.arange(40), [f"p{i}" for i in range(40)]])
def test_predictive_draws_of_other_rows_are_not_scored(labels):
    fits = rivals(labels=labels, draws=50)
    parts = groups(fits["a"])
    parts["posterior_predictive"] = parts["posterior_predictive"].assign_coords(obs=range(40, 80))
    with pytest.raises(InputError, match=r"Model 'a'.*needs posterior predictive draws"):
        pmstack.stack({"a": container(parts), "b": fits["b"]}, "stacking-crps")


def test_new_rows_go_by_position_where_only_one_model_gets_their_labels():
    def other_dim():
        mean = pm.Normal("b") * pm.Data("x", X, dims="case")
        pm.Normal("y", mean, 0.1, observed=Y, dims="case")

    result = stacked(known(with_dims, b=10.0), known(other_dim, b=10.0))
    new, coords = {"x": [0.0, 1, 2]}, {"row": [2, 0, 1]}
    np.testing.assert_allclose(result.predict_mean(new, coords=coords), [0, 10, 20], atol=0.02)
    found = result.log_density(new, [0, 10, 20.1], coords=coords)
    np.testing.assert_allclose(found, stats.norm.logpdf([0, 0, 0.1], 0, 0.1))


def test_several_new_outcomes_go_by_name(interpreted):
    def two():
        mean = pm.Normal("b") * pm.Data("x", X)
        pm.Normal("u", mean, 1, observed=Y)
        pm.Normal("v", mean + 5, 1, observed=Y)

    fit = known(two, b=1.0)
    result = stacked(*(Fit(fit.data, fit.model, var_name=list(names)) for names in ("uv", "vu")))
    expected = stats.norm.logpdf([0.5, 1])
    np.testing.assert_allclose(result.log_density({"x": [0.0], "u": [0.5], "v": [6]}), expected)
    np.testing.assert_allclose(result.log_density({"x": [0.0]}, [[0.5], [6]]), expected)
    with pytest.raises(InputError, match=r"an array for each of \['u', 'v'\]"):
        result.log_density({"x": [0.0]}, [0.5])


def test_the_columns_of_a_new_input_go_by_label(interpreted):
    def design():
        pm.modelcontext(None).add_coord("term", ["age", "dose"])
        inputs = pm.Data("X", np.c_[X, Y], dims=("row", "term"))
        pm.Normal("y", inputs @ pm.Normal("b", dims="term"), 0.1, observed=Y, dims="row")

    result = stacked(known(design, b=[10.0, 0.0]))
    frame = pd.DataFrame({"dose": [0.0], "age": [1.0]})
    for new in (frame, xr.DataArray(frame, dims=("row", "term")).T, [[1.0, 0.0]]):
        np.testing.assert_allclose(result.predict_mean({"X": new}), 10, atol=0.02)
    with pytest.raises(InputError, match="other labels along 'term'"):
        result.predict({"X": frame.rename(columns={"dose": "weight"})})


def test_a_group_that_was_not_fitted(interpreted):
    def towns():
        pm.modelcontext(None).add_coord("town", ["A", "B"])
        effect = pm.Normal("effect", pm.Normal("mean"), 3, dims="town")
        pm.Normal("y", effect[pm.Data("at", np.arange(6) % 2)], 0.1, observed=Y)

    result = stacked(known(towns, mean=10.0, effect=[1.0, 5.0]))
    for at, coords in (([-1], None), ([2], None), ([0], {"town": ["B"]})):
        with pytest.raises(InputError, match="groups that were not fitted"):
            result.predict({"at": at}, coords=coords)
    assert result.predict_mean({"at": [1]}, coords={"town": ["A", "B"]}) == pytest.approx(5, 0.01)
    draws = result.predict({"at": [0]}, redraw="effect", random_seed=0).posterior_predictive["y"]
    assert (draws.mean().item(), draws.std().item()) == pytest.approx((10, 3), abs=0.3)


def test_predictions_take_the_outcomes_own_name():
    result = stacked(known(of_log, "log", b=0.5), known(with_dims, b=1.0), weights=[1, 0])
    assert list(result.predict({"x": [1.0]}, draws=5).posterior_predictive) == ["y"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_posterior_keeps_all_elements_where_labels_start_at_zero(order):
    def lagged(lags):
        values = np.broadcast_to(np.add(lags, 1.0), (1, 50, len(lags)))
        posterior = xr.Dataset({"b": (("chain", "draw", "lag"), values)}, {"lag": lags})
        return container(groups(numbered(None)) | {"posterior": posterior})

    result = stacked(*[lagged([0, 1]), lagged([1, 2, 3])][::order])
    mean = result.posterior("b", absent=0).posterior["b"].mean(("chain", "draw"))
    assert mean.to_series().to_dict() == {0: 0.5, 1: 2, 2: 1.5, 3: 2}
