"""The outcome of a Bambi formula at new rows: its coding, trials, censoring and truncation."""

import copy
import re
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable

from pmstack.backends.pymc.bambi.fitted import FittedBambi
from pmstack.backends.pymc.new_rows.inputs import cast_as_fitted
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array

if TYPE_CHECKING:
    import bambi

_WRAPPED = re.compile(
    r"(censored|truncated|constrained|weighted|p|prop|proportion)\(\s*(`[^`]+`|[^,()]+)"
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

    def used(self, side: str | None = None) -> set[str]:
        """The columns of one side of a formula; by default, of all right-hand sides."""
        from formulae import model_description  # which comes with Bambi

        sides = [f.partition("~")[2] for f in self.spec.formula.get_all_formulas()]
        names = (model_description(text).var_names for text in (sides if side is None else [side]))
        return set().union(*names).intersection(self.spec.data.columns)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The rows of the data frame that were fitted: Bambi may have dropped the others."""
        outcome_columns = {self.column} & set(self.spec.data.columns)
        if self.kind or not outcome_columns:
            outcome_columns |= self.used(self.text)
        return self.spec.data.dropna(subset=sorted(self.used() | outcome_columns))

    def completed(self, frame: pd.DataFrame, outcome: Array | None) -> pd.DataFrame:
        """`frame` with the outcome's column, which Bambi reads beside the trials to predict."""
        if not self.kind or self.column not in self.spec.data:
            return frame
        if outcome is not None:
            return frame.assign(**{self.column: outcome})
        return frame.assign(**{self.column: 0}) if self.has_trials else frame

    def coded(self, frame: pd.DataFrame, outcome: Array | None) -> Array | None:
        """The new outcome as the model has it; None if it is a function that Bambi evaluates."""
        column = self.column
        if outcome is None and column not in self.spec.data:
            return None
        if outcome is None and column not in frame:
            raise InputError(f"the new data lack its outcome, {column!r}. Add that column.")
        given = frame[column] if outcome is None else outcome
        values = pd.Series(np.asarray(given) if np.ndim(given) == 1 else [np.nan])
        modelled = self.fitted.observed(self.fitted.names[0])
        raw = self.rows.get(column, modelled)
        if not np.array_equal(raw, modelled) or isinstance(
            getattr(raw, "dtype", None), pd.CategoricalDtype
        ):
            # Bambi would number the levels from the new rows.
            values = values.astype(object).map(dict(zip(raw, modelled.tolist(), strict=True)))
        values = pd.to_numeric(values, errors="coerce")
        if len(values) != len(frame) or values.isna().any():
            raise InputError(
                f"the new {column!r} needs a value for each of the {len(frame)} rows: a number, or "
                "a level that was fitted."
            )
        return cast_as_fitted(column, values.to_numpy(), modelled)

    def family(self, frame: pd.DataFrame) -> "bambi.Model":
        """The model, with a distribution that is censored or truncated as these rows are.

        Rows that do not say how they are censored are not.
        """
        unknown = self.kind == "censored" and not self.used(self.text) <= set(frame.columns)
        if self.kind not in ("censored", "truncated") or unknown:
            return self.spec
        from bambi.families.family import get_response_dist

        plain = get_response_dist(self.spec.family)
        values, *bounds = self._matrix(frame).T
        limited = pm.Truncated
        if self.kind == "censored":
            limited = pm.Censored
            (side,) = bounds
            bounds = [np.where(side == -1, values, -np.inf), np.where(side == 1, values, np.inf)]
        lower, upper = (None if np.isinf(bound).all() else bound for bound in bounds)

        def dist(**parameters: Array) -> Variable:
            # PyMC draws a truncated normal in the wrong shape unless it is told the size.
            size = np.broadcast_shapes(*map(np.shape, parameters.values()), (len(frame),))
            return limited.dist(plain.dist(**parameters), lower=lower, upper=upper, size=size)

        spec = copy.copy(self.spec)
        spec.family = copy.copy(spec.family)
        spec.family.likelihood = copy.copy(spec.family.likelihood)
        spec.family.likelihood.dist = SimpleNamespace(dist=dist)
        return spec

    def _matrix(self, frame: pd.DataFrame) -> Array:
        """The left-hand side at these rows: the outcome, and then its censoring or bounds."""
        from bambi.transformations import transformations_namespace
        from formulae import design_matrices

        if self.column not in frame:  # a truncated outcome that is to be drawn
            frame = frame.assign(**{self.column: np.nan})
        try:
            options = {"na_action": "pass", "extra_namespace": transformations_namespace}
            return np.asarray(
                design_matrices(f"0 + {self.text}", frame, **options).common.design_matrix, float
            )
        except Exception as error:
            raise InputError(
                f"{self.text} cannot be had for the new rows ({first_line(error)}). Give them the "
                f"columns {sorted(self.used(self.text))}."
            ) from error
