"""Weights of the user's own, for the models and for the rows, and the table for a paper."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pmstack
from pmstack import InputError
from pmstack.cv import LeaveGroupOut
from pmstack.data.generations import is_legacy
from pmstack.methods import BayesStacking, HierarchicalStacking, Stacking, StackingOfMeans
from tests.methods.test_scores import NORMALS
from tests.store.test_store import assert_same, reloaded
from tests.truth import changed, rivals

Y = np.random.default_rng(0).normal(3.4, 1.2, 30)
DENSITIES = pd.DataFrame({f"at {k}": stats.norm.logpdf(Y, k) for k in (2, 3, 4)})
COUNTS = np.random.default_rng(1).integers(0, 4, 30)
OWN = {"at 4": 0.5, "at 2": 0.2, "at 3": 0.3}


@pytest.mark.parametrize(
    "weights", [OWN, pd.Series(OWN), xr.DataArray(pd.Series(OWN).rename_axis("model"))], ids=type
)
def test_your_own_weights_make_an_ordinary_stack(weights, tmp_path):
    result = pmstack.stack(DENSITIES, weights)
    assert result.weights.to_series().to_dict() == pytest.approx(OWN)
    exact = special.logsumexp(DENSITIES, b=[0.2, 0.3, 0.5], axis=1).sum()
    assert result.score().elpd == pytest.approx(exact)
    assert_same(loaded := reloaded(result, tmp_path), result)
    assert loaded.score().elpd == pytest.approx(exact)
    assert pmstack.compare(DENSITIES, weights)["weight"].to_dict() == pytest.approx(OWN)
    assert pmstack.stack(DENSITIES, "equal").weights.values == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (OWN | {"at 2": -0.2, "at 3": 0.7}, "'at 2' is -0.2"),
        (OWN | {"at 2": np.nan}, "'at 2' is nan"),
        (OWN | {"at 2": "0.2"}, "'at 2' is a str"),
        (OWN | {"at 2": 0.3}, "sum to 1.1,"),
        ({"at 2": 0.5, "at 3": 0.5}, "'at 4': it has no weight"),
        (OWN | {"at 5": 0}, "'at 5', which is no model"),
        ([0.2, 0.3, 0.5], "by name"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(InputError, match=message):
        pmstack.stack(DENSITIES, weights)


@settings(max_examples=20)
@given(
    st.lists(st.integers(0, 4), min_size=30, max_size=30).filter(lambda counts: sum(counts) > 1),
    st.sampled_from(
        ["stacking", "pseudo-bma", "pseudo-bma-lognormal", "best-elpd", Stacking(concentration=3)]
    ),
)
def test_whole_numbers_give_the_weights_of_repeated_rows(counts, method):
    repeated = DENSITIES.loc[DENSITIES.index.repeat(counts)].reset_index(drop=True)
    found = pmstack.stack(DENSITIES, method, row_weights=counts).weights
    np.testing.assert_allclose(found, pmstack.stack(repeated, method).weights, atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        pmstack.methods.PseudoBMAPlus(draws=20_000),
        pmstack.methods.BaggedStacking(draws=1000),
        BayesStacking(),
        "stacking-crps",
        "stacking-dawid-sebastiani",
        StackingOfMeans(bayesian=True),
    ],
    ids=str,
)
def test_so_they_do_under_methods_that_sample_or_need_draws(method):
    counts = np.resize(5 * COUNTS, 60)
    repeated = [
        changed(
            fit,
            lambda group: group.isel(
                obs=np.arange(60).repeat(counts), draw=slice(300), missing_dims="ignore"
            ),
        )
        for fit in NORMALS
    ]
    fits = [
        changed(fit, lambda group: group.isel(draw=slice(300), missing_dims="ignore"))
        for fit in NORMALS
    ]
    found = pmstack.stack(fits, method, row_weights=counts, random_seed=0)
    truth = pmstack.stack(repeated, method, random_seed=1)
    np.testing.assert_allclose(found.weights, truth.weights, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*with density 0")
def test_a_weight_of_zero_takes_a_row_out_of_everything():
    densities = DENSITIES.copy()
    densities.iloc[0, 1] = -np.inf
    found = pmstack.stack(densities, row_weights=np.arange(30) > 9, random_seed=0)
    truth = pmstack.stack(DENSITIES[10:], random_seed=0)
    pd.testing.assert_frame_equal(pd.DataFrame(found.metrics()), pd.DataFrame(truth.metrics()))
    np.testing.assert_allclose(found.weight_draws(20), truth.weight_draws(20), atol=1e-7)
    assert found.score().elpd_diff == pytest.approx(1.5 * truth.score().elpd_diff)
    assert found.score().dse == pytest.approx(1.5 * truth.score().dse)
    np.testing.assert_allclose(found.table()[["se", "dse"]], 1.5 * truth.table()[["se", "dse"]])


def test_row_weights_follow_their_rows_and_are_saved(tmp_path):
    labels = [f"p{i}" for i in range(40)]
    a, b = rivals(labels=labels).values()
    weights = pd.Series(np.linspace(0.1, 3, 40), labels)
    result = pmstack.stack({"a": a, "b": b}, row_weights=weights.to_numpy())
    turned = changed(b, lambda group: group.isel(obs=slice(None, None, -1)))
    for row_weights in (weights, weights.to_numpy()[::-1]):
        other = pmstack.stack({"b": turned, "a": a}, row_weights=row_weights)
        xr.testing.assert_allclose(other.weights.sortby("model"), result.weights)
    assert "The rows are weighted" in repr(result)
    assert_same(loaded := reloaded(result, tmp_path), result)
    assert loaded.metrics("log score").equals(result.metrics("log score"))


def test_a_file_of_format_4_opens_whole():
    loaded = pmstack.load(Path(__file__).parents[1] / "store/format_4.nc")
    truth = pmstack.stack(DENSITIES, OWN, row_weights=COUNTS)
    pd.testing.assert_frame_equal(loaded.table(mixture=True), truth.table(mixture=True))


def test_a_group_takes_the_weight_of_its_rows():
    groups = np.arange(40) // 2
    result = pmstack.stack(rivals(), cv=LeaveGroupOut(groups), row_weights=groups % 3)
    densities = pd.DataFrame({name: elpd.elpd_i.values for name, elpd in result.elpd.items()})
    np.testing.assert_allclose(
        result.weights, pmstack.stack(densities, row_weights=np.arange(20) % 3).weights
    )
    with pytest.raises(InputError, match="differ within group=0"):
        pmstack.stack(rivals(), cv=LeaveGroupOut(groups), row_weights=np.arange(40))


@pytest.mark.parametrize(
    ("method", "row_weights", "message"),
    [
        ("stacking", -COUNTS, r"is -1.0 at"),
        ("stacking", COUNTS * np.nan, "is nan at"),
        ("stacking", 0 * COUNTS, "0 for every row"),
        ("stacking", COUNTS[1:], "one for each"),
        ("stacking", ["a"] * 30, "must be numbers"),
        ("bma", COUNTS, "cannot weight the rows"),
        (HierarchicalStacking({"y": Y}), COUNTS, "cannot weight the rows"),
    ],
)
def test_bad_row_weights(method, row_weights, message):
    with pytest.raises(InputError, match=message):
        pmstack.stack(DENSITIES, method, row_weights=row_weights)


def test_a_table_for_a_paper():
    result = pmstack.stack(DENSITIES)
    plain, table, score = result.table(), result.table(mixture=True, intervals=0.8), result.score()
    assert table.index.tolist() == ["mixture", *plain.index]
    pd.testing.assert_frame_equal(table[1:][plain.columns], plain, check_dtype=False)
    elpd = "elpd_loo" if is_legacy() else "elpd"
    assert table.loc["mixture", [elpd, "se", "dse"]].tolist() == [score.elpd, score.se, score.dse]
    gaps = table[elpd] - plain[elpd].max()
    np.testing.assert_allclose(table["elpd_diff"], -gaps if is_legacy() else gaps, atol=1e-9)
    ends = result.weight_draws(2000, random_seed=1).quantile([0.1, 0.9], "draw").to_pandas().T
    np.testing.assert_allclose(table.loc[ends.index, ["weight 10%", "weight 90%"]], ends, atol=0.06)
