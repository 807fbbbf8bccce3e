"""New values for a PyMC model's inputs, and the lengths that they give its outcome."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.data import NewData, axis_key, indexes_of
from pmstack.errors import InputError
from pmstack.runtime import Array, Positions

NEW_GROUP = (
    "For groups that were not fitted, name the groups' effects in redraw=. Then list the old "
    "labels and the new in coords=, and index into that list. Without coords=, all groups are "
    "drawn anew."
)
TIED = (
    "Each depends on the others, so a draw from the prior would discard the fit. Write a walk as "
    "the cumulative sum of independent steps along a dim of its own, and extend that in coords=."
)


class NewInputs:
    """The new data, checked and laid out as the model's own inputs are.

    Attributes
    ----------
    old : dict
        All the model's fitted data, by name.
    values : dict
        The new values of those that the new data replace.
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
        self.values: dict[str, Array] = {}
        for name in sorted(set(new.inputs) & set(self.old)):
            values = self._laid_out(name, new.inputs[name])
            self.values[name] = cast_as_fitted(name, values, self.old[name])
        self.groups = self._further_groups()

    def _laid_out(self, name: str, given: ArrayLike) -> Array:
        """New values in the model's order of dims, and of any labels that are not the rows'."""
        dims = self.fitted.model.named_vars_to_dims.get(name, ())
        if isinstance(given, xr.DataArray) and set(given.dims) == set(dims):
            given = given.transpose(*dims)
        values = np.asarray(given)
        for axis, (dim, index) in enumerate(zip(dims, indexes_of(given), strict=False)):
            labels = self.fitted.labels(dim)
            if axis in self.axes(name) or labels is None or index is None or index.equals(labels):
                continue
            if not index.isin(labels).any():
                continue  # named in another way, so only positions can be meant
            if not index.is_unique or set(index) != set(labels):
                raise InputError(
                    f"the new {name!r} has other labels along {dim!r} than were fitted. Give it "
                    "just those, each once."
                )
            values = values.take(index.get_indexer(labels), axis)
        return values

    def _further_groups(self) -> dict[str, Positions]:
        """For each relabelled dim of the parameters, each label's fitted position, or −1."""
        outcome_dims = {dim for template in self.fitted.templates for dim in template.dims}
        named = self.fitted.model.named_vars_to_dims
        groups = {}
        for dim in set(self.coords) - outcome_dims:
            effects = [name for name in self.fitted.draws if dim in named.get(name, ())]
            effects = [name for name in effects if not self.outcomes.in_process(name)]
            labels, wanted = self.fitted.labels(dim), list(self.coords[dim])
            if not effects or labels is None or wanted == list(labels):
                continue
            if tied := [n for n in effects if self.outcomes.is_tied(n, named[n].index(dim))]:
                raise InputError(f"{tied} have no values for the new labels of {dim!r}. {TIED}")
            if not set(effects) <= set(self.redraw) or len(set(wanted)) < len(wanted):
                raise InputError(
                    f"coords= relabels {dim!r}, whose parameters were fitted under their own "
                    f"labels. Give each label once, and pass redraw={effects}. {NEW_GROUP}"
                )
            groups[dim] = labels.get_indexer(pd.Index(wanted, tupleize_cols=False))
        return groups

    def axes(self, name: str) -> dict[int, list[Hashable]]:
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
                if match is not None:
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
            if dim in self.coords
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
