"""Time and error of repairs with moment matching tried first, against refits alone.

The model is a regression with unknown noise under a conjugate prior, so the truth is known.
"""

import logging
import time
from collections import defaultdict

import numpy as np
import pymc as pm
from scipy import stats

import pmstack

REPEATS = 8
REPAIRS = {
    "integration, then refits": {},
    "refits": {"integrate": False},
    "matching, then refits": {"moment_match": True},
}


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
    times, errors = defaultdict(list), defaultdict(list)
    for seed in range(REPEATS):
        with pm.Model() as model:
            sigma = pm.math.sqrt(pm.InverseGamma("variance", 2, 1))
            pm.Normal("y", x @ pm.Normal("b", 0, 2 * sigma, shape=n_inputs), sigma, observed=y)
            idata = pm.sample(chains=4, nuts_sampler="nutpie", random_seed=seed, progressbar=False)
        for label, options in REPAIRS.items():
            start = time.perf_counter()
            found = pmstack.loo(pmstack.Fit(idata, model), random_seed=seed, **options)
            times[label].append(time.perf_counter() - start)
            own = np.column_stack([found.elpd_i.values - exact, found.mcse_i.values])
            errors[label].extend(own[found.pareto_k.values > 0.7])
    print(f"{n_obs} observations, {n_inputs} inputs, an outlier of {outlier}:")
    for label in REPAIRS:
        error, stated = np.sqrt(np.mean(np.square(errors[label]), axis=0))
        print(
            f"  {label}: {np.median(times[label]):.1f} s, RMS error {error:.3f} (stated "
            f"{stated:.3f}) at {len(errors[label]) / REPEATS:.0f} flagged points"
        )


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    case(30, 2, 12)
    case(31, 18, 0)
