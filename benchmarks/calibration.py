"""How often the check of calibration rejects true and wrong models, beside ArviZ's test.

The held-out distributions are in closed form, so the two tests see the very same values.
`REPEATS=200` makes it quicker.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats

from benchmarks.designs import Linear
from pmstack.metrics import pit, reliability
from pmstack.montecarlo import Dependence

Rng = np.random.Generator


class HeldOut(NamedTuple):
    """The ends of each PIT, and the model's effective parameters. For 0 and 1, the risks too."""

    below: np.ndarray
    up_to: np.ndarray
    p: float = 0.0
    risk: np.ndarray | None = None
    dependence: Dependence | None = None


def normal(noise: Callable[[Rng, int], np.ndarray], n: int, k: int, rng: Rng) -> HeldOut:
    """A regression on k columns, with flat priors on its coefficients and on log σ."""
    Q = np.linalg.qr(np.c_[np.ones(n), rng.normal(size=(n, k - 1))])[0]
    y = noise(rng, n)
    residuals, free = y - Q @ (Q.T @ y), 1 - np.sum(Q**2, axis=1)
    variance = (residuals @ residuals - residuals**2 / free) / (n - k - 1)
    values = stats.t.cdf(residuals / np.sqrt(variance * free), n - k - 1)
    return HeldOut(values, values, k)


def flexible(name: str, rng: Rng) -> HeldOut:
    """A true model of the table of accuracy, with σ known."""
    Z = Linear.named(name, 100).Z
    precision = np.linalg.inv(Z @ Z.T + np.eye(100))
    y = Z @ rng.normal(size=Z.shape[1]) + rng.normal(size=100)
    z = precision @ y / np.sqrt(np.diag(precision))
    lpd = stats.norm.logpdf(precision @ y, 0, np.sqrt(2 - np.diag(precision)))
    p = np.sum(lpd - stats.norm.logpdf(z) - np.log(np.diag(precision)) / 2)
    return HeldOut(special.ndtr(z), special.ndtr(z), p)


def given(mean: float, sd: float, n: int, rng: Rng) -> HeldOut:
    """Data from N(0, 1), and a model without parameters."""
    values = stats.norm.cdf(rng.normal(size=n), mean, sd)
    return HeldOut(values, values)


def new_groups(rng: Rng) -> HeldOut:
    """30 groups of 10, each held out whole. Half of the variance is between them."""
    groups = np.arange(300) // 10
    values = special.ndtr((rng.normal(size=30)[groups] + rng.normal(size=300)) / np.sqrt(2))
    return HeldOut(values, values, dependence=Dependence(groups))


def forecasts(leads: list[int], sd: float, rng: Rng) -> HeldOut:
    """Of a random walk from 100 origins, by a model that gives its steps this sd."""
    y, origins = rng.normal(size=100 + max(leads)).cumsum(), np.arange(100)[:, None]
    values = special.ndtr((y[origins + leads] - y[origins]) / sd / np.sqrt(leads)).ravel()
    dependence = Dependence(origins.repeat(len(leads)), (origins + leads).ravel())
    return HeldOut(values, values, dependence=dependence)


def poisson(mean: float, dispersion: float, rng: Rng) -> HeldOut:
    """A Poisson model of 100 counts, whose variance is `dispersion` times their mean."""
    shape = mean / max(dispersion - 1, 1e-9)
    y = rng.poisson(rng.gamma(shape, mean / shape, 100))
    held_out = stats.nbinom(y.sum() - y + 0.5, 99 / 100)
    return HeldOut(held_out.cdf(y - 1), held_out.cdf(y), 1)


def logistic(inputs: Callable[[Rng, np.ndarray], np.ndarray], is_fitted: bool, rng: Rng) -> HeldOut:
    """600 risks about 13%. `inputs` gives the model's logits, or columns, from the true logits.

    A regression on the columns is held out by one Newton step.
    """
    truth = rng.normal(-2.2, 1, 600)
    y, logit, p = rng.binomial(1, special.expit(truth)), inputs(rng, truth), 0
    if is_fitted:
        X = np.c_[np.ones(600), logit]
        beta = np.zeros(p := X.shape[1])
        for _ in range(10):
            risk = special.expit(X @ beta)
            covariance = np.linalg.inv(X.T * risk * (1 - risk) @ X)
            beta = beta + covariance @ X.T @ (y - risk)
        variance = np.sum(X @ covariance * X, axis=1)
        logit = X @ beta - variance * (y - risk) / (1 - variance * risk * (1 - risk))
    risk = special.expit(logit)
    return HeldOut(np.where(y, 1 - risk, 0), np.where(y, 1, 1 - risk), p, risk)


