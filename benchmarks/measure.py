"""Timing, memory, and the fits that the benchmarks share."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters.generations import container


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def allocated_mb(work: Callable[[], object]) -> float:
    """The peak of what Python, NumPy and numba allocate during the work."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def synthetic_fit(n_obs: int, n_draws: int = 4000, seed: int = 0) -> Any:
    """Independent draws of a normal regression with 10 coefficients, in four chains."""
    data, rng = np.random.default_rng(0), np.random.default_rng(seed)
    x, y = data.normal(size=(10, n_obs)), data.normal(size=n_obs)
    beta = rng.normal(size=(4, n_draws // 4, 10)) / np.sqrt(n_obs) + 0.02 * rng.normal(size=10)
    log_p = beta @ x
    log_p -= y
    log_p *= log_p
    log_p *= -0.5
    coords = {"chain": np.arange(4), "draw": np.arange(n_draws // 4)}
    return container(
        {
            "posterior": xr.Dataset({"beta": (("chain", "draw", "k"), beta)}, coords),
            "log_likelihood": xr.Dataset({"y": (("chain", "draw", "obs"), log_p)}, coords),
            "observed_data": xr.Dataset({"y": ("obs", y)}),
        }
    )
