"""The questions of a `Prediction` at many rows, beside leave-one-out of as many, and small calls.

Each stack has three models of 4000 draws. The draws are made up, as only the times count.
"""

import logging
import os
from functools import partial

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pmstack
from benchmarks.measure import allocated_mb, seconds
from pmstack.data.generations import container

N, MILLION = int(os.environ.get("ROWS", 100_000)), 1_000_000
rng = np.random.default_rng(0)


def fit_of(model: object, sd: float, **centres: float | np.ndarray) -> pmstack.Fit:
    draws = {
        name: (
            ("chain", "draw", f"{name}_dim")[: 2 + np.ndim(centre)],
            rng.normal(centre, sd, (4, 1000, *np.shape(centre))),
        )
        for name, centre in centres.items()
    }
    posterior = xr.Dataset(draws, attrs={"modeling_interface": "made up"})
    return pmstack.Fit(container({"posterior": posterior}), model)


def fits_of(kind: str, x: np.ndarray, y: np.ndarray) -> list[pmstack.Fit]:
    fits = []
    for lacking in range(3):
        with pm.Model() as model:
            columns = pm.Data("X", x)[:, [column for column in range(3) if column != lacking]]
            eta = pm.Normal("a") + columns @ pm.Normal("b", shape=2)
            if kind == "normal":
                pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=y)
            else:
                pm.Bernoulli("y", logit_p=eta, observed=y)
        fits.append(fit_of(model, len(y) ** -0.5, a=0.0, b=np.full(2, 0.4), sigma=1.0))
    return fits


def many_rows(kind: str) -> None:
    x = rng.normal(size=(N, 3))
    y = rng.normal(x.sum(axis=1) * 0.4)
    y = y if kind == "normal" else (y > 0) * 1
    fits = fits_of(kind, x, y)
    result = pmstack.stack(fits)
    loo = seconds(lambda: [pmstack.loo(fit) for fit in fits])
    print(f"{kind}, {int((result.weights > 0).sum())} models in use: loo of all {loo:.1f} s")
    result.predict_mean({"X": x[:5]})
    few = N // 20
    for name, work, scale in (
        ("predict_mean", partial(result.predict_mean, {"X": x}), 1),
        ("log_density", partial(result.log_density, {"X": x}, y), 1),
        (f"quantile, from {few} rows", lambda: result.at({"X": x[:few]}).quantile(0.9), 20),
    ):
        time = scale * seconds(work)
        print(f"  {name}: {time:.1f} s, {time / loo:.1f} times", flush=True)
    if kind == "normal":
        new = {"X": rng.normal(size=(MILLION, 3))}
        print(f"  a million rows: {allocated_mb(partial(result.predict_mean, new)):.0f} MB")


def small_calls() -> None:
    frame = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("uvw"))
    frame["y"] = (rng.normal(frame.sum(axis=1) * 0.4) > 0) * 1
    fits = []
    for first, second in ("uv", "vw", "uw"):
        model = bmb.Model(f"y ~ {first} + {second}", frame, family="bernoulli")
        fits.append(fit_of(model, 0.03, **{"Intercept": 0.0, first: 0.6, second: 0.6}))
    result, starts = pmstack.stack(fits), iter(range(1000))

    def call(name: str) -> None:
        getattr(result, name)(frame.iloc[next(starts) :][:5])

    for name in ("predict_mean", "predict", "log_density"):
        call(name)
        print(f"Bambi, five rows, {name}: {1000 * seconds(partial(call, name), 9):.0f} ms")


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    small_calls()
    many_rows("logistic")
    many_rows("normal")
