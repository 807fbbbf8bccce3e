"""New inputs, and what a model can do once it is set to them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd
import xarray as xr

from pmstack.arrays import Array, Positions

if TYPE_CHECKING:
    from pmstack.backend.fitted import FittedModel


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


def indexes_of(values: Any) -> list[pd.Index | None]:
    """An input's labels along each axis; an empty list for a plain array."""
    if isinstance(values, xr.DataArray):
        return [values.indexes.get(dim) for dim in values.dims]
    return list(values.axes) if isinstance(values, pd.Series | pd.DataFrame) else []


class Prepared(Protocol):
    """A model that is set to new data. Lists have an item for each scored variable."""

    @property
    def fitted(self) -> "FittedModel": ...

    @property
    def templates(self) -> list[xr.DataArray]:
        """The layout of each outcome."""

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        """Each outcome under the chosen posterior draws, (len(positions), ...)."""

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        """The pointwise log posterior predictive density of each outcome."""
