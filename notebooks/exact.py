"""Exact posterior draws for the experiments that need thousands of fits."""

import numpy as np
import xarray as xr
from scipy import special, stats

import pmstack

# The prior is cut off below 1e-3. That matters only where a model has as many inputs as points.
LOG_SIGMA = np.linspace(np.log(1e-3), np.log(100), 1200)
VARIANCE = np.exp(2 * LOG_SIGMA)[:, None]
LOG_PRIOR = stats.gamma.logpdf(np.exp(LOG_SIGMA), 0.1, scale=10) + LOG_SIGMA
LOG_PRIOR += np.log(LOG_SIGMA[1] - LOG_SIGMA[0])


def normal_log_density(y, mean, sd):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def as_fit(y, mean, sd, rng, /, **posterior):
    """An ArviZ tree for draws of a normal model: `mean` (draws, obs) and `sd` (draws, 1)."""
    dims = ("chain", "draw", "obs")
    groups = {
        "log_likelihood": xr.Dataset({"y": (dims, normal_log_density(y, mean, sd)[None])}),
        "posterior_predictive": xr.Dataset({"y": (dims, rng.normal(mean, sd)[None])}),
        "observed_data": xr.Dataset({"y": ("obs", y)}),
    }
    if posterior:
        groups["posterior"] = xr.Dataset({k: (dims[:2], v[None]) for k, v in posterior.items()})
    return xr.DataTree.from_dict(groups)


class Regression:
    """y ~ N(X β, σ), with β ~ N(0, 10) and σ ~ Gamma(0.1, 0.1).

    Given σ, which lies on a grid, β is normal and independent along the eigenvectors of XᵀX.
    """

    def __init__(self, X, y, rng, draws=1000, without=None):
        self.X, self.y, self.rng, self.draws = X, y, rng, draws
        if without is not None:
            X, y = np.delete(X, without, axis=0), np.delete(y, without)
        values, self.vectors = np.linalg.eigh(X.T @ X)
        projected, shrunk = self.vectors.T @ X.T @ y, values.clip(0) + VARIANCE / 100
        self.means, self.variances = projected / shrunk, VARIANCE / shrunk
        misfit = (y @ y - self.means @ projected).clip(0) / VARIANCE[:, 0]
        log_det = len(y) * np.log(2 * np.pi * VARIANCE[:, 0])
        log_det += np.log(100 / self.variances).sum(axis=1)
        log_joint = LOG_PRIOR - (misfit + log_det) / 2
        self.log_evidence = np.logaddexp.reduce(log_joint)
        self.log_chances = log_joint - self.log_evidence

    def sample(self):
        at = self.rng.choice(len(LOG_SIGMA), self.draws, p=np.exp(self.log_chances))
        beta = self.rng.normal(self.means[at], np.sqrt(self.variances[at])) @ self.vectors.T
        return as_fit(self.y, beta @ self.X.T, np.sqrt(VARIANCE[at]), self.rng)

    def refit(self, holdout):
        return Regression(self.X, self.y, self.rng, self.draws, without=holdout).sample()

    def fit(self):
        return pmstack.Fit(self.sample(), refit=self.refit, log_evidence=self.log_evidence)

    def log_density(self, X, y):
        """The exact log posterior predictive density of each new row."""
        turned = (X @ self.vectors).T
        sd = np.sqrt(VARIANCE + self.variances @ turned**2)
        terms = self.log_chances[:, None] + normal_log_density(y, self.means @ turned, sd)
        return special.logsumexp(terms, axis=0)
