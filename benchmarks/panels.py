"""A random intercept for groups of 11 rows, at two sizes: the fit, and then each question."""

import logging
import time

import numpy as np
import pymc as pm

import pmstack
from benchmarks.measure import seconds


def timed(n_groups: int) -> str:
    rng = np.random.default_rng(0)
    group = np.arange(11 * n_groups) // 11
    x = rng.normal(size=len(group))
    y = rng.normal(rng.normal(size=n_groups)[group] + 0.5 * x)
    start = time.perf_counter()
    with pm.Model() as model:
        level = pm.Normal("own", pm.Normal("a"), pm.HalfNormal("spread"), shape=n_groups)
        pm.Normal("y", level[group] + pm.Normal("b") * x, pm.HalfNormal("sigma"), observed=y)
        idata = pm.sample(chains=4, nuts_sampler="nutpie", random_seed=1, progressbar=False)
    sampled = time.perf_counter()
    result = pmstack.stack([pmstack.Fit(idata, model)], random_seed=1, progressbar=False)
    times = [sampled - start, time.perf_counter() - sampled]
    times += [seconds(result.metrics), seconds(result.calibration)]
    (elpd,) = result.elpd.values()
    sources = elpd.source.to_series().value_counts().to_dict()
    return " | ".join([f"{len(y)} rows, {sources}", *(f"{one:.1f} s" for one in times)])


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    timed(20)  # for the imports
    print("panel | the fit | leave-one-out | then the metrics | then the calibration")
    for n_groups in (200, 2000):
        print(timed(n_groups), flush=True)
