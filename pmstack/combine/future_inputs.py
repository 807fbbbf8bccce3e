"""From what the user says of the future to its rows: their number, times and inputs."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.forecasting import Forecaster, FutureFrames
from pmstack.backends.protocols import Predictor
from pmstack.combine import new_inputs
from pmstack.combine.forecast_rows import LEAD, ForecastRows
from pmstack.combine.shares import Shares
from pmstack.data import Alignment, NewData, Observations, alignment, axis_key, frames
from pmstack.data.new_data import AsGiven, Future, Labelled, as_index, is_numbering, same_labels
from pmstack.data.observations import shown
from pmstack.errors import InputError, about_model, require_count
from pmstack.fits import Fits, lags, serving
from pmstack.fits.timeline import Timeline, are_other_dates
from pmstack.methods.core import as_frame
from pmstack.runtime import Positions

_MOST_STEPS = 10_000


def read(
    shares: Shares, data: Any, steps: int | None, coords: Any, time: Any, covariates: object
) -> ForecastRows:
    """Every model that has weight is set to the rows, so that all errors come at once."""
    fits, as_given = shares.fits, data
    data, coords = frames.as_pandas(data), frames.as_pandas(coords)
    if not isinstance(data, Mapping | pd.DataFrame | None):
        raise InputError(
            f"The future data are a {type(data).__name__}. Pass a dict of the inputs by name, or a "
            "table; for a number of times, write steps=."
        )
    fitted = alignment.by_label({name: fit.observations for name, fit in fits.items()})
    with about_model(fitted.reference):
        timeline = Timeline.find(fits, fitted, time)
    for name, fit in fits.items():
        if fit.backend.offers(FutureFrames):
            with about_model(name):
                wanted = _names(fits, "input") | set(shares.covariates)
                data = fit.backend.get(FutureFrames).by_time(data, wanted)
    given = _given_times(timeline, data, coords)
    if timeline.is_long and given is None:
        raise InputError(
            f"A time has several rows, so the future data must list theirs, with {timeline.name!r}."
        )
    _require_fitted_series(fits, timeline, fitted, data, coords)
    whole, data = data, _without(data, _unneeded(shares, timeline))
    # A first reading, which needs no weights, checks the inputs and gives their length.
    unweighted = replace(shares, local=None, by_row=None)
    inputs = _without(data, set(shares.covariates) - _names(fits, "input"))
    _, new = new_inputs.read(unweighted, inputs, coords, (), None)
    size = _size(timeline, fitted, new, given, steps)
    labels, leads = _future_times(timeline, given, size, steps)
    if labels is not None and timeline.dim not in (coords or {}):
        _require_dated_as(labels, timeline, whole)
    if labels is not None and timeline.name in _names(fits, "input") - set(data):
        times = {timeline.name: np.asarray(labels)}
        data = data.assign(**times) if isinstance(data, pd.DataFrame) else {**data, **times}
    if labels is not None and timeline.dim in _names(fits, "dim"):
        coords = {**(coords or {}), timeline.dim: labels}
    covariates = _covariates(shares, timeline, fitted, data, leads, covariates)
    shares, new = new_inputs.read(shares, data, coords, (), covariates)
    new = replace(new, future=Future(timeline.dim, timeline.axis, size, labels))
    if new_inputs.has_hook(shares):
        new = replace(new, given=_for_hooks(as_given, new, fits))
    for name, fit in fits.items():
        if fit.backend.offers(Predictor):
            with about_model(name):
                codes = timeline.of_fit(fitted.order[name])
                _require_in_order(timeline, fit.observations, codes, bool(fit.lags))
                # A model without weight matters only if it is given what it would leak through.
                looked_at = None if name in shares.in_use else new.inputs
                lags.require_declared(fit, codes, int(leads.max()), looked_at)
    rows = ForecastRows(shares, new, timeline=timeline, fitted=fitted, leads=leads)
    rows.lined_up  # noqa: B018
    return rows


def _names(fits: Fits, kind: str) -> set[str]:
    return {name for fit in fits.values() for name in serving.names_of(fit).get(kind, ())}


def _without(data: Any, names: set[str]) -> Any:
    return {} if data is None else frames.without(data, names)


def _for_hooks(data: Any, new: NewData, fits: Fits) -> AsGiven:
    """The user's data less any lags, which would show the future; without data, the times."""
    assert new.future is not None
    if data is None:
        return AsGiven({new.future.dim: np.asarray(new.future.labels)})
    if isinstance(data, Mapping):  # whose labelled inputs may have been put in one order
        data = data.assign(new.inputs) if isinstance(data, xr.Dataset) else {**data, **new.inputs}
    lagged = {name for fit in fits.values() for name in fit.lags}
    return AsGiven(copy.deepcopy(frames.without(data, lagged)))


