"""Held-out metrics: their time and memory, their accuracy, and their stated errors.

`ROWS=time` picks one part.
"""

import logging
import os
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special, stats

import pmstack
from benchmarks.designs import Linear
from benchmarks.measure import allocated_mb, seconds
from pmstack.data.generations import container, groups_of

INPUTS = "strong", "weaker", "useless"
FAMILIES = {
    "normal": (partial(pm.Normal, sigma=1), lambda eta: stats.norm(eta)),
    "logistic": (
        lambda name, eta, observed: pm.Bernoulli(name, logit_p=eta, observed=observed),
        lambda eta: stats.bernoulli(special.expit(eta)),
    ),
    "counts": (
        lambda name, eta, observed: pm.Poisson(name, np.exp(eta), observed=observed),
        lambda eta: stats.poisson(np.exp(eta)),
    ),
}


def three_fits(family: str, n: int, stored: bool) -> dict[str, pmstack.Fit]:
    """Each has one of three inputs, and draws of about its posterior's width."""
    rng, (likelihood, distribution) = np.random.default_rng(0), FAMILIES[family]
    X = rng.normal(size=(3, n))
    y, fits = distribution(0.4 * X.sum(axis=0)).rvs(random_state=rng), {}
    for number, x in enumerate(X):
        with pm.Model() as model:
            likelihood("y", pm.Normal("a") + pm.Normal("b") * x, observed=y)
        a, b = rng.normal([[[0.1]], [[0.4]]], n**-0.5, (2, 4, 1000))
        coords, dims = {"chain": range(4), "draw": range(1000)}, ("chain", "draw", "y_dim_0")
        groups = {
            "posterior": xr.Dataset({"a": (dims[:2], a), "b": (dims[:2], b)}, coords),
            "observed_data": xr.Dataset({"y": (dims[2:], y)}),
        }
        if stored:
            given = distribution(a[..., None] + b[..., None] * x)
            terms = given.logpdf(y) if family == "normal" else given.logpmf(y)
            groups["log_likelihood"] = xr.Dataset({"y": (dims, terms)}, coords)
            groups["posterior_predictive"] = xr.Dataset({"y": (dims, given.rvs())}, coords)
        fits[f"model {number}"] = pmstack.Fit(container(groups), model)
    return fits


def time_and_memory() -> None:
    print("three models of 3000 rows | with models | from stored draws | ArviZ, one metric")
    for family in FAMILIES:
        fits = three_fits(family, 3000, stored=True)
        bare = {name: fit.data for name, fit in fits.items()}
        pmstack.stack(fits).metrics()
        ours = [seconds(pmstack.stack(given).metrics) for given in (fits, bare)]
        theirs = np.nan
        if hasattr(az, "loo_metrics"):
            theirs = sum(seconds(partial(az.loo_metrics, data, "rmse")) for data in bare.values())
        cells = (f"{time:.1f} s ({theirs / time:.1f} times as fast)" for time in ours)
        print(family, *cells, f"{theirs:.1f} s", sep=" | ", flush=True)
    for n in (3000, 30_000, 300_000):
        result = pmstack.stack(three_fits("normal", n, stored=False))
        print(f"{n} rows: {seconds(result.metrics):.1f} s, {allocated_mb(result.metrics):.0f} MB")


def with_predictions(design: Linear) -> Any:
    groups = groups_of(design.draws()) or {}
    posterior = groups["posterior"]
    b = posterior["b"].values
    b = b if design.groups is None else np.dstack([posterior["mean"].values, b])
    draws = np.random.default_rng(1).normal(b @ design.Z.T)
    return container(
        groups | {"posterior_predictive": groups["log_likelihood"].copy(data={"y": draws})}
    )


def accuracy() -> None:
    print("model | RMS error of the means, in sds | RMSE: true, ours, ArviZ's | CRPS: the same")
    for name in ("wide 0.02", "per point", "per pair", "uneven groups", "wide 0.85", "rough GP"):
        design = Linear.named(name, 300)
        _, (mean,), (sd,) = design.held_out()
        z, data = (design.y - mean) / sd, with_predictions(design)
        crps = sd * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        elpd = pmstack.loo(pmstack.Fit(data, design.model()), random_seed=0)
        error = np.sqrt(np.mean(((elpd.held_out().mean().values - mean) / sd) ** 2))
        ours, theirs = elpd.metrics()["value"], [np.nan, np.nan]
        if hasattr(az, "loo_metrics"):
            rmse = az.loo_metrics(data, "rmse", round_to="none").mean
            theirs = [float(rmse), -float(az.loo_score(data, round_to="none").mean)]
        print(
            f"{name} | {error:.3f} | {np.sqrt(np.mean((z * sd) ** 2)):.3f}, {ours['rmse']:.3f}, "
            f"{theirs[0]:.3f} | {crps.mean():.3f}, {ours['crps']:.3f}, {theirs[1]:.3f}",
            flush=True,
        )


