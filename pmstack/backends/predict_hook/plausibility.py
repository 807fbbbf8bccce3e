"""The signs that a hook returned something else than draws of the modelled outcome."""

import numpy as np
import xarray as xr

from pmstack.backends.predict_hook.fitted import Fitted
from pmstack.errors import InputError, warn
from pmstack.runtime import Floats

# Draws are doubted if they spread this many times less than the fit's densities say.
_TOO_NARROW = 2
_OF_THE_OUTCOME = "Return draws of the outcome itself, with its noise."


def check(outcomes: list[xr.DataArray], fitted: Fitted) -> None:
    """Refuse what cannot be the outcome, and warn of what hardly can."""
    for number, array in enumerate(outcomes):
        draws = array.values.reshape(array.shape[0] * array.shape[1], -1)
        seen = fitted.values_of(number)
        seen = None if seen is None else seen[~np.isnan(seen)]
        is_whole = np.array_equal(draws, draws.round())
        if not is_whole:
            _require_outcomes(draws, seen)
        doubts = []
        least = fitted.least_spread(number, float(np.median(draws)))
        spread = float(np.median(draws.std(axis=0)))
        if not is_whole and spread < least / _TOO_NARROW:
            doubts.append(
                f"have an sd of {spread:.2g}, and its fitted outcomes have about {least:.2g} or "
                f"more. They may be of the mean. {_OF_THE_OUTCOME}"
            )
        if seen is not None and not is_whole and np.isin(seen, [0, 1]).all():
            doubts.append(
                f"are not 0 or 1, as its observed values are. They may be logits. {_OF_THE_OUTCOME}"
            )
        elif seen is not None and _are_counted_from_one(draws, seen):
            doubts.append(
                f"run from 1 to {seen.max() + 1:.0f}, and its observed values from 0 to "
                f"{seen.max():.0f}. Give classes the codes that were fitted."
            )
        elif seen is not None and _all_lie_far_from(draws, seen):
            doubts.append(
                f"lie far from its observed values, {seen.min():.3g} to {seen.max():.3g}. They "
                "must be on that scale: pmstack undoes any transform= itself."
            )
        warn([f"The draws from the predict= of {fitted.model_name!r} {text}" for text in doubts])


def _require_outcomes(draws: Floats, seen: Floats | None) -> None:
    """For draws that are not whole numbers."""
    if not np.ptp(draws, axis=0).any():
        raise InputError(f"its predict= returned the same values in every draw. {_OF_THE_OUTCOME}")
    if seen is not None and np.isin(seen, [0, 1]).all() and 0 <= draws.min() <= draws.max() <= 1:
        raise InputError(
            "its outcome is 0 or 1, and its predict= returned probabilities. Draw a 0 or a 1 from "
            "each."
        )


def _are_counted_from_one(draws: Floats, seen: Floats) -> bool:
    """Whether the fit has the classes 0, 1, 2, ..., and the draws have just the next of each."""
    codes = np.unique(seen)
    are_codes = len(codes) > 1 and np.array_equal(codes, np.arange(len(codes)))
    return are_codes and np.array_equal(np.unique(draws), codes + 1)


def _all_lie_far_from(draws: Floats, seen: Floats) -> bool:
    """Whether every row's middle is further from the observed range than that is wide."""
    middles, width = np.median(draws, axis=0), np.ptp(seen)
    return bool(width and np.all((middles < seen.min() - width) | (middles > seen.max() + width)))
