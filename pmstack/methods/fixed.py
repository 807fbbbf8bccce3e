"""Weights that are given, and not learned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmstack.errors import InputError
from pmstack.methods.core import Candidates, Method
from pmstack.runtime import Floats

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Fixed(Method):
    """Your own weights. `stack` also takes them bare, and ``"equal"`` for equal ones.

    Parameters
    ----------
    weights : mapping, Series or DataArray, optional
        By model name, none negative, with a sum of 1. Default: equal.

    Examples
    --------
    >>> pmstack.stack(held_out, {"at 0": 0.3, "at 1": 0.7, "at 2": 0}).weights.values
    array([0.3, 0.7, 0. ])
    """

    weights: Mapping[str, float] | None = None

    uses_counts = quick = True
    _learns = False

    def __post_init__(self) -> None:
        if self.weights is None:
            return
        given: Any = self.weights
        given = given.to_series() if hasattr(given, "to_series") else given
        if not hasattr(given, "items"):
            raise InputError("The weights must be given by name, as in {'a': 0.3, 'b': 0.7}.")
        weights: dict[str, float] = {}
        for name, weight in given.items():
            is_number = np.ndim(weight) == 0 and np.asarray(weight).dtype.kind in "iuf"
            if not is_number or not 0 <= weight < np.inf:
                shown = float(weight) if is_number else f"a {type(weight).__name__}"
                raise InputError(f"The weight of {str(name)!r} is {shown}. Give it 0 or more.")
            if str(name) in weights:
                raise InputError(f"{str(name)!r} has two weights. Give it one.")
            weights[str(name)] = float(weight)
        if abs((total := sum(weights.values())) - 1) >= _ROUNDING:
            raise InputError(f"The weights sum to {total:.7g}, and not to 1. Divide them by that.")
        object.__setattr__(self, "weights", weights)

    def _require_usable(self, names: Sequence[str]) -> None:
        if self.weights is None:
            return
        if unknown := [name for name in self.weights if name not in names]:
            raise InputError(
                f"The weights name {unknown[0]!r}, which is no model. Choose from {list(names)}."
            )
        if missing := [name for name in names if name not in self.weights]:
            raise InputError(f"Model {missing[0]!r}: it has no weight. Give it one, if only 0.")

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Floats:
        if self.weights is None:
            return np.full(len(candidates.names), 1 / len(candidates.names))
        return np.array([self.weights[name] for name in candidates.names])


NAMED = {"equal": Fixed()}
