"""polars and Arrow tables as pandas frames, which the rest of the package works with.

They are known by the names of their classes, so that neither library need be installed.
"""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from pmstack.errors import InputError

_POLARS, _ARROW = ("polars.DataFrame",), ("pyarrow.Table", "pyarrow.RecordBatch")
_POLARS_COLUMN = ("polars.Series",)


def as_pandas(data: Any) -> Any:
    """Such a table as a DataFrame, and such a column as an array; likewise each value of a dict.

    Anything else is returned as it is.
    """
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        converted = {name: _converted(values) for name, values in data.items()}
        return data if all(converted[name] is data[name] for name in data) else converted
    return _converted(data)


def as_series(data: Any) -> Any:
    """A polars column as a Series, with its name and the order of its categories."""
    return _of_polars(data).rename(data.name or None) if _is_one_of(data, _POLARS_COLUMN) else data


def is_table(data: object) -> bool:
    return isinstance(data, pd.DataFrame) or _is_one_of(data, (*_POLARS, *_ARROW))


def without(data: Any, names: Collection[str]) -> Any:
    """A table or a mapping less some of its columns; `data` itself if it has none of them."""
    if not (is_table(data) or isinstance(data, Mapping)):
        return data
    columns = data.schema.names if _is_one_of(data, _ARROW) else getattr(data, "columns", data)
    kept = [name for name in columns if name not in names]
    if len(kept) == len(columns):
        return data
    if isinstance(data, pd.DataFrame):
        return data.drop(columns=[name for name in columns if name in names])
    return {name: data[name] for name in kept} if isinstance(data, Mapping) else data.select(kept)


def _converted(data: Any) -> Any:
    if _is_one_of(data, ("polars.LazyFrame",)):
        raise InputError("A polars LazyFrame has no rows yet. Pass frame.collect().")
    if _is_one_of(data, _POLARS):  # its own `to_pandas` needs pyarrow, which polars does not bring
        return pd.DataFrame({column.name: _of_polars(column) for column in data.get_columns()})
    if _is_one_of(data, _ARROW):
        return data.to_pandas(date_as_object=False)
    if _is_one_of(data, _POLARS_COLUMN):
        return _of_polars(data).to_numpy() if not data.dtype.is_nested() else data.to_numpy()
    if _is_one_of(data, ("pyarrow.Array", "pyarrow.ChunkedArray")):
        return data.to_pandas(date_as_object=False).to_numpy()
    return data


def _of_polars(column: Any) -> pd.Series:
    kind = column.dtype
    if kind.is_nested():
        return pd.Series(column.to_list())
    values = pd.Series((column.cast(float) if kind.is_decimal() else column).to_numpy())
    if getattr(kind, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    if type(kind).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(kind.categories.to_list(), ordered=True))
    return values


def _is_one_of(data: object, classes: Collection[str]) -> bool:
    names = (f"{kind.__module__.split('.')[0]}.{kind.__name__}" for kind in type(data).__mro__)
    return any(name in classes for name in names)
