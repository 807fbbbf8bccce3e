"""Find a fit's observed and predicted values, and set them beside its log likelihood."""

import math
import re
from itertools import pairwise

import numpy as np
import xarray as xr

from pmstack.data.alignment import has_labels, n_labelled, order_by_label
from pmstack.data.generations import Groups
from pmstack.data.observations import Observations
from pmstack.errors import InputError, remedy_for
from pmstack.psis.matrix import VariableMatrix
from pmstack.runtime import SAMPLE_DIMS, Array, Floats, Positions


def find(groups: Groups, group: str, part: xr.DataArray) -> xr.DataArray | None:
    """The variable in `group` that goes with one variable of the log likelihood.

    PyMC gives them all one name. Stan users write `log_lik`, `y` and `y_rep`.
    """
    dataset = groups.get(group)
    if dataset is None:
        return None
    if part.name in dataset:
        return _labelled_like(dataset[part.name], part)
    names = [name for name in dataset.data_vars if name not in groups.get("log_likelihood", ())]
    if part.name in groups.get("observed_data", ()):
        pattern = re.escape(str(part.name)) + "_?(rep|hat|pred|new|tilde|sim)"
        names = [name for name in names if re.fullmatch(pattern, str(name))]
    elif len(names) > 1:
        names = [name for name in names if _n_values(dataset[name]) == part.size]
    return _labelled_like(dataset[names[0]], part) if len(names) == 1 else None


def _labelled_like(array: xr.DataArray, part: xr.DataArray) -> xr.DataArray:
    """Within one fit, a variable without labels is in the order of its log likelihood."""
    array_layout = Observations.from_arrays([array])
    if n_labelled(array_layout) or not n_labelled(Observations((part,))):
        return array
    dims = array_layout.template.dims[: part.ndim]
    if array_layout.template.shape[: part.ndim] != part.shape or set(array.dims) & set(part.dims):
        return array
    bare = array.drop_vars(dims, errors="ignore").rename(dict(zip(dims, part.dims, strict=True)))
    return bare.assign_coords(part.coords)


def observed_values(groups: Groups, layout: Observations) -> Floats | None:
    """The observed data as (obs, values); None unless the fit has them for every variable."""
    pieces = []
    for part in layout.parts:
        array = find(groups, "observed_data", part)
        if array is None or array.dtype.kind not in "biuf":
            return None
        _require_pointwise(array, part)
        pieces.append(by_observation(array, part))
    if any(piece is None for piece in pieces):
        return None
    return joined([piece for piece in pieces if piece is not None])


def predicted_values(groups: Groups, layout: Observations, positions: Positions) -> Floats | None:
    """A fit's predictive draws at some observations, (draws, len(positions), values)."""
    pieces, places = [], []
    for part, offset in zip(layout.parts, layout.offsets, strict=False):
        array = find(groups, "posterior_predictive", part)
        if array is None or not set(SAMPLE_DIMS) <= set(array.dims) or _of_other_rows(array, part):
            return None
        in_part = np.flatnonzero((positions >= offset) & (positions < offset + part.size))
        # Line up the elements' numbers, so that only the wanted elements need to be read.
        elements = Observations.from_arrays([array])
        numbers = by_observation(elements.wrap(np.arange(elements.size), "number"), part)
        if numbers is None:
            return None
        wanted = numbers[positions[in_part] - offset]
        if wanted.size:
            values = VariableMatrix(array.variable).columns(wanted.ravel())
            pieces.append(values.reshape(len(values), *wanted.shape))
            places.append(in_part)
    return joined(pieces)[:, np.argsort(np.concatenate(places))]


def by_observation(array: xr.DataArray, part: xr.DataArray) -> Array | None:
    """Outcomes as (..., obs, values) in the order of `part`, behind any `chain` and `draw`.

    An observation has several values where the outcome is a vector. None if the shapes disagree.
    """
    leading = [dim for dim in SAMPLE_DIMS if dim in array.dims]
    if part.ndim and set(part.dims) <= set(array.dims):
        for dim in set(part.indexes) & set(array.indexes) & set(part.dims):
            mine, wanted = array.indexes[dim], part.indexes[dim]
            if not mine.equals(wanted) and wanted.isin(mine).all():
                kept = np.flatnonzero(mine.isin(wanted))
                order = order_by_label(mine[kept], wanted, str(dim), "its log likelihood")
                array = array.isel({dim: kept[order]})
        values = array.compute().transpose(*leading, *part.dims, ...).values
    else:
        values = array.compute().transpose(*leading, ...).values
    front, shape = values.shape[: len(leading)], values.shape[len(leading) :]
    if shape[: part.ndim] != part.shape and math.prod(shape) != part.size:
        return None
    return values.reshape(*front, part.size, -1)


def joined(pieces: list[Array]) -> Floats:
    """Arrays of (..., obs, values) end to end, the shorter vectors filled up with NaN."""
    width = max(piece.shape[-1] for piece in pieces)
    edges = np.cumsum([0] + [piece.shape[-2] for piece in pieces])
    out = np.full((*pieces[0].shape[:-2], edges[-1], width), np.nan)
    for piece, (start, stop) in zip(pieces, pairwise(edges), strict=True):
        out[..., start:stop, : piece.shape[-1]] = piece
    return out


def _of_other_rows(array: xr.DataArray, part: xr.DataArray) -> bool:
    """Whether its labels say so, as after predicting a test set of the same length."""
    for dim in set(part.dims) & set(part.indexes):
        if has_labels(array, dim):
            mine, wanted = array.indexes[dim], part.indexes[dim]
            comparable = has_labels(part, dim) or mine.dtype.kind in "iu"
            if comparable and not wanted.isin(mine).all():
                return True
    return False


def _n_values(array: xr.DataArray) -> int:
    return math.prod(size for dim, size in array.sizes.items() if dim not in SAMPLE_DIMS)


def _require_pointwise(observed: xr.DataArray, part: xr.DataArray) -> None:
    one_row = part.ndim and observed.ndim > 1 and observed.shape[: part.ndim] == part.shape
    selected = part.ndim and all(dim in observed.indexes for dim in part.dims)
    if part.size == 1 and observed.size > 1 and not (one_row or selected):
        remedy = remedy_for("Pass pmstack.Fit(idata, model)", "That is done only in Python: use it")
        raise InputError(
            f"the log likelihood of {part.name!r} is one joint term for all {observed.size} "
            "observed values, and leaving one out needs pointwise terms. Given the model, pmstack "
            "derives them for MvNormal, gp.Marginal, MvStudentT, AR and GaussianRandomWalk; no "
            f"other form has them in closed form here. {remedy}, or write a term for each "
            "observation."
        )
    if observed.name == part.name and part.size > observed.size > 1:
        raise InputError(
            f"the log likelihood of {part.name!r} has shape {part.shape}, but its data have shape "
            f"{observed.shape}, so each value is counted several times. Check the model for "
            "unintended broadcasting."
        )
