"""The whole job from `Fit(idata, model)` with no stored log likelihood, beside PyMC and ArviZ.

Three models of 3000 rows and 4000 draws. Each side has a new process with an empty PyTensor cache.
"""

import logging
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

import pmstack
from benchmarks.measure import seconds
from pmstack.data.generations import container, groups_of

N, KINDS = 3000, ("normal", "logistic", "counts")
rng = np.random.default_rng(0)
X, GROUP = rng.normal(size=(N, 3)), rng.integers(30, size=N)
ETA = X @ [0.4, 0.4, 0.4]
Y = {
    "normal": rng.normal(ETA),
    "logistic": rng.binomial(1, special.expit(ETA)),
    "counts": rng.poisson(np.exp(ETA + rng.normal(0, 0.3, 30)[GROUP])),
}


def model_of(kind: str, lacking: int) -> pm.Model:
    with pm.Model() as model:
        x = pm.Data("X", X)[:, [column for column in range(3) if column != lacking]]
        eta = pm.Normal("a") + x @ pm.Normal("b", shape=2)
        if kind == "normal":
            pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=Y[kind])
        elif kind == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=Y[kind])
        else:
            effect = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=30)
            pm.Poisson("y", pm.math.exp(eta + effect[pm.Data("group", GROUP)]), observed=Y[kind])
    return model


def by_peers(pairs: dict[str, tuple[object, pm.Model]]) -> None:
    options = {"progressbar": False}
    az.compare(
        {k: pm.compute_log_likelihood(f.copy(), model=m, **options) for k, (f, m) in pairs.items()}
    )


def by_pmstack(pairs: dict[str, tuple[object, pm.Model]]) -> pmstack.Stack:
    return pmstack.stack({name: pmstack.Fit(*pair) for name, pair in pairs.items()})


def in_memory(path: str) -> object:
    """As sampling returns it. ArviZ would leave the values in the file until they are used."""
    return container({k: v.load() for k, v in groups_of(az.from_netcdf(path)).items()})


def side(who: str, kind: str, folder: str) -> None:
    """Print the seconds of a first and of a later call."""
    pairs = {str(k): (in_memory(f"{folder}/{k}.nc"), model_of(kind, k)) for k in range(3)}
    work = partial(by_peers if who == "peers" else by_pmstack, pairs)
    print(seconds(work), seconds(work, 1 if who == "peers" else 5), end=" ")
    if who == "pmstack":
        print(*prediction(by_pmstack(pairs), kind))


def prediction(result: pmstack.Stack, kind: str) -> list[float]:
    """Later calls, each with another number of rows."""
    counts, times = iter(range(5, 100)), []

    def call(name: str) -> None:
        n = next(counts) % 7 + 2
        data = {"X": X[:n]} | ({"group": GROUP[:n]} if kind == "counts" else {})
        getattr(result, name)(data, *[Y[kind][:n]] * (name == "log_density"))

    for name in ("predict", "log_density", "predict_mean"):
        call(name)
        times.append(seconds(partial(call, name), 9))
    return [*times, int((result.weights > 0).sum())]


def timed(who: str, kind: str, folder: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "MPLBACKEND": "Agg"}
        command = [sys.executable, "-W", "ignore", "-m", __spec__.name, who, kind, folder]
        return list(map(float, subprocess.check_output(command, env=settings).split()))


def main() -> None:
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            for k in range(3):
                options = {"nuts_sampler": "nutpie", "random_seed": k, "progressbar": False}
                fit = pm.sample(model=model_of(kind, k), tune=400, chains=4, **options)
                for group in ("posterior", "sample_stats"):
                    own = fit[group].attrs
                    fit[group].attrs = {key: own[key] for key in own if isinstance(own[key], str)}
                fit.to_netcdf(Path(folder, f"{k}.nc"))
            by_pmstack({"once": (fit, model_of(kind, 2))})  # numba keeps its kernels on disk
            theirs, ours = timed("peers", kind, folder), timed("pmstack", kind, folder)
        for at, call in enumerate(("first", "warm")):
            ratio = theirs[at] / ours[at]
            print(f"{kind}, {call}: peers {theirs[at]:.1f} s, {ours[at]:.2f} s: {ratio:.1f} times")
        print(
            "  with {3:.0f} models in use: predict {0:.3f} s, log_density {1:.3f} s, predict_mean "
            "{2:.3f} s".format(*ours[2:]),
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    side(*sys.argv[1:]) if sys.argv[1:] else main()
