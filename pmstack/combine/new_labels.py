"""Put labelled new inputs in one order, so that from here on their rows can go by position."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from pmstack.data import Observations
from pmstack.data.new_data import Labelled, as_index, is_numbering, same_labels
from pmstack.errors import InputError


class Axes(NamedTuple):
    """Which of the outcome's axes a dim stands for, and each axis of an input runs along.

    An input that is not listed has the outcome's own axes.
    """

    of_dim: Mapping[Hashable, int]
    of_input: Mapping[str, Mapping[int, int]]

    def along(self, name: str, given: Labelled) -> dict[int, int]:
        """From the input's axes, as it was given, to the outcome's."""
        by_place = self.of_input.get(name, {axis: axis for axis in range(given.values.ndim)})
        by_name = {at: self.of_dim[dim] for at, dim in enumerate(given.dims) if dim in self.of_dim}
        free = [along for along in by_place.values() if along not in by_name.values()]
        if not by_place or not free:
            return by_name if by_place else {}
        unnamed = (at for at in by_place if at not in by_name and at < given.values.ndim)
        return by_name | dict(zip(unnamed, free, strict=False))


class _Order(NamedTuple):
    """The labels along one of the outcome's axes, as `source` lists them."""

    source: str
    index: pd.Index
    dim: Hashable | None


def in_one_order(
    inputs: Mapping[str, Any], coords: Mapping[str, Any], axes: Axes
) -> dict[str, Any]:
    """Along each axis of the outcome, labels take the order of `coords`, or of the first input."""
    orders: dict[int, list[_Order]] = {}
    for key in (key for key in coords if key in axes.of_dim):
        orders.setdefault(axes.of_dim[key], []).append(
            _Order("coords=", as_index(coords[key]), key)
        )
    labelled = {name: Labelled.from_input(given) for name, given in inputs.items()}
    along = {name: axes.along(name, given) for name, given in labelled.items()}
    plain = {
        (axis, labelled[name].values.shape[at]): name
        for name in inputs
        for at, axis in along[name].items()
        if labelled[name].indexes[at] is None
    }
    ordered = dict(inputs)
    for name, given in labelled.items():
        for at, axis in along[name].items():
            if (index := given.indexes[at]) is None:
                continue
            known = orders.setdefault(axis, [])
            dim = given.dims[at] if isinstance(inputs[name], xr.DataArray) else None
            if (order := next((o for o in known if same_labels(o.index, index)), None)) is None:
                _refuse_overlap(name, dim, index, known)
                known.append(_Order(repr(name), index, dim))
            elif not index.equals(order.index):
                _require_no_doubt(name, order, plain.get((axis, len(index))))
                places = index.get_indexer(order.index)
                taken = ordered[name]
                ordered[name] = (
                    taken.take(places, axis=at) if dim is None else taken.isel({dim: places})
                )
    return ordered


def _refuse_overlap(name: str, dim: Hashable | None, index: pd.Index, orders: list[_Order]) -> None:
    """Refuse a named dim that has some of the labels that it has elsewhere, and not all."""
    for order in orders:
        numbered = is_numbering(index) or is_numbering(order.index)
        if dim is not None and dim == order.dim and not numbered and index.isin(order.index).any():
            raise InputError(
                f"The new {name!r} and {order.source} have different labels along {dim!r}. Give "
                "both the same, or pass plain arrays."
            )


def _require_no_doubt(name: str, order: _Order, plain: str | None) -> None:
    """Refuse to reorder rows whose labels repeat, or beside which a `plain` input has none."""
    opening = f"The new {name!r} and {order.source} have the same labels in different orders"
    if not order.index.is_unique:
        raise InputError(f"{opening}, and some repeat. Put them in one order.")
    if plain is not None:
        raise InputError(f"{opening}, and {plain!r} has none. Put them in one order, or label it.")


def require_one_fitted_order(layouts: Iterable[Observations], inputs: Mapping[str, Any]) -> None:
    """Refuse a plain table where the models list the columns of their outcome in other orders."""
    first: dict[Hashable, pd.Index] = {}
    for part in (part for layout in layouts for part in layout.parts if part.ndim > 1):
        for dim, index in part.indexes.items():
            if first.setdefault(dim, index).equals(index):
                continue
            for name, given in inputs.items():
                values, _, indexes = Labelled.from_input(given)
                bare = (n for n, own in zip(values.shape, indexes, strict=True) if own is None)
                if values.ndim > 1 and len(index) in bare:
                    raise InputError(
                        f"The models list {dim!r} in different orders, so the new {name!r} cannot "
                        "go by position. Pass it as a DataArray with those labels."
                    )
