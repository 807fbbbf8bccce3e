"""What can be wrong with an estimate, as values. `pmstack.report` puts them into words."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pmstack.montecarlo import TOLERATED_MCSE


class Kind(Enum):
    """The comments name the figures that go with each. Saved stacks hold the names."""

    # Why one unit is unreliable.
    RULED_OUT = auto()  # draws that give it density 0, all draws
    HIGH_VARIANCE = auto()  # of its log likelihood
    IMPRECISE = auto()  # the Monte Carlo error
    UNKNOWN_ERROR = auto()
    REFIT_FAILED = auto()  # the error, quoted
    DIVERGENCES = auto()  # their number, all draws
    CHAINS_DISAGREE = auto()  # R-hat
    SAMPLES_DISAGREE = auto()
    MISSED_MODE = auto()  # the share of the refit's posterior that is known to lie there
    LUCKY = auto()
    # What is to be said of a whole estimate.
    HELD_OUT_IN_FOLDS = auto()  # flagged units, max_refits
    FEW_DRAWS = auto()  # their number
    TOO_HIGH = auto()  # units that passed and are in doubt
    TOO_HIGH_WITHOUT_DENSITY = auto()  # the same, where a prior rules out integration
    UNMIXED = auto()  # R-hat
    UNSEEN_CLUSTERS = auto()  # units that are left to PSIS
    FIT_DIVERGED = auto()  # their number, all draws
    NOT_THE_POSTERIOR = auto()
    NOT_INTEGRATED = auto()  # the error, quoted
    PAST_BUDGET = auto()  # units left, max_integrated
    POOR_APPROXIMATION = auto()  # k̂ of its ratio to the posterior
    UNKNOWN_APPROXIMATION = auto()
    WAIC_OF_APPROXIMATION = auto()
    WAIC_OF_UNLIKE_TERMS = auto()  # the names of the models whose terms are not sequential
    POTENTIAL = auto()  # those not scored; var_name with them; var_name without
    WEIGHTED = auto()
    MINIBATCHES = auto()
    ARVIZ_WARNED = auto()
    CODE_PAGE = auto()
    COLUMNS_LIKE_POINTS = auto()
    UNKNOWN_WARM_UP = auto()  # the file of the fit
    MASKED = auto()  # how many rows; some of their labels
    OTHER_OUTCOMES = auto()  # their names
    LOOKS_AHEAD = auto()  # the error, quoted
    TIED_TIMES = auto()  # the name of the labels
    WORDED = auto()  # the words, which are all that a saved stack of format 1 has kept


# These tell what was done, and are no cause for a warning.
REMARKS = {Kind.WEIGHTED, Kind.MINIBATCHES}


class Diagnosis(NamedTuple):
    kind: Kind
    figures: tuple[float | str, ...] = ()


@dataclass(frozen=True, eq=False)
class Noted:
    """What a reader found, and what the user should be told of it."""

    content: object
    notes: tuple[Diagnosis, ...] = ()

    @classmethod
    def wrapping(cls, content: object) -> "Noted":
        return content if isinstance(content, cls) else cls(content)


def imprecision(mcse: float) -> Diagnosis | None:
    """The problem with an estimate that has this error, if it is one."""
    if not np.isfinite(mcse):
        return Diagnosis(Kind.UNKNOWN_ERROR)
    return None if mcse <= TOLERATED_MCSE else Diagnosis(Kind.IMPRECISE, (float(mcse),))
