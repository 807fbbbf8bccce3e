"""The frame that an MMM's own `predict` takes: a row for each date, or each date and series."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmstack.backends.pymc.new_rows.inputs import cast_as_fitted
from pmstack.data.new_data import Labelled
from pmstack.data.observations import shown
from pmstack.errors import InputError, first_line

DATE = "date"
# The names that a Dataset may have for the columns of each kind, which lie along that dim.
_IN_DATASET = {"channel": ("media", "_channel"), "control": ("_control",)}


@dataclass(frozen=True, eq=False)
class Columns:
    """An MMM's columns. It is a `FutureFrames`.

    Attributes
    ----------
    by_kind : dict
        The names of the columns along the dim ``"channel"``, and along ``"control"`` if any.
    dims : tuple of str
        The outcome's. `series` has the labels of all but that of the dates.
    """

    date: str
    target: str
    by_kind: Mapping[str, list[str]]
    dims: tuple[str, ...]
    series: Mapping[str, pd.Index]

    @classmethod
    def of(cls, mmm: Any, model: pm.Model) -> "Columns":
        dims = tuple(model.named_vars_to_dims[mmm.output_var])
        by_kind = {
            kind: list(map(str, model.coords[kind]))
            for kind in _IN_DATASET
            if f"{kind}_data" in model
        }
        series = {dim: pd.Index(model.coords[dim], name=dim) for dim in dims if dim != DATE}
        target = getattr(mmm, "target_column", mmm.output_var)
        return cls(mmm.date_column, target, by_kind, dims, series)

    @property
    def inputs(self) -> list[str]:
        return [name for names in self.by_kind.values() for name in names]

    def by_time(self, data: Any, wanted: Collection[str]) -> Any:
        if isinstance(data, xr.Dataset):
            return self._split(data)
        if isinstance(data, Mapping) and self.date in data:
            if len({np.shape(values) for values in data.values()}) > 1:
                raise InputError(f"the new data need a value for each {self.date!r}. Mend them.")
            data = pd.DataFrame(data)
        if not isinstance(data, pd.DataFrame):
            return data
        keys = [self.date, *self.series]
        data = data.reset_index(
            [key for key in keys if key in data.index.names and key not in data]
        )
        if missing := [key for key in keys if key not in data]:
            raise InputError(f"the new data have no column {missing[0]!r}. Add it.")
        if not len(data):
            raise InputError("the new data have no rows. Pass at least one.")
        try:
            dates = pd.DatetimeIndex(pd.to_datetime(data[self.date]), name=DATE)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"the new {self.date!r} cannot be read ({first_line(error)}). Pass dates."
            ) from error
        return self._tables(data, dates, wanted) if self.series else data.set_axis(dates)

    def _split(self, data: xr.Dataset) -> dict[str, xr.DataArray]:
        arrays = {str(name): values for name, values in data.items()}
        for kind, names in _IN_DATASET.items():
            for name in arrays.keys() & names:
                arrays |= {str(k): v for k, v in arrays.pop(name).to_dataset(kind).items()}
        return arrays

    def _tables(
        self, frame: pd.DataFrame, dates: pd.DatetimeIndex, wanted: Collection[str]
    ) -> dict[str, xr.DataArray]:
        """A table for each column. The MMM itself would fill in zeros for a row that is absent."""
        rows = pd.MultiIndex.from_arrays([dates, *(frame[dim] for dim in self.series)])
        labels = {DATE: dates.unique().sort_values(), **self.series}
        grid = pd.MultiIndex.from_product(list(labels.values()))
        for faulty, cause in (
            (rows[~rows.isin(grid)], "a series that was not fitted, at"),
            (rows[rows.duplicated()], "two rows for"),
            (grid[~grid.isin(rows)], "no row for"),
        ):
            if len(faulty):
                raise InputError(
                    f"the new data have {cause} {', '.join(map(shown, faulty[0]))}. Give one row "
                    "for each date and each fitted series."
                )
        ordered, shape = frame.iloc[rows.get_indexer(grid)], list(map(len, labels.values()))
        return {
            name: xr.DataArray(column.to_numpy().reshape(shape), labels).transpose(*self.dims)
            for name, column in ordered.items()
            if name in wanted
        }

    def laid_out(self, name: str, given: Any) -> xr.DataArray:
        """A column's values along the outcome's dims, with the series in their fitted order."""
        labels = [self.series.get(dim) for dim in self.dims]
        fitted = {axis: index for axis, index in enumerate(labels) if index is not None}
        labelled = Labelled.from_input(given).transposed(self.dims, labels)
        values = labelled.in_order(name, fitted, renamed=False)
        values = cast_as_fitted(name, values, np.zeros([0] * len(self.dims)))
        if np.isinf(values).any():  # which the MMM would take for zero
            raise InputError(f"the new {name!r} holds infinite values. Pass finite ones.")
        if any(values.shape[axis] != len(index) for axis, index in fitted.items()):
            raise InputError(f"the new {name!r} has shape {values.shape}. Give it every series.")
        return xr.DataArray(values, self.series, self.dims)
