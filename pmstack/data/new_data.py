"""New inputs, as the user gave them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr


@dataclass(frozen=True, eq=False)
class NewData:
    """What the user passed to `predict` or `log_density`.

    Attributes
    ----------
    frame : DataFrame or None
        The same inputs, if they came as one.
    lengths : dict
        The new length of each axis of the outcome that any model's inputs change, under its
        dim's name and under its `axis_key`. A model with no inputs has only this to go by.
    redraw : tuple of str
        The parameters to draw anew for the new rows.
    """

    inputs: Mapping[str, Any]
    frame: pd.DataFrame | None
    coords: Mapping[str, Any]
    redraw: tuple[str, ...] = ()
    lengths: Mapping[Hashable, int] = field(default_factory=dict)


def axis_key(names: Sequence[str], number: int, axis: int) -> Hashable:
    """The same for all models: a lone outcome may have any name, and several come in any order."""
    return names[number] if len(names) > 1 else None, axis


def indexes_of(values: object) -> list[pd.Index | None]:
    """An input's labels along each axis; an empty list for a plain array."""
    if isinstance(values, xr.DataArray):
        return [values.indexes.get(dim) for dim in values.dims]
    return list(values.axes) if isinstance(values, pd.Series | pd.DataFrame) else []
