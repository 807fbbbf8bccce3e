"""What can be asked of a family, and what is common to all ways of answering for a mixture.

With weights w, a mean or a probability is Σ_k w_k times its average over model k's draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmstack.data import Observations
from pmstack.distributions import Family, Numbered, roots
from pmstack.errors import InputError
from pmstack.runtime import Floats, Mask, Positions

_MOST_CLASSES = 50


class NoMeanError(InputError):
    """The outcome has no mean, though it has quantiles."""


class Answer(NamedTuple):
    """Values in the rows' shared order, (points, rows), and their error if any were simulated."""

    values: Floats
    mcse: Floats | None


class Question(NamedTuple):
    """What is asked of a family at a value, and why it may have no answer."""

    ask: Callable[[Family, Floats], Floats]
    failure: str
    error: type[InputError] = InputError

    def require_finite(self, answers: Floats, layout: Observations, first_row: int = 0) -> None:
        if (failed := ~np.isfinite(answers).all(axis=0)).any():
            raise self.error(self.failure.format(layout.label(first_row + int(failed.argmax()))))


def _exactly(family: Family, code: Floats) -> Floats:
    coded = family.base if isinstance(family, Numbered) else family
    return coded.chance_of(int(code.item()))


MEAN = Question(
    lambda family, _: family.mean(),
    "its outcome has no mean at {} under some draws: its tails are too heavy, as a Cauchy's are, "
    "or a parameter is out of range there. Use the median, quantile(0.5).",
    NoMeanError,
)
CDF = Question(
    lambda family, x: family.cdf(x),
    "its distribution is not defined at {} under some draws, as a parameter is out of range there. "
    "Check that row.",
)
CLASS = Question(_exactly, CDF.failure)
NOWHERE = np.zeros((1, 1))


def quantiles(
    cdf: Callable[[Floats], Floats],
    q: Floats,
    guess: Callable[[Floats], tuple[Floats, Mask]],
    noise: float,
) -> Answer:
    """The least values at which a distribution function reaches each of `q`.

    `guess` gives values on either side of the quantiles at some levels, (2, levels, rows), and the
    discrete rows. A simulated probability p has the variance `noise` × p (1 − p).
    """
    # The error of a simulated probability, by which each level is moved to find the quantile's.
    error = np.sqrt(q * (1 - q) * noise)
    levels = np.r_[q, np.fmax(q - error, q / 2), np.fmin(q + error, (1 + q) / 2)] if noise else q
    (low, high), is_discrete = guess(levels)
    found = roots.quantiles(cdf, levels[:, None], low, high, bool(is_discrete.all()))
    found = np.where(is_discrete, found.round(), found)
    if not noise:
        return Answer(found, None)
    values, low, high = np.split(found, 3)
    return Answer(values, (high - low) / 2)


def class_range(family: Family, is_known: bool, observed: Floats | None) -> Floats:
    """A model's first and last class. Simulated outcomes take those that were observed."""
    if family.is_discrete or family.n_classes:
        if is_known:
            return np.array([0, (family.n_classes or np.inf) - 1])
        if observed is not None and observed.shape[1] == 1:
            return np.array([observed.min(), observed.max()])
    return np.array([0, np.inf])


def class_codes(ranges: list[Floats]) -> Positions | None:
    """The classes of a mixture, from each model's `class_range`, if it has any."""
    low, high = np.min(ranges), np.max(ranges)
    return np.arange(int(low), int(high) + 1) if high - low < _MOST_CLASSES else None
