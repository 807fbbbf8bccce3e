"""Weights that are a function of covariates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmstack.arrays import Array, Floats
from pmstack.errors import InputError

_BLOCK_ELEMENTS = 1 << 21


@dataclass(frozen=True)
class Covariate:
    """How one column becomes features.

    A number becomes its standardised parts below and above the median, as in Yao, Pirš, Vehtari
    and Gelman (2022). A category becomes an indicator for each level, and one for any other.
    """

    name: str
    levels: tuple[str, ...] | None = None
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, name: str, column: pd.Series) -> "Covariate":
        if column.dtype.kind not in "iufM":
            return cls(name, tuple(sorted(set(_texts(name, column)))))
        values = _numbers(name, column)
        return cls(name, None, float(np.median(values)), float(values.std()) or 1.0)

    @property
    def width(self) -> int:
        return 2 if self.levels is None else len(self.levels) + 1

    def features(self, column: pd.Series) -> Floats:
        if self.levels is not None:
            codes = pd.Index(self.levels).get_indexer(_texts(self.name, column))
            return (codes[:, None] % self.width == np.arange(self.width)).astype(float)
        z = (_numbers(self.name, column) - self.centre) / self.scale
        return np.column_stack([np.minimum(z, 0), np.maximum(z, 0)])


def design(covariates: tuple[Covariate, ...], frame: pd.DataFrame) -> Floats:
    """(rows, features), the first a constant."""
    return np.column_stack([np.ones(len(frame)), *(c.features(frame[c.name]) for c in covariates)])


def as_frame(covariates: Any, needed: Sequence[str] = ()) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(covariates)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The covariates do not form a table ({error}). Pass a DataFrame."
        ) from error
    frame = frame.rename(columns=str)
    if missing := [name for name in needed if name not in frame]:
        raise InputError(
            f"The weights vary with {missing}, which these rows lack. Give those columns too, in "
            "the data or as covariates=."
        )
    if frame.columns.has_duplicates or not frame.size:
        raise InputError("The covariates need at least one row and one column, each named once.")
    return frame


@dataclass(frozen=True, eq=False)
class LocalWeights:
    """The posterior of a softmax regression of the weights on covariates.

    Attributes
    ----------
    columns : dict
        Each covariate's values at the observations.
    coefficients : (draws, features, models) array
    fitted : (obs, models) array
        The posterior mean of the weights at each observation.
    average_draws : (draws, models) array
        Of the weights' average over the observations.
    held_out : (obs,) array
        The mixture's log density of each observation, with the weights fitted without it.
    """

    covariates: tuple[Covariate, ...]
    columns: dict[str, Array]
    coefficients: Floats
    fitted: Floats
    average_draws: Floats
    held_out: Floats

    def at(self, frame: pd.DataFrame) -> Floats:
        """The posterior mean of the weights, (rows, models)."""
        features = design(self.covariates, frame)
        return np.concatenate(
            [w.mean(axis=0) for _, w in weight_blocks(features, self.coefficients)]
        )


def weight_blocks(features: Floats, coefficients: Floats) -> Iterator[tuple[slice, Floats]]:
    """Slices of the rows, each with its draws of the weights, (draws, rows, models)."""
    step = max(1, _BLOCK_ELEMENTS // (len(coefficients) * coefficients.shape[2]))
    for start in range(0, len(features), step):
        rows = slice(start, start + step)
        scores = features[rows] @ coefficients
        weights = np.exp(scores - scores.max(axis=2, keepdims=True))
        yield rows, weights / weights.sum(axis=2, keepdims=True)


def _texts(name: str, column: pd.Series) -> list[str]:
    _require_complete(name, column.isna().to_numpy(), column)
    # 3 and 3.0 are one level: a column of whole numbers easily turns into floats.
    return [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in column.tolist()]


def _numbers(name: str, column: pd.Series) -> Floats:
    if column.dtype.kind == "M":
        column = (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    _require_complete(name, ~np.isfinite(values), column)
    return np.asarray(values)


def _require_complete(name: str, unusable: Any, column: pd.Series) -> None:
    if unusable.any():
        at = int(np.argmax(unusable))
        raise InputError(
            f"The covariate {name!r} is {column.iloc[at]} in row {column.index[at]}. Give every "
            "row a value, and a finite number where the column is numeric."
        )
