"""`Component`: one variable or call of a formula, at any rows, coded as the fitted rows were."""

import copy
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmstack.backends.pymc.graph import quiet
from pmstack.data.observations import shown
from pmstack.errors import InputError, first_line
from pmstack.runtime import Floats, Positions

_BINARY = ("binary", "B")
# Calls that give a number for a mistyped level as readily as for any other.
_COMPARING = re.compile(r"==|!=|\b(binary|B|hsgp)\(")


class _Held(NamedTuple):
    """Stands in a formula's call for a part that keeps the value that it had in the fit."""

    value: Any

    def eval(self, frame: pd.DataFrame, env: object) -> Any:
        return self.value


class _Indicator(NamedTuple):
    """Stands for `binary(x)`, which would choose its level from whatever rows it is given."""

    argument: Any
    level: Any

    def eval(self, frame: pd.DataFrame, env: object) -> Any:
        return np.asarray(self.argument.eval(frame, env) == self.level, int)


def _as_fitted(node: Any, rows: pd.DataFrame, env: object) -> Any:
    """A copy of a call in which all that has no value for each row, as `np.mean(x)`, is held."""
    value = node.eval(rows, env)
    is_plain = value is None or isinstance(
        value, np.ndarray | np.generic | int | float | str | list
    )
    if is_plain and (np.ndim(value) == 0 or len(value) != len(rows)):
        return _Held(value)
    if not hasattr(node, "args"):
        return node
    node = copy.copy(node)
    node.args = [_as_fitted(argument, rows, env) for argument in node.args]
    if hasattr(node, "kwargs"):
        node.kwargs = {key: _as_fitted(part, rows, env) for key, part in node.kwargs.items()}
    if getattr(node, "callee", None) in _BINARY and node.args:
        return _Indicator(node.args[0], np.asarray(node.args[0].eval(rows, env))[value == 1][0])
    return node


class Component:
    """A component of one of formulae's terms.

    Attributes
    ----------
    columns : list of str
        Those of the data that it reads.
    levels : Index or None
        The fitted levels, if it is categorical.
    """

    def __init__(self, component: Any, rows: pd.DataFrame) -> None:
        self.name = str(component.name)
        self.columns = sorted(set(component.var_names) & set(rows.columns))
        is_categorical = component.kind == "categoric"
        self.levels = _objects(component.levels) if is_categorical else None
        self._component = component
        self._call = None
        if hasattr(component, "call"):
            with quiet():
                self._call = _as_fitted(component.call, rows, component.env)
        compares = not is_categorical and _COMPARING.search(self.name)
        text = (name for name in self.columns if compares and _is_text(rows[name]))
        self._texts = {name: _objects(rows[name].unique()) for name in text}

    def values(self, frame: pd.DataFrame) -> Any:
        """What the formula makes of these rows, before any levels are coded."""
        if self._call is None:
            return frame[self.name]
        try:
            with quiet():
                values = self._call.eval(frame, self._component.env)
                if self._component.kind == "offset":
                    return np.broadcast_to(values.x, len(frame))
                if self._component.kind == "proportion":
                    return values.eval()
        except Exception as error:
            raise InputError(
                f"{self.name} cannot be had for the new rows ({first_line(error)}). Give "
                f"{self.columns} their fitted types and ranges."
            ) from error
        return values.data if hasattr(values, "contrast") else values  # the box that C() makes

    def codes(self, frame: pd.DataFrame) -> Positions:
        """The position of each row's level among the fitted ones, or −1."""
        assert self.levels is not None
        return np.asarray(self.levels.get_indexer(_objects(self.values(frame))))

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Its columns of the design, (rows, columns). A level that was not fitted is refused."""
        for name, known in self._texts.items():
            _require_levels(name, _objects(frame[name]), known)
        values = self.values(frame)
        if self.levels is not None:
            codes = _require_levels(self.name, _objects(values), self.levels)
            return np.asarray(self._component.contrast_matrix.matrix[codes], float)
        try:
            matrix = np.asarray(values, float).reshape(len(frame), -1)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the new {self.name!r} is not a number for each row ({first_line(error)}). Give "
                "it the type that it was fitted with."
            ) from error
        if (undefined := ~np.isfinite(matrix).all(axis=1)).any():
            row = shown(frame.index[undefined.argmax()])
            raise InputError(f"the new {self.name!r} is not finite in row {row}. Drop or mend it.")
        return matrix


def _objects(values: Any) -> pd.Index:
    return pd.Index(list(values), dtype=object, tupleize_cols=False)


def _is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(column)


def _require_levels(name: str, values: pd.Index, levels: pd.Index) -> Positions:
    codes = np.asarray(levels.get_indexer(values))
    if (codes < 0).any():
        raise InputError(
            f"the new {name!r} has the level {shown(values[codes.argmin()])}, which was not "
            f"fitted. Use one of {', '.join(map(shown, levels[:8]))}{'...' * (len(levels) > 8)}."
        )
    return codes