def _unneeded(shares: Shares, timeline: Timeline) -> set[str]:
    """The lags that every model has declared; and the times, unless they are an input."""
    fits = shares.fits
    fed = {name for fit in fits.values() for name in fit.lags}
    for fit in fits.values():
        if fed and fit.backend.offers(Forecaster):
            fed -= {name for name, _ in fit.backend.get(Forecaster).inputs()} - set(fit.lags)
    return fed | ({timeline.name} - set(shares.covariates) - _names(fits, "input"))


def _require_fitted_series(
    fits: Fits, timeline: Timeline, fitted: Alignment, data: Any, coords: Any
) -> None:
    """In a table of series by time, refuse future inputs that could go to another series."""
    template = fitted.observations.template
    if template.ndim == 1 or not isinstance(data, Mapping | None):
        return
    new_inputs.require_arrays(data or {}, coords or {})
    inputs = {name: Labelled.from_input(values) for name, values in (data or {}).items()}
    for dim in (dim for dim in template.dims if dim != timeline.dim):
        labels = template.get_index(dim)
        if dim in (coords or {}) and not labels.equals(as_index(coords[dim])):
            raise InputError(
                f"A forecast has the fitted series along {dim!r}, in their order. Leave that out "
                "of coords=; to list them in another order, pass the inputs as DataArrays."
            )
        for name, given in inputs.items():
            for own_dim, index in zip(given.dims, given.indexes, strict=True):
                if index is None or is_numbering(index) or same_labels(index, labels):
                    continue
                if own_dim == dim or (index.isin(labels).any() and labels.dtype.kind not in "iuf"):
                    raise InputError(
                        f"The new {name!r} has other labels on {dim!r} than were fitted. Mend it."
                    )
    orders = {fit.observations.template.dims for fit in fits.values()}
    plain = [
        name for name, given in inputs.items() if given.values.ndim > 1 and not any(given.dims)
    ]
    if plain and any(a != b and set(a) == set(b) for a in orders for b in orders):
        raise InputError(
            f"The models have their dims in different orders, so the new {plain[0]!r} cannot go "
            "by position. Pass it as a DataArray."
        )


def _given_times(timeline: Timeline, data: Any, coords: Any) -> pd.Index | None:
    """From coords=, from an input of that name, or from an index that holds times."""
    for key in (timeline.name, timeline.dim) if not timeline.is_long else (timeline.name,):
        if isinstance(coords, Mapping) and pd.api.types.is_list_like(coords.get(key)):
            return as_index(coords[key])
    if isinstance(data, xr.Dataset) and timeline.name in data.indexes:
        return data.indexes[timeline.name]
    if not isinstance(data, Mapping | pd.DataFrame):
        return None
    name = timeline.name
    if name != timeline.dim and name in data and np.ndim(data[name]) == 1:
        return pd.Index(data[name])
    tables = [data] if isinstance(data, pd.DataFrame) else data.values()
    indexes = (_index_along(timeline, values) for values in tables)
    return next((i for i in indexes if i is not None and _holds_times(timeline, i)), None)


def _index_along(timeline: Timeline, values: object) -> pd.Index | None:
    if isinstance(values, xr.DataArray):
        return values.indexes.get(timeline.dim)
    is_by_row = isinstance(values, pd.Series | pd.DataFrame) and timeline.axis == 0
    return cast(pd.Series, values).index if is_by_row else None


def _holds_times(timeline: Timeline, index: pd.Index) -> bool:
    """Whole numbers may only count the rows of some frame, unless some are the next times."""
    if is_numbering(index) or isinstance(index, pd.MultiIndex):
        return False
    if index.dtype.kind not in "iu":
        return bool(index.dtype.kind == timeline.labels.dtype.kind)
    following = timeline.following(len(index)) if timeline.labels.dtype.kind in "iu" else None
    return following is not None and bool(index.isin(following).any())


