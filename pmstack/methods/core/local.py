"""Weights that are a function of covariates, and the features that they are linear in."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmstack.data import frames
from pmstack.errors import InputError
from pmstack.methods.core.by_score import softmax
from pmstack.psis import pareto, plain
from pmstack.runtime import Array, Floats, Mask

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
    def from_column(cls, name: str, column: pd.Series) -> "Covariate":
        if column.dtype.kind not in "iuf" and not holds_dates(column):
            return cls(name, tuple(sorted(set(_texts(name, column)))))
        values = _numbers(name, column)
        return cls(name, None, float(np.median(values)), float(values.std()) or 1.0)

    @property
    def width(self) -> int:
        return 2 if self.levels is None else len(self.levels) + 1

    def features(self, column: pd.Series) -> Floats:
        if self.levels is not None:
            if set(self.levels) <= {"False", "True"} and column.isin([0, 1]).all():
                column = column.astype(bool)
            codes = pd.Index(self.levels).get_indexer(_texts(self.name, column))
            return (codes[:, None] % self.width == np.arange(self.width)).astype(float)
        z = (_numbers(self.name, column) - self.centre) / self.scale
        return np.column_stack([np.minimum(z, 0), np.maximum(z, 0)])


def design(covariates: tuple[Covariate, ...], frame: pd.DataFrame) -> Floats:
    """(rows, features), the first a constant."""
    return np.column_stack([np.ones(len(frame)), *(c.features(frame[c.name]) for c in covariates)])


def as_frame(covariates: object, needed: Sequence[str] = ()) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(frames.as_pandas(frames.as_series(covariates)))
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


def has_index(covariates: object) -> bool:
    """Whether the user's rows have an index, and not just the one that `as_frame` makes up."""
    columns = covariates.values() if isinstance(covariates, Mapping) else [covariates]
    return any(isinstance(column, pd.Series | pd.DataFrame) for column in columns)


def holds_dates(values: ArrayLike) -> bool:
    return pd.api.types.infer_dtype(values) in ("datetime64", "datetime")


def _texts(name: str, column: pd.Series) -> list[str]:
    _require_complete(name, column.isna().to_numpy(), column)
    # 3 and 3.0 are one level: a column of whole numbers easily turns into floats.
    return [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in column.tolist()]


def _numbers(name: str, column: pd.Series) -> Floats:
    if holds_dates(column):
        column = (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    _require_complete(name, ~np.isfinite(values), column)
    return np.asarray(values)


def _require_complete(name: str, unusable: Mask, column: pd.Series) -> None:
    if unusable.any():
        at = int(np.argmax(unusable))
        raise InputError(
            f"The covariate {name!r} is {column.iloc[at]} in row {column.index[at]}. Give every "
            "row a value, and a finite number where the column is numeric."
        )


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
    as_known : (obs, models) array or None
        For forecasts, the weights from only the outcomes that each one's origin had seen. Where
        groups are held out, those from only other groups.
    """

    covariates: tuple[Covariate, ...]
    columns: dict[str, Array]
    coefficients: Floats
    fitted: Floats
    average_draws: Floats
    held_out: Floats
    as_known: Floats | None = None

    def at(self, frame: pd.DataFrame) -> Floats:
        """The posterior mean of the weights, (rows, models)."""
        for name, fitted in self.columns.items():
            if holds_dates(fitted) != holds_dates(frame[name]):
                raise InputError(
                    f"The covariate {name!r} holds dates in only one of the fitted and the new "
                    "rows. Give it the same type in both."
                )
        blocks = weight_blocks(design(self.covariates, frame), self.coefficients)
        return np.concatenate([weights.mean(axis=0) for _, weights in blocks])

    def without_each(self, log_density: Floats) -> Floats:
        """The weights at each observation under their posterior without it, by PSIS."""
        density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        features = design(self.covariates, pd.DataFrame(self.columns))
        without = np.empty(density.shape)
        for rows, weights in weight_blocks(features, self.coefficients):
            log_p = np.log(np.maximum(np.sum(weights * density[rows], axis=2), 1e-300))
            tail_lengths = pareto.tail_length(len(log_p), np.ones(log_p.shape[1]))
            ratios = np.exp(plain.smooth(-log_p.T, tail_lengths)[0])
            without[rows] = np.einsum("is,sik->ik", ratios, weights)
        return without


def weight_blocks(features: Floats, coefficients: Floats) -> Iterator[tuple[slice, Floats]]:
    """Slices of the rows, each with its draws of the weights, (draws, rows, models)."""
    step = max(1, _BLOCK_ELEMENTS // (len(coefficients) * coefficients.shape[2]))
    for start in range(0, len(features), step):
        rows = slice(start, start + step)
        yield rows, softmax(features[rows] @ coefficients)
