"""`Trial`: rows whose outcomes are known, and what each model predicts of them without that."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmstack.combine.blocks import ByBlocks
from pmstack.data import Observations
from pmstack.errors import InputError
from pmstack.methods.core import EQUAL
from pmstack.montecarlo import Dependence
from pmstack.runtime import Array, Floats, Positions


@dataclass(frozen=True, eq=False)
class Trial:
    """All that metrics and the check of calibration need. The arrays have a value for each row.

    Attributes
    ----------
    observed : array or None
        The outcomes, with classes as their codes. None unless each row has one known value.
    sides : array
        −1 for a row that is censored on the left, 1 on the right, else 0.
    log_scores : dict
        Each model's log density, in the stack's order. A group's is shared out among its rows.
    weights : dict
        Of the models that have a part in the mixture. Empty if there is just one model to judge.
    mixture_score : array or None
        None for coefficients that combine only the means.
    predictions : dict
        For each model, its distributions or the reason why there are none.
    labels : callable
        From what the user gives for an argument, and the argument's name, to a value for each row.
    dependence : Dependence or None
        Which rows' errors may go together.
    scores_groups : bool
        Whether the log scores are of its groups as wholes.
    doubts : list of str
        What the reader of any figure should be warned of.
    shows_equal : bool
        Whether the mixture of equal weights is judged too.
    remarks : tuple of str
        Further notes for a table.
    unscored : dict
        For each model that has draws and no log density, the reason.
    """

    layout: Observations
    observed: Floats | None
    sides: Array
    log_scores: dict[str, Floats]
    weights: dict[str, Floats]
    mixture_score: Floats | None
    predictions: dict[str, ByBlocks | InputError]
    labels: Callable[[ArrayLike, str], Array]
    classes: list[Any] | None
    numbers: Floats | None
    row_weights: Floats | None = None
    dependence: Dependence | None = None
    scores_groups: bool = False
    doubts: list[str] = field(default_factory=list)
    is_test_set: bool = False
    shows_equal: bool = False
    remarks: tuple[str, ...] = ()
    unscored: dict[str, InputError] = field(default_factory=dict)

    @cached_property
    def mixtures(self) -> dict[str | None, dict[str, Floats]]:
        """The `weights` of each mixture that is judged. The stack's own is under None."""
        equal = np.broadcast_to(1 / len(self.predictions), self.layout.size)
        mixtures: dict[str | None, dict[str, Floats]] = {None: self.weights} if self.weights else {}
        return mixtures | (
            {EQUAL: dict.fromkeys(self.predictions, equal)} if self.shows_equal else {}
        )

    @property
    def counted(self) -> Positions:
        """The rows whose weight is not 0."""
        weights = self.row_weights
        return np.arange(self.layout.size) if weights is None else np.flatnonzero(weights)


def not_scalar() -> InputError:
    return InputError(
        "This needs one observed number for each row, and these rows have vectors, or no known "
        "values. Only their log density can be had."
    )
