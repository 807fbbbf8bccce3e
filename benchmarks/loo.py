"""`pmstack.loo` against `az.loo` on 4000 draws of 10,000 observations."""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from typing import Any

import numpy as np


def r_seconds(log_p: np.ndarray) -> float:
    """The time that R loo takes, without reading the data; NaN where there is no R."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.NamedTemporaryFile() as file:
        log_p.T.tofile(file.name)
        script = (
            f"x <- matrix(readBin('{file.name}', 'double', {log_p.size}), {len(log_p)});"
            "cat(system.time(loo::loo(x, r_eff = rep(1, ncol(x)), cores = 1))[['elapsed']])"
        )
        return float(subprocess.run(["Rscript", "-e", script], capture_output=True).stdout or "nan")


def report(name: str, fit: Any) -> None:
    import arviz as az

    import pmstack
    from benchmarks.measure import allocated_mb, seconds

    log_p = fit["log_likelihood"]["y"].values.reshape(4000, -1)
    theirs = seconds(lambda: az.loo(fit, pointwise=True))
    print(f"{name}: az.loo {theirs:.1f} s, R loo {r_seconds(log_p):.1f} s")
    works = {
        "one read": log_p.max,
        "one thread": partial(pmstack.loo, fit, threads=1),
        "two threads": partial(pmstack.loo, fit, threads=2),
        "the array alone, with r_eff given": partial(pmstack.loo, log_p, r_eff=1.0, threads=2),
    }
    # In turns, so that a change in the machine's speed meets them all.
    times = np.median([list(map(seconds, works.values())) for _ in range(21)], axis=0)
    for work, ours in zip(works, times, strict=True):
        print(f"  {work}: {ours:.3f} s, {theirs / ours:.0f} times, {ours / times[0]:.1f} reads")
    print(f"  extra memory {allocated_mb(lambda: pmstack.loo(fit)):.0f} MB, for a 320 MB input")


def main() -> None:
    import pmstack
    from benchmarks.measure import real_fit, seconds, synthetic_fit

    fit = synthetic_fit(10_000)
    print(f"first call, with compiling: {seconds(lambda: pmstack.loo(fit)):.1f} s")
    report("synthetic", fit)
    report("synthetic, with a posterior ten times as wide", synthetic_fit(10_000, widen=10))
    report("real fit", real_fit(10_000, 4))


if __name__ == "__main__":
    # numba reads this when it is imported, so the imports above wait until it is set.
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        main()
