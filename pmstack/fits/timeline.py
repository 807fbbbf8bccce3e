"""`Timeline`: the time of each observation, and the labels of the times that follow."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.forecasting import Forecaster
from pmstack.backends.protocols import ModelData
from pmstack.data import Alignment
from pmstack.data.observations import shown
from pmstack.errors import InputError, about_model
from pmstack.fits import labels
from pmstack.fits.fit_data import FitData, Fits
from pmstack.runtime import Positions

_NAMES = ("time", "date", "t", "hour", "day", "week", "month", "quarter", "year", "period")
# Steps that differ by less than this share are the same, as for months in fractions of a year.
_ROUNDING = 0.05


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of all fits.

    Attributes
    ----------
    name : str
        Of the dim, or of whatever gave the times.
    labels : Index
        Of the distinct times, in their order.
    codes : (obs,) array
        The place among those of each observation, in the order that the fits share.
    dim, axis
        Along which the times run in the shared layout.
    is_long : bool
        Whether that dim has several rows for a time, as a panel in one list of rows has.
    """

    name: str
    labels: pd.Index
    codes: Positions
    dim: Hashable
    axis: int
    is_long: bool

    @classmethod
    def find(cls, fits: Fits, alignment: Alignment, time: Any, ties: bool = True) -> "Timeline":
        """`time` is a name, or labels. Without `ties`, each row is a time of its own."""
        layout, template = alignment.observations, alignment.observations.template
        if len(layout.parts) > 1 or not template.ndim:
            raise InputError(
                "going by time needs one series, or one panel of series. Score one variable, with "
                "one term for each time."
            )
        for fit in fits.values():
            if fit.backend.offers(Forecaster):
                with about_model(fit.name):
                    fit.backend.get(Forecaster).require_terms_in_time()
        time = _dates_of_frame(next(iter(fits.values()))) if time is None and ties else time
        if time is None or (isinstance(time, str) and time in template.dims):
            axis = _axis_of_time(template) if time is None else template.dims.index(time)
            name, along = str(template.dims[axis]), template.get_index(template.dims[axis])
        else:
            name = time if isinstance(time, str) else str(getattr(time, "name", None) or "time")
            values = labels.resolve(time, "time", fits, alignment).reshape(template.shape)
            axis, along = _along_one_axis(values, name)
        along = _as_dates(along)
        if along.hasnans:
            raise InputError(f"some of its times along {name!r} are missing. Give every row one.")
        is_long = ties and not along.is_unique and template.ndim == 1 and _has_order(along)
        if _has_order(along) and not is_long and not along.is_monotonic_increasing:
            raise InputError(f"its labels along {name!r} do not rise. Sort the data by time.")
        if ties and not is_long and not along.is_unique:
            raise InputError(f"its labels along {name!r} repeat. Give each time its own, as time=.")
        codes, distinct = (
            pd.factorize(along, sort=True) if is_long else (np.arange(len(along)), along)
        )
        codes = codes[np.indices(template.shape)[axis].ravel()]
        return cls(name, distinct, codes, template.dims[axis], axis, is_long)

    def of_fit(self, order: Positions) -> Positions:
        """`codes` in the order of a fit that has this position of each observation."""
        return self.codes[np.argsort(order)]

    def following(self, count: int) -> pd.Index | None:
        """The labels of the next times. None unless the fitted ones are evenly spaced."""
        index = self.labels
        if not _has_order(index) or len(index) < 2:
            return None
        if (
            isinstance(index, pd.DatetimeIndex)
            and len(index) > 2
            and (unit := pd.DatetimeIndex(index, freq="infer").freq)
        ):
            return pd.date_range(index[-1], periods=count + 1, freq=unit)[1:].as_unit(index.unit)
        if (steps := _steps(index)).max() > (
            1 + _ROUNDING * (index.dtype.kind == "f")
        ) * steps.min():
            return None
        if isinstance(index, pd.DatetimeIndex) and (months := _months_apart(index)):
            return pd.Index(
                [index[-1] + pd.DateOffset(months=months * n) for n in range(1, count + 1)]
            )
        step = (
            (index[-1] - index[0]) / (len(index) - 1)
            if index.dtype.kind == "f"
            else index[-1] - index[-2]
        )
        return pd.Index([index[-1] + step * n for n in range(1, count + 1)])

    def require_regular(self, remedy: str) -> None:
        if _has_order(self.labels) and len(self.labels) > 1 and self.following(1) is None:
            at = int(_steps(self.labels).argmax())
            before, after = map(shown, self.labels[at : at + 2])
            raise InputError(
                f"its times along {self.name!r} are not evenly spaced: there is a gap from "
                f"{before} to {after}. {remedy}"
            )

    def like_own(self, given: pd.Index) -> pd.Index:
        """Further times, with any dates that came as text read as the fitted ones are."""
        is_dated = self.labels.dtype.kind == "M" or isinstance(self.labels, pd.PeriodIndex)
        try:
            return (
                given.astype(self.labels.dtype) if is_dated and given.dtype.kind in "OU" else given
            )
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The future times are not dates, as those along {self.name!r} are."
            ) from error

    def leads_of(self, given: pd.Index) -> Positions:
        """How many times after the last fitted one each of these is. None may be left out."""
        codes, distinct = pd.factorize(self.like_own(given), sort=self.is_long)
        if not self.is_long and len(distinct) < len(given):
            raise InputError(f"Some future times along {self.name!r} repeat. Give each once.")
        if (expected := self.following(len(distinct))) is not None:
            is_same = np.array([a == b for a, b in zip(distinct, expected, strict=True)])
            if expected.dtype.kind == "f" and distinct.dtype.kind in "iuf":
                is_same = abs(distinct - expected) < _ROUNDING * _steps(self.labels).min()
            if not is_same.all():
                at = int(np.argmin(is_same))
                raise InputError(
                    f"The future times have {shown(distinct[at])} where {shown(expected[at])} "
                    "comes next. Give them in order from the last fitted one, and leave none out."
                )
        elif _has_order(self.labels):
            joined = self.labels[-1:].append(distinct)
            if not (_has_order(joined) and joined.is_monotonic_increasing and joined.is_unique):
                raise InputError(
                    f"The future times must rise from the last one, {shown(self.labels[-1])}."
                )
        return np.asarray(codes + 1)