def _size(
    timeline: Timeline, fitted: Alignment, new: NewData, given: pd.Index | None, steps: int | None
) -> int:
    """The length along the dim of time, on which all that was given must agree."""
    if steps is not None:
        require_count("steps", steps, 1)
    key = axis_key(fitted.observations.names, 0, timeline.axis)
    of_frame = None if new.frame is None else len(new.frame)
    sizes = {
        "the future times have": None if given is None else len(given),
        "the future inputs have": new.lengths.get(timeline.dim) or new.lengths.get(key) or of_frame,
        "steps= is": None if timeline.is_long else steps,
    }
    claims = [(words, size) for words, size in sizes.items() if size is not None]
    if not claims or not claims[0][1]:
        raise InputError("Say how far to forecast: pass steps=, or the inputs at the future times.")
    if len({size for _, size in claims}) > 1:
        said = ", and ".join(f"{words} {size}" for words, size in claims)
        raise InputError(
            f"The numbers of times differ: {said}. Give each input a value for every step."
        )
    if claims[0][1] > _MOST_STEPS and not timeline.is_long:
        raise InputError(
            f"That is {claims[0][1]:,} steps, and the limit is {_MOST_STEPS:,}. Forecast fewer."
        )
    return claims[0][1]


def _future_times(
    timeline: Timeline, given: pd.Index | None, size: int, steps: int | None
) -> tuple[pd.Index | None, Positions]:
    """The new rows' labels along the dim of time, and their leads."""
    if given is not None:
        leads = timeline.leads_of(given)
        if steps not in (None, leads.max()):
            raise InputError(
                f"steps= is {steps}, and the data have {leads.max()} times. Leave it out."
            )
        return None if timeline.is_long else timeline.like_own(given), leads
    remedy = (
        f"Give the future ones, as coords={{{timeline.dim!r}: ...}}. Each row is then one step."
    )
    with about_model(None):
        timeline.require_regular(remedy)
    if (labels := timeline.following(size)) is None:
        raise InputError(f"The labels along {timeline.name!r} cannot be continued. {remedy}")
    return labels, np.arange(1, size + 1)


def _require_dated_as(times: pd.Index, timeline: Timeline, data: Any) -> None:
    """Refuse inputs that carry other dates, and would go to the future times by position."""
    for name, values in ({} if data is None else data).items():
        _, dims, indexes = Labelled.from_input(values)
        is_named = isinstance(values, xr.DataArray)
        found = [
            (index, True)
            for dim, index in zip(dims, indexes, strict=True)
            if index is not None and (dim == timeline.dim or not is_named)
        ]
        if name == timeline.name and np.ndim(values) == 1:
            found.append((pd.Index(values), False))
        for index, any_order in found:
            if len(index) == len(times) and are_other_dates(index, times, any_order):
                raise InputError(
                    f"The new {name!r} has the dates {shown(index[0])} to {shown(index[-1])}, and "
                    f"the future times are {shown(times[0])} to {shown(times[-1])}. Give its "
                    "values at just those, in order."
                )


def _require_in_order(
    timeline: Timeline, layout: Observations, times: Positions, has_lags: bool
) -> None:
    shape = layout.template.shape
    is_sorted = any(np.array_equal(times, along.ravel()) for along in np.indices(shape))
    if not is_sorted and (has_lags or not timeline.is_long):
        raise InputError(
            "its rows are not one series in the order of time, or a table of series by time. Sort "
            "its data by time; for lags= in a panel, give its outcome those two dims."
        )


def _covariates(
    shares: Shares,
    timeline: Timeline,
    fitted: Alignment,
    data: Any,
    leads: Positions,
    given: object,
) -> object:
    """For weights that vary: a row for each forecast, with its lead and its series' labels."""
    if shares.local is None:
        return given
    template = fitted.observations.template
    if template.ndim > 1 and not fitted.in_step:
        raise InputError("Weights that vary need all models' dims and series in one order.")
    grid = template.isel({timeline.dim: np.zeros(len(leads), int)}, drop=True).drop_vars(
        [timeline.dim], errors="ignore"
    )
    furthest = np.max(shares.local.columns.get(LEAD, leads))  # beyond it, nothing is known
    known: dict[Any, Any] = {LEAD: leads.clip(max=furthest), **dict(data.items())}
    known |= {} if given is None else dict(as_frame(given).items())
    columns = {}
    for name in shares.covariates:
        if name in known and np.shape(known[name]) == leads.shape:
            columns[name] = xr.DataArray(np.asarray(known[name]), dims=[timeline.dim])
        elif name in known and np.size(known[name]) == grid.size:
            columns[name] = grid.copy(data=np.reshape(np.asarray(known[name]), grid.shape))
        elif name in grid.coords:
            columns[name] = grid[name]
    return {
        name: values.broadcast_like(grid).transpose(*grid.dims).values.ravel()
        for name, values in columns.items()
    }
