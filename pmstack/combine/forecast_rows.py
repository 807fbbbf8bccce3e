"""`ForecastRows`: the rows that follow the fitted ones, from what the user says of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.forecasting import Forecaster
from pmstack.backends.protocols import Predictor
from pmstack.combine import new_inputs
from pmstack.combine.at_rows import AtRows
from pmstack.combine.shares import Shares
from pmstack.combine.trial import Trial
from pmstack.data import Alignment, NewData, Observations, alignment, axis_key
from pmstack.data.new_data import Future, as_index, is_numbering
from pmstack.errors import InputError, about_model, require_count
from pmstack.fits import lags, serving
from pmstack.fits.timeline import Timeline
from pmstack.methods.core import as_frame
from pmstack.runtime import Array, Positions

LEAD = "lead"
_MOST_STEPS = 10_000


@dataclass(eq=False)
class ForecastRows(AtRows):
    """`leads` has one for each new place along the dim of time. `fitted` lines up the fits."""

    timeline: Timeline = field(kw_only=True)
    fitted: Alignment = field(kw_only=True)
    leads: Positions = field(kw_only=True)

    title = "Forecast"
    mean_in_words = "The mean, given the path that leads to it,"

    def trial(self, observed: ArrayLike | None) -> Trial:
        trial = super().trial(observed)
        sentence = "Forecasts from one origin err together, so se and dse are too small."
        return replace(trial, remarks=(sentence,))

    def _labels(self, layout: Observations, values: Any, argument: str) -> Array:
        assert self.new is not None
        assert self.new.future is not None
        if isinstance(values, str) and values not in self.new.inputs:
            future, dims = self.new.future, layout.template.dims
            dim = dims[future.axis_in(dims)]
            known = {LEAD: self.leads, self.timeline.name: future.labels}
            if known.get(values) is not None:
                values = xr.DataArray(np.asarray(known[values]), dims=[dim])
        return super()._labels(layout, values, argument)


def read(
    shares: Shares, data: Any, steps: int | None, coords: Any, time: Any, covariates: object
) -> ForecastRows:
    """Every model that has weight is set to the rows, so that all errors come at once."""
    fits = shares.fits
    fitted = alignment.by_label({name: fit.observations for name, fit in fits.items()})
    with about_model(fitted.reference):
        timeline = Timeline.find(fits, fitted, time)
    given = _given_times(timeline, data, coords)
    data = _without_unneeded(shares, timeline, {} if data is None else data)
    _, new = new_inputs.read(
        replace(shares, local=None, by_row=None),
        _without(data, shares.covariates, shares),
        coords,
        (),
        None,
    )
    size = _size(timeline, fitted, new, given, steps)
    labels, leads = _future_times(timeline, given, size, steps)
    if labels is not None and timeline.name in _inputs(shares) and timeline.name not in data:
        data = (
            data.assign(**{timeline.name: labels})
            if new.frame is not None
            else {**data, timeline.name: np.asarray(labels)}
        )
    if labels is not None and any(
        timeline.dim in serving.names_of(fit).get("dim", ()) for fit in fits.values()
    ):
        coords = {**(coords or {}), timeline.dim: labels}
    covariates = _covariates(shares, timeline, fitted, data, leads, covariates)
    shares, new = new_inputs.read(shares, data, coords, (), covariates)
    new = replace(new, future=Future(timeline.dim, timeline.axis, size, labels))
    for name, fit in fits.items():
        if fit.backend.offers(Predictor):
            with about_model(name):
                times = timeline.of_fit(fitted.order[name])
                _require_in_order(timeline, fit.observations, times, bool(fit.lags))
                lags.require_declared(
                    fit, times, int(leads.max()), None if name in shares.in_use else new.inputs
                )
    rows = ForecastRows(shares, new, timeline=timeline, fitted=fitted, leads=leads)
    assert rows.layout
    return rows


def _inputs(shares: Shares) -> set[str]:
    return {name for fit in shares.fits.values() for name in serving.names_of(fit).get("input", ())}


def _without(data: Any, names: Any, shares: Shares | None = None) -> Any:
    """Less some inputs; with `shares`, less those of them that no model has."""
    dropped = set(names) - (_inputs(shares) if shares else set())
    if isinstance(data, pd.DataFrame):
        return data.drop(columns=[name for name in data if name in dropped])
    if isinstance(data, Mapping) and dropped & set(data):
        return {name: values for name, values in data.items() if name not in dropped}
    return data


def _without_unneeded(shares: Shares, timeline: Timeline, data: Any) -> Any:
    """Less the times, unless they are an input, and the lags that every model has declared."""
    fed = {name for fit in shares.fits.values() for name in fit.lags}
    for fit in shares.fits.values():
        if fit.backend.offers(Predictor):
            fed -= {
                name for name, _ in fit.backend.get(Forecaster).inputs() if name not in fit.lags
            }
    return _without(_without(data, fed), {timeline.name} - set(shares.covariates), shares)


def _given_times(timeline: Timeline, data: Any, coords: Any) -> pd.Index | None:
    """From coords=, from an input of that name, or from an index that holds times."""
    for key in (timeline.name, timeline.dim) if not timeline.is_long else (timeline.name,):
        if isinstance(coords, Mapping) and pd.api.types.is_list_like(coords.get(key)):
            return as_index(coords[key])
    if isinstance(data, xr.Dataset) and timeline.name in data.indexes:
        return data.indexes[timeline.name]
    if not isinstance(data, Mapping | pd.DataFrame):
        return None
    if (
        timeline.name in data
        and timeline.name != timeline.dim
        and np.ndim(data[timeline.name]) == 1
    ):
        return pd.Index(data[timeline.name])
    for _, values in [(None, data)] if isinstance(data, pd.DataFrame) else data.items():
        index = values.indexes.get(timeline.dim) if isinstance(values, xr.DataArray) else None
        index = (
            values.index
            if isinstance(values, pd.Series | pd.DataFrame) and not timeline.axis
            else index
        )
        if index is None or is_numbering(index) or type(index) is pd.MultiIndex:
            continue
        # Whole numbers may only count the rows of some frame.
        following = timeline.following(len(index))
        is_near = following is not None and index.isin(following).any()
        if index.dtype.kind == timeline.labels.dtype.kind and (
            is_near or index.dtype.kind not in "iu"
        ):
            return index
    return None


def _size(
    timeline: Timeline, fitted: Alignment, new: NewData, given: pd.Index | None, steps: int | None
) -> int:
    """The length along the dim of time, on which all that was given must agree."""
    if steps is not None:
        require_count("steps", steps, 1)
    key = axis_key(fitted.observations.names, 0, timeline.axis)
    sizes = {
        "the future times have": None if given is None else len(given),
        "the future inputs have": new.lengths.get(timeline.dim)
        or new.lengths.get(key)
        or (None if new.frame is None else len(new.frame)),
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
    if timeline.is_long:
        raise InputError(
            f"A time has several rows, so the future data must list theirs, with {timeline.name!r}."
        )
    remedy = (
        f"Give the future ones, as coords={{{timeline.dim!r}: ...}}. Each row is then one step."
    )
    with about_model(None):
        timeline.require_regular(remedy)
    if (labels := timeline.following(size)) is None:
        raise InputError(f"The labels along {timeline.name!r} cannot be continued. {remedy}")
    return labels, np.arange(1, size + 1)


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
        raise InputError("Weights that vary need all models to list the series in one order.")
    grid = template.isel({timeline.dim: np.zeros(len(leads), int)}, drop=True).drop_vars(
        [timeline.dim], errors="ignore"
    )
    known: dict[Any, Any] = {LEAD: leads, **dict(data.items())}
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
