"""`Shares`: the weights as mixing needs them, the same everywhere or a set for each row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmstack.data import Alignment, Observations, alignment
from pmstack.errors import InputError
from pmstack.fits import Fits, labels
from pmstack.methods.core import WeightedRecord, as_frame
from pmstack.methods.core.local import LocalWeights, has_index
from pmstack.runtime import Floats, Positions, Seeds


@dataclass(frozen=True, eq=False)
class Shares:
    """The models, their weights, and the random numbers of one call.

    Attributes
    ----------
    average : dict
        By model name.
    local : LocalWeights or None
        Set where the weights vary, as are those below.
    by_row : (rows, models) array or None
        In the order of `average`.
    labels : Observations, Index or None
        Of the rows: the fitted observations, or the index of the new covariates.
    on_simplex : bool
        False for coefficients that combine only the means.
    """

    fits: Fits
    seeds: Seeds
    average: dict[str, float]
    local: LocalWeights | None = None
    by_row: Floats | None = None
    labels: Observations | pd.Index | None = None
    on_simplex: bool = True

    @classmethod
    def from_record(cls, record: WeightedRecord, seeds: Seeds) -> "Shares":
        """At the observations that were fitted."""
        average = dict(zip(record.names, record.weights.tolist(), strict=True))
        if (local := record.found.local) is None:
            return cls(record.fits, seeds, average, on_simplex=record.found.on_simplex)
        return cls(record.fits, seeds, average, local, local.fitted, record.alignment.observations)

    @property
    def in_use(self) -> list[str]:
        """The models that have weight."""
        return [name for name, weight in self.average.items() if weight]

    @property
    def covariates(self) -> list[str]:
        return [] if self.local is None else list(self.local.columns)

    def for_rows(self, data: Any, covariates: object) -> "Shares":
        """At new rows, whose covariates are given or else are among the data."""
        if self.local is None:
            return self
        if covariates is None:
            given = data if hasattr(data, "keys") else {}
            covariates = {
                name: np.asarray(given[name]) for name in self.covariates if name in given
            }
        frame = as_frame(covariates, self.covariates)
        index = frame.index if has_index(covariates) else None
        return replace(self, by_row=self.local.at(frame), labels=index)

    def at(self, lined_up: Alignment) -> dict[str, Floats]:
        """Each model's weight for every element of an outcome, or one weight for all."""
        if self.by_row is None:
            return {name: np.array(weight) for name, weight in self.average.items()}
        if isinstance(self.labels, Observations):
            rows = _fitted_rows(self.labels, lined_up.observations)
        else:
            rows = _new_rows(self.labels, len(self.by_row), lined_up)
        return dict(zip(self.average, self.by_row[rows].T, strict=True))


def _fitted_rows(fitted: Observations, layout: Observations) -> Positions:
    """The values of a vector outcome lie along its last dims, and share their row."""
    scored = layout
    if len(layout.parts) == len(fitted.parts):
        parts = (
            part.isel(dict.fromkeys(part.dims[fitted_part.ndim :], 0), drop=True)
            if part.size > fitted_part.size
            else part
            for part, fitted_part in zip(layout.parts, fitted.parts, strict=True)
        )
        scored = Observations(tuple(parts))
    widths = [a.size // b.size for a, b in zip(layout.parts, scored.parts, strict=True)]
    rows = alignment.match(fitted, scored, "the predictions")
    return np.repeat(rows, np.repeat(widths, np.diff(scored.offsets)))


def _new_rows(index: pd.Index | None, count: int, lined_up: Alignment) -> Positions:
    layout = lined_up.observations
    rows = None if index is None else labels.rows_by_index(index, layout, "covariates")
    if rows is not None:
        return rows
    if not lined_up.in_step and layout.template.ndim == len(layout.parts) == 1:
        raise InputError(
            "The models list the new rows in different orders, so the covariates cannot go by "
            "position. Pass them as a DataFrame with the rows' labels as its index."
        )
    if count == layout.size:
        return np.arange(count)
    if any(part.shape[:1] != (count,) for part in layout.parts):
        raise InputError(
            f"The covariates have {count} rows, but the predictions have shape "
            f"{layout.parts[0].shape}. Give one row for each."
        )
    return np.concatenate([np.arange(count).repeat(part.size // count) for part in layout.parts])
