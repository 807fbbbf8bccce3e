"""The array types and the names of dims and variables that all modules share."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Positions: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
VarName: TypeAlias = str | Sequence[str] | None
# For each variable's name, (draws, ...).
Draws: TypeAlias = dict[str, Array]

SAMPLE_DIMS = ("chain", "draw")


def as_names(names: str | Iterable[str]) -> list[str]:
    """An argument that takes one name or several."""
    return [names] if isinstance(names, str) else list(names)


def evenly_spaced(count: int, total: int) -> Positions:
    """So many positions among `total`, from the first on. Among draws they reach every chain."""
    return np.arange(count) * total // count


def some_draws(draws: Draws, positions: Positions | list[int] | slice | int) -> Draws:
    return {name: values[positions] for name, values in draws.items()}
