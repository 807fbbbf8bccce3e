"""What the `metrics` of a stack, of one model and of a prediction have in common."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from pmstack.combine.trial import Trial
from pmstack.errors import warn
from pmstack.metrics.definitions import NAMES
from pmstack.metrics.table import table
from pmstack.report.metrics import shown

Metric: TypeAlias = str | Callable[..., Any]
Metrics: TypeAlias = Metric | Sequence[Metric] | Mapping[str, Metric] | None


def metrics_of(
    trial: Trial, names: Metrics, by: ArrayLike | None, prob: float, times: ArrayLike | None
) -> pd.DataFrame:
    frame = shown(table(trial, names, by, prob, times))
    warn(trial.doubts)
    return frame


def are_names(given: object) -> bool:
    """Whether something can only be meant as metrics, and not as outcomes."""
    if isinstance(given, str) or callable(given):
        return True
    listed = list(given.values()) if isinstance(given, dict) else given
    if not isinstance(listed, list | tuple) or not listed:
        return False
    return all(callable(one) or (isinstance(one, str) and one in NAMES) for one in listed)
