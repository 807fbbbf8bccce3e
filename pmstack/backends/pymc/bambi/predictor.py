"""The `Predictor` of a Bambi model: by its formula, from a data frame."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.forecasting import Ahead
from pmstack.backends.protocols import Described, Names, Prepared
from pmstack.backends.pymc.bambi import private
from pmstack.backends.pymc.bambi.design import Design, is_by_row
from pmstack.backends.pymc.bambi.family_draws import DrawnByFamily, has_own_draws
from pmstack.backends.pymc.bambi.fitted import FittedBambi
from pmstack.backends.pymc.bambi.lags import FormulaCoding
from pmstack.backends.pymc.bambi.rebuilt import ROWS, rebuilt
from pmstack.backends.pymc.bambi.response import Response, require_columns
from pmstack.backends.pymc.describer import ModelDescriber
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.backends.pymc.new_rows import reproduction
from pmstack.backends.pymc.predictor import ModelPredictor, dim_names
from pmstack.backends.pymc.time.ahead import ModelForecaster
from pmstack.data import NewData, axis_key
from pmstack.data.new_data import as_index
from pmstack.errors import InputError
from pmstack.runtime import Array, Positions


class BambiPredictor:
    """A `Predictor`, `Describer` and `Forecaster`, for the columns that its formula names."""

    takes_frames = True

    def __init__(self, fitted: FittedBambi, order: Positions) -> None:
        self.fitted, self.order = fitted, order
        self.response = Response(fitted)
        self.n_chains, self.n_draws = fitted.n_chains, fitted.n_draws
        columns = set(fitted.spec.data.columns)
        self.names = Names(columns, dim_names(fitted), [[self.response.column]], {})

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        return {axis_key(self.fitted.names, 0, 0): len(self._frame(new))}

    def prepare(self, new: NewData) -> Prepared:
        frame, design = self._coded(new)
        prepared = _PreparedFrame(self._model, self.response, frame, design)
        return self._by_own_method(prepared, frame, design, censors=True) or prepared

    def describe(self, new: NewData | None, variable: str | None) -> Described | None:
        if new is None:
            try:
                return self._describer.describe(None, variable)
            except InputError as error:
                if variable is not None:
                    raise
                log_fallback("the likelihood at the fitted rows, to simulation", str(error))
                return None
        frame, design = self._coded(new)
        needs_response = variable is None and self.response.kind != "censored"
        inputs = {**design.inputs, **(self.response.inputs(frame) if needs_response else {})}
        prepared = self._describer.describe(replace(design, inputs=inputs), variable)
        if prepared is None or variable is not None:
            return prepared
        return self._by_own_method(prepared, frame, design, censors=False) or prepared

    def fitted_inputs(self) -> dict[str, Array]:
        columns = [*self.fitted.input_columns, *self.response.input_columns]
        return {name: np.asarray(self.fitted.rows[name])[self.order] for name in columns}

    def classes(self) -> list[Any] | None:
        return self.response.classes()

    def inputs(self) -> list[tuple[str | None, Array]]:
        found: list[tuple[str | None, Array]] = []
        for name, column in self.fitted.rows[self.fitted.input_columns].items():
            if column.dtype.kind not in "biuf":
                if name in self.fitted.lags:
                    raise InputError(
                        f"the lag {name!r} is not a number. Code it as the outcome is."
                    )
                column = pd.Series(pd.factorize(column, sort=True)[0])
            found.append((name, column.to_numpy(float)[self.order, None]))
        return found

    def require_terms_in_time(self) -> None:
        """Nothing: each of Bambi's terms is a row's."""

    def other_outcomes(self, n_times: int) -> list[str]:
        return []

    def ahead(self, times: Positions) -> Ahead | None:
        if not self.fitted.lags:
            return None
        with private.reading():
            coding = self._lag_coding(self.fitted.rows)
            return ModelForecaster(self._model.outcomes, self.order, coding).ahead(times)

    def _lag_coding(self, *frames: pd.DataFrame) -> FormulaCoding:
        rows = pd.concat([frame[self.fitted.input_columns] for frame in frames], ignore_index=True)
        return FormulaCoding(self._design, rows, self.fitted.lags)

    @cached_property
    def _describer(self) -> ModelDescriber:
        with private.reading():
            return ModelDescriber(self._model, self.order)

    def _by_own_method(
        self, prepared: Prepared, frame: pd.DataFrame, design: NewData, censors: bool
    ) -> DrawnByFamily | None:
        """The same, but drawn by the family's own method. None unless the user has written one."""
        if not has_own_draws(self.fitted.spec.family):
            return None
        describe = partial(self._describer.describe, design)
        return DrawnByFamily(prepared, describe, self.response, frame, censors, bool(design.redraw))

    def _coded(self, new: NewData) -> tuple[pd.DataFrame, NewData]:
        """The new data as a frame, and as the inputs of the model that was built again."""
        frame = self._frame(new)
        if new.future is not None:  # each lag's last value holds the place of those to come
            frame = frame if len(frame.columns) else pd.DataFrame(index=range(new.future.size))
            frame = frame.assign(**{k: self.fitted.rows[k].iloc[-1] for k in self.fitted.lags})
        if not len(frame):
            raise InputError("the new data have no rows. Pass at least one.")
        require_columns(frame, self.fitted.input_columns)
        with private.reading():
            design = self._design
            assert self._model
        coded = design.at(frame, new.redraw)
        labels = np.asarray(as_index(new.coords.get(ROWS, frame.index)))
        if len(labels) != len(frame):
            raise InputError(f"coords= has {len(labels)} labels for {len(frame)} rows. Mend it.")
        coords: dict[str, object] = {ROWS: labels}
        redraw = []
        dims = self.fitted.model.named_vars_to_dims
        for term, count in coded.new_groups.items():
            if count:
                dim = dims[term][0]
                coords[dim] = [*self.fitted.model.coords[dim], *(("new", n) for n in range(count))]
                redraw += [name for name in self.fitted.draws if dim in dims.get(name, ())]
        inputs = NewData(coded.inputs, None, coords, tuple(redraw))
        if (future := new.future) is None:
            return frame, inputs
        if self.fitted.lags:
            future = future._replace(coding=self._lag_coding(self.fitted.rows, frame))
        return frame, replace(inputs, future=future, digest=new.digest)

    @cached_property
    def _design(self) -> Design:
        """The design, once each of its parts is seen to depend on its own row alone."""
        rows = self.fitted.rows
        design = Design(self.fitted.spec, rows)
        for component in design.components():
            if not is_by_row(component, rows):
                raise reproduction.failure(component.columns)
        if not is_by_row(self.response.component, rows):
            raise InputError(
                f"its outcome, {self.response.text}, comes out otherwise for some rows than for "
                "all. Compute it as a column before the model, and fit the model with that."
            )
        return design

    @cached_property
    def _model(self) -> ModelPredictor:
        rows = self.fitted.rows
        inputs = self._design.at(rows).inputs | self.response.inputs(rows)
        return ModelPredictor(rebuilt(self.fitted, inputs))

    def _frame(self, new: NewData) -> pd.DataFrame:
        if new.frame is not None:
            return new.frame
        columns = {k: np.atleast_1d(v) for k, v in new.inputs.items() if k in self.names.inputs}
        try:
            return pd.DataFrame(columns)
        except ValueError as error:
            raise InputError(
                f"the new data do not form a table ({error}). Pass a DataFrame."
            ) from error


class _PreparedFrame:
    """A `Prepared` for one data frame. Its trials and bounds may depend on its outcome."""

    def __init__(
        self, model: ModelPredictor, response: Response, frame: pd.DataFrame, design: NewData
    ) -> None:
        self.model = model
        self.response = response
        self.frame = frame
        self.design = design

    @cached_property
    def _for_drawing(self) -> Prepared:
        return self._prepared(None)

    def _prepared(self, outcome: Array | None) -> Prepared:
        inputs = {**self.design.inputs, **self.response.inputs(self.frame, outcome)}
        return self.model.prepare(replace(self.design, inputs=inputs))

    @property
    def templates(self) -> list[xr.DataArray]:
        (fitted,) = self.model.fitted.outcomes().values()
        rows = fitted.isel({ROWS: np.zeros(len(self.frame), int)})
        future = self.design.future
        labels = (
            self.design.coords[ROWS] if future is None or future.labels is None else future.labels
        )
        return [rows.assign_coords({ROWS: np.asarray(labels)})]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        return self._for_drawing.draw(positions, seed)

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        coded = self.response.coded(self.frame, outcomes[0] if outcomes else None)
        return self._prepared(coded).log_density([coded], seed)
