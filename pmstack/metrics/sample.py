"""The rows that one figure is about, and the error of a figure over other such rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmstack.montecarlo import Dependence
from pmstack.runtime import Array, Floats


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
    """

    y: Floats
    codes: Floats
    sides: Array
    shares: Floats
    dependence: Dependence

    def figure(self, value: float, influence: Floats) -> Figure:
        """From each row's part in the value's error, by the sandwich estimate."""
        return Figure(float(value), self.dependence.errors(influence))

    def mean(self, values: Floats) -> Figure:
        mean = float(self.shares @ values)
        return self.figure(mean, self.shares * (values - mean))
