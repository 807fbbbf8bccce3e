"""The Kalman filter and its forecasts, for many draws at once (Durbin and Koopman, 2012).

    y[t] = d + Z x[t] + N(0, H)        x[t + 1] = c + T x[t] + R N(0, Q)

The model's own filter gives the same terms, a draw at a time, but no forecast beyond one step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pmstack.runtime import Floats

Part = TypeVar("Part")


class System(NamedTuple, Generic[Part]):
    """The matrices, each (times or 1, rows, columns), behind any draws. A vector is a column."""

    start_mean: Part
    start_covariance: Part
    c: Part
    d: Part
    T: Part
    Z: Part
    R: Part
    H: Part
    Q: Part


class Normal(NamedTuple):
    """Of a state or an outcome: (draws, values, 1) and (draws, values, values)."""

    mean: Floats
    covariance: Floats

    def log_density(self, values: Floats) -> Floats:
        """Of those of the (values,) that are not NaN."""
        seen = np.flatnonzero(~np.isnan(values))
        errors = values[seen, None] - self.mean[:, seen]
        covariance = self.covariance[:, seen[:, None], seen]
        distance = np.sum(errors * np.linalg.solve(covariance, errors), axis=(1, 2))
        return np.asarray(-(np.linalg.slogdet(2 * np.pi * covariance)[1] + distance) / 2)

    def draw(self, rng: np.random.Generator) -> Floats:
        """(draws, values)."""
        variances, axes = np.linalg.eigh(self.covariance)
        noise = np.sqrt(variances.clip(0)) * rng.normal(size=variances.shape)
        return np.asarray(self.mean + axes @ noise[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Filter:
    """`jitter` is the variance that the model's own filter adds to each outcome and state."""

    system: System[Floats]
    jitter: float

    def states(self, outcomes: Floats) -> Iterator[Normal]:
        """The state at each time given the outcomes before, and at the time after the last.

        `outcomes` are (times, series), with NaN for what is missing.
        """
        state = Normal(self.system.start_mean[:, 0], self.system.start_covariance[:, 0])
        yield state
        for time, values in enumerate(outcomes):
            state = self.advanced(state, time, values[None])
            yield state

    def outcome(self, state: Normal, time: int) -> Normal:
        now = self._at(time)
        covariance = _sandwich(now.Z, state.covariance) + now.H
        return Normal(now.d + now.Z @ state.mean, self._jittered(covariance))

    def advanced(self, state: Normal, time: int, values: Floats | None = None) -> Normal:
        """The next time's state, given any outcomes at this one, (draws or 1, series)."""
        now = self._at(time)
        mean, covariance = state if values is None else self._updated(state, time, values)
        covariance = _sandwich(now.T, self._jittered(covariance)) + _sandwich(now.R, now.Q)
        return Normal(now.c + now.T @ mean, covariance)

    def _updated(self, state: Normal, time: int, values: Floats) -> Normal:
        """In Joseph's form, which keeps its digits after a vague start."""
        seen = np.flatnonzero(~np.isnan(values[0]))
        now, expected, block = (
            self._at(time),
            self.outcome(state, time),
            np.s_[:, seen[:, None], seen],
        )
        design = now.Z[:, seen]
        gain = np.linalg.solve(expected.covariance[block], design @ state.covariance)
        gain = gain.swapaxes(1, 2)
        kept = np.eye(design.shape[2]) - gain @ design
        return Normal(
            state.mean + gain @ (values[:, seen, None] - expected.mean[:, seen]),
            _sandwich(kept, state.covariance) + _sandwich(gain, now.H[block]),
        )

    def _at(self, time: int) -> System[Floats]:
        return System(*(matrix[:, time if matrix.shape[1] > 1 else 0] for matrix in self.system))

    def _jittered(self, covariance: Floats) -> Floats:
        return covariance + self.jitter * np.eye(covariance.shape[-1])


def _sandwich(outer: Floats, inner: Floats) -> Floats:
    product = outer @ inner @ outer.swapaxes(1, 2)
    return np.asarray(product + product.swapaxes(1, 2)) / 2
