"""What the `metrics` of a stack, of one model and of a prediction have in common."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from pmstack.combine.trial import Trial
from pmstack.errors import warn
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
