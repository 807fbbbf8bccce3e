"""A metric of the user's own, which can only be called."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pmstack.errors import InputError
from pmstack.metrics.sample import UNKNOWN, Figure, Sample
from pmstack.runtime import Floats, Positions

_RESAMPLES = 200


def figure(function: Callable[..., Any], label: str, predicted: Floats, sample: Sample) -> Figure:
    """The mean of its value for each row; or its one value, with a bootstrap's error."""
    is_classes = predicted.shape[1] > 1
    y, predicted = (sample.codes, predicted) if is_classes else (sample.y, predicted[:, 0])
    takes_weights = bool(np.ptp(sample.shares)) and _takes_weights(function)

    def called(rows: Positions) -> Floats:
        weights = {"sample_weight": sample.shares[rows] * len(rows)} if takes_weights else {}
        return np.asarray(function(y[rows], predicted[rows], **weights))

    result = called(np.arange(len(y)))
    if result.shape not in ((), y.shape) or result.dtype.kind not in "biuf":
        raise InputError(
            f"The metric {label!r} returned {result.dtype} of shape {result.shape}. It must return "
            f"one number, or one for each of the {len(y)} rows."
        )
    if result.ndim:
        return sample.mean(result.astype(float))
    if np.ptp(sample.shares) and not takes_weights:
        raise InputError(
            f"The metric {label!r} cannot weight the rows. Give it an argument sample_weight, or "
            "let it return a value for each row."
        )
    if sample.dependence.n_groups < 2:
        return Figure(float(result), UNKNOWN.errors)
    rng, values = np.random.default_rng(0), np.full(_RESAMPLES, np.nan)  # the same for all models
    for number in range(_RESAMPLES):
        # A resample may lack a class. The error is then NaN, and no warning is about the data.
        with suppress(ValueError, ArithmeticError), warnings.catch_warnings(action="ignore"):
            values[number] = called(sample.dependence.resampled(rng))
    return Figure(float(result), (values - values.mean()) / np.sqrt(_RESAMPLES - 1))


def _takes_weights(function: Callable[..., Any]) -> bool:
    with suppress(TypeError, ValueError):  # not every callable has a signature
        return "sample_weight" in inspect.signature(function).parameters
    return False
