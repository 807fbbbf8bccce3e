"""Leave-one-out of flexible models against the truth, beside ArviZ. `ROWS=grouse` picks some."""

import inspect
import logging
import os
import time
from collections.abc import Callable
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

import pmstack
from benchmarks import designs
from benchmarks.designs import Case, Linear
from benchmarks.measure import allocated_mb, seconds

N = 300


def linear(name: str, n: int, known: bool) -> Case:
    return Linear.named(name, n, known).case()


def more_grouse() -> Case:
    """Each chick ten times, with new counts."""
    X, rng = np.tile(designs.grouse_data()[0], (10, 1)), np.random.default_rng(0)
    y = rng.poisson(
        np.exp(X @ [0.4, -0.8, 1.1, -1.1] + 1.1 * stats.norm.rvs(size=len(X), random_state=rng))
    )
    return designs.effect_per_row(X, y, None, random_seed=0)


CASES: dict[str, Callable[[], Case]] = {
    **{name: partial(linear, name, N, True) for name in designs.GAUSSIAN},
    **{f"{name}, σ unknown": partial(linear, name, N, False) for name in designs.GAUSSIAN},
    "spline, σ unknown": partial(linear, "spline", 100, False),
    "mild outlier, σ unknown": partial(linear, "mild outlier", 30, False),
    "gross outlier, σ unknown": partial(linear, "gross outlier", 30, False),
    "eight schools, centred": partial(designs.eight_schools, True),
    "eight schools, not centred": partial(designs.eight_schools, False),
    "latent GP, unknown kernel": partial(designs.latent_gp, 40),
    "binomial, effect per row": partial(designs.binomial, N),
    "grouse": lambda: designs.effect_per_row(*designs.grouse_data(), None, random_seed=1),
    "grouse × 10": more_grouse,
}


def by_arviz(case: Case, **options: object) -> np.ndarray:
    found = az.loo(case.idata, pointwise=True, **options)
    return (found.elpd_i if hasattr(found, "elpd_i") else found.loo_i).values


def cells(case: Case, work: Callable[[], np.ndarray]) -> str:
    start = time.perf_counter()
    errors = work() - case.truth
    elapsed = time.perf_counter() - start
    return f"{errors.sum():+.2f} | {np.sqrt(np.mean(errors**2)):.3f} | {elapsed:.1f}"


def row(name: str, case: Case, matching: bool) -> str:
    results = []

    def ours() -> np.ndarray:
        results.append(pmstack.loo(pmstack.Fit(case.idata, case.model), random_seed=0))
        return results[0].elpd_i.values

    own = cells(case, ours)
    if "log_likelihood" not in case.idata:
        pm.compute_log_likelihood(case.idata, model=case.model, progressbar=False)
    theirs = [cells(case, partial(by_arviz, case))]
    if matching:
        theirs.append(cells(case, partial(by_arviz, case, moment_match=True, model=case.model)))
    return " | ".join([name, f"{results[0].mcse:.2f}", own, *theirs])


def main() -> None:
    logging.disable(logging.CRITICAL)
    # ArviZ's moment matching takes minutes where hundreds of points are flagged.
    installed = "moment_match" in inspect.signature(az.loo).parameters
    most = int(os.environ.get("MATCH_UP_TO", 40)) if installed else 0
    print("model | stated error | then for each: error of the total | RMS a point | seconds")
    for name, make in CASES.items():
        if os.environ.get("ROWS", "") in name:
            case = make()
            print(row(name, case, len(case.truth) <= most), flush=True)
            if name == "grouse":
                default = seconds(partial(pm.sample, model=case.model, progressbar=False))
                print(f"  pm.sample with its defaults: {default:.1f} s")
            if name.startswith("grouse"):
                extra = allocated_mb(partial(pmstack.loo, pmstack.Fit(case.idata, case.model)))
                print(f"  extra memory {extra:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
