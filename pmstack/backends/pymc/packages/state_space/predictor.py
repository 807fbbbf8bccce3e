"""`StateSpacePredictor`: what a state space model takes as new data, and what it makes of them."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd
from pymc_extras.statespace.utils.constants import TIME_DIM

from pmstack.backends.forecasting import Ahead
from pmstack.backends.protocols import Described, Names
from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.new_rows.inputs import cast_as_fitted
from pmstack.backends.pymc.packages.state_space.fitted import FittedStateSpace
from pmstack.backends.pymc.packages.state_space.forecasts import KalmanAhead, KalmanForecast
from pmstack.backends.pymc.time.feedback import by_value
from pmstack.data import NewData, axis_key
from pmstack.data.new_data import Labelled
from pmstack.errors import InputError
from pmstack.runtime import Array, Positions


class StateSpacePredictor:
    """The model's `Predictor`, `Describer` and `Forecaster`. Its only new rows are later times."""

    takes_frames = False

    def __init__(self, fitted: FittedStateSpace) -> None:
        self.fitted = fitted
        self.n_chains, self.n_draws = fitted.n_chains, fitted.n_draws

    @cached_property
    def _exogenous(self) -> dict[str, Array]:
        """The data that bear on the matrices and have a value for each time."""
        fitted, model = self.fitted, self.fitted.constrained
        outcome, system = model.rvs_to_values[model[fitted.names[0]]], fitted.system()[0]
        n_times = len(fitted.observed(fitted.names[0]))
        return {
            data.name: fitted.data(data.name)
            for data in model.data_vars
            if data is not outcome
            and fitted.data(data.name).shape[:1] == (n_times,)
            and not walk.dependents(system, [data], by_value).isdisjoint(system)
        }

    @cached_property
    def names(self) -> Names:
        dims = {TIME_DIM, *self.fitted.model.dim_lengths}
        axes = {name: {0: 0} for name in self._exogenous}
        return Names({*self._exogenous, *self.fitted.names}, dims, [self.fitted.names], axes)

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        given = [self._future(name, new) for name in self._exogenous if name in new.inputs]
        given += [new.coords[TIME_DIM]] if TIME_DIM in new.coords else []
        keys = TIME_DIM, axis_key(self.fitted.names, 0, 0)
        return dict.fromkeys(keys, len(given[0])) if given else {}

    def prepare(self, new: NewData) -> Described:
        if new.future is None:
            raise InputError(
                "a state space model has no new rows but the times that follow its own. Use "
                "forecast(), with steps= or with its inputs at those times."
            )
        size, labels = new.future.size, new.future.labels
        if labels is None:
            raise InputError("its times repeat. Give each of its rows a time of its own.")
        self._require_next_times(labels)
        inputs = {name: self._future(name, new) for name in self._exogenous}
        for name, values in inputs.items():
            if values.shape != (shape := (size, *self._exogenous[name].shape[1:])):
                raise InputError(f"the new {name!r} has shape {values.shape}. Give it {shape}.")
        return KalmanForecast(self.fitted, np.asarray(labels), inputs)

    def _future(self, name: str, new: NewData) -> Array:
        """An input's new values, with its columns in the fitted order."""
        if name not in new.inputs:
            raise InputError(
                f"it also needs the input {name!r} at the future times. Add it to the data."
            )
        old = self._exogenous[name]
        dims = [TIME_DIM, *self.fitted.dims(name, old)[1:]]
        labels = list(map(self.fitted.labels, dims))
        given = Labelled.from_input(new.inputs[name]).transposed(dims, labels)
        columns = {
            axis: index.rename(dims[axis])
            for axis, index in enumerate(labels)
            if axis and index is not None
        }
        values = given.in_order(name, columns, renamed=True)
        is_one_column = values.ndim == 1 and old.shape[1:] == (1,)
        return cast_as_fitted(name, values[:, None] if is_one_column else values, old)

    def _require_next_times(self, labels: pd.Index) -> None:
        """Where some outcomes are missing, only the model knows which times come next."""
        own = self.fitted.labels(TIME_DIM)
        if own is None or len(self.fitted.times) == len(own) or own.dtype.kind != labels.dtype.kind:
            return
        start = len(self.fitted.series)
        if not isinstance(own, pd.DatetimeIndex):
            expected = pd.RangeIndex(start, start + len(labels)) + own[0]
        elif len(own) > 2 and (unit := pd.DatetimeIndex(own, freq="infer").freq):
            expected = pd.date_range(own[start - 1], periods=len(labels) + 1, freq=unit)[1:]
        else:  # only the fitted times that have no outcome are known
            expected = own[start:][: len(labels)]
        if (expected != labels[: len(expected)]).any():
            raise InputError(
                f"its forecast goes on from its last observed time, and next is {expected[0]}. "
                f"List each time from there, as coords={{{TIME_DIM!r}: ...}}."
            )

    def describe(self, new: NewData | None, variable: str | None) -> Described | None:
        if variable is not None:
            raise InputError(
                "a state space model keeps no states among its variables. For those, use its own "
                "sample_conditional_posterior() or forecast()."
            )
        return None if new is None else self.prepare(new)

    def fitted_inputs(self) -> dict[str, Array]:
        return {name: values[self.fitted.times] for name, values in self._exogenous.items()}

    def classes(self) -> None:
        """None: its outcome is continuous."""

    def inputs(self) -> list[tuple[str | None, Array]]:
        by_row = self.fitted_inputs().items()
        return [(name, values.reshape(len(values), -1)) for name, values in by_row]

    def require_terms_in_time(self) -> None:
        """It has one for each time."""

    def other_outcomes(self, n_times: int) -> list[str]:
        model = self.fitted.model
        return [rv.name for rv in model.observed_RVs if rv.name not in self.fitted.names]

    def ahead(self, times: Positions) -> Ahead:
        if not np.array_equal(times, np.arange(len(times))):
            raise InputError("each of its rows rests on those before it. Sort them by time.")
        return KalmanAhead(self.fitted)
