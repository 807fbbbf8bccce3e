"""New values for a PyMC model's inputs, and the lengths that they give its outcome."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.prior import Prior
from pmstack.data import NewData, axis_key
from pmstack.data.new_data import Labelled, as_index, is_numbering, same_labels
from pmstack.errors import InputError
from pmstack.runtime import Array, Positions

NEW_GROUP = (
    "For groups that were not fitted, name the groups' effects in redraw=. Then list the old "
    "labels and the new in coords=, and index into that list. Without coords=, all groups are "
    "drawn anew."
)


class NewInputs:
    """The new data, checked and laid out as the model's own inputs are.

    Attributes
    ----------
    old : dict
        All the model's fitted data, by name.
    values : dict
        The new values of those that the new data replace.
    kept : set
        The dims of a table of outcomes that stay as they were fitted, as its sites may.
    groups : dict
        For each relabelled dim of the parameters, each label's fitted position, or −1.
    """

    def __init__(self, outcomes: Outcomes, new: NewData) -> None:
        self.outcomes = outcomes
        self.fitted = outcomes.fitted
        self.old = outcomes.known
        self.selection = outcomes.selection
        self.coords = new.coords
        self.redraw = new.redraw
        self.kept: set[Hashable] = set()
        names = sorted(set(new.inputs) & set(self.old))
        self._given = {name: self._transposed(name, new.inputs[name]) for name in names}
        dims = {name: self._dims(name) for name in names}
        self._tables = [template for template in self.fitted.templates if template.ndim > 1]
        self.kept = {dim for table in self._tables for dim in table.dims if self._keeps(table, dim)}
        self.values = {name: self._laid_out(name, dims[name]) for name in names}
        self.groups = self._further_groups()

    def _dims(self, name: str) -> list[Hashable]:
        """An input's dims. An axis that runs along one of the outcome's takes its dim."""
        along = self.axes(name)
        dims = self.fitted.dims(name, self.old[name])
        return [along[axis][0] if axis in along else dim for axis, dim in enumerate(dims)]

    def _transposed(self, name: str, given: ArrayLike) -> Labelled:
        dims = self._dims(name)
        return Labelled.from_input(given).transposed(dims, list(map(self.fitted.labels, dims)))

    def _along(self, dim: Hashable) -> list[tuple[int, pd.Index | None]]:
        """The length and the labels of all the new data that run along a dim of the outcome."""
        found = [(len(self.coords[d]), as_index(self.coords[d])) for d in self.coords if d == dim]
        return found + [
            (given.values.shape[axis], given.indexes[axis])
            for name, given in self._given.items()
            for axis, keys in self.axes(name).items()
            if dim in keys and axis < given.values.ndim
        ]

    def _keeps(self, table: xr.DataArray, dim: Hashable) -> bool:
        """Whether the new data have the fitted places along one dim of a table of outcomes.

        Labels show that. Without any, the columns are taken to stay if they have parameters of
        their own, and so is the first dim if another changes its length.
        """
        along, labels = self._along(dim), table.get_index(dim)
        if not along or any(length != len(labels) for length, _ in along):
            return False
        if dim in self.coords and not as_index(self.coords[str(dim)]).equals(labels):
            return False
        if named := [index for _, index in along if index is not None and not is_numbering(index)]:
            if not all(same_labels(index, labels) for index in named):
                return False
            in_doubt = dim not in self.coords and len(named) < len(along)
            if in_doubt and not named[0].equals(labels):
                raise InputError(
                    f"some new data list {dim!r} in another order than was fitted, and others have "
                    "no labels. Label them all."
                )
            return True
        effects = {n for n in self.fitted.draws if any(dim in k for k in self.axes(n).values())}
        resized = any(
            n != table.sizes[other] for other in table.dims for n, _ in self._along(other)
        )
        return (
            bool(effects) and effects.isdisjoint(self.redraw) and (resized or dim != table.dims[0])
        )

    def _laid_out(self, name: str, dims: list[Hashable]) -> Array:
        """New values in the model's type, and in its order of any labels that are not the rows'."""
        rows = self.axes(name)
        labels = {
            axis: self.fitted.labels(dim) for axis, dim in enumerate(dims) if axis not in rows
        }
        for axis in labels:
            if dims[axis] in self.coords:
                labels[axis] = as_index(self.coords[str(dims[axis])])
        known = {
            axis: index.rename(dims[axis]) for axis, index in labels.items() if index is not None
        }
        return cast_as_fitted(
            name, self._given[name].in_order(name, known, renamed=True), self.old[name]
        )

    def _further_groups(self) -> dict[str, Positions]:
        """For each relabelled dim of the parameters, each label's fitted position, or −1."""
        outcome_dims = {dim for template in self.fitted.templates for dim in template.dims}
        named = self.fitted.model.named_vars_to_dims
        groups = {}
        for dim in sorted(set(self.coords) - outcome_dims):
            effects = [name for name in self.fitted.draws if dim in named.get(name, ())]
            effects = [name for name in effects if not self.outcomes.in_process(name)]
            labels, wanted = self.fitted.labels(dim), as_index(self.coords[dim])
            if not effects or labels is None or wanted.equals(labels):
                continue
            if not set(effects) <= set(self.redraw) or not wanted.is_unique:
                for name in effects:
                    Prior(self.fitted, name).require_independent(named[name].index(dim))
                raise InputError(
                    f"coords= relabels {dim!r}, whose parameters were fitted under their own "
                    f"labels. Give each label once, and pass redraw={effects}. {NEW_GROUP}"
                )
            groups[dim] = labels.get_indexer(wanted)
        return groups

    def fitted_places(self, name: str) -> dict[int, Positions]:
        """For each axis of a parameter that the new data label, each label's fitted position.

        That is −1 for a new label. The rows of a plain list of outcomes are always new.
        """
        places = {}
        along = self.axes(name, with_kept=True)
        for axis, dim in enumerate(self.fitted.dims(name, self.fitted.draws[name][0])):
            dim = along[axis][0] if axis in along else dim
            labels = self.fitted.labels(dim)
            if dim in self.groups:
                places[axis] = self.groups[str(dim)]
            elif labels is None:
                continue
            elif dim in self.kept or (axis not in along and dim in self.coords):
                places[axis] = np.arange(len(labels))
            elif any(dim in table.dims for table in self._tables) and labels.is_unique:
                given = (index for _, index in self._along(dim) if index is not None)
                if (index := next((i for i in given if not is_numbering(i)), None)) is not None:
                    places[axis] = labels.get_indexer(index)
        return places

    def axes(self, name: str, with_kept: bool = False) -> dict[int, list[Hashable]]:
        """Which of a variable's axes run along which of the outcome's, as `NewData.lengths`."""
        values = self.old[name] if name in self.old else self.fitted.draws[name][0]
        dims = self.fitted.dims(name, values)
        named = self.fitted.model.named_vars_to_dims
        keys_by_axis: dict[int, list[Hashable]] = {}
        for number, template in enumerate(self.fitted.templates):
            by_name = name in named and template.name in named
            for axis, dim in enumerate(template.dims):
                if by_name and dim in dims:
                    match: int | None = dims.index(dim)
                else:
                    match = self._axis_by_length(values.shape, template.shape, axis, by_name)
                if match is not None and (with_kept or dim not in self.kept):
                    keys = [dim, axis_key(self.fitted.names, number, axis)]
                    keys_by_axis.setdefault(match, []).extend(keys)
        return keys_by_axis

    def _axis_by_length(
        self, shape: tuple[int, ...], outcome_shape: tuple[int, ...], axis: int, by_name: bool
    ) -> int | None:
        """The axis of `shape` that runs along the outcome's `axis`, going by its length.

        With `by_name`, their dims differ, so only the length before a selection counts.
        """
        unselected = self.selection.total if self.selection and not axis else None
        fitting = [
            at
            for at, length in enumerate(shape)
            if length == unselected or (length == outcome_shape[axis] and not by_name)
        ]
        if axis in fitting:
            return axis
        if len(outcome_shape) == 1:
            return fitting[0] if fitting else None
        last = axis + len(shape) - len(outcome_shape)  # where broadcasting would put it
        is_free = last in fitting and (shape[last],) != outcome_shape[last : last + 1]
        return last if is_free else None

    def lengths(self) -> dict[Hashable, int]:
        """The lengths that the new data give the outcomes' axes, keyed as `NewData.lengths`."""
        first_claims: dict[Hashable, tuple[int, str]] = {}
        claims = [
            (key, len(self.coords[str(dim)]), f"coords[{dim!r}]")
            for number, template in enumerate(self.fitted.templates)
            for axis, dim in enumerate(template.dims)
            if dim in self.coords and dim not in self.kept
            for key in (dim, axis_key(self.fitted.names, number, axis))
        ]
        for name, values in self.values.items():
            for axis, keys in self.axes(name).items():
                claims += [(key, values.shape[axis], repr(name)) for key in keys]
        for key, length, source in claims:
            first_length, first_source = first_claims.setdefault(key, (length, source))
            if first_length != length or not length:
                raise InputError(
                    f"{first_source} has {first_length} rows and {source} has {length}. Give them "
                    "all the same number, at least one."
                )
        return {key: length for key, (length, _) in first_claims.items()}


def cast_as_fitted(name: str, values: Array, old: Array) -> Array:
    """New values in the type and number of dims of the old ones, if nothing is lost by that."""
    if values.dtype.kind not in "biuf" or np.isnan(values).any():
        raise InputError(f"the new {name!r} holds text or missing values. Pass numbers only.")
    if values.ndim != old.ndim:
        raise InputError(
            f"the new {name!r} has shape {values.shape}, but the fitted one has {old.shape}. Give "
            "it the same number of dims."
        )
    with np.errstate(invalid="ignore"):
        converted = values.astype(old.dtype)
    if old.dtype.kind != "f" and not np.array_equal(converted, values):
        raise InputError(
            f"the model holds {name!r} as {old.dtype}, which cannot keep the new values. If it is "
            "continuous, build the model with floats."
        )
    return converted
