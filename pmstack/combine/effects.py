"""What an input does: the mean outcome, averaged over rows in which it is set to each value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.protocols import Describer, Simulator
from pmstack.combine import new_inputs, questions, row_order
from pmstack.combine.at_rows import AtRows
from pmstack.combine.mixture import mixed
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.cv.core import dropped_rows
from pmstack.data import Observations, alignment, frames
from pmstack.errors import InputError, about_model, warn
from pmstack.runtime import SAMPLE_DIMS, Array, Floats, progress

_MOST_LEVELS, _GRID = 10, 25
_ONE_NUMBER = Observations((xr.DataArray(False, name="effect"),))


class Effect(NamedTuple):
    """Mixed draws over `chain`, `draw` and the values, and each model's mean at those."""

    draws: xr.DataArray
    by_model: dict[str, Floats]


def effect(shares: Shares, name: str, values: Any, data: Any) -> Effect:
    fitted = {}
    for model in shares.in_use:
        with about_model(model):
            if shares.fits[model].backend.offers(Simulator):
                raise InputError(
                    "its predict= gives outcomes, whose noise would widen an effect's interval. "
                    "For the effect alone, compare at(data).mean() at each value."
                )
            describer = shares.fits[model].backend.get(Describer, "an effect")
            fitted[model] = describer.fitted_inputs()
    lacking = [model for model, inputs in fitted.items() if name not in inputs]
    if len(lacking) == len(fitted) and name not in shares.covariates:
        known = sorted({key for inputs in fitted.values() for key in inputs})
        raise InputError(f"No model with weight has the input {name!r}. Choose from {known}.")
    data = frames.as_pandas(data)
    if data is None:
        data = _fitted_data(shares, fitted)
    elif not isinstance(data, Mapping | pd.DataFrame):
        raise InputError("data= must be a dict of the models' inputs, or a DataFrame.")
    holder = next((inputs for inputs in fitted.values() if name in inputs), data)
    if np.ndim(holder[name]) > shares.fits[shares.in_use[0]].observations.parts[0].ndim:
        raise InputError(
            f"The input {name!r} has several columns. Set the one that you mean yourself, and use "
            "at(data).mean(by_draw=True)."
        )
    values = _default_values(holder[name]) if values is None else np.atleast_1d(values)
    if values.ndim != 1 or not values.size:
        raise InputError("values= must be one value, or a list of them.")

    columns, means = [], []
    with progress.bar("Averaging over the rows", len(values)) as advance:
        for value in values:
            changed = _with_value(data, name, value, np.shape(holder[name]))
            at_rows, new = new_inputs.read(shares, changed, None, (), None)
            # All values share whatever is drawn anew, such as a process at new rows.
            draws, origin, by_model = _averaged(AtRows(at_rows, replace(new, digest="effect")))
            columns.append(draws)
            means.append(by_model)
            advance(1)
    if lacking:
        warn(
            [
                f"These models have weight and no input {name!r}, so their effect is 0: {lacking}. "
                "If one holds it under another name, the mixed effect is too small."
            ]
        )
    coords: dict[str, Any] = {"chain": [0], "draw": np.arange(len(draws)), name: values}
    coords |= {} if origin is None or name == "model" else {"model": ("draw", origin)}
    array = xr.DataArray(np.column_stack(columns)[None], coords, (*SAMPLE_DIMS, name), "mean")
    array.attrs["models_without_input"] = lacking
    return Effect(array, {model: np.array([m[model] for m in means]) for model in fitted})


def _averaged(rows: AtRows) -> tuple[Floats, Array | None, dict[str, float]]:
    """The average mean under each mixed draw, the model of each, and each model's own mean."""
    assert rows.lined_up
    averages = {}
    for name in rows.in_use:
        model = rows.model(name)
        layout, scored = model.source.layout, model.fit.observations
        with about_model(name):
            if len(layout.parts) > 1 or layout.parts[0].ndim > scored.parts[0].ndim:
                raise InputError(
                    "its outcome has several values for each row. Use at(data).mean(by_draw=True)."
                )
            batches = model.in_batches(np.arange(model.count))
            means = (model.given_draws(questions.MEAN, np.zeros(1), at) for at in batches)
            averages[name] = np.concatenate([batch.mean(axis=1) for batch in means])
    by_model = {name: float(values.mean()) for name, values in averages.items()}
    if rows.shares.local is not None:  # then one draw has rows of several models
        return rows.by_draw(questions.MEAN).values.mean(axis=1), None, by_model

    def source_of(name: str) -> Source:
        source = rows.model(name).source
        return Source(source.n_chains, source.n_draws, _ONE_NUMBER, lambda at: [averages[name][at]])

    result = mixed(rows.shares, source_of, row_order.new, None)
    return result.values[:, 0], result.models[:, 0], by_model


def _fitted_data(shares: Shares, fitted: Mapping[str, Mapping[str, Array]]) -> dict[str, Array]:
    """All models' inputs at the fitted rows, in one order."""
    dropped_rows.require_none(shares.fits)
    layouts = {name: fit.observations for name, fit in shares.fits.items()}
    if isinstance(shares.labels, Observations):  # the order of the weights' covariates
        order = {k: alignment.match(layouts[k], shares.labels, "the stack") for k in fitted}
    else:
        order = alignment.by_label({name: layouts[name] for name in fitted}).order
    data = {} if shares.local is None else dict(shares.local.columns)
    holders: dict[str, str] = {}
    for model, inputs in fitted.items():
        for name, values in inputs.items():
            is_by_row = values.shape[:1] == order[model].shape and layouts[model].template.ndim == 1
            values = values[order[model]] if is_by_row else values
            if not np.array_equal(data.setdefault(name, values), values):
                other = repr(holders[name]) if name in holders else "the weights' covariates"
                raise InputError(
                    f"Model {model!r}: its input {name!r} has other values than that of {other}, "
                    "so the same name means two things. Rename one of them."
                )
            holders.setdefault(name, model)
    return data


def _default_values(fitted: Any) -> Array:
    """An input's levels, or a grid over its range."""
    values = np.asarray(fitted).ravel()
    distinct = np.sort(pd.unique(values[~pd.isna(values)]))
    if values.dtype.kind not in "iuf" or len(distinct) <= _MOST_LEVELS:
        return distinct
    grid = np.linspace(distinct[0], distinct[-1], _GRID)
    return grid if values.dtype.kind == "f" else np.unique(grid.round().astype(values.dtype))


def _with_value(data: Any, name: str, value: Any, fitted_shape: tuple[int, ...]) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.assign(**{name: value})
    rows = next((np.shape(values) for values in data.values() if np.ndim(values)), (1,))
    shape = np.shape(data[name]) if name in data else rows[: len(fitted_shape)]
    return {**data, name: np.full(shape, value)}
