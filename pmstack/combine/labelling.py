"""The arguments of a prediction's questions as plain arrays, and its answers as labelled ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmstack.combine.mixture import Mixed
from pmstack.combine.questions import Answer
from pmstack.combine.rows import Rows
from pmstack.data import Observations
from pmstack.errors import InputError
from pmstack.runtime import SAMPLE_DIMS, Floats, Positions

_NO_AXIS = xr.DataArray(0)


def levels(argument: str, given: Any) -> Floats:
    values = np.asarray(given)
    if (
        values.dtype.kind not in "iuf"
        or values.ndim > 1
        or not values.size
        or not ((values > 0) & (values < 1)).all()
    ):
        raise InputError(f"{argument} must lie strictly between 0 and 1, and {given!r} does not.")
    return values.astype(float)


def level(argument: str, given: Any) -> float:
    if (values := levels(argument, given)).ndim:
        raise InputError(f"{argument} must be one number.")
    return float(values)


def points(value: Any, layout: Observations) -> tuple[Floats, xr.DataArray]:
    """Values as (points, rows or 1), and an array that has the dims and labels of those points."""
    plain = np.asarray(value)
    if plain.dtype.kind not in "biuf" or np.isnan(plain).any() or not plain.size:
        raise InputError(
            "value must be numbers, with none missing. For classes, use probabilities()."
        )
    if not isinstance(value, xr.DataArray):
        if plain.ndim > 1:
            raise InputError("A table of values needs its dims. Pass it as a DataArray.")
        value = xr.DataArray(plain, {"value": plain} if plain.ndim else {}, ["value"] * plain.ndim)
    template = layout.template
    shared = [dim for dim in template.dims if dim in value.dims]
    axis = value.isel(dict.fromkeys(shared, 0), drop=True)
    if not shared:
        return plain.reshape(-1, 1).astype(float), axis
    try:
        value = value.sel(
            {
                d: template[d]
                for d in shared
                if d in value.indexes
                and d in template.indexes
                and not value.indexes[d].equals(template.indexes[d])
            }
        )
        whole = value.variable.set_dims({**axis.sizes, **template.sizes})
    except (KeyError, ValueError, IndexError) as error:
        raise InputError(f"value must have the rows' lengths and labels along {shared}.") from error
    if whole.shape[axis.ndim :] != template.shape:
        raise InputError(f"value must have the rows' lengths and labels along {shared}.")
    return whole.values.reshape(axis.size, -1).astype(float), axis


def of_answer(rows: Rows, answer: Answer, name: str, axis: xr.DataArray = _NO_AXIS) -> xr.DataArray:
    """Over the dims of `axis`, and then those of the rows."""
    template = rows.layout.template
    array = _labelled(answer.values, [axis, template], name)
    return array if answer.mcse is None else array.assign_attrs(mcse=float(answer.mcse.max()))


def of_draws(each: Sequence[Mixed], name: str, axis: xr.DataArray = _NO_AXIS) -> xr.DataArray:
    """Over `chain`, `draw`, the dims of `axis`, and the rows. `each` runs along `axis`."""
    values, models, layout = each[0]
    coords: dict[str, Any] = {"chain": [0], "draw": np.arange(len(values))}
    if models.shape[1] == 1 and "model" not in layout.template.coords:
        coords["model"] = "draw", models[:, 0]
    draws = xr.DataArray(np.zeros((1, len(values))), coords, SAMPLE_DIMS)
    stacked = np.stack([mixed.values for mixed in each], axis=1)
    return _labelled(stacked, [draws, axis, layout.template], name)


def _labelled(values: Floats, parts: list[xr.DataArray], name: str) -> xr.DataArray:
    dims = [dim for part in parts for dim in part.dims]
    if len(set(dims)) < len(dims):
        raise InputError(f"The result would have one of its dims twice, {dims}. Rename that one.")
    coords = {key: coord.variable for part in parts for key, coord in part.coords.items()}
    return xr.DataArray(values.reshape([n for p in parts for n in p.shape]), coords, dims, name)


def class_labels(rows: Rows, codes: Positions) -> list[Any]:
    """The classes as a model's data have them, or else their codes."""
    labels = rows.classes
    return labels if labels is not None and len(labels) == len(codes) else list(codes.tolist())
