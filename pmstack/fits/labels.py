"""A value for each observation, such as a group or a covariate, from what the user gives."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.protocols import ModelData
from pmstack.data import Alignment, Observations
from pmstack.data.alignment import match, n_labelled
from pmstack.data.new_data import is_numbering, same_labels
from pmstack.errors import InputError
from pmstack.fits.fit_data import FitData, Fits
from pmstack.runtime import Array, Positions


def resolve(labels: ArrayLike, argument: str, fits: Fits, alignment: Alignment) -> Array:
    """The values in the order that all fits share.

    `labels` is the name of a dim, a coord or a variable in `constant_data`, or a labelled array,
    or a plain one in the order of the first fit.
    """
    first, fit = next(iter(fits.items()))
    if isinstance(labels, pd.Series):
        labels = _at_frame_rows(fit, labels)
    if not isinstance(labels, str):
        return in_order_of(fit.observations, labels, argument)[alignment.order[first]]
    for name, candidate in fits.items():
        if (values := _by_name(candidate, labels)) is not None:
            return values[alignment.order[name]]
    raise InputError(
        f"{argument}={labels!r} is not a dim or coord of the observations (they have "
        f"{list(fit.observations.template.coords)}), nor in a fit's constant_data or a Bambi "
        "model's data. Pass a value for each observation instead."
    )


def _at_frame_rows(fit: FitData, column: pd.Series) -> ArrayLike:
    """For a model of a data frame, a column with that frame's index goes by it.

    An index of 0, 1, 2, ... on either side may have been reset, and says nothing.
    """
    found = fit.backend.get(ModelData).frame_rows() if fit.backend.offers(ModelData) else None
    if found is None:
        return column
    index, rows = found
    is_named = index.is_unique and not (is_numbering(index) or is_numbering(column.index))
    if index.equals(column.index):
        return np.asarray(column.iloc[rows])
    return (
        np.asarray(column.loc[index[rows]])
        if is_named and same_labels(index, column.index)
        else column
    )


def _by_name(fit: FitData, name: str) -> Array | None:
    pieces = []
    for part in fit.observations.parts:
        if name in part.coords or name in part.dims:
            array = part[name]
        elif name in fit.groups.get("constant_data", ()):
            array = fit.groups["constant_data"][name]
        else:
            has_model = fit.backend.offers(ModelData)
            return fit.backend.get(ModelData).column(name) if has_model else None
        pieces.append(in_order_of(Observations((part,)), array, name))
    return np.concatenate(pieces)


def in_order_of(layout: Observations, labels: ArrayLike, argument: str) -> Array:
    template = layout.template
    if isinstance(labels, pd.Series):
        rows = rows_by_index(labels.index, layout, argument)
        labels = labels if rows is None else labels.iloc[rows]
    if isinstance(labels, xr.DataArray) and set(labels.dims) <= set(template.dims):
        for dim in set(labels.indexes) & set(template.indexes):  # rows may have no observation
            index, wanted = labels.indexes[dim], template.indexes[dim]
            if len(index) > len(wanted) and index.is_unique and wanted.isin(index).all():
                labels = labels.sel({dim: wanted})
        spread = {dim: size for dim, size in template.sizes.items() if dim not in labels.dims}
        labels = labels.expand_dims(spread)
        return labels.values.ravel()[match(Observations.from_arrays([labels]), layout, argument)]
    values = np.asarray(labels)
    if len(layout.parts) > 1 and all(part.shape == values.shape for part in layout.parts):
        return np.tile(values.ravel(), len(layout.parts))  # the variables share their rows
    if values.shape not in (template.shape, (layout.size,)):
        raise InputError(
            f"{argument}= has shape {values.shape}, but the observations have shape "
            f"{template.shape}. Give one for each."
        )
    return values.ravel()


def rows_by_index(index: pd.Index, layout: Observations, argument: str) -> Positions | None:
    """Each observation's row, if `index` holds their labels: often a frame's index does not."""
    template = layout.template
    if template.ndim != 1 or not n_labelled(layout):
        return None
    labels = template.get_index(template.dims[0])
    if not labels.is_unique or len(index) != len(labels) or set(labels) != set(index):
        return None
    if index.equals(pd.RangeIndex(len(index))):
        raise InputError(
            f"{argument}= has the index 0, 1, 2, ..., and the observations have those numbers as "
            "labels in another order, so the match is in doubt. Put its rows in their order, and "
            "pass plain arrays."
        )
    return np.asarray(index.get_indexer(labels))
