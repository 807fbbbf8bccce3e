"""Leave-one-out of a marginal Gaussian process of 500 points, beside its own fit."""

import logging
import time

import numpy as np
import pymc as pm

import pmstack
from benchmarks.measure import seconds


def main() -> None:
    logging.disable(logging.CRITICAL)
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, (500, 1))
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 3))
        y, noise = rng.normal(np.sin(x[:, 0]), 0.3), pm.HalfNormal("sigma")
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x, y, noise)
        start = time.perf_counter()
        fit = pm.sample(200, tune=150, chains=2, random_seed=0, progressbar=False)
    theirs = time.perf_counter() - start
    ours = seconds(lambda: pmstack.loo(pmstack.Fit(fit, model)))
    print(f"the fit {theirs:.0f} s, pmstack.loo {ours:.0f} s")


if __name__ == "__main__":
    main()
