"""An array from a hook, held against the new rows and put under their labels."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.predict_hook.fitted import Fitted
from pmstack.data import NewData, axis_key
from pmstack.data.new_data import Labelled, as_index, is_numbering, same_labels
from pmstack.errors import InputError
from pmstack.runtime import SAMPLE_DIMS, Positions


class _Axis(NamedTuple):
    """What the new data say of one axis of the outcome. `is_kept`: it has the fitted labels."""

    dim: Hashable
    length: int | None
    labels: pd.Index | None
    is_kept: bool = False


def laid_out(
    returned: Any, fitted: Fitted, number: int, new: NewData, width: int, fewest_draws: int = 2
) -> xr.DataArray:
    """Draws of one scored variable, over `chain`, `draw` and the rows, `width` values a row."""
    axes, name = list(_axes(fitted, number, new)), fitted.outcome_names[number]
    if width > 1:
        labels = fitted.value_labels.get(number)
        if labels is None or len(labels) != width:
            labels = pd.RangeIndex(width, name=f"{name}_value")
        axes.append(_Axis(labels.name, width, labels, is_kept=True))
    draws = _with_chains(returned, len(axes)).transposed(
        [*SAMPLE_DIMS, *(axis.dim for axis in axes)], [None, None, *(axis.labels for axis in axes)]
    )
    shape = draws.values.shape
    fits = len(shape) == 2 + len(axes) and shape[0] * shape[1] >= fewest_draws
    if not fits or not all(_allows(axis, n, new) for axis, n in zip(axes, shape[2:], strict=True)):
        wanted = ", ".join(["draws", *(str(axis.length or "rows") for axis in axes)])
        has_table = fitted.layout.parts[number].ndim > 1
        raise InputError(
            f"its predict= returned shape {np.shape(returned)}. It must return draws of the "
            f"outcome at all the new rows, shape ({wanted}), with the draws first."
            + " If another dim has the new rows, give its labels in coords=."
            * has_table
        )
    values, coords = draws.values, {}
    for at, axis in enumerate(axes, start=2):
        if (places := _places(axis, draws, at, new)) is not None:
            values = values.take(places, at)
        along = np.arange(shape[at]) if axis.labels is None else axis.labels
        coords[axis.dim] = xr.Variable([axis.dim], np.asarray(along))
    return xr.DataArray(values, coords, (*SAMPLE_DIMS, *coords), name)


def _axes(fitted: Fitted, number: int, new: NewData) -> Iterator[_Axis]:
    part, future = fitted.layout.parts[number], new.future
    # Another model may have the same dims in another order, so names come before places.
    by_name = any(dim in new.lengths for dim in part.dims)
    rows = 0 if future is None else future.axis_in(part.dims)
    for at, dim in enumerate(part.dims):
        length = new.lengths.get(dim if by_name else axis_key(fitted.layout.names, number, at))
        if future is not None and at == rows:
            length = future.size
        elif length is None and new.frame is not None and part.ndim == 1:
            length = len(new.frame)
        is_open = at == rows and not any(other in new.lengths for other in part.dims)
        if (length is None and not is_open) or (future is not None and at != rows):
            yield _Axis(dim, part.shape[at], part.get_index(dim), is_kept=True)
        else:
            yield _Axis(dim, length, _new_labels(dim, length, at == rows, new))


def _new_labels(dim: Hashable, length: int | None, is_rows: bool, new: NewData) -> pd.Index | None:
    """From `coords`, where the rows may go by another model's name for them, or from the frame."""
    options = [new.coords[str(dim)]] if dim in new.coords else []
    if is_rows:
        options += [] if new.future is None or new.future.labels is None else [new.future.labels]
        options += [labels for other, labels in new.coords.items() if other in new.lengths]
        options += [] if new.frame is None else [new.frame.index.to_flat_index()]
    return next((as_index(labels) for labels in options if len(labels) == length), None)


def _allows(axis: _Axis, length: int, new: NewData) -> bool:
    """Where the inputs leave the number of rows open, one of them must at least have that many."""
    if axis.length is not None:
        return length == axis.length
    counts = {n for values in new.inputs.values() for n in np.shape(values)}
    counts |= {values for values in new.inputs.values() if isinstance(values, int | np.integer)}
    return length > 0 and (length in counts or not counts)


def _with_chains(returned: Any, n_dims: int) -> Labelled:
    """Numbers, with two axes for the draws before the `n_dims` of the outcome."""
    if isinstance(returned, xr.DataArray) and "sample" in returned.dims:
        returned = returned.transpose("sample", ...)
    elif isinstance(returned, xr.DataArray):
        returned = returned.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")
    try:
        values, names, indexes = Labelled.from_input(returned)
    except ValueError:  # rows of different lengths
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"its predict= returned a {type(returned).__name__} that is not an array of numbers. "
            "Return draws of the outcome, with classes as the codes that were fitted."
        )
    values = values.astype(np.int64 if values.dtype.kind != "f" else float)
    has_chains = names[:2] == list(SAMPLE_DIMS)
    if names[:1] in (["draw"], ["sample"]) or (values.ndim == n_dims + 1 and not has_chains):
        return Labelled(values[None], [None, *names], [None, *indexes])
    return Labelled(values, names, indexes)


def _places(axis: _Axis, returned: Labelled, at: int, new: NewData) -> Positions | None:
    """Where each new row is among those returned along an axis; None if they go by position.

    A function may sort its rows. If it labels them, the new data show their order.
    """
    own, length = returned.indexes[at], returned.values.shape[at]
    given = {name: Labelled.from_input(values) for name, values in new.inputs.items()}
    indexes = [i for one in given.values() for i in one.indexes if i is not None]
    if own is None or is_numbering(own):
        reordered = (i for i in indexes if same_labels(i, axis.labels) and not is_numbering(i))
        if axis.is_kept and any(not index.equals(axis.labels) for index in reordered):
            raise InputError(
                f"the new data list {axis.dim!r} in another order than was fitted, and its "
                "predict= returned no labels. Let it return a DataArray with them."
            )
    if own is None:
        return None
    columns = {k: pd.Index(one.values) for k, one in given.items() if one.values.shape == (length,)}
    namesake = columns.get(str(returned.dims[at]))
    if is_numbering(own):  # which ArviZ gives to any rows that have no labels
        candidates = [own, axis.labels, *indexes, namesake]
    elif same_labels(own, namesake):
        candidates = [namesake]
    else:
        candidates = [axis.labels, *indexes, *columns.values()]
    orders = [i for i in candidates if i is not None and same_labels(own, i)]
    opening = f"its predict= returned the labels {own[:3].tolist()}, ... along {axis.dim!r}"
    if any(not order.equals(orders[0]) for order in orders):
        raise InputError(
            f"{opening}, which can be read as different orders of the new rows. Return a plain "
            "array in the order of the data, or give the rows labels that nothing else has."
        )
    if orders and own.equals(orders[0]):
        return None
    if orders and own.is_unique:
        return np.asarray(own.get_indexer(orders[0]))
    source = "fitted" if axis.is_kept else "new"
    raise InputError(
        f"{opening}, and the {source} data do not have just those labels, each once. Return a "
        f"plain array, in the order of the {source} data."
    )