def are_other_dates(given: pd.Index, times: pd.Index, any_order: bool) -> bool:
    """Whether labels are dates, in any form, that are not these. Periods hold their dates.

    With `any_order`, they may be shuffled if they are of the very same type.
    """
    is_same_type, pair = given.dtype.kind == times.dtype.kind, [_as_dates(given), _as_dates(times)]
    if not all(isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) for index in pair):
        return False
    dated: list[Any] = [
        index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index for index in pair
    ]
    if unit := next((index.freq for index in dated if isinstance(index, pd.PeriodIndex)), None):
        dated = [
            pd.PeriodIndex(index, freq=unit) if index.dtype.kind == "M" else index
            for index in dated
        ]
    first, second = dated
    return list(first.sort_values() if any_order and is_same_type else first) != list(second)


def _dates_of_frame(fit: FitData) -> pd.Series | None:
    """For a model of a data frame whose index has dates, that of each observation."""
    found = fit.backend.get(ModelData).frame_rows() if fit.backend.offers(ModelData) else None
    if found is None or not isinstance(found[0], pd.DatetimeIndex | pd.PeriodIndex):
        return None
    return pd.Series(found[0][found[1]])


def _as_dates(index: pd.Index) -> pd.Index:
    """Labels that are dates in any form, ISO text included, as an index of dates."""
    index = index.infer_objects()
    if index.inferred_type == "period":
        return pd.PeriodIndex(index)
    if index.inferred_type in ("date", "string"):
        with suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601")
    return index


def _has_order(index: pd.Index) -> bool:
    return index.dtype.kind in "iufMm" or isinstance(index, pd.PeriodIndex)


def _steps(index: pd.Index) -> np.ndarray:
    """Between neighbouring times. Dates on one day of the month are apart by whole months."""
    if isinstance(index, pd.DatetimeIndex) and _months_apart(index):
        return np.diff(12 * index.year + index.month)
    return np.diff(index.asi8 if hasattr(index, "asi8") else index.to_numpy())


def _months_apart(index: pd.DatetimeIndex) -> int:
    """Of the last two dates, if all are on one day of the month. Else 0."""
    months = 12 * index.year + index.month
    return int(months[-1] - months[-2]) if months.is_unique and index.day.nunique() == 1 else 0


def _axis_of_time(template: xr.DataArray) -> int:
    indexes = [_as_dates(template.get_index(dim)) for dim in template.dims]
    dated = [
        at for at, index in enumerate(indexes) if index.inferred_type in ("datetime64", "period")
    ]
    named = [at for at, dim in enumerate(template.dims) if str(dim).lower() in _NAMES]
    if len(found := [0] if template.ndim == 1 else dated or named) != 1:
        raise InputError(
            f"it is not clear which of its dims {list(template.dims)} is time, as they are not one "
            "series. Name it, with time=."
        )
    return found[0]


def _along_one_axis(values: np.ndarray, name: str) -> tuple[int, pd.Index]:
    for axis in range(values.ndim):
        by_time = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        if by_time.shape[1] == 1 or (by_time == by_time[:, :1]).all():
            if not _has_order(along := _as_dates(pd.Index(by_time[:, 0]))):
                raise InputError(
                    f"{name!r} holds no numbers or dates. Convert it, as with pd.to_datetime."
                )
            return axis, along
    raise InputError(
        f"{name!r} does not run along one dim of its observations. Name that dim as time=."
    )