def _gaussian(rng: Rng, n: int) -> np.ndarray:
    return rng.normal(size=n)


TRUE: dict[str, Callable[[Rng], HeldOut]] = {
    "normal, n = 30": partial(normal, _gaussian, 30, 2),
    "normal": partial(normal, _gaussian, 100, 2),
    "normal, n = 3000": partial(normal, _gaussian, 3000, 2),
    "normal, 50 inputs": partial(normal, _gaussian, 100, 50),
    "normal, no parameters": partial(given, 0, 1, 100),
    **{name: partial(flexible, name) for name in ("per pair", "rough GP", "wide 0.85")},
    "held-out groups": new_groups,
    "forecasts, lead 1": partial(forecasts, [1], 1),
    "forecasts, leads 1, 3, 12": partial(forecasts, [1, 3, 12], 1),
    "Poisson, mean 1": partial(poisson, 1, 1),
    "Poisson, mean 10": partial(poisson, 10, 1),
    "risks, fitted": partial(logistic, lambda rng, truth: truth, True),
    "risks, fitted to noise": partial(logistic, lambda rng, truth: rng.normal(size=600), True),
    "risks, fitted to two levels": partial(logistic, lambda rng, truth: truth > -2, True),
    "risks, no parameters": partial(logistic, lambda rng, truth: truth, False),
}
WRONG: dict[str, Callable[[Rng], HeldOut]] = {
    "normal of t5": partial(normal, lambda rng, n: rng.standard_t(5, n), 100, 2),
    "normal of gamma(10)": partial(normal, lambda rng, n: rng.gamma(10, size=n), 100, 2),
    "normal of uniform": partial(normal, lambda rng, n: rng.random(n), 100, 2),
    "sd a fifth too small": partial(given, 0, 0.8, 100),
    "sd a quarter too large": partial(given, 0, 1.25, 100),
    "mean 0.3 sd too high": partial(given, 0.3, 1, 100),
    "forecasts, lead 1, sd 0.7": partial(forecasts, [1], 0.7),
    "forecasts, leads 1, 3, 12, sd 0.7": partial(forecasts, [1, 3, 12], 0.7),
    "Poisson, mean 1, variance 1.5": partial(poisson, 1, 1.5),
    "Poisson, mean 10, variance 15": partial(poisson, 10, 1.5),
    "risks shuffled": partial(logistic, lambda rng, truth: rng.permutation(truth), False),
    "risks, 40 useless inputs": partial(
        logistic, lambda rng, t: np.c_[t, rng.normal(size=(600, 40))], True
    ),
    "risks, a wrong curve": partial(logistic, lambda rng, truth: np.exp(1.5 * truth), True),
    "logits 1.5 times too spread": partial(logistic, lambda rng, t: 1.5 * t + 0.8, False),
}


def is_rejected(case: HeldOut, rng: Rng) -> bool:
    if case.risk is not None:
        return bool(reliability.check(case.risk, case.up_to == 1, None, case.p).faults)
    return bool(pit.check(rng.uniform(case.below, case.up_to), case.dependence, case.p).faults)


def arviz_rejects(case: HeldOut, rng: Rng) -> float:
    """At 5%, with the default of `plot_loo_pit`. NaN under an ArviZ that lacks it."""
    values = xr.Dataset({"y": ("row", rng.uniform(case.below, case.up_to))})
    if not hasattr(getattr(values, "azstats", None), "uniformity_test"):
        return np.nan
    return float(values.azstats.uniformity_test(dim="row", method="pot_c")[0]["y"] < 0.05)


def main() -> None:
    import arviz  # noqa: F401

    repeats = int(os.environ.get("REPEATS", 1000))
    print("model | pmstack rejects | ArviZ rejects")
    for name, simulate in (TRUE | WRONG).items():
        if os.environ.get("ROWS", "") in name:
            rng = np.random.default_rng(1)
            cases = [simulate(rng) for _ in range(repeats)]
            ours = np.mean([is_rejected(case, rng) for case in cases])
            theirs = np.mean([arviz_rejects(case, rng) for case in cases])
            print(f"{name} | {ours:.1%} | {theirs:.1%}", flush=True)


if __name__ == "__main__":
    main()
