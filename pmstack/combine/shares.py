"""`Shares`: the weights as mixing needs them, the same everywhere or a set for each row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmstack.adapters import matching
from pmstack.adapters.alignment import Alignment
from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats
from pmstack.errors import InputError
from pmstack.methods.covariates import as_frame
from pmstack.methods.interface import Weights
from pmstack.methods.local import LocalWeights


@dataclass(frozen=True, eq=False)
class Shares:
    """The models and their weights.

    Attributes
    ----------
    average : dict
        By model name.
    by_row : (rows, models) array or None
        In the order of `average`.
    labels : Observations or None
        Of the rows, where they are the fitted observations. New rows go by position.
    """

    average: dict[str, float]
    by_row: Floats | None = None
    labels: Observations | None = None
    local: LocalWeights | None = None

    @classmethod
    def of(cls, names: list[str], found: Weights, fitted: Alignment) -> "Shares":
        """At the observations that were fitted."""
        average = dict(zip(names, found.values.tolist(), strict=True))
        if found.local is None:
            return cls(average)
        return cls(average, found.local.fitted, fitted.observations, found.local)

    @property
    def in_use(self) -> list[str]:
        """The models that have weight."""
        return [name for name, weight in self.average.items() if weight]

    @property
    def covariates(self) -> list[str]:
        return [] if self.local is None else list(self.local.columns)

    def for_rows(self, data: Any, covariates: Any) -> "Shares":
        """At new rows, whose covariates are given or else are among the data."""
        if self.local is None:
            return self
        if covariates is None:
            given = data if hasattr(data, "keys") else {}
            covariates = {
                name: np.asarray(given[name]) for name in self.covariates if name in given
            }
        weights = self.local.at(as_frame(covariates, self.covariates))
        return replace(self, by_row=weights, labels=None)

    def at(self, layout: Observations) -> dict[str, Floats]:
        """Each model's weight for every element of an outcome, or one weight for all."""
        if self.by_row is None:
            return {name: np.array(weight) for name, weight in self.average.items()}
        rows = np.arange(len(self.by_row))
        if self.labels is not None:
            # The values of a vector outcome lie along its last dims, and share their row.
            parts = [
                part.isel(dict.fromkeys(part.dims[own.ndim :], 0), drop=True)
                if part.size > own.size
                else part
                for part, own in zip(layout.parts, self.labels.parts, strict=False)
            ]
            whole = len(layout.parts) != len(self.labels.parts)
            scored = layout if whole else Observations(tuple(parts))
            widths = [a.size // b.size for a, b in zip(layout.parts, scored.parts, strict=True)]
            rows = matching.match(self.labels, scored, "the predictions")
            rows = np.repeat(rows, np.repeat(widths, np.diff(scored.offsets)))
        elif len(rows) != layout.size:
            if any(part.shape[:1] != rows.shape for part in layout.parts):
                raise InputError(
                    f"The covariates have {len(rows)} rows, but the predictions have shape "
                    f"{layout.parts[0].shape}. Give one row for each."
                )
            rows = np.concatenate(
                [np.repeat(rows, part.size // len(rows)) for part in layout.parts]
            )
        return dict(zip(self.average, self.by_row[rows].T, strict=True))
