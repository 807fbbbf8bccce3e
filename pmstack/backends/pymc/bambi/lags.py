"""Lags of the outcome among a Bambi model's columns, which reach its graph through the formula."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pmstack.backends.pymc.bambi.design import Design
from pmstack.runtime import Array, Positions


class FormulaCoding:
    """A `LagCoding`. `frame` has a row for each time, with the columns that the formula needs."""

    def __init__(self, design: Design, frame: pd.DataFrame, lags: Mapping[str, int]) -> None:
        self.design, self.frame, self.lags = design, frame, lags
        shifted = frame.assign(**{name: np.roll(frame[name], 1) for name in lags})
        before, after = design.at(frame).inputs, design.at(shifted).inputs
        self.inputs = [name for name in before if not np.array_equal(before[name], after[name])]

    def __call__(self, times: Positions, lagged: Mapping[int, Array]) -> dict[str, Array]:
        columns = {name: lagged[lag].ravel() for name, lag in self.lags.items()}
        count = len(next(iter(lagged.values())))
        rows = self.frame.iloc[np.tile(times, count)].reset_index(drop=True).assign(**columns)
        coded = self.design.at(rows).inputs
        return {name: coded[name].reshape(count, len(times), -1) for name in self.inputs}
