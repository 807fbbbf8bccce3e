"""Answers that pmstack had no part in: closed forms, and R's loo package."""

import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pmstack.data.generations import container


@dataclass(eq=False)
class Regression:
    """y ~ N(X β, 1) with β ~ N(0, 10²): its posterior and held-out densities are known exactly."""

    X: np.ndarray
    y: np.ndarray

    @classmethod
    def simulated(cls, n=30, outliers=(), seed=0):
        """Each of the first points lies at (x, residual) along a covariate of its own."""
        rng = np.random.default_rng(seed)
        x, noise = rng.normal(size=(n, max(1, len(outliers)))), rng.normal(size=n).clip(-2, 2)
        for at, (far, residual) in enumerate(outliers):
            x[at, at], noise[at] = far, residual
        return cls(np.c_[np.ones(n), x], 1 + 2 * x.sum(axis=1) + noise)

    def posterior(self, without=()):
        X, y = (np.delete(a, list(without), axis=0) for a in (self.X, self.y))
        covariance = np.linalg.inv(X.T @ X + np.eye(X.shape[1]) / 100)
        return covariance @ X.T @ y, covariance

    def predictive(self, points, without):
        mean, covariance = self.posterior(without)
        X = self.X[list(points)]
        return X @ mean, X @ covariance @ X.T + np.eye(len(X))

    def held_out(self, points, without=None):
        """The joint log density of `points` given all but `without`, by default the same."""
        moments = self.predictive(points, points if without is None else without)
        return stats.multivariate_normal(*moments).logpdf(self.y[list(points)])

    def exact_loo(self):
        return np.array([self.held_out([i]) for i in range(len(self.y))])

    def fit(self, seed=0, without=(), chains=4, draws=1000, labels=None, name="y"):
        """Exact draws, in the installed ArviZ's container."""
        rng = np.random.default_rng(seed)
        beta = rng.multivariate_normal(*self.posterior(without), size=(chains, draws))
        mean = beta @ self.X.T
        groups = {
            "log_likelihood": stats.norm.logpdf(self.y, mean),
            "posterior_predictive": rng.normal(mean),
        }
        return idata(name, labels, self.y, {"beta": beta}, **groups)

    def hook(self, seed=1, calls=None, draws=4000):
        rng = np.random.default_rng(seed)

        def refit(held_out):
            if calls is not None:
                calls.append(held_out.tolist())
            beta = rng.multivariate_normal(*self.posterior(held_out), size=draws)
            return stats.norm.logpdf(self.y[held_out], beta @ self.X[held_out].T)

        return refit


def idata(name="y", labels=None, observed=None, posterior=None, **groups):
    """A container from (chain, draw, obs) arrays."""
    dim = f"{name}_dim_0" if labels is None else "obs"

    def dataset(values, dims):
        sizes = dict(zip(dims, np.shape(values), strict=True))
        coords = {key: np.arange(size) for key, size in sizes.items()}
        return xr.Dataset(
            {name: (dims, values)}, coords | ({} if labels is None else {dim: labels})
        )

    built = {key: dataset(values, ("chain", "draw", dim)) for key, values in groups.items()}
    if observed is not None:
        built["observed_data"] = dataset(observed, (dim,))
    if posterior is not None:
        built["posterior"] = xr.Dataset(
            {k: (("chain", "draw", f"{k}_dim")[: v.ndim], v) for k, v in posterior.items()}
        )
    return container(built)


def groups(fit):
    names = fit.children if isinstance(fit, xr.DataTree) else fit.groups()
    return {n: fit[n].to_dataset() if isinstance(fit, xr.DataTree) else fit[n] for n in names}


def changed(fit, function=lambda dataset: dataset, without=()):
    """A fit with `function` applied to each group that has observations."""
    kept = {name: group for name, group in groups(fit).items() if name not in without}
    return container({n: g if n == "posterior" else function(g) for n, g in kept.items()})


def rivals(n=40, labels=None, seed=0, draws=500):
    """Fits of two wrong models, each of which misses one of two predictors."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(-1, 1, size=(2, n))
    y = 1.3 * a + b + rng.uniform(-1, 1, size=n)
    models = {"a": Regression(np.c_[np.ones(n), a], y), "b": Regression(np.c_[np.ones(n), b], y)}
    return {name: model.fit(labels=labels, draws=draws) for name, model in models.items()}


@cache
def _has_r_loo():
    command = ["Rscript", "-e", "library(loo)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_r(expression, **matrices):
    """Evaluate an R expression of the given arrays, and return its numbers."""
    if not _has_r_loo():
        pytest.skip("needs R and its loo package (Debian: r-cran-loo)")
    with tempfile.TemporaryDirectory() as folder:
        lines = ["suppressMessages(library(loo))"]
        for name, values in matrices.items():
            np.asarray(values, float).T.tofile(Path(folder, name))
            read = f"readBin('{name}', 'double', {values.size})"
            lines.append(
                f"{name} <- {read if values.ndim == 1 else f'matrix({read}, {len(values)})'}"
            )
        lines.append(f"writeBin(as.double(suppressWarnings({{{expression}}})), 'out')")
        subprocess.run(["Rscript", "-e", "; ".join(lines)], cwd=folder, check=True)
        return np.fromfile(Path(folder, "out"))
