"""The outcome of a Bambi formula at new rows: its coding, trials, censoring and truncation."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmstack.backends.pymc.bambi import private
from pmstack.backends.pymc.bambi.components import Component
from pmstack.backends.pymc.bambi.fitted import FittedBambi
from pmstack.backends.pymc.new_rows.inputs import cast_as_fitted
from pmstack.errors import InputError
from pmstack.runtime import Array

# The names of the inputs that a left-hand side can give the model.
TRIALS, LOWER, UPPER = "number of trials", "lower bound", "upper bound"

_WRAPPED = re.compile(
    r"(censored|truncated|constrained|weighted|p|prop|proportion)\(\s*(`[^`]+`|[^,]+)"
)


class Response:
    """The left-hand side of a Bambi formula.

    Attributes
    ----------
    text : str
        As it is written, such as ``censored(y, status)``.
    kind : str
        The function around the outcome, if it is one of Bambi's, and else empty.
    column : str
        The outcome's name.
    """

    def __init__(self, fitted: FittedBambi) -> None:
        self.fitted, self.spec = fitted, fitted.spec
        self.text = fitted.spec.formula.main.partition("~")[0].strip()
        wrapped = _WRAPPED.match(self.text)
        self.kind, inner = wrapped.groups() if wrapped else ("", self.text)
        # y['yes'] is the column y.
        self.column = (
            inner.split("`")[1] if inner.startswith("`") else inner.partition("[")[0].strip()
        )
        self.has_trials = self.kind.startswith("p")
        self._modelled = fitted.observed(fitted.names[0])

    @cached_property
    def component(self) -> Component:
        return Component(private.response_term(self.spec).term.components[0], self.fitted.rows)

    @property
    def input_columns(self) -> list[str]:
        """The columns that a row needs in order to be predicted: its trials, or its bounds."""
        is_needed = self._modelled.ndim > 1 or self.kind not in ("", "censored", "weighted")
        return [name for name in self.component.columns if is_needed and name != self.column]

    def classes(self) -> list[Any] | None:
        """The label of each code, for an outcome that is not a number."""
        if (levels := self.component.levels) is None:
            return None
        if (success := private.response_term(self.spec).success) is None:
            return list(levels)
        others = [level for level in levels if level != success]
        return [others[0] if len(others) == 1 else f"not {success}", success]

    def coded(self, frame: pd.DataFrame, outcome: Array | None) -> Array:
        """The new outcome as the model has it: that given, or else the one in the frame."""
        column, rows = self.column, self.fitted.rows
        is_text = self.component.levels is not None and column not in rows
        if outcome is not None:
            given = outcome
        elif column in rows:
            self._require(frame, [column])
            given = frame[column]
        else:
            self._require(frame, self.component.columns)
            given = self.component.values(frame)
            given = given[:, 0] if self.kind else given
        if self._modelled.ndim > 1:
            return cast_as_fitted(column, np.asarray(given), self._modelled)
        values = pd.Series(np.asarray(given) if np.ndim(given) == 1 else [np.nan])
        raw = self.component.values(rows) if is_text else rows.get(column, self._modelled)
        if not np.array_equal(raw, self._modelled) or self.component.levels is not None:
            values = values.astype(object).map(dict(zip(raw, self._modelled.tolist(), strict=True)))
        values = pd.to_numeric(values, errors="coerce")
        if len(values) != len(frame) or values.isna().any():
            raise InputError(
                f"the new {column!r} needs a value for each of the {len(frame)} rows: a number, or "
                "a level that was fitted."
            )
        return cast_as_fitted(column, values.to_numpy(), self._modelled)

    def inputs(self, frame: pd.DataFrame, coded: Array | None = None) -> dict[str, Array]:
        """The rows' trials or bounds. `coded` is their outcome, if its density is wanted."""
        if self._modelled.ndim > 1:  # counts, whose sum is given
            counts = self.coded(frame, None) if coded is None else coded
            return {TRIALS: counts.sum(axis=1).astype(int)}
        if not self.kind or self.kind == "weighted":
            return {}
        is_censored = self.kind == "censored"
        if is_censored and coded is None and not set(self.component.columns) <= set(frame):
            return {LOWER: np.full(len(frame), -np.inf), UPPER: np.full(len(frame), np.inf)}
        if self.column in self.fitted.rows and (coded is not None or not self._bears_on_inputs):
            frame = frame.assign(**{self.column: 0 if coded is None else coded})
        self._require(frame, self.component.columns)
        values, *others = np.asarray(self.component.values(frame), float).T
        if self.has_trials:
            return {TRIALS: others[0].astype(int)}
        if is_censored:
            values = values if coded is None else coded
            lower = np.where(others[0] == -1, values, -np.inf)
            return {LOWER: lower, UPPER: np.where(others[0] == 1, values, np.inf)}
        return self._truncation(*others)

    @cached_property
    def _bears_on_inputs(self) -> bool:
        """Whether trials or bounds follow from the outcome, as in `p(hits, hits + misses)`."""
        rows = self.fitted.rows
        if self.kind == "censored":
            return True
        without = self.component.values(rows.assign(**{self.column: 0}))
        return not np.array_equal(without[:, 1:], self.component.values(rows)[:, 1:])

    def _truncation(self, lower: Array, upper: Array) -> dict[str, Array]:
        """The bounds on the sides on which any fitted row has one."""
        fitted = np.isfinite(private.response_term(self.spec).data[:, 1:]).any(axis=0)
        bounds = {}
        for name, values, is_bounded in zip((LOWER, UPPER), (lower, upper), fitted, strict=True):
            if is_bounded:
                bounds[name] = values
            elif np.isfinite(values).any():
                raise InputError(f"no fitted row has a {name}, so no new row can. Remove it.")
        return bounds

    def _require(self, frame: pd.DataFrame, columns: list[str]) -> None:
        if self.column in columns and self.column not in frame:
            raise InputError(f"the new data lack its outcome, {self.column!r}. Add that column.")
        require_columns(frame, columns)


def require_columns(frame: pd.DataFrame, columns: list[str]) -> None:
    """Refuse a frame that lacks one of these columns, or a value in one."""
    for name in columns:
        if name not in frame:
            raise InputError(f"it also needs the input {name!r} for the new rows. Add that column.")
        if (missing := frame[name].isna()).any():
            raise InputError(
                f"the new {name!r} has no value in row {missing.idxmax()}. Drop or fill that row."
            )
