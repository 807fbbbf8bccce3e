"""20 refits of a small regression, against building the model again and calling `pm.sample`."""

import logging
import time

import numpy as np
import pymc as pm

import pmstack
from benchmarks.measure import seconds
from pmstack.backends.protocols import Refitter
from pmstack.cv.core import tempering

N = 20
rng = np.random.default_rng(0)
X = rng.normal(size=N)
Y = 1 + 2 * X + rng.normal(size=N)


def fit(rows: np.ndarray) -> pmstack.Fit:
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X[rows]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=Y[rows])
        return pmstack.Fit(pm.sample(chains=4, cores=2, progressbar=False), model)


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    full = fit(np.arange(N))
    ends, original = [], tempering.hold_out

    def timed(refitter: Refitter, task: tempering.HoldOutTask) -> tempering.Outcome:
        outcome = original(refitter, task)
        ends.append(time.perf_counter())
        return outcome

    tempering.hold_out = timed
    ours = seconds(lambda: pmstack.stack([full], cv=pmstack.cv.KFold(N)))
    further = np.diff(ends).mean()
    theirs = seconds(lambda: [fit(np.delete(np.arange(N), row)) for row in range(N)])
    print(f"{N} refits: rebuilt {theirs:.1f} s, pmstack {ours:.1f} s: {theirs / ours:.1f} times")
    each = theirs / N
    print(f"each further one: {each:.2f} s against {further:.3f} s: {each / further:.1f} times")


if __name__ == "__main__":
    main()
