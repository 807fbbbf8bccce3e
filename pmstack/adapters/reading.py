"""Read whatever a user holds."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.adapters import density_table, files, generations, outcomes, transforms
from pmstack.adapters.fit import Fit, as_fit
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.generations import Groups, HeldOut
from pmstack.adapters.observations import Observations
from pmstack.arrays import SAMPLE_DIMS
from pmstack.errors import InputError, about_model
from pmstack.psis.matrix import JoinedMatrix, Matrix, VariableMatrix

if TYPE_CHECKING:
    from pmstack.adapters.models import BoundModel

VarName = str | Sequence[str] | None

_UNNAMED = "log_likelihood"


def named_fits(fits: Any) -> dict[str, Fit]:
    """The user's collection of fits, by name."""
    if isinstance(fits, str | os.PathLike):
        with about_model(None):
            path, *more = files.paths_of(fits) or []
            fits = files.open_table(path) if not more and files.kind_of(path) == "table" else fits
    if isinstance(fits, pd.DataFrame):
        density_table.require_only_models(fits)
    if isinstance(fits, list | tuple):
        pairs = [(f"model_{number}", fit) for number, fit in enumerate(fits, start=1)]
    elif isinstance(fits, pd.DataFrame) or (
        isinstance(fits, Mapping) and not hasattr(fits, "to_netcdf")
    ):
        pairs = [(str(name), fit) for name, fit in fits.items()]
    else:
        raise InputError(
            f"Expected several fits, but got one {type(fits).__name__}. Pass a dict of them by "
            "name, a list, or a DataFrame or CSV file of held-out log densities with a column "
            "for each model."
        )
    if not pairs:
        raise InputError("No fits were given. Pass at least one, as in {'linear': idata}.")
    names = pd.Index([name for name, _ in pairs])
    if names.has_duplicates:
        raise InputError(
            f"Two models are named {names[names.duplicated()][0]!r}. Give each its own name."
        )
    return {name: as_fit(fit) for name, fit in pairs}


def read(fit: Fit, name: str | None = None, var_name: VarName = None) -> FitData:
    """Open a fit and check what can be checked without reading its draws."""
    with about_model(name):
        transform = transforms.resolve(fit.transform)
        wanted = fit.var_name or var_name
        content = open_data(fit.data, wanted)
        densities: Matrix | HeldOut
        model = None
        if isinstance(content, HeldOut):
            groups, densities, layout = {}, content, Observations.of([content.elpd_i])
        else:
            groups = dict(content)
            model = None if fit.model is None else _bind(fit, groups, wanted)
            if model is None or model.stored:
                densities, layout = log_likelihood(groups, wanted)
            else:
                densities, layout = model.log_likelihood()
            if model is not None and not (model.stored and "observed_data" in groups):
                groups["observed_data"] = model.observed_data()
        if not layout.size:
            raise InputError("it has no observations. Check how its data were selected.")

        observed = outcomes.observed_values(groups, layout)
        log_jacobian = np.zeros(layout.size)
        if transform is not None:
            if observed is None:
                raise InputError(
                    "transform= needs the observed values for its Jacobian, and this fit has "
                    "none. Pass an InferenceData with an observed_data group."
                )
            observed, log_jacobian = transform.undo(observed, layout)
        return FitData(
            name,
            fit,
            groups,
            layout,
            densities,
            observed,
            transform,
            log_jacobian,
            model,
            tuple(files.paths_of(fit.data) or ()),
        )


def _bind(fit: Fit, groups: Groups, var_name: VarName) -> "BoundModel":
    from pmstack.adapters.models import BoundModel

    def choose(observed: list[str]) -> list[str]:
        stored = [str(name) for name in groups.get("log_likelihood", ())]
        if stored and not set(stored) & set(observed):
            raise InputError(
                f"its log likelihood is of {stored}, but its model observes {observed}. Pass the "
                "model that was fitted."
            )
        return chosen_variables(stored if stored and var_name is None else observed, var_name)

    return BoundModel(fit.model, groups, choose, fit.sample_kwargs)


def open_data(data: Any, var_name: VarName = None) -> Groups | HeldOut:
    """The groups of a fit, or held-out densities."""
    if (paths := files.paths_of(data)) is not None:
        data = files.open_fit(paths, [var_name] if isinstance(var_name, str) else var_name or ())
        if isinstance(data, dict):
            return data
    if (held_out := generations.from_elpd_data(data)) is not None:
        return held_out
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
    return {"log_likelihood": array.to_dataset(name=array.name or _UNNAMED)}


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
            "Fit(idata, model)."
        )
    if data.ndim <= 2:
        return xr.DataArray(data, dims=("draw", "obs")[-data.ndim :])
    rest = ["obs"] if data.ndim == 3 else [f"obs_dim_{axis}" for axis in range(data.ndim - 2)]
    return xr.DataArray(data, dims=(*SAMPLE_DIMS, *rest))


def log_likelihood(groups: Groups, var_name: VarName) -> tuple[Matrix, Observations]:
    """The chosen variables of the stored log likelihood."""
    dataset = groups.get("log_likelihood")
    if dataset is None or not dataset.data_vars:
        raise InputError(
            "it has no log_likelihood group. Run pm.compute_log_likelihood(idata, model=model) "
            "first, or pass pmstack.Fit(idata, model). A likelihood written as a Potential has no "
            "pointwise terms to leave out: write it as an observed pm.CustomDist."
        )
    names = chosen_variables([str(name) for name in dataset.data_vars], var_name)
    arrays = [_with_sample_dims(dataset[name]) for name in names]
    parts: list[Matrix] = [VariableMatrix(array.variable) for array in arrays]
    if not parts[0].n_draws:
        raise InputError("its log likelihood has no draws. Check how the draws were selected.")
    return parts[0] if len(parts) == 1 else JoinedMatrix(parts), Observations.of(arrays)


def chosen_variables(available: list[str], var_name: VarName) -> list[str]:
    """The observed variables that `var_name` asks for."""
    if var_name is None or available == [_UNNAMED]:
        if len(available) > 1:
            raise InputError(
                f"it has several observed variables, {available}. Choose one with var_name=, or "
                f"score them all with var_name={available}."
            )
        return available
    names = [var_name] if isinstance(var_name, str) else list(var_name)
    if not names or len(set(names)) < len(names):
        raise InputError(f"var_name={names} must name each variable once, from {available}.")
    for name in names:
        if name not in available:
            raise InputError(
                f"it has no observed variable {name!r}, only {available}. Where models name "
                "theirs differently, use Fit(..., var_name=) for each."
            )
    return names


def _with_sample_dims(array: xr.DataArray) -> xr.DataArray:
    for dim in ("sample", "__sample__"):
        if dim in array.dims:
            stacked = [name for name, coord in array.coords.items() if dim in coord.dims]
            array = array.drop_vars(stacked).rename({dim: "draw"})
    if "draw" not in array.dims:
        raise InputError(
            f"its log likelihood {array.name!r} has dims {array.dims}, none of them 'draw'. Name "
            "the dims of the draws 'chain' and 'draw'."
        )
    if "chain" not in array.dims:
        array = array.drop_vars("chain", errors="ignore").expand_dims("chain")
    return array
