"""Exact posterior draws for the experiments that need thousands of fits, and their shared set-up."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import pmstack

# With this set, every notebook runs at a small fraction of its size.
QUICK = bool(os.environ.get("PMSTACK_QUICK"))

# The prior is cut off below 1e-3. That matters only where a model has as many inputs as points.
LOG_SIGMA = np.linspace(np.log(1e-3), np.log(100), 1200)
LOG_PRIOR = stats.gamma.logpdf(np.exp(LOG_SIGMA), 0.1, scale=10) + LOG_SIGMA
LOG_PRIOR += np.log(LOG_SIGMA[1] - LOG_SIGMA[0])


def normal_log_density(y, mean, sd):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def as_fit(y, mean, sd, rng, **posterior):
    """An ArviZ tree for draws of a normal model: `mean` (draws, obs) and `sd` (draws, 1)."""
    dims = ("chain", "draw", "obs")
    groups = {
        "log_likelihood": xr.Dataset({"y": (dims, normal_log_density(y, mean, sd)[None])}),
        "posterior_predictive": xr.Dataset({"y": (dims, rng.normal(mean, sd)[None])}),
        "observed_data": xr.Dataset({"y": ("obs", y)}),
    }
    return xr.DataTree.from_dict(
        groups | ({"posterior": xr.Dataset(posterior)} if posterior else {})
    )


@dataclass
class Regression:
    """y ~ N(X β, σ), with β ~ N(0, 10) and σ ~ Gamma(0.1, 0.1): conjugate given σ, which is on a grid."""

    X: np.ndarray
    y: np.ndarray
    rng: np.random.Generator
    draws: int = 1000

    def __post_init__(self):
        self.log_evidence, self.beta, self.sigma = self.posterior(np.arange(len(self.y)))

    def posterior(self, rows):
        """The log marginal likelihood of these rows, and draws of β and σ given them."""
        X, y = self.X[rows], self.y[rows]
        values, vectors = np.linalg.eigh(X.T @ X)
        values, projected = values.clip(0), vectors.T @ X.T @ y
        variance = np.exp(2 * LOG_SIGMA)[:, None]
        shrunk = values + variance / 100
        means = projected / shrunk
        misfit = (y @ y - means @ projected).clip(0) / variance[:, 0]
        log_det = len(y) * np.log(2 * np.pi * variance[:, 0]) + np.log(100 * shrunk / variance).sum(
            1
        )
        log_joint = LOG_PRIOR - (misfit + log_det) / 2
        at = self.rng.choice(len(LOG_SIGMA), self.draws, p=special.softmax(log_joint))
        beta = self.rng.normal(means[at], np.sqrt(variance / shrunk)[at]) @ vectors.T
        return np.logaddexp.reduce(log_joint), beta, np.sqrt(variance[at])

    def refit(self, holdout):
        _, beta, sigma = self.posterior(np.delete(np.arange(len(self.y)), holdout))
        return as_fit(self.y, beta @ self.X.T, sigma, self.rng)

    def fit(self):
        data = as_fit(self.y, self.beta @ self.X.T, self.sigma, self.rng)
        return pmstack.Fit(data, refit=self.refit, log_evidence=self.log_evidence)

    def log_density(self, X, y):
        """The log posterior predictive density of each new row."""
        terms = normal_log_density(y, self.beta @ X.T, self.sigma)
        return special.logsumexp(terms, axis=0) - np.log(self.draws)


def mean_log_score(result, log_density):
    """The mixture's mean log density of test data, from each model's, (obs, models)."""
    with np.errstate(divide="ignore"):
        return special.logsumexp(log_density + np.log(result.weights.values), axis=1).mean()


def with_errors(grouped, digits=3):
    """Each group's mean over the repeats, with its standard error."""
    mean, error = (
        table.map(f"{{:.{digits}f}}".format) for table in (grouped.mean(), grouped.sem())
    )
    return mean + " ± " + error


def plot_means(results: pd.DataFrame, ax, **labels):
    """A line with error bars for each column, against the index."""
    grouped = results.groupby(level=0)
    grouped.mean().plot(yerr=grouped.sem(), ax=ax, marker="o", ms=3)
    ax.set(**labels)
