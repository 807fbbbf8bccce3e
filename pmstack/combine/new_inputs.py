"""Check the user's new data against all the models, before any is set to them."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Predictor, Simulator
from pmstack.combine import new_labels
from pmstack.combine.shares import Shares
from pmstack.data import NewData, axis_key, frames
from pmstack.data.new_data import AsGiven, Labelled, as_index
from pmstack.errors import InputError, about_model
from pmstack.fits import serving
from pmstack.runtime import as_names, digest


def read(
    shares: Shares,
    data: object,
    coords: Mapping[str, ArrayLike] | None,
    redraw: str | Sequence[str],
    covariates: object,
) -> tuple[Shares, NewData]:
    """The weights at the new rows, and those rows, checked against the models and covariates."""
    new, covariates = _in_one_order(shares, _snapshot(data), coords, None, covariates)
    new = replace(new, redraw=tuple(as_names(redraw)))
    shares = shares.for_rows(new.inputs, covariates)
    models = _predictors(shares)
    names = [serving.names_of(fit) for fit in shares.fits.values()]
    inputs, dims, parameters = (
        {name for model_names in names for name in model_names.get(kind, ())}
        for kind in ("input", "dim", "parameter")
    )
    inputs |= set(shares.covariates)
    # A formula picks its own columns from a frame, and a hook from anything.
    has_formula = new.frame is not None and any(model.takes_frames for model in models.values())
    if not has_formula and not has_hook(shares):
        _require_known("input", new.inputs, inputs, " log_density takes the outcome as observed=.")
    _require_known("dim", new.coords, dims)
    _require_known("parameter", new.redraw, parameters)
    lengths = _lengths(shares, models, new)
    return shares, replace(new, lengths=lengths, digest=_digest(shares, new, inputs))


def has_hook(shares: Shares) -> bool:
    """A loaded stack has none of those without weight, but takes the same data as before."""
    return any(
        fit.backend.offers(Simulator) or (fit.served and serving.HOOKED in fit.served.names)
        for fit in shares.fits.values()
    )


def _snapshot(data: object) -> object:
    """A prediction is lazy, and must not follow later changes to the user's arrays."""
    if isinstance(data, pd.DataFrame | xr.Dataset):
        return data.copy(deep=True)
    if isinstance(data, Mapping):
        return {name: copy.deepcopy(values) for name, values in data.items()}
    return copy.deepcopy(data) if hasattr(data, "shape") or isinstance(data, list) else data


def _in_one_order(
    shares: Shares, given_data: object, coords: Any, observed: Any, covariates: object
) -> tuple[NewData, object]:
    """The new data and the covariates, with all their labelled rows in one order."""
    data, observed = _by_name(shares, frames.as_pandas(given_data)), frames.as_pandas(observed)
    frame = data if isinstance(data, pd.DataFrame) else None
    if frame is not None and not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The new data have two columns named {repeated!r}. Drop one.")
    inputs = {str(name): values for name, values in data.items()}
    if coords is None and isinstance(data, xr.Dataset):
        coords = {str(dim): index for dim, index in data.indexes.items()}
    coords = {} if coords is None else frames.as_pandas(coords)
    require_arrays(inputs, coords)
    scored = next(iter(shares.fits.values())).observations.names
    outcomes = {}
    if observed is not None:
        given = observed if len(scored) > 1 else [observed]
        if len(given) != len(scored):
            raise InputError(f"observed= must be a list with an array for each of {scored}.")
        outcomes = {f"observed {name}": y for name, y in zip(scored, given, strict=True)}
    others = dict(outcomes)
    if frame is None and isinstance(covariates, pd.DataFrame):
        others["covariates="] = covariates
    require_arrays(outcomes, {})
    # A frame's rows stay as they are, and coords= only renames them.
    ordered = new_labels.in_one_order(
        inputs | others, coords if frame is None else {}, _axes(shares)
    )
    new_labels.require_one_fitted_order((fit.observations for fit in shares.fits.values()), ordered)
    new = NewData({name: ordered[name] for name in inputs}, frame, coords)
    if any(ordered[name] is not inputs[name] for name in inputs):  # a hook's rows go by position
        given_data = xr.Dataset(new.inputs) if isinstance(data, xr.Dataset) else new.inputs
    new = replace(new, given=AsGiven(given_data))
    return (
        replace(new, observed=[ordered[name] for name in outcomes] or None),
        ordered.get("covariates=", covariates),
    )


