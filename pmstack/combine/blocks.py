"""A model's predictive distribution at a block of rows, with all its draws and their weights."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmstack.combine.questions import Question
from pmstack.distributions import Family, Numbered, Simulated, Transformed
from pmstack.distributions.weighted_draws import WeightedDraws
from pmstack.errors import InputError, first_line
from pmstack.fits import FitData
from pmstack.runtime import Floats, progress

# Values of all models in one block, and the number of rows that a model computes at once.
_BLOCK_ELEMENTS, _ROWS_AT_ONCE = 1 << 23, 256


@dataclass(frozen=True, eq=False)
class Predicted:
    """A distribution for each row and draw, and the draws' weights, which sum to 1 in each row.

    Both are (rows, draws). The values `x` that it is asked about are (rows or 1,).
    """

    family: Family
    weights: Floats

    @property
    def is_simulated(self) -> bool:
        """Whether each draw has one outcome in the place of its distribution."""
        return isinstance(getattr(self.family, "base", self.family), Simulated)

    def each(self, question: Question, x: Floats) -> Floats:
        """The answer given each draw, (rows, draws)."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(question.ask(self.family, x[:, None]), self.weights.shape)

    def average(self, answers: Floats) -> Floats:
        return np.asarray(
            np.einsum("is,is->i", self.weights, np.broadcast_to(answers, self.weights.shape))
        )

    def around(self, x: Floats) -> Floats:
        """The probabilities of a value below `x`, and of one that is at most `x`: (2, rows)."""
        with np.errstate(all="ignore"):
            return np.array(list(map(self.average, self.family.around(x[:, None]))))

    def outcomes(self, rng: np.random.Generator) -> WeightedDraws:
        """One from each draw."""
        try:
            with np.errstate(all="ignore"):
                return WeightedDraws.of(self.family.draw(rng, self.weights.shape), self.weights)
        except ValueError as error:
            raise InputError(
                f"its outcome cannot be drawn under some draws ({first_line(error)}). Check that "
                "its parameters stay in range at every row."
            ) from error

    @cached_property
    def noise(self) -> Floats:
        """One over each row's effective number of draws."""
        return self.average(self.weights)


class ByBlocks(NamedTuple):
    """One model, of which any block of some rows can be had.

    `width` counts the numbers that it holds for a row and a draw. Unless it `is_exact`, it has
    only one simulated outcome for each. `is_ordered` is `RowFamilies.is_ordered`.
    """

    at: Callable[[slice], Predicted]
    n_draws: int
    width: int
    is_exact: bool
    is_ordered: bool


def spans(size: int, models: Iterable[ByBlocks], description: str) -> Iterator[slice]:
    """Blocks of `size` rows, small enough for all these models to be held at once."""
    step = max(1, _BLOCK_ELEMENTS // max(1, sum(m.n_draws * (1 + m.width) for m in models)))
    step = step // _ROWS_AT_ONCE * _ROWS_AT_ONCE or step
    with progress.bar(description, size) as advance:
        for start in range(0, size, step):
            yield slice(start, min(start + step, size))
            advance(min(step, size - start))


def on_outcome_scale(fit: FitData, family: Family) -> Family:
    """From that of the modelled values."""
    if (transform := fit.transform) is None:
        return family
    assert fit.observed is not None
    return Transformed(
        family, transform.forward, transform.inverse, float(np.nanmedian(fit.observed))
    )


def numbered(family: Family, numbers: Floats | None) -> Family:
    return family if numbers is None else Numbered(family, numbers)
