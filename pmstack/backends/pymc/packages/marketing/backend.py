"""From an MMM, whatever it has predicted since, to a private model of the sales that it fitted."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pmstack.backends.forecasting import FutureFrames
from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.protocols import Describer, Predictor
from pmstack.backends.pymc import packages
from pmstack.backends.pymc.graph import building, quiet, walk
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.packages import held
from pmstack.backends.pymc.packages.marketing.frames import Columns
from pmstack.backends.pymc.packages.marketing.plain import plain_model
from pmstack.backends.pymc.packages.marketing.predictor import MMMPredictor
from pmstack.backends.pymc.packages.marketing.sales import labelled, of_sales
from pmstack.data import Groups
from pmstack.errors import InputError
from pmstack.runtime import as_names

_REBUILD = (
    "Build it again with type(mmm).load_from_idata(mmm.idata), and add any calibration that this "
    "leaves out. If it was fitted twice, fit a new MMM: a second fit keeps the first one's model."
)


def protocols(supplied: Supplied) -> Backend:
    mmm, groups = supplied.model, supplied.groups
    _require_supported(supplied)
    name = mmm.output_var
    with building, quiet():
        model = private_copy(mmm.model)
        _require_calibrations(model, groups)
        # The older class predicts by its own model, and overwrites the data in its fit.
        if not hasattr(mmm, "xarray_dataset"):
            _set_fitted_data(mmm, model)
            held.drop_predictions(groups, *held.DATA)
        held.drop_predictions(groups, "predictions")
        _require_last_sales(mmm, groups)
        if name in (observed := groups.get("observed_data", xr.Dataset())):
            sales = observed[name] * labelled(model, "target_scale")
            groups["observed_data"] = observed.assign({name: sales})
        change = partial(of_sales, model, model[name].type.dims)
        plain = plain_model(model, {name: change}, _frozen_means(model))
    with held.advising(_REBUILD):
        own = packages.protocols(plain, replace(supplied, model=plain, var_name=name))
    columns = Columns.of(mmm, plain)
    predictor = cache(partial(MMMPredictor, own, plain, columns, MMMPredictor.snapshot(mmm)))
    return own | Backend(
        {Predictor: predictor, Describer: predictor, FutureFrames: lambda: columns}
    )


def _require_supported(supplied: Supplied) -> None:
    mmm = supplied.model
    if getattr(mmm, "model", None) is None:
        raise InputError("this MMM has no model yet. Fit it, or call its build_model(X, y).")
    names = {mmm.output_var, getattr(mmm, "target_column", mmm.output_var)}
    if others := set(as_names(supplied.var_name or ())) - names:
        raise InputError(
            f"an MMM is scored on its target, and not on {sorted(others)}. Pass "
            f"pmstack.Fit(mmm, var_name={mmm.output_var!r})."
        )
    if supplied.lags:
        raise InputError(
            "an MMM takes no lags=. If a control is an earlier outcome, score it and forecast it "
            "only one step ahead."
        )
    if not hasattr(mmm.model[mmm.output_var].type, "dims"):
        raise InputError(
            "this MMM is not built with pymc.dims, as those of pymc-marketing 0.19 and later are. "
            "Upgrade that, or pass pmstack.Fit(mmm.idata, mmm.model) to score its scaled target."
        )


def _require_calibrations(model: pm.Model, groups: Groups) -> None:
    """Loading drops some kinds of them, and refits would then be of another model."""
    if lost := set(groups.get("observed_data", ())) - set(model.named_vars):
        raise InputError(
            f"it was fitted to {sorted(map(str, lost))} too, which its model now lacks, as it may "
            "after loading. Add that calibration again, as with mmm.add_lift_test_measurements."
        )


def _require_last_sales(mmm: Any, groups: Groups) -> None:
    """Its `fit` samples the model that it already has, whatever data it is given."""
    given = groups.get("fit_data", xr.Dataset()).get(getattr(mmm, "target_column", None))
    sampled = groups.get("constant_data", xr.Dataset()).get("target_data")
    if given is not None and sampled is not None and not held.same_values(given.fillna(0), sampled):
        raise InputError(
            "its draws are not for the sales that its fit method was last given, as an MMM keeps "
            "the data with which it was first built. Make a new MMM, and fit that."
        )


def _set_fitted_data(mmm: Any, model: pm.Model) -> None:
    frame = held.fitted_frame(mmm)
    if frame is None:
        frame = mmm.X.assign(**{mmm.output_var: np.asarray(mmm.y)})
    dates = pd.DatetimeIndex(frame[mmm.date_column])
    values = {
        "channel_data": frame[mmm.channel_columns],
        "control_data": frame[mmm.control_columns or []],
        "target_data": frame[mmm.output_var],
        "dayofyear": dates.day_of_year,
        "time_index": range(len(dates)),
    }
    arrays = {name: np.array(given) for name, given in values.items() if name in model}
    pm.set_data(arrays, model, coords={"date": dates})


def _frozen_means(model: pm.Model) -> dict[str, Variable]:
    """The mean over time of each time-varying multiplier, which the older class cuts loose.

    After its fit that is a parameter with a flat prior, which a refit must not sample.
    """
    flat = {rv for rv in model.free_RVs if rv.name.endswith("_f_mean")}
    nodes = walk.nodes(model.observed_RVs)
    quotients = (node.inputs for node in nodes if flat.intersection(node.inputs[1:]))
    return {mean.name: multiplier.mean("date") for multiplier, mean in quotients}
