"""A fit that is an object in memory: a Dataset, an array, a Series, or ArviZ's result."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.data import Groups, HeldOut, elpd_data
from pmstack.data.log_likelihood import UNNAMED
from pmstack.errors import InputError
from pmstack.runtime import SAMPLE_DIMS

_OF_DRAWS = {*SAMPLE_DIMS, "sample", "__sample__"}


def read(data: object) -> Groups | HeldOut:
    if (given := elpd_data.from_arviz(data)) is not None:
        return given
    if isinstance(data, xr.Dataset):
        return {"log_likelihood": data}
    array = _labelled(data)
    if array.dtype.kind not in "iuf":
        raise InputError(
            f"its values are of type {array.dtype}, not numbers. Pass log likelihoods or "
            "held-out log densities, with no text among them."
        )
    has_draws = _OF_DRAWS & set(array.dims)
    if not has_draws and (array.ndim == 1 or array.name in ("elpd_i", "loo_i", "waic_i")):
        return HeldOut(array.astype(float))
    return {"log_likelihood": array.to_dataset(name=array.name or UNNAMED)}


def _labelled(data: Any) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        if np.isnan(data.shape).any():
            return xr.DataArray(
                data.data.copy().compute_chunk_sizes(), dims=data.dims, name=data.name
            )
        return data
    if isinstance(data, pd.Series):
        numeric = pd.api.types.is_numeric_dtype(data) and not pd.api.types.is_bool_dtype(data)
        values = data.to_numpy(float, na_value=np.nan) if numeric else data.to_numpy()
        dim = "obs" if data.index.name in (None, *_OF_DRAWS) else str(data.index.name)
        return xr.DataArray(values, {dim: data.index.to_flat_index().rename(dim)}, [dim])
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, list | tuple) and all(np.isscalar(value) for value in data):
        data = np.asarray(data)
    if not getattr(data, "ndim", 0):
        raise InputError(
            f"a {type(data).__name__} is not a fit. Pass an InferenceData or DataTree, an array of "
            "log likelihoods, a file's path, or held-out log densities; a model goes in "
            "pmstack.Fit(idata, model)."
        )
    if np.isnan(data.shape).any():  # Dask's, after a boolean mask
        data = data.copy().compute_chunk_sizes()
    if data.ndim <= 2:
        return xr.DataArray(data, dims=("draw", "obs")[-data.ndim :])
    rest = ["obs"] if data.ndim == 3 else [f"obs_dim_{axis}" for axis in range(data.ndim - 2)]
    return xr.DataArray(data, dims=(*SAMPLE_DIMS, *rest))
