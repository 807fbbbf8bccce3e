"""New inputs, as the user gave them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.errors import InputError
from pmstack.runtime import Array, Positions


class LagCoding(Protocol):
    """For a model that has no input for a lag of its outcome, but some that are made of it."""

    inputs: list[str]

    def __call__(self, times: Positions, lagged: Mapping[int, Array]) -> Mapping[str, Array]:
        """Those inputs at some times, from each lag's values there. All are (draws, times, ...)."""


class Future(NamedTuple):
    """Says that new rows follow the fitted ones: `size` of them along one dim of the outcome."""

    dim: Hashable
    axis: int
    size: int
    labels: pd.Index | None
    coding: LagCoding | None = None

    def axis_in(self, dims: Sequence[Hashable]) -> int:
        """Where that dim is among a model's own, which may have other names."""
        return dims.index(self.dim) if self.dim in dims else self.axis


@dataclass(frozen=True, eq=False)
class AsGiven:
    """New data in the user's own form, and what each of the user's functions has made of them."""

    data: Any = None
    answers: dict[object, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class NewData:
    """What the user passed to `predict` or `log_density`.

    Attributes
    ----------
    frame : DataFrame or None
        The same inputs, if they came as one.
    redraw : tuple of str
        The parameters to draw anew for the new rows.
    lengths : dict
        The new length of each axis of the outcome that any model's inputs change, under its
        dim's name and under its `axis_key`. A model with no inputs has only this to go by.
    observed : list or None
        The new value of each scored variable, if they came apart from the inputs.
    digest : str
        Tells these rows from any others, so that they get noise of their own.
    """

    inputs: Mapping[str, Any]
    frame: pd.DataFrame | None
    coords: Mapping[str, Any]
    redraw: tuple[str, ...] = ()
    lengths: Mapping[Hashable, int] = field(default_factory=dict)
    observed: list[Any] | None = None
    digest: str = ""
    future: Future | None = None
    given: AsGiven = field(default_factory=AsGiven)


def axis_key(names: Sequence[str], number: int, axis: int) -> Hashable:
    """The same for all models: a lone outcome may have any name, and several come in any order."""
    return names[number] if len(names) > 1 else None, axis


def as_index(labels: Any) -> pd.Index:
    return labels if isinstance(labels, pd.Index) else pd.Index(list(labels), tupleize_cols=False)


def is_numbering(index: pd.Index) -> bool:
    """Whether labels are 0, 1, 2, ..., which pandas gives to rows that have none."""
    return index.equals(pd.RangeIndex(len(index)))


def same_labels(index: pd.Index | None, other: pd.Index | None) -> bool:
    """Whether two axes have the same labels, in whatever order."""
    if index is None or other is None or len(index) != len(other):
        return False
    return bool(index.isin(other).all() and other.isin(index).all())


class Labelled(NamedTuple):
    """An input's values, with the name and the labels of each axis that has them."""

    values: Array
    dims: list[Hashable | None]
    indexes: list[pd.Index | None]

    @classmethod
    def from_input(cls, given: Any) -> "Labelled":
        values = np.asarray(given)
        if isinstance(given, xr.DataArray):
            return cls(values, list(given.dims), [given.indexes.get(dim) for dim in given.dims])
        if isinstance(given, pd.Series | pd.DataFrame):
            return cls(values, [axis.name for axis in given.axes], list(given.axes))
        return cls(values, [None] * values.ndim, [None] * values.ndim)

    def transposed(self, dims: Sequence[Hashable], labels: Sequence[pd.Index | None]) -> "Labelled":
        """With its axes in the order of a model's: by name, then by labels, then by position."""
        if len(dims) != self.values.ndim or len(set(dims)) < len(dims):
            return self
        paired = {at: self.dims.index(dim) for at, dim in enumerate(dims) if dim in self.dims}
        for at, wanted in enumerate(labels):
            free = (axis for axis in range(len(dims)) if axis not in paired.values())
            alike = [axis for axis in free if same_labels(self.indexes[axis], wanted)]
            if at not in paired and len(alike) == 1 and not is_numbering(wanted):
                paired[at] = alike[0]
        rest = iter([axis for axis in range(len(dims)) if axis not in paired.values()])
        order = [paired[at] if at in paired else next(rest) for at in range(len(dims))]
        return Labelled(
            self.values.transpose(order),
            [self.dims[axis] for axis in order],
            [self.indexes[axis] for axis in order],
        )

    def in_order(self, name: str, fitted: Mapping[int, pd.Index], renamed: bool) -> Array:
        """The values, with some axes in the order of their `fitted` labels.

        With `renamed`, an axis that has none of those labels goes by position.
        """
        values = self.values
        for axis, labels in fitted.items():
            index = self.indexes[axis] if axis < values.ndim else None
            if index is None or index.equals(labels):
                continue
            if same_labels(index, labels) and index.is_unique:
                values = values.take(index.get_indexer(labels), axis)
            elif is_numbering(index) or (
                (renamed or is_numbering(labels)) and not index.isin(labels).any()
            ):
                continue
            else:
                raise InputError(
                    f"the new {name!r} has other labels along {labels.name!r} than the fitted "
                    f"{labels[:4].tolist()}{'...' * (len(labels) > 4)}. Give it just those, each "
                    "once, or list the new ones in coords=."
                )
        return values
