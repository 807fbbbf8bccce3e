"""Time and error of repairs with moment matching tried first, against refits alone.

The model is a regression with unknown noise under a conjugate prior, so the truth is known.
"""

import logging
import time

import numpy as np
import pymc as pm
from scipy import stats

import pmstack


def log_evidence(x: np.ndarray, y: np.ndarray) -> float:
    return stats.multivariate_t(shape=(np.eye(len(y)) + 4 * x @ x.T) / 2, df=4).logpdf(y)


def case(n_obs: int, n_inputs: int, outlier: float) -> None:
    rng = np.random.default_rng(n_obs)
    x = rng.normal(size=(n_obs, n_inputs))
    y = x @ rng.normal(size=n_inputs) + rng.normal(size=n_obs)
    y[0] += outlier
    exact = np.array(
        [
            log_evidence(x, y) - log_evidence(np.delete(x, i, 0), np.delete(y, i))
            for i in range(n_obs)
        ]
    )
    with pm.Model() as model:
        sigma = pm.math.sqrt(pm.InverseGamma("variance", 2, 1))
        pm.Normal("y", x @ pm.Normal("b", 0, 2 * sigma, shape=n_inputs), sigma, observed=y)
        fit = pmstack.Fit(
            pm.sample(chains=4, nuts_sampler="nutpie", random_seed=0, progressbar=False), model
        )
    print(f"{n_obs} observations, {n_inputs} inputs, an outlier of {outlier}:")
    for label, options in {
        "integration, then refits": {},
        "refits": {"integrate": False},
        "matching, then refits": {"moment_match": True},
        "matching alone": {"moment_match": True, "max_refits": 0},
    }.items():
        start = time.perf_counter()
        found = pmstack.loo(fit, random_seed=0, **options)
        took, flagged = time.perf_counter() - start, found.pareto_k.values > 0.7
        error = np.sqrt(np.mean((found.elpd_i.values - exact)[flagged] ** 2))
        matched = int((found.source == "moment-match").sum())
        print(
            f"  {label}: {took:.1f} s, RMS error {error:.3f}; {matched} of {flagged.sum()} matched"
        )


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    case(30, 2, 12)
    case(31, 18, 0)
