"""Stores, Dask arrays and models give what the array in memory gives, a bounded block at a time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import pmstack
from pmstack.backends.pymc import terms
from pmstack.cv.repairs import importance
from pmstack.psis import blocks, matrix, on_dask
from pmstack.readers.core import files
from pmstack.runtime import machine
from tests.fitting import fitted_regression
from tests.truth import idata, rivals

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")

LIMIT = 20_000
rng = np.random.default_rng(0)
X = -0.5 * (rng.normal(size=(10, 30)) + 0.3 * rng.normal(size=(2, 500, 10, 30))) ** 2
X[:, :, 0, 0], X[0, 3, 0, 1], X[1, 9, 9, 29] = -1.0, -np.inf, -900
DIMS = ("chain", "draw", "row", "column")


def assert_as_in_memory(found):
    expected = pmstack.loo(X)
    for name in ("elpd_i", "pareto_k", "mcse_i"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-9)


@pytest.fixture
def small_limits(monkeypatch):
    """Make small data take the paths of large data. Gives the size of each block read."""
    for module in (matrix, blocks, terms, on_dask):
        monkeypatch.setattr(module, "READ_ELEMENTS", LIMIT)
    monkeypatch.setattr(blocks, "_HELD_ELEMENTS", LIMIT)
    monkeypatch.setattr(blocks, "TUNED_ELEMENTS", 0)
    monkeypatch.setattr(files, "LAZY_BYTES", 0)
    monkeypatch.setattr(importance, "FEW_UNITS", 0)
    sizes, as_block = [], matrix.as_block
    for module in (matrix, on_dask):
        monkeypatch.setattr(module, "as_block", lambda x: sizes.append(x.size) or as_block(x))
    return sizes


@pytest.mark.parametrize("chunks", [None, (2, 500, 1, 7), (1, 10, 10, 30), (1, 64, 3, 16)], ids=str)
@pytest.mark.parametrize("kind", ["nc", "zarr"])
def test_a_store_is_streamed_whatever_its_chunks(tmp_path, small_limits, kind, chunks):
    data, path = (
        xr.Dataset({"y": (DIMS, X), "regular": (DIMS, X.clip(-20) / 100)}),
        tmp_path / f"fit.{kind}",
    )
    if kind == "zarr":
        data.to_zarr(
            path,
            group="log_likelihood",
            encoding={name: {"chunks": chunks or X.shape} for name in data},
        )
    else:
        encoding = {name: {"zlib": True, "chunksizes": chunks} if chunks else {} for name in data}
        data.to_netcdf(path, group="log_likelihood", engine="h5netcdf", encoding=encoding)
    pmstack.loo(path, var_name="regular")
    assert sum(small_limits) == X.size
    small_limits.clear()
    found = pmstack.loo(path, var_name="y")
    if chunks or kind == "nc":
        assert max(small_limits) <= LIMIT
        assert sum(small_limits) <= 2 * X.size  # the columns with -inf and -900 are read again
    assert_as_in_memory(found)


def test_a_lazy_variable_with_its_draws_last(tmp_path, small_limits):
    xr.Dataset({"y": (DIMS, X)}).transpose("row", "column", "draw", "chain").to_netcdf(
        tmp_path / "y.nc"
    )
    with xr.open_dataset(tmp_path / "y.nc") as lazy:
        found = pmstack.loo(lazy)
        assert not matrix.is_in_memory(lazy["y"].variable)
    assert max(small_limits) <= LIMIT
    assert_as_in_memory(found)


@pytest.mark.parametrize("chunks", [(2, 500, 2, 7), (1, 13, 10, 30), (1, 200, 4, 16)], ids=str)
def test_a_dask_array_runs_on_the_users_scheduler(small_limits, chunks):
    results = []

    def scheduler(graph, keys, **options):
        results.append(dask.get(graph, keys, **options))
        return results[-1]

    with dask.config.set(scheduler=scheduler):
        found = pmstack.loo(da.from_array(X, chunks))
    assert sum(pointwise.size for pointwise, _ in results[0]) == 4 * 300
    assert max(small_limits) <= LIMIT
    assert_as_in_memory(found)


def test_a_models_log_likelihood_is_consumed_piece_by_piece(request, monkeypatch):
    _, model, fit = fitted_regression()
    expected = pmstack.loo(pmstack.Fit(fit, model), max_refits=0)
    request.getfixturevalue("small_limits")
    monkeypatch.setattr(blocks, "_HELD_ELEMENTS", 4000)
    monkeypatch.delattr(terms, "from_array")
    found = pmstack.loo(pmstack.Fit(fit, model), max_refits=0)
    xr.testing.assert_allclose(found.elpd_i, expected.elpd_i, rtol=0, atol=1e-9)
    xr.testing.assert_allclose(found.pareto_k, expected.pareto_k, rtol=0, atol=1e-9)


def test_mixing_reads_only_the_chunks_that_it_needs():
    read = []

    def watched(block):
        read.append(block.size)
        return block

    draws = da.zeros((2, 500, 6), chunks=(1, 10, 6)).map_blocks(watched, meta=np.empty((0, 0, 0)))
    fit = idata(log_likelihood=np.zeros((2, 500, 6)), posterior_predictive=draws)
    pmstack.stack([fit]).posterior_predictive(4)
    assert 0 < len(read) <= 4


def test_what_cannot_fit_is_refused_with_its_size(monkeypatch):
    result = pmstack.stack(rivals())
    with pytest.raises(pmstack.InputError, match=r"10,000,000,000,000 mixed draws .* GB .* draws="):
        result.posterior_predictive(10**13)
    monkeypatch.setattr(machine, "available", lambda: 10**9)
    with pytest.raises(pmstack.InputError, match=r"8\.0 GB of memory, and 1\.0 GB are free"):
        pmstack.psis.smooth(da.zeros((4000, 250_000)))


def test_the_kernel_works_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache's folders would go, which stops even the superuser."""
    package = tmp_path / "pmstack"
    shutil.copytree(
        Path(pmstack.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "psis" / "__pycache__").touch()
    (tmp_path / "home").touch()
    program = "from pmstack.psis import compiled; print(compiled.__file__, compiled.log(2.0))"
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | homes
    run = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.stderr == ""
    assert run.stdout.startswith(str(package))
    assert float(run.stdout.split()[-1]) == pytest.approx(np.log(2))