def conjugate_fit(X: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Any:
    """Exact draws of a regression with flat priors on its coefficients and on log σ."""
    covariance = np.linalg.inv(X.T @ X)
    residuals = y - X @ (beta := covariance @ X.T @ y)
    sigma = np.sqrt(residuals @ residuals / rng.chisquare(len(y) - len(beta), (1, 1000, 1)))
    mean = (beta + sigma * rng.multivariate_normal(0 * beta, covariance, (1, 1000))) @ X.T
    dims = "chain", "draw", "row"
    groups = {
        "log_likelihood": stats.norm.logpdf(y, mean, sigma),
        "posterior_predictive": rng.normal(mean, sigma),
    }
    observed = {"observed_data": xr.Dataset({"y": ("row", y)})}
    return container({k: xr.Dataset({"y": (dims, v)}) for k, v in groups.items()} | observed)


def simulated(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A strong input, a weaker and a useless one, and the outcome."""
    X = rng.normal(size=(3, n))
    return X, rng.normal(X[0] + 0.8 * X[1])


def quantile(level: float, shares: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Of a mixture of normals in each row, by bisection between those of its parts."""
    own = (means + special.ndtri(level) * sds)[shares > 0]
    low, high = own.min(axis=0), own.max(axis=0)
    while np.max(high - low) > 1e-4:
        middle = (low + high) / 2
        is_below = shares @ special.ndtr((middle - means) / sds) < level
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2


def on_new_rows(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> pd.Series:
    """What `diff` estimates: that of these fits and weights on many other rows.

    With so many degrees of freedom, each predictive t is taken as the normal of its variance.
    """
    new_X, new_y = simulated(20_000, rng)
    means, sds = np.empty((2, *new_X.shape))
    for number, (x, new_x) in enumerate(zip(X, new_X, strict=True)):
        line = np.polynomial.Polynomial.fit(x, y, 1)
        leverage = (1 + ((new_x - x.mean()) / x.std()) ** 2) / len(y)
        means[number] = line(new_x)
        sds[number] = np.sqrt(np.sum((y - line(x)) ** 2) / (len(y) - 4) * (1 + leverage))

    def distance(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """E|Z| of a normal Z."""
        return mean * (2 * special.ndtr(mean / sd) - 1) + 2 * sd * stats.norm.pdf(mean / sd)

    between = distance(means[:, None] - means, np.hypot(sds[:, None], sds)).mean(axis=-1)
    figures = {}
    for name, shares in zip(("mixture", *INPUTS), (weights, *np.eye(3)), strict=True):
        errors = new_y - shares @ means
        ends = [quantile(level, shares, means, sds) for level in (0.05, 0.95)]
        figures[name] = {
            "rmse": np.sqrt(np.mean(errors**2)),
            "mae": abs(errors).mean(),
            "r2": 1 - np.mean(errors**2) / new_y.var(),
            "crps": np.mean(shares @ distance(new_y - means, sds)) - shares @ between @ shares / 2,
            "coverage": np.mean((ends[0] <= new_y) & (new_y <= ends[1])),
            "width": np.mean(ends[1] - ends[0]),
            "log score": np.log(shares @ stats.norm.pdf(new_y, means, sds)).mean(),
        }
    table = pd.DataFrame(figures)
    return table.sub(table["mixture"], axis=0).stack()


def stated_errors(repeats: int = 300, n: int = 200) -> None:
    """Three regressions that each have one input."""
    rng, other_rng, tables = np.random.default_rng(0), np.random.default_rng(1), []
    for _ in range(repeats):
        X, y = simulated(n, rng)
        fits = {
            name: conjugate_fit(np.c_[np.ones(n), x], y, rng)
            for name, x in zip(INPUTS, X, strict=True)
        }
        result = pmstack.stack(fits)
        table, truth = result.metrics(), on_new_rows(X, y, result.weights.values, other_rng)
        tables.append(table.assign(miss=table["diff"] - truth.reindex(table.index)))
    by_line = pd.concat(tables).groupby(level=[0, 1], sort=False)
    rms = by_line.agg(lambda values: np.sqrt(np.mean(values**2)))
    for title, ratios in {
        "se over the spread of value": rms["se"] / by_line["value"].std(),
        "dse over the spread of diff": rms["dse"] / by_line["diff"].std(),
        "dse over the error of diff, for these fits on new rows": rms["dse"] / rms["miss"],
    }.items():
        print(title, ratios.unstack().round(2), sep="\n")


def main() -> None:
    logging.disable(logging.CRITICAL)
    for part in (time_and_memory, accuracy, stated_errors):
        if os.environ.get("ROWS", "") in part.__name__:
            part()


if __name__ == "__main__":
    main()
