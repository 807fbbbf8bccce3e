"""The rows that one figure is about, and the error of a figure over other such rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmstack.runtime import Array, Floats, Positions


class Figure(NamedTuple):
    """A metric's value. The squares of its `errors` sum to its variance.

    They are the same parts of the data for every model, so two figures' errors can be subtracted.
    """

    value: float
    errors: Floats

    @property
    def se(self) -> float:
        return float(np.sqrt(np.sum(self.errors**2)))

    def less(self, other: "Figure") -> "Figure":
        return Figure(self.value - other.value, self.errors - other.errors)


UNKNOWN = Figure(np.nan, np.array([np.nan]))


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of a trial, none with a weight of 0.

    Attributes
    ----------
    y, codes : arrays
        The outcomes as numbers, and as the codes of their classes.
    shares : array
        The rows' weights, which sum to 1.
    groups : array
        Numbers from 0, with no gaps, for sets of rows that are independent of each other.
    """

    y: Floats
    codes: Floats
    sides: Array
    shares: Floats
    groups: Positions

    def figure(self, value: float, influence: Floats) -> Figure:
        """From each row's part in the value's error, by the sandwich estimate."""
        errors = np.bincount(self.groups, influence)
        count = len(errors)
        return Figure(
            float(value), errors * (np.sqrt(count / (count - 1)) if count > 1 else np.nan)
        )

    def mean(self, values: Floats) -> Figure:
        mean = float(self.shares @ values)
        return self.figure(mean, self.shares * (values - mean))


def design_effect(values: Floats, groups: Positions | None) -> float:
    """How many rows tell as much of their mean as one independent row would, and at least 1."""
    if groups is None or (count := len(np.unique(groups))) < 2:
        return 1.0
    deviations = values - values.mean()
    by_group = np.sum(np.bincount(groups, deviations) ** 2) * count / (count - 1)
    return max(1.0, float(by_group / (np.sum(deviations**2) + 1e-300)))
