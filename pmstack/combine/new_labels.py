"""Put labelled new inputs in one order, so that from here on their rows can go by position."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from pmstack.data import Observations
from pmstack.data.new_data import Labelled, as_index, is_numbering, same_labels
from pmstack.errors import InputError


class _Order(NamedTuple):
    """The labels of an axis, as `source` lists them. pandas does not name its dims."""

    source: str
    dim: Hashable | None
    index: pd.Index


def in_one_order(inputs: Mapping[str, Any], coords: Mapping[str, Any]) -> dict[str, Any]:
    """Axes that have the same labels take the order of `coords`, or else of the first of them."""
    orders = [_Order("coords=", dim, as_index(labels)) for dim, labels in coords.items()]
    ordered = dict(inputs)
    for name, given in inputs.items():
        for axis, dim, index in _labelled_axes(given):
            related = [
                order
                for order in orders
                if order.dim == dim or (not axis and None in (dim, order.dim))
            ]
            order = next((o for o in related if same_labels(o.index, index)), None)
            if order is None:
                _refuse_overlap(name, dim, index, related)
                orders.append(_Order(repr(name), dim, index))
            elif not index.equals(order.index):
                _require_no_doubt(name, order, inputs)
                places = index.get_indexer(order.index)
                ordered[name] = (
                    ordered[name].iloc[places] if dim is None else ordered[name].isel({dim: places})
                )
    return ordered


def _labelled_axes(given: object) -> list[tuple[int, Hashable | None, pd.Index]]:
    if isinstance(given, xr.DataArray):
        labelled = (dim for dim in given.dims if dim in given.indexes)
        return [(given.dims.index(dim), dim, given.indexes[dim]) for dim in labelled]
    return [(0, None, given.index)] if isinstance(given, pd.Series | pd.DataFrame) else []


def _refuse_overlap(name: str, dim: Hashable | None, index: pd.Index, orders: list[_Order]) -> None:
    """Refuse a named dim that has some of the labels that it has elsewhere, and not all."""
    for order in orders:
        numbered = is_numbering(index) or is_numbering(order.index)
        if dim is not None and dim == order.dim and not numbered and index.isin(order.index).any():
            raise InputError(
                f"The new {name!r} and {order.source} have different labels along {dim!r}. Give "
                "both the same, or pass plain arrays."
            )


def _require_no_doubt(name: str, order: _Order, inputs: Mapping[str, Any]) -> None:
    """Refuse to reorder rows whose labels repeat, or beside which are rows without labels."""
    opening = f"The new {name!r} and {order.source} have the same labels in different orders"
    if not order.index.is_unique:
        raise InputError(f"{opening}, and some repeat. Put them in one order.")
    if order.source != "coords=" and (plain := _plain_along(inputs, len(order.index))):
        raise InputError(f"{opening}, and {plain!r} has none. Put them in one order, or label it.")


def _plain_along(inputs: Mapping[str, Any], length: int, ndim: int = 1) -> str | None:
    """An input of at least `ndim` axes, one of which has this length and no labels."""
    for name, given in inputs.items():
        values, _, indexes = Labelled.from_input(given)
        bare = (n for n, index in zip(values.shape, indexes, strict=True) if index is None)
        if values.ndim >= ndim and length in bare:
            return name
    return None


def require_one_fitted_order(layouts: Iterable[Observations], inputs: Mapping[str, Any]) -> None:
    """Refuse a plain table where the models list the columns of their outcome in other orders."""
    first: dict[Hashable, pd.Index] = {}
    for part in (part for layout in layouts for part in layout.parts if part.ndim > 1):
        for dim, index in part.indexes.items():
            moved = not first.setdefault(dim, index).equals(index)
            if moved and (plain := _plain_along(inputs, len(index), ndim=2)):
                raise InputError(
                    f"The models list {dim!r} in different orders, so the new {plain!r} cannot go "
                    "by position. Pass it as a DataArray with those labels."
                )
