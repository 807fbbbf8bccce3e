"""Series whose forecasts are known: by the Kalman filter, or with every parameter fixed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.pytensorf import collect_default_updates
from scipy import stats

import pmstack
from pmstack import Fit
from pmstack.data.generations import container

T, H = 30, 6
MONTHS = pd.date_range("2020-01-01", periods=T + H, freq="MS")


@dataclass
class StateSpace:
    """A state moves by `move` with noise `spread`. Its first element is seen with sd `noise`."""

    move: np.ndarray
    spread: np.ndarray
    start: np.ndarray
    noise: float

    def forecasts(self, y, n_leads):
        """The Kalman filter's mean and sd of each lead, (2, origins, leads)."""
        mean, covariance, found = np.zeros(len(self.move)), self.start, []
        for value in y:
            gain = covariance[0] / (covariance[0, 0] + self.noise**2)
            mean = mean + gain * (value - mean[0])
            covariance = covariance - np.outer(gain, covariance[0])
            ahead = [self._moved(mean, covariance)]
            while len(ahead) < n_leads:
                ahead.append(self._moved(*ahead[-1]))
            found.append([(m[0], np.sqrt(c[0, 0] + self.noise**2)) for m, c in ahead])
            mean, covariance = ahead[0]
        return np.moveaxis(found, -1, 0)

    def _moved(self, mean, covariance):
        return self.move @ mean, self.move @ covariance @ self.move.T + self.spread

    def log_scores(self, y, min_train, leads):
        origins, leads = np.arange(min_train - 1, len(y) - max(leads)), np.array(leads)
        mean, sd = self.forecasts(y, leads.max())[:, origins[:, None], leads - 1]
        return stats.norm.logpdf(y[origins[:, None] + leads], mean, sd), mean, sd

    def simulated(self, n, rng):
        zero = np.zeros(len(self.move))
        state, y = rng.multivariate_normal(zero, self.start), []
        for _ in range(n):
            y.append(state[0] + self.noise * rng.normal())
            state = self.move @ state + rng.multivariate_normal(zero, self.spread)
        return np.array(y)


LEVEL = StateSpace(np.eye(1), np.eye(1) * 0.3**2, np.eye(1) * 4, 1.0)
TREND = StateSpace(np.array([[1.0, 1], [0, 1]]), np.diag([0.3, 0.05]) ** 2, np.diag([4, 0.04]), 1.0)
AR2 = StateSpace(np.array([[0.5, 0.3], [1, 0]]), np.diag([0.7**2, 0]), np.eye(2), 0.0)


def local_level(y):
    with pm.Model(coords={"month": pd.date_range("2020", periods=len(y), freq="MS")}) as model:
        level = pm.GaussianRandomWalk("level", 0, 0.3, init_dist=pm.Normal.dist(0, 2), dims="month")
        pm.Normal("y", level, 1, observed=y, dims="month")
    return model


def local_trend(y):
    """As sums of steps that have no dims, and so are known by their lengths alone."""
    with pm.Model() as model:
        start = pm.Normal("start", 0, [2, 0.2])
        turns, moves = (pm.Normal(name, shape=len(y) - 1) for name in ("turns", "moves"))
        slope = pm.math.concatenate([start[1:], 0.05 * turns]).cumsum()
        level = pm.math.concatenate([start[:1], slope[:-1] + 0.3 * moves]).cumsum()
        pm.Normal("y", level, 1, observed=y)
    return model


def scanned(step, start, n_steps, non_sequences=(), sequences=()):
    """A `dist=` for pm.CustomDist, whose arguments are the sequences and then the others."""

    def dist(*arguments):
        def with_updates(*inputs):
            return (value := step(*inputs)), collect_default_updates([value])

        state = {"initial": pm.math.as_tensor(start), "taps": list(range(-len(start), 0))}
        state = state["initial"][0] if len(start) == 1 else state
        given = list(arguments[: len(sequences)]), [state], list(arguments[len(sequences) : -1])
        return pytensor.scan(with_updates, *given, n_steps=n_steps)[0]

    return (*sequences, *non_sequences), dist


def fixed(model, draws=4000, lags=None, transform=None, **values):
    """A fit whose draws all have these values. Any other parameter gets one from its prior."""
    missing = [rv for rv in model.free_RVs if rv.name not in values]
    drawn = pm.draw(missing, random_seed=1, mode="FAST_COMPILE") if missing else []
    values |= {rv.name: value for rv, value in zip(missing, drawn, strict=True)}
    posterior = {}
    for name, value in values.items():
        value = np.asarray(value, model[name].dtype)
        dims = "chain", "draw", *(f"{name}_{axis}" for axis in range(value.ndim))
        posterior[name] = dims, np.broadcast_to(value, (2, draws // 2, *value.shape)).copy()
    return Fit(
        container({"posterior": xr.Dataset(posterior)}), model, lags=lags, transform=transform
    )


def value_of(fit, name):
    return fit.data["posterior"][name].values[0, 0]


def alone(fit):
    """A stack of one model, which repairs nothing. LOO refuses terms that read the past."""
    kinds = (type(rv.owner.op).__name__ for rv in getattr(fit.model, "observed_RVs", ()))
    is_custom = any(kind.startswith("Custom") for kind in kinds)
    cv = pmstack.cv.WAIC() if is_custom else pmstack.cv.LOO(max_refits=0)
    return pmstack.stack({"m": fit}, cv=cv, random_seed=0)


def assert_moments(prediction, mean, sd, draws=4000):
    """Of its own answers and of its paths, within 4.5 errors of so many independent draws."""
    paths = prediction.sample().posterior_predictive["y"].values[0]
    error = 4.5 / np.sqrt(draws)
    assert paths.shape[1:] == np.shape(mean)
    assert np.max(abs(prediction.mean().values - mean) / sd) < error
    assert np.max(abs(paths.mean(axis=0) - mean) / sd) < error
    assert np.max(abs(paths.std(axis=0) / sd - 1)) < error
    return paths
