"""New values for a PyMC model's inputs, and the lengths that they give its outcome."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.pymc.fitted import FittedModel
from pmstack.data import NewData, axis_key, indexes_of
from pmstack.errors import InputError
from pmstack.runtime import Array

NEW_GROUP = (
    "For a group that was not fitted, give any fitted group's index, and name the groups' effects "
    "in redraw= to draw them from their prior."
)


class NewInputs:
    """`old` has all the model's data by name, and `values` those that the new data replace."""

    def __init__(self, fitted: FittedModel, new: NewData) -> None:
        self.fitted, self.coords = fitted, new.coords
        self.old = {data.name: fitted.data(data.name) for data in fitted.model.data_vars}
        self.old |= {rv.name: fitted.observed(rv.name) for rv in fitted.model.observed_RVs}
        self.values: dict[str, Array] = {}
        for name in sorted(set(new.inputs) & set(self.old)):
            values = self._laid_out(name, new.inputs[name])
            self.values[name] = like_old(name, values, self.old[name])
        self._require_fitted_labels()

    def _laid_out(self, name: str, given: ArrayLike) -> Array:
        """With the model's order of dims, and of any labels that are not the rows'."""
        dims = self.fitted.model.named_vars_to_dims.get(name, ())
        if isinstance(given, xr.DataArray) and set(given.dims) == set(dims):
            given = given.transpose(*dims)
        values = np.asarray(given)
        for axis, (dim, found) in enumerate(zip(dims, indexes_of(given), strict=False)):
            labels = self.fitted.labels(dim)
            if axis in self.axes(name) or labels is None or found is None or found.equals(labels):
                continue
            if not found.isin(labels).any():
                continue  # named in another way, so only positions can be meant
            if not found.is_unique or set(found) != set(labels):
                raise InputError(
                    f"the new {name!r} has other labels along {dim!r} than were fitted. Give it "
                    "just those, each once."
                )
            values = values.take(found.get_indexer(labels), axis)
        return values

    def _require_fitted_labels(self) -> None:
        """A parameter's dim keeps its labels, whatever `coords` says."""
        own = {dim for like in self.fitted.templates for dim in like.dims}
        named = self.fitted.model.named_vars_to_dims
        of_parameters = {dim for name in self.fitted.draws for dim in named.get(name, ())}
        for dim in of_parameters.intersection(self.coords) - own:
            labels = self.fitted.labels(dim)
            if labels is not None and list(self.coords[dim]) != list(labels):
                raise InputError(
                    f"coords= relabels {dim!r}, whose parameters were fitted under their own "
                    f"labels. Leave it out, and index {dim!r} as in the fit. {NEW_GROUP}"
                )

    def axes(self, input_name: str) -> dict[int, list[Hashable]]:
        """Which axes of an input run along which axes of the outcome, by `NewData.lengths` keys."""
        dims = self.fitted.labelled(input_name, self.old[input_name]).dims
        named = self.fitted.model.named_vars_to_dims
        found: dict[int, list[Hashable]] = {}
        for number, like in enumerate(self.fitted.templates):
            by_name = input_name in named and like.name in named
            for axis, (dim, size) in enumerate(like.sizes.items()):
                keys = [dim, axis_key(self.fitted.names, number, axis)]
                if by_name and dim in dims:
                    found.setdefault(dims.index(dim), []).extend(keys)
                elif not by_name and self.old[input_name].shape[axis : axis + 1] == (size,):
                    found.setdefault(axis, []).extend(keys)
        return found

    def lengths(self) -> dict[Hashable, int]:
        """See `NewData.lengths`."""
        found: dict[Hashable, tuple[int, str]] = {}
        claims = [
            (key, len(self.coords[str(dim)]), f"coords[{dim!r}]")
            for number, like in enumerate(self.fitted.templates)
            for axis, dim in enumerate(like.dims)
            if dim in self.coords
            for key in (dim, axis_key(self.fitted.names, number, axis))
        ]
        for name, values in self.values.items():
            for axis, keys in self.axes(name).items():
                claims += [(key, values.shape[axis], repr(name)) for key in keys]
        for key, length, who in claims:
            if found.setdefault(key, (length, who))[0] != length or not length:
                raise InputError(
                    f"{found[key][1]} has {found[key][0]} rows and {who} has {length}. Give them "
                    "all the same number, at least one."
                )
        return {key: length for key, (length, _) in found.items()}


def like_old(name: str, values: Array, old: Array) -> Array:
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
