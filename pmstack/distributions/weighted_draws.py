"""`WeightedDraws`: a distribution for each row that is known by a weighted sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pmstack.runtime import Floats


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Both arrays are (rows, draws). In each row the values rise, and the weights sum to 1."""

    values: Floats
    weights: Floats

    @classmethod
    def of(
        cls, values: Floats, weights: Floats, kind: Literal["stable"] | None = None
    ) -> "WeightedDraws":
        """From draws in any order."""
        order = np.argsort(values, axis=1, kind=kind)
        order += np.arange(0, order.size, order.shape[1])[:, None]
        return cls(values.ravel().take(order), weights.ravel().take(order))

    @classmethod
    def mixed(cls, parts: Sequence["WeightedDraws"], shares: Sequence[Floats]) -> "WeightedDraws":
        """`shares` has each part's weight in each row."""
        if len(parts) == 1:
            return parts[0]
        weights = [part.weights * share[:, None] for part, share in zip(parts, shares, strict=True)]
        # The stable sort merges runs that are sorted already.
        return cls.of(np.hstack([part.values for part in parts]), np.hstack(weights), "stable")

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.weights, axis=1)

    @cached_property
    def _noise(self) -> Floats:
        """One over the effective number of draws."""
        return np.asarray(np.einsum("is,is->i", self.weights, self.weights))

    def quantiles(self, q: Floats) -> Floats:
        """(len(q), rows). Of m draws the jth lies at j / (m + 1) on average, and not at j / m."""
        levels = q[:, None] + (q[:, None] - 0.5) * self._noise
        places = np.array([np.sum(self._cumulative < level[:, None], axis=1) for level in levels])
        return self.values[np.arange(len(self.values)), places.clip(max=self.values.shape[1] - 1)]

    def resampled(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of equal weight, (count, rows), stratified and then shuffled in each row."""
        out = np.empty((count, len(self.values)))
        for row, (values, cumulative) in enumerate(zip(self.values, self._cumulative, strict=True)):
            levels = (rng.permutation(count) + rng.random(count)) / count
            out[:, row] = values[np.searchsorted(cumulative[:-1], levels)]
        return out

    def crps(self, observed: Floats) -> Floats:
        """E|Y − y| − ½ E|Y − Y′| in each row, where Y′ is never the same draw as Y.

        Pairing a draw with itself would make the score of a small sample too high.
        """
        errors = self.values - observed[:, None]
        distance = np.einsum("is,is->i", self.weights, abs(errors))
        # A draw adds its value for each draw below it, and takes it away for each above.
        balance = 2 * self._cumulative - self.weights - 1
        spread = np.einsum("is,is,is->i", self.weights, errors, balance)
        return np.asarray(distance - spread / np.maximum(1 - self._noise, 1e-12))
