"""`Design`: the right-hand sides of a Bambi model as arrays, for the fitted rows or any others."""

from collections.abc import Collection, Iterator
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pmstack.backends.pymc.bambi import private
from pmstack.backends.pymc.bambi.components import Component
from pmstack.backends.pymc.new_rows import reproduction
from pmstack.data.observations import shown
from pmstack.errors import InputError
from pmstack.runtime import Array, Floats, Positions

if TYPE_CHECKING:
    import bambi

# A column of numbers with up to this many values may stand for levels.
_FEW_VALUES = 30


def columns_name(term: Any) -> str:
    """The name of a term's columns among the inputs."""
    return f"columns of {private.label(term)}"


def groups_name(label: str) -> str:
    """The name of the input that has each row's group, for the term with this label."""
    return f"groups of {label}"


class Coded(NamedTuple):
    """A frame as the model's inputs, and how many new groups each group-specific term gets."""

    inputs: dict[str, Array]
    new_groups: dict[str, int]


class Design:
    """The columns of every term, and the groups of the group-specific ones."""

    def __init__(self, spec: "bambi.Model", rows: pd.DataFrame) -> None:
        self.rows = rows
        self._columns: dict[str, list[Component]] = {}
        self._factors: dict[str, list[Component]] = {}
        self._smooths_by_level: list[str] = []
        for part in private.conditional_parameters(spec).values():
            for terms in (part.common_terms, part.offset_terms, part.hsgp_terms):
                for term in terms.values():
                    self._columns[columns_name(term)] = self._components(term.term)
            for term in part.group_specific_terms.values():
                self._columns[columns_name(term)] = self._components(term.term.expr)
                self._factors[private.label(term)] = self._components(term.term.factor)
            by_level = (term for term in part.hsgp_terms.values() if term.by_levels is not None)
            self._smooths_by_level += map(columns_name, by_level)

    def _components(self, term: Any) -> list[Component]:
        """None for an intercept."""
        return [Component(part, self.rows) for part in getattr(term, "components", ())]

    def components(self) -> Iterator[Component]:
        for components in (*self._columns.values(), *self._factors.values()):
            yield from components

    def at(self, frame: pd.DataFrame, redraw: Collection[str] = ()) -> Coded:
        """New groups are allowed in the factors of the terms that `redraw` names."""
        inputs: dict[str, Array] = {
            name: reduce(_interaction, (c.matrix(frame) for c in parts), np.ones((len(frame), 1)))
            for name, parts in self._columns.items()
        }
        for name in self._smooths_by_level:
            if (inputs[name][:, -1] < 0).any():
                raise InputError(
                    f"the new data have a level of by= that {self._columns[name][0].name} was not "
                    "fitted with. Use those that were."
                )
        new_groups = {}
        for label in self._factors:
            allowed = any(
                name in (other, f"{other}_offset", f"{other}_sigma")
                for other in self._with_the_factor_of(label)
                for name in redraw
            )
            inputs[groups_name(label)], new_groups[label] = self._groups(label, frame, allowed)
        return Coded(inputs, new_groups)

    def _with_the_factor_of(self, label: str) -> list[str]:
        names = {other: [c.name for c in factor] for other, factor in self._factors.items()}
        return [other for other in names if names[other] == names[label]]

    def _groups(self, label: str, frame: pd.DataFrame, allow_new: bool) -> tuple[Positions, int]:
        """Each row's group, with new ones numbered after the fitted; and the number of those."""
        factor = self._factors[label]
        codes = np.array([component.codes(frame) for component in factor])
        sizes = [len(component.levels) for component in factor if component.levels is not None]
        groups = np.ravel_multi_index(tuple(codes), sizes, mode="clip")
        if not (is_new := (codes < 0).any(axis=0)).any():
            return groups, 0
        levels = [np.asarray(component.values(frame), object)[is_new] for component in factor]
        if not allow_new:
            raise InputError(
                f"the group {':'.join(shown(values[0]) for values in levels)} of "
                f"{':'.join(component.name for component in factor)} was not fitted. To draw "
                f"its effects from the population, pass redraw={self._with_the_factor_of(label)}."
            )
        numbers, new = pd.MultiIndex.from_arrays(levels).factorize()
        groups[is_new] = np.prod(sizes) + numbers
        return groups, len(new)


def _interaction(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def is_by_row(component: Component, rows: pd.DataFrame) -> bool:
    """Whether fitted rows keep their values when they are shuffled, or alone.

    A row of every level is tried alone, as a call may code a level by those that it sees.
    """
    if component.name in rows:
        return True
    trials = reproduction.trials(np.arange(len(rows)), len(rows))
    for name in component.columns:
        firsts = np.flatnonzero(~rows[name].duplicated())
        if len(firsts) <= _FEW_VALUES or not pd.api.types.is_numeric_dtype(rows[name]):
            trials += list(firsts[:, None])

    def coded(frame: pd.DataFrame) -> Floats:
        if component.levels is not None:
            return component.codes(frame).astype(float)
        return np.asarray(component.values(frame), float).reshape(len(frame), -1)

    fitted = coded(rows)
    try:
        return all(reproduction.reproduces(coded(rows.iloc[at]), fitted[at], 1e-8) for at in trials)
    except (InputError, ValueError):
        return False
