"""What kind of outcome some rows have, which decides how their predictions are judged."""

from contextlib import suppress

import numpy as np

from pmstack.combine import blocks
from pmstack.combine.blocks import ByBlocks
from pmstack.combine.trial import Trial
from pmstack.distributions import Family
from pmstack.errors import InputError
from pmstack.runtime import Floats, Positions

_PROBED_ROWS = 64
_MOST_CLASSES = 50


def values_of(trial: Trial, rows: Positions | slice = slice(None)) -> Floats:
    """The outcomes on the scale of the predictions' means, or NaN."""
    if trial.observed is None:
        return np.broadcast_to(np.nan, trial.layout.size)[rows]
    y = trial.observed[rows]
    return y if trial.numbers is None else trial.numbers[y.astype(int)]


def known_classes(trial: Trial) -> Positions | None:
    """The codes of the outcome's classes, if the models show that it has classes."""
    counts = set()
    for model in trial.predictions.values():
        if isinstance(model, ByBlocks):
            with suppress(InputError):  # which is met again when the model is judged
                family = model.at(slice(_PROBED_ROWS)).family
                count = family.n_classes or (2 if _is_binary(trial, model, family) else None)
                counts |= {count} if count or model.is_exact or not family.is_discrete else set()
    if not counts or None in counts or trial.observed is None or trial.sides.any():
        return None
    codes = np.arange(max(count or 0 for count in counts))
    is_other = ~np.isin(trial.observed, codes)
    is_allowed = np.any([np.isfinite(scores) for scores in trial.log_scores.values()], axis=0)
    if (impossible := np.flatnonzero(is_other & ~is_allowed)).size:
        raise InputError(
            f"The outcome is {trial.observed[impossible[0]]:g} at "
            f"{trial.layout.label(int(impossible[0]))}, and the models have only the classes 0 to "
            f"{codes[-1]}. Code it as it was for the fits."
        )
    return None if is_other.any() else codes


def _is_binary(trial: Trial, model: ByBlocks, first: Family) -> bool:
    """`first` is of the first rows. A binomial may have single trials there, and more later."""
    if not _is_0_or_1(first):
        return False
    spans = (
        blocks.spans(trial.layout.size, [model], "Looking for classes") if model.is_exact else ()
    )
    return all(_is_0_or_1(model.at(rows).family) for rows in spans)


def _is_0_or_1(family: Family) -> bool:
    with np.errstate(all="ignore"):
        below, up_to = family.cdf(np.array(-1.0)), family.cdf(np.array(1.0))
    return family.is_discrete and not below.any() and bool(np.all(up_to == 1))


def possible_classes(trial: Trial) -> Positions | None:
    """The observed range, if that is a few whole numbers, which a user may say are classes."""
    y = trial.observed
    if y is None or not np.array_equal(y, y.round()) or not 0 < np.ptp(y) < _MOST_CLASSES:
        return None
    return np.arange(int(y.min()), int(y.max()) + 1)


def is_ordered(trial: Trial) -> bool:
    models = (model for model in trial.predictions.values() if isinstance(model, ByBlocks))
    return any(model.is_ordered for model in models)


def is_discrete(trial: Trial) -> bool:
    models = (model for model in trial.predictions.values() if isinstance(model, ByBlocks))
    return any(model.at(slice(_PROBED_ROWS)).family.is_discrete for model in models)
