"""Check the user's new data against all the models, before any is set to them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Predictor
from pmstack.combine.shares import Shares
from pmstack.data import NewData, axis_key, indexes_of
from pmstack.errors import InputError, about_model
from pmstack.fits import serving
from pmstack.runtime import as_names


def read(
    data: object,
    coords: Mapping[str, ArrayLike] | None,
    redraw: str | Sequence[str],
    shares: Shares,
) -> NewData:
    """Check the names in the user's new data against the models and the weights' covariates."""
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InputError(
            f"The new data are a {type(data).__name__}. Pass a dict from the names of the models' "
            "pm.Data to new values, or a DataFrame."
        )
    frame = data if isinstance(data, pd.DataFrame) else None
    inputs = {str(name): values for name, values in data.items()}
    if coords is None and isinstance(data, xr.Dataset):
        coords = {str(dim): index for dim, index in data.indexes.items()}
    new = NewData(inputs, frame, coords or {}, tuple(as_names(redraw)))
    models = {}
    for name, fit in shares.fits.items():
        if fit.backend.offers(Predictor):
            with about_model(name):
                models[name] = fit.backend.get(Predictor)
    if not models:
        with about_model(first := (shares.in_use or list(shares.fits))[0]):
            shares.fits[first].backend.require_draws()
        raise InputError("New data need the models. Pass each fit as pmstack.Fit(idata, model).")

    names = [serving.names_of(fit) for fit in shares.fits.values()]
    # A formula picks its own columns from a frame, so others may be there too.
    if frame is None or not any(model.takes_frames for model in models.values()):
        known = [shares.covariates, *(model_names.get("input", ()) for model_names in names)]
        _require_known("input", inputs, known, " log_density takes the outcome as observed=.")
    _require_known("dim", new.coords, [model_names.get("dim", ()) for model_names in names])
    _require_known(
        "parameter", new.redraw, [model_names.get("parameter", ()) for model_names in names]
    )
    if frame is None and not isinstance(data, xr.Dataset):
        require_one_order(inputs)
    lengths: dict[Hashable, int] = {}
    for name, model in models.items():
        with about_model(name):
            lengths = model.lengths(new) | lengths
    rows = axis_key(shares.fits[next(iter(models))].observations.names, 0, 0)
    if not lengths and shares.by_row is not None:  # models without inputs
        lengths = {rows: len(shares.by_row)}
    taken = set().union(*(model.names.inputs for model in models.values()))
    if not lengths and (others := {np.shape(v)[:1] for k, v in inputs.items() if k not in taken}):
        if len(others) > 1 or not min(others):  # only models that were left out have them
            raise InputError("The new data leave the number of rows open. Give coords= for them.")
        lengths = {rows: min(others)[0]}
    return replace(new, lengths=lengths)


def require_one_order(columns: Mapping[str, object]) -> None:
    """New rows go by position, so labelled inputs must not list the same rows in two orders."""
    firsts = {name: next(iter(indexes_of(values)), None) for name, values in columns.items()}
    labelled = [(name, index) for name, index in firsts.items() if index is not None]
    for (name, index), (other, theirs) in combinations(labelled, 2):
        if not index.equals(theirs) and len(index) == len(theirs) and set(index) == set(theirs):
            raise InputError(
                f"The new {name!r} and {other!r} have the same labels in different orders. Put "
                "them in one order, or pass plain arrays."
            )


def _require_known(
    kind: str, given: Iterable[str], known: Sequence[Iterable[Hashable]], hint: str = ""
) -> None:
    names = sorted(map(str, set().union(*known)))
    for name in given:
        if name not in names:
            raise InputError(f"No model has the {kind} {name!r}. Choose from {names}.{hint}")
