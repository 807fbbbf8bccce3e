"""Peak memory for data larger than is ever held. It needs 8 GB of temporary disk space."""

import multiprocessing
import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import xarray as xr

import pmstack
from pmstack.data.generations import container


def measured(work: Callable[[], object]) -> tuple[float, float, float]:
    """Seconds, and this process's resident GB before the work and at its peak."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    work()
    done.set()
    return time.perf_counter() - start, samples[0] / 1e9, max(samples) / 1e9


def write(path: Path, n_obs: int, compressed: bool) -> None:
    rng = np.random.default_rng(0)
    mean = da.from_array(rng.normal(0, 0.05, (4, 1000, 1)), (1, 125, 1))
    log_p = -0.5 * (da.from_array(rng.normal(size=n_obs), 25_000) - mean) ** 2
    data = xr.Dataset({"y": (("chain", "draw", "obs"), log_p)})
    if path.suffix == ".zarr":
        data.to_zarr(path, group="log_likelihood", encoding={"y": {"compressors": None}})
    else:
        encoding = {"y": {"zlib": compressed}}  # as ArviZ writes it
        data = data.compute() if compressed else data
        data.to_netcdf(path, group="log_likelihood", engine="h5netcdf", encoding=encoding)


def from_store(path: Path, label: str) -> None:
    took, _, peak = measured(lambda: pmstack.loo(path))
    print(f"{label}: {took:.0f} s, peak of the whole process {peak:.2f} GB", flush=True)


def from_model(n_obs: int) -> None:
    import pymc as pm

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, n_obs))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * x, 1, observed=y)
    precision = 1 + x @ x
    draws = rng.normal(x @ y / precision, precision**-0.5, (4, 1000))
    fit = container({"posterior": xr.Dataset({"b": (("chain", "draw"), draws)})})
    took, _, peak = measured(lambda: pmstack.loo(pmstack.Fit(fit, model)))
    print(f"a model of {n_obs:,} rows: {took:.0f} s, peak of the whole process {peak:.2f} GB")


def in_new_process(work: Callable[..., None], *arguments: object) -> None:
    process = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main() -> None:
    for name, n_obs, compressed, label in (
        ("fit.nc", 250_000, False, "netCDF, 8 GB"),
        ("fit.zarr", 250_000, False, "Zarr, 8 GB"),
        ("fit.nc", 40_000, True, "compressed netCDF, 1.3 GB"),
    ):
        folder = Path(tempfile.mkdtemp())
        try:
            write(folder / name, n_obs, compressed)
            in_new_process(from_store, folder / name, label)
        finally:
            shutil.rmtree(folder)
    for n_obs in (100_000, 1_000_000):
        in_new_process(from_model, n_obs)


if __name__ == "__main__":
    main()
