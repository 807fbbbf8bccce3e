"""On a real cluster: worker processes on loopback."""

import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pmstack
from pmstack import Fit
from pmstack.cv import LOO, KFold
from pmstack.runtime.machine import usable_cores
from tests.fitting import fitted_regression
from tests.truth import Regression

MODEL = Regression.simulated(12)
FIT = MODEL.fit()


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # By default, 15 s after a worker dies, its successor is closed for good if it is restarting.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as running,
    ):
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def killer(marker):
    """A function that ends the first process to call it, and does nothing from then on."""

    def die_once():
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return
        os._exit(1)

    return die_once


def seeded_hook(before=lambda: None):
    X, y = MODEL.X, MODEL.y

    def refit(held_out):
        before()
        kept = np.delete(np.arange(len(y)), held_out)
        covariance = np.linalg.inv(X[kept].T @ X[kept] + np.eye(2) / 100)
        rng = np.random.default_rng(held_out)
        beta = rng.multivariate_normal(covariance @ X[kept].T @ y[kept], covariance, 4000)
        return -0.5 * (y[held_out] - beta @ X[held_out].T) ** 2 - 0.5 * np.log(2 * np.pi)

    return refit


def by_folds(hook, executor=None):
    fits = [Fit(FIT, refit=hook), Fit(FIT, refit=hook)]
    return pmstack.stack(fits, cv=KFold(6, executor=executor)).elpd["model_2"].elpd_i


def test_a_worker_uses_one_thread(client):
    assert client.submit(usable_cores).result() == 1


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [(4, 1000, 500), (1, 250, 4500)], ids=["columns", "draws"])
def test_psis_survives_a_killed_worker(client, tmp_path, chunks):
    rng = np.random.default_rng(0)
    y, mean = rng.normal(size=4500), rng.normal(0, 0.1, (4, 1000, 1))
    die_once = killer(str(tmp_path / "died"))

    def fragile(block, block_id=None):
        if sum(block_id) == 3:
            die_once()
        return block

    lazy = -0.5 * (da.from_array(y, chunks[2]) - da.from_array(mean, (*chunks[:2], 1))) ** 2
    found = pmstack.loo(lazy.map_blocks(fragile, meta=np.empty((0, 0, 0))))
    assert (tmp_path / "died").exists()
    expected = pmstack.loo(-0.5 * (y - mean) ** 2)
    xr.testing.assert_allclose(found.elpd_i, expected.elpd_i, rtol=0, atol=1e-11)
    xr.testing.assert_allclose(found.pareto_k, expected.pareto_k, rtol=0, atol=1e-9)


def test_refits_survive_a_killed_worker(client, tmp_path):
    found = by_folds(seeded_hook(killer(str(tmp_path / "died"))), client)
    assert (tmp_path / "died").exists()
    xr.testing.assert_allclose(found, by_folds(seeded_hook()), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_model_is_compiled_once_in_each_worker(client):
    def count_compiles():
        from pmstack.backends.pymc.sampling import linking

        linking.compiles, original = [], linking.for_nutpie
        linking.for_nutpie = lambda *a: linking.compiles.append(1) or original(*a)

    def counted():
        from pmstack.backends.pymc.sampling import linking

        return len(linking.compiles)

    client.run(count_compiles)
    _, model, fit = fitted_regression()
    remote, local = (
        pmstack.stack([Fit(fit, model)], cv=scheme, random_seed=0).elpd["model_1"]
        for scheme in (LOO(executor=client, integrate=False), LOO(integrate=False))
    )
    assert (remote.source == "refit").sum() >= 3
    assert max(client.run(counted).values()) == 1
    xr.testing.assert_allclose(remote.elpd_i, local.elpd_i, rtol=0, atol=1e-9)


def test_the_standard_librarys_executors():
    expected = by_folds(seeded_hook())
    with (
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(1, get_context("spawn")) as processes,
    ):
        unevenly = seeded_hook(lambda: time.sleep(time.monotonic() % 0.01))
        xr.testing.assert_identical(by_folds(unevenly, threads), expected)
        xr.testing.assert_allclose(by_folds(seeded_hook(), processes), expected, rtol=0, atol=1e-12)
        with pytest.raises(pmstack.InputError, match=r"Model 'model_\d': refit= returned"):
            by_folds(lambda held_out: None, processes)
    with pytest.raises(pmstack.InputError, match="executor= is a int"):
        LOO(executor=4)


@pytest.mark.slow
def test_a_restart_loses_no_finished_refit(client, tmp_path):
    marker, log = str(tmp_path / "waiting"), tmp_path / "calls"

    def before():
        with log.open("a") as stream:
            stream.write(".")
        if len(log.read_text()) > 3 and not os.path.exists(marker + " no more"):
            open(marker, "w").close()
            time.sleep(60)

    def restart():
        while not os.path.exists(marker):
            time.sleep(0.05)
        time.sleep(0.5)
        client.restart()

    fit, scheme = Fit(FIT, refit=seeded_hook(before)), KFold(6, executor=client)
    with ThreadPoolExecutor(1) as threads:
        restarting = threads.submit(restart)
        with pytest.raises(pmstack.PmstackError, match="restarted"):
            pmstack.stack([fit], cv=scheme, random_seed=0)
        restarting.result()
    open(marker + " no more", "w").close()
    calls = len(log.read_text())
    found = pmstack.stack([fit], cv=scheme, random_seed=0).elpd["model_1"]
    assert len(log.read_text()) - calls <= 4
    whole = pmstack.stack([Fit(FIT, refit=seeded_hook())], cv=KFold(6), random_seed=0)
    xr.testing.assert_allclose(found.elpd_i, whole.elpd["model_1"].elpd_i)


def test_a_hook_that_cannot_be_sent(client):
    lock = threading.Lock()
    with pytest.raises(pmstack.InputError, match=r"Model 'model_1': .*cannot be sent to a worker"):
        by_folds(seeded_hook(lambda: lock.locked()), client)


def test_an_array_with_unknown_chunk_sizes():
    values = FIT["log_likelihood"]["y"].values
    lazy = da.from_array(values, (2, 1000, 5))[..., da.arange(12, chunks=5) % 2 == 0]
    np.testing.assert_allclose(pmstack.loo(lazy).elpd_i, pmstack.loo(values).elpd_i[::2])
