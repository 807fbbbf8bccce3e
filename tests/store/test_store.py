from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmstack
from pmstack import Fit, InputError
from pmstack.cv import LeaveGroupOut
from pmstack.methods import BMA, Stacking, StackingOfMeans
from tests import drawn
from tests.fitting import fitted_regression
from tests.truth import Regression, changed, rivals

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")

POINTWISE = ("elpd_i", "pareto_k", "mcse_i", "source", "reliable")


def reloaded(result, folder, **options):
    result.save(folder / "stack.nc")
    return pmstack.load(folder / "stack.nc", **options)


def assert_same(loaded, result):
    xr.testing.assert_identical(loaded.weights, result.weights)
    pd.testing.assert_frame_equal(loaded.table(), result.table())
    assert repr(loaded) == repr(result)
    for name, elpd in result.elpd.items():
        for field in POINTWISE:
            xr.testing.assert_identical(getattr(loaded.elpd[name], field), getattr(elpd, field))


@pytest.mark.parametrize(
    "method",
    [
        "stacking",
        "stacking-crps",
        "pseudo-bma+",
        Stacking(concentration=2),
        StackingOfMeans("free"),
        BMA({"a/é": 1, "=b": 3}),
    ],
    ids=str,
)
def test_a_stack_comes_back_whole(tmp_path, method):
    a, b = rivals(labels=[f"p{i}" for i in range(40)]).values()
    b = changed(b, lambda group: group.isel(obs=slice(None, None, -1)))
    fits = {"a/é": Fit(a, log_evidence=-3), "=b": Fit(b, log_evidence=-4)}
    result = pmstack.stack(fits, method, random_seed=1)
    loaded = reloaded(result, tmp_path)
    assert_same(loaded, result)
    assert_same(reloaded(loaded, tmp_path), result)
    if not isinstance(method, BMA):
        xr.testing.assert_allclose(loaded.weight_draws(5), result.weight_draws(5))
    for anew in ("pseudo-bma", "bma"):
        xr.testing.assert_allclose(
            *(pmstack.stack(one.elpd, anew).weights for one in (loaded, result))
        )


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=3),
        pd.date_range("2020-01-01", periods=3, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pd.Index([1, "two", 3.5], name="a/b"),
        pd.Index([True, False, True]),
        pd.interval_range(0.0, 1.5, 3),
        pd.Index([b"a", b"\xff", b"c"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_of_any_kind(tmp_path, index):
    result = pmstack.stack({"m": pd.Series([-1.0, -2, -np.pi], index)})
    (found,), (expected,) = (
        one.elpd["m"].elpd_i.indexes.values() for one in (reloaded(result, tmp_path), result)
    )
    assert found.name == expected.name
    assert found.tolist() == expected.tolist()


def test_an_elpd_can_be_handed_back_as_it_was_stacked(tmp_path):
    a, b = rivals().values()
    fits = {"a": pmstack.loo(a), "b": b}
    result = pmstack.stack(fits, random_seed=1)
    loaded = reloaded(result, tmp_path, fits=fits)
    xr.testing.assert_identical(
        *(one.posterior_predictive(9).posterior_predictive["y"] for one in (loaded, result))
    )
    with pytest.raises(InputError, match="not the fit that was stacked"):
        reloaded(result, tmp_path, fits={"a": pmstack.loo(b)})


def test_groups_and_refits_are_kept(tmp_path):
    model, calls = Regression.simulated(outliers=[(40, 6)]), []
    for cv in ("loo", "kfold", LeaveGroupOut(np.arange(30) // 3)):
        result = pmstack.stack([Fit(model.fit(), refit=model.hook(calls=calls))], cv=cv)
        assert result.elpd["model_1"].source[0] != "psis"
        assert_same(reloaded(result, tmp_path), result)


def test_with_its_fits_it_mixes_predicts_and_needs_no_refit(tmp_path, compile_once):
    truth, model, fit = fitted_regression()
    fits = {"m": Fit(fit, model), "other": Regression(truth.X[:, :1], truth.y).fit()}
    result = pmstack.stack(fits, random_seed=0)
    compile_once.clear()
    with pytest.raises(InputError, match=r"load\(path, fits="):
        reloaded(result, tmp_path).posterior_predictive()
    loaded = reloaded(result, tmp_path, fits=fits)
    xr.testing.assert_identical(
        *(one.posterior_predictive(50).posterior_predictive["y"] for one in (loaded, result))
    )
    again = (
        pmstack.stack(one.elpd, "stacking-of-means", random_seed=0).weights
        for one in (loaded, result)
    )
    xr.testing.assert_allclose(*again)
    alone = reloaded(pmstack.stack({"m": result.elpd["m"]}), tmp_path, fits={"m": fits["m"]})
    assert alone.predict({"X": truth.X[:2]}, draws=5).posterior_predictive["y"].shape == (1, 5, 2)
    assert not compile_once


def test_other_fits_are_refused(tmp_path):
    fits = rivals()
    result = pmstack.stack(fits)
    for others, message in [
        ({"a": fits["b"]}, "Model 'a': .*other draws"),
        ({"a": rivals(draws=400)["a"]}, "other draws"),
        ({"a": Fit(fits["a"], transform="log")}, "transform"),
        ({"a": rivals(n=30)["a"]}, "30 observations"),
        ({"c": fits["a"]}, "no model 'c'"),
    ]:
        with pytest.raises(InputError, match=message):
            reloaded(result, tmp_path, fits=others)


def test_a_users_own_method_is_named_but_not_stored(tmp_path):
    def closeness(draws, weights, observed):
        return -((np.sum(weights * draws, axis=1) - observed) ** 2)

    result = pmstack.stack(rivals(), Stacking(closeness))
    loaded = reloaded(result, tmp_path)
    assert_same(loaded, result)
    assert drawn.bars(loaded.plot.weights()) == result.weights.to_series().to_dict()
    with pytest.raises(InputError, match="Give it again"):
        loaded.score()


def test_plain_xarray_reads_it(tmp_path):
    result = pmstack.stack(rivals())
    result.save(tmp_path / "stack.nc")
    plain = xr.load_dataset(tmp_path / "stack.nc")
    np.testing.assert_array_equal(plain["weight"].sel(model="b"), result.weights.sel(model="b"))
    np.testing.assert_array_equal(plain["elpd_i"].sel(model="a"), result.elpd["a"].elpd_i)


def test_files_that_cannot_be_loaded(tmp_path):
    path = tmp_path / "stack.nc"
    rivals()["a"].to_netcdf(str(path))
    with pytest.raises(InputError, match="not a saved stack"):
        pmstack.load(path)
    with pytest.raises(InputError, match="would replace an input"):
        pmstack.stack([path]).save(path)
    pmstack.stack(rivals()).save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["pmstack_format"] = 99
    with pytest.raises(InputError, match=r"format 99.*newer"):
        pmstack.load(path)
    for size in (0, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="cut off"):
            pmstack.load(path)


def test_a_file_of_format_1_opens_whole():
    loaded = pmstack.load(Path(__file__).with_name("format_1.nc"))
    assert loaded.weights.to_series().to_dict() == {
        "line": 0.9686841273139986,
        "flat": 0.03131587268600148,
    }
    line = loaded.elpd["line"]
    assert line.elpd == pytest.approx(-18.103419901210195)
    assert line.source.sel(obs="p0") == "refit"
    assert loaded.weights_at({"x": [0.5], "g": ["a"]})[0, 0] == pytest.approx(0.9714260346704587)
    assert loaded.score().elpd == pytest.approx(-18.58077670815825)
    assert "Model 'flat': 10 of 12 points are unreliable" in repr(loaded)
    with h5py.File(Path(__file__).with_name("format_1.nc")) as file:
        pit = file["terms_0/terms"][:, 1, 0]
    grid, excess = drawn.curve(loaded.plot.calibration(), -2)
    np.testing.assert_allclose(excess[1:-1], drawn.excess_over_uniform(pit, grid[1:-1]), atol=1e-12)
    assert pmstack.stack(loaded.elpd, "best-elpd").weights[0] == 1