def _by_name(shares: Shares, data: Any) -> Mapping[Any, Any] | pd.DataFrame:
    """Data of any other form are one input, which only a hook can read."""
    if isinstance(data, Mapping | pd.DataFrame):
        return data
    with_models = (fit for fit in shares.fits.values() if fit.backend.offers(Predictor))
    if has_hook(shares) and all(fit.backend.offers(Simulator) for fit in with_models):
        return {"data": data if hasattr(data, "shape") else None}
    raise InputError(
        f"The new data are a {type(data).__name__}. Pass a dict from the names of the models' "
        "pm.Data to new values, or a table of pandas, polars or Arrow."
    )


def require_arrays(inputs: Mapping[str, Any], coords: Any) -> None:
    is_listed = isinstance(coords, Mapping) and all(map(pd.api.types.is_list_like, coords.values()))
    if not is_listed:
        raise InputError("coords= must be a dict from the names of dims to lists of their labels.")
    for name, values in inputs.items():
        try:
            np.asarray(values)
        except ValueError as error:
            raise InputError(f"The new {name!r} has rows of different lengths. Mend it.") from error


def _axes(shares: Shares) -> new_labels.Axes:
    parts = (part for fit in shares.fits.values() for part in fit.observations.parts)
    of_input: dict[str, Mapping[int, int]] = {"covariates=": {0: 0}}
    for name, model in _predictors(shares).items():
        with about_model(name):
            of_input = {**model.names.axes, **of_input}
    return new_labels.Axes({d: at for part in parts for at, d in enumerate(part.dims)}, of_input)


def with_outcome(shares: Shares, new: NewData, observed: object) -> NewData:
    """The same rows with these values of the outcome, in the rows' order."""
    if observed is None:
        return new
    data = new.inputs if new.frame is None else new.frame
    ordered, _ = _in_one_order(shares, data, new.coords, observed, None)
    return replace(new, observed=ordered.observed)


def in_row_order(shares: Shares, new: NewData, column: pd.Series, argument: str) -> pd.Series:
    """A column that has the labels of the new inputs or outcomes, in the order of their rows."""
    outcomes = {f"observed {number}": y for number, y in enumerate(new.observed or (), 1)}
    given = {**new.inputs, **outcomes, f"{argument}=": column}
    coords = new.coords if new.frame is None else {}
    return new_labels.in_one_order(given, coords, _axes(shares))[f"{argument}="]


def _predictors(shares: Shares) -> dict[str, Predictor]:
    models = {}
    for name, fit in shares.fits.items():
        if fit.backend.offers(Predictor):
            with about_model(name):
                models[name] = fit.backend.get(Predictor)
    if not models:
        with about_model(first := (shares.in_use or list(shares.fits))[0]):
            shares.fits[first].backend.require_draws()
        raise InputError(
            "New data need the models. Pass each fit as pmstack.Fit(idata, model), or as "
            "Fit(idata, predict=function)."
        )
    return models


def _lengths(shares: Shares, models: Mapping[str, Predictor], new: NewData) -> dict[Hashable, int]:
    """See `NewData.lengths`."""
    lengths: dict[Hashable, int] = {}
    for name, model in models.items():
        with about_model(name):
            lengths = model.lengths(new) | lengths
    rows = axis_key(shares.fits[next(iter(models))].observations.names, 0, 0)
    if not lengths and shares.by_row is not None:  # models without inputs
        lengths = {rows: len(shares.by_row)}
    taken = set().union(*(model.names.inputs for model in models.values()))
    others = {np.shape(values)[:1] for name, values in new.inputs.items() if name not in taken}
    if has_hook(shares):  # which may also read single numbers, and arrays of other lengths
        others = others - {()} if len(others - {()}) == 1 else set()
    if not lengths and others:
        if len(others) > 1 or not min(others):  # only models that were left out have them
            raise InputError("The new data leave the number of rows open. Give coords= for them.")
        lengths = {rows: min(others)[0]}
    return lengths


def _digest(shares: Shares, new: NewData, used: set[str]) -> str:
    """A hash of the inputs that are `used` and of their labels, the same in every process."""
    arrays = [shares.by_row, *(new.coords[dim] for dim in sorted(new.coords))]
    for name in sorted(used & set(new.inputs)):
        values, _, indexes = Labelled.from_input(new.inputs[name])
        arrays += [name, values, *indexes]
    if new.frame is not None:
        arrays.append(new.frame.index)
    return digest(b"".join(_hashed(array) for array in arrays if array is not None)).hex()


def _hashed(given: Any) -> bytes:
    array = np.asarray(as_index(given) if isinstance(given, list | tuple | range) else given)
    if array.dtype.kind in "biuf":
        return digest(array.astype(float).tobytes())
    return digest("\0".join(map(str, array.ravel())).encode(errors="replace"))


def _require_known(kind: str, given: Iterable[str], known: set[str], hint: str = "") -> None:
    for name in given:
        if name not in known:
            raise InputError(
                f"No model has the {kind} {name!r}. Choose from {sorted(known)}.{hint}"
            )
