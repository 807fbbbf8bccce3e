"""From any form that `Fit` takes as `data` to ArviZ's groups, or to held-out densities."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.adapters import files, generations, held_out
from pmstack.adapters.generations import Groups
from pmstack.adapters.held_out import HeldOut
from pmstack.adapters.variables import UNNAMED, VarName
from pmstack.arrays import SAMPLE_DIMS, as_names
from pmstack.errors import InputError


def open_data(data: Any, var_name: VarName) -> tuple[Groups | HeldOut, list[Path]]:
    """The groups of a fit or its held-out densities, and the files that they came from."""
    if (paths := files.paths_of(data)) is None:
        return _in_memory(data), []
    content = files.open_fit(paths, as_names(var_name or ()))
    return content if isinstance(content, dict) else _in_memory(content), paths


def _in_memory(data: Any) -> Groups | HeldOut:
    if (given := held_out.from_arviz(data)) is not None:
        return given
    if (groups := generations.groups_of(data)) is not None:
        return groups
    if isinstance(data, xr.Dataset):
        return {"log_likelihood": data}
    array = _labelled(data)
    if array.dtype.kind not in "iuf":
        raise InputError(
            f"its values are of type {array.dtype}, not numbers. Pass log likelihoods or "
            "held-out log densities, with no text among them."
        )
    has_draws = {*SAMPLE_DIMS, "sample", "__sample__"} & set(array.dims)
    if not has_draws and (array.ndim == 1 or array.name in ("elpd_i", "loo_i", "waic_i")):
        return HeldOut(array.astype(float))
    return {"log_likelihood": array.to_dataset(name=array.name or UNNAMED)}


def _labelled(data: Any) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    if isinstance(data, pd.Series):
        numeric = pd.api.types.is_numeric_dtype(data) and not pd.api.types.is_bool_dtype(data)
        values = data.to_numpy(float, na_value=np.nan) if numeric else data.to_numpy()
        dim = "obs" if data.index.name is None else str(data.index.name)
        return xr.DataArray(values, {dim: data.index.to_flat_index()}, [dim])
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, list | tuple) and all(np.isscalar(value) for value in data):
        data = np.asarray(data)
    if isinstance(data, pd.DataFrame) or not getattr(data, "ndim", 0):
        raise InputError(
            f"a {type(data).__name__} is not a fit. Pass an InferenceData or DataTree, an array of "
            "log likelihoods, a file's path, or held-out log densities; a model goes in "
            "pmstack.Fit(idata, model)."
        )
    if data.ndim <= 2:
        return xr.DataArray(data, dims=("draw", "obs")[-data.ndim :])
    rest = ["obs"] if data.ndim == 3 else [f"obs_dim_{axis}" for axis in range(data.ndim - 2)]
    return xr.DataArray(data, dims=(*SAMPLE_DIMS, *rest))
