"""An MMM's forecasts. Its model goes on from the fitted dates, so the adstock is carried over."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmstack.backends.offers import Backend
from pmstack.backends.protocols import Names
from pmstack.backends.pymc.graph import building, quiet
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.packages import held
from pmstack.backends.pymc.packages.marketing.frames import DATE, Columns
from pmstack.data import NewData, axis_key
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array

# Those by which an MMM makes its model's inputs of a frame.
_CODING_METHODS = (
    "_data_setter",
    "_prepare_channel_data",
    "_prepare_control_data",
    "_posterior_predictive_data_transformation",
    "_set_xarray_data",
)
# The one mode of an adstock in which spend bears only on its own and later dates.
_CAUSAL = "After"


class MMMPredictor(held.ByColumns):
    """`model` is the plain one of its sales, and `mmm` a `snapshot`."""

    def __init__(self, backend: Backend, model: pm.Model, columns: Columns, mmm: Any) -> None:
        super().__init__(backend)
        self.model, self.columns, self.mmm = model, columns, mmm
        dims = model.named_vars_to_dims
        self._dated = [data.name for data in model.data_vars if DATE in dims.get(data.name, ())]

    @staticmethod
    def snapshot(mmm: Any) -> Any:
        """A copy that stays as it is if the user's is built again."""
        twin = copy.copy(mmm)
        twin.mu_effects = list(map(copy.copy, getattr(mmm, "mu_effects", ())))
        return twin

    @cached_property
    def names(self) -> Names:
        own, columns = self.predictor.names, [*self.columns.inputs, self.columns.target]
        along = {axis: axis for axis in range(len(self.columns.dims))}
        axes = {**own.axes, **dict.fromkeys(columns, along)}
        return Names({*columns, *self._dated}, own.dims, [[self.columns.target]], axes)

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        """Only from columns that are laid out as for a forecast, since no other rows are taken."""
        dims = self.columns.dims
        for name in self.columns.inputs:
            if name in new.inputs and np.ndim(new.inputs[name]) == len(dims):
                size = self.columns.laid_out(name, new.inputs[name]).sizes[DATE]
                return {DATE: size, axis_key([self.mmm.output_var], 0, dims.index(DATE)): size}
        return self.predictor.lengths(self._by_own_names(new))

    def fitted_inputs(self) -> dict[str, Array]:
        raise InputError(
            "an MMM carries spend over to later dates, so an input has no effect row by row. "
            "Compare forecast(frame).mean(by_draw=True) for two frames."
        )

    def coded(self, new: NewData) -> NewData:
        if new.future is None:
            raise InputError(
                "an MMM carries spend over from earlier dates, so its rows do not stand alone. Use "
                "forecast(frame) for later dates. For the fitted ones, use held_out(), or at() "
                "without data."
            )
        if (mode := getattr(self.mmm.adstock, "mode", _CAUSAL)) != _CAUSAL:
            raise InputError(
                f"its adstock has mode={mode}, so future spend would change the fitted sales. To "
                f"forecast, fit it with the default, mode=ConvMode.{_CAUSAL}."
            )
        own = self._by_own_names(new)
        if "channel_data" in new.inputs and new.inputs.keys().isdisjoint(self.columns.inputs):
            return own
        self._require_standard_coding()
        if not isinstance(dates := new.future.labels, pd.DatetimeIndex):
            raise InputError("its forecast needs dates. Give all models those as their labels.")
        data = self._dataset(new, dates)
        fitted_times = len(self.model.coords[DATE])
        inputs = {
            **{f"{kind}_data": data[f"_{kind}"] for kind in self.columns.by_kind},
            "dayofyear": np.asarray(dates.day_of_year),
            # The fit numbers its dates. Its own predict counts days, which fails for months.
            "time_index": fitted_times + np.arange(len(dates)),
        }
        inputs = {name: values for name, values in inputs.items() if name in self._dated}
        return replace(own, inputs={**own.inputs, **self._of_effects(data), **inputs})

    def _by_own_names(self, new: NewData) -> NewData:
        """Those of the new data that are named as a `pm.Data` of its own, as an effect's may be."""
        inputs = {name: new.inputs[name] for name in self._dated if name in new.inputs}
        return replace(new, inputs=inputs, frame=None)

    def _require_standard_coding(self) -> None:
        if own := held.overridden(self.mmm, *_CODING_METHODS) + held.wrappers(self.mmm):
            raise InputError(
                f"its class has its own {' and '.join(own)}. In place of the frame, pass the "
                f"future values of {[name for name in self._dated if name != 'target_data']}."
            )

    def _dataset(self, new: NewData, dates: pd.DatetimeIndex) -> xr.Dataset:
        """The future channels and controls, as the MMM holds the fitted ones."""
        if missing := [name for name in self.columns.inputs if name not in new.inputs]:
            raise InputError(f"it also needs {missing} at the future dates. Add them to the data.")
        arrays = {n: self.columns.laid_out(n, new.inputs[n]) for n in self.columns.inputs}
        if uneven := [name for name in arrays if arrays[name].sizes[DATE] != len(dates)]:
            raise InputError(f"the new {uneven[0]!r} needs {len(dates)} dates. Give it just those.")
        stacked = {
            f"_{kind}": xr.concat([arrays[name] for name in names], pd.Index(names, name=kind))
            for kind, names in self.columns.by_kind.items()
        }
        return xr.Dataset(stacked, {DATE: dates.rename(DATE)}).transpose(*self.columns.dims, ...)

    def _of_effects(self, data: xr.Dataset) -> dict[str, Array]:
        """The inputs that its events, trends and other additive effects set for these dates."""
        if not self.mmm.mu_effects:
            return {}
        with building, quiet():
            model = private_copy(self.model)
            model.set_dim(DATE, data.sizes[DATE], data[DATE].values)
            for name in self._dated:  # so that what no effect sets cannot pass for the future
                axis = model.named_vars_to_dims[name].index(DATE)
                model[name].set_value(model[name].get_value().take([], axis))
            self.mmm.model = model
            for effect in self.mmm.mu_effects:
                try:
                    effect.set_data(self.mmm, model, data)
                except Exception as error:
                    raise InputError(
                        f"its {type(effect).__name__} cannot be set to the future dates "
                        f"({first_line(error)}). In place of the frame, pass the future values of "
                        f"{[name for name in self._dated if name != 'target_data']}."
                    ) from error
        values = {name: model[name].get_value() for name in self._dated}
        return {name: array for name, array in values.items() if array.size}
