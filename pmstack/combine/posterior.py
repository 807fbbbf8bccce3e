"""The mixed posterior of quantities that the models share."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.combine import sources
from pmstack.combine.mixture import mix
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.data import Container, Observations, alignment, generations
from pmstack.errors import InputError, about_model
from pmstack.psis.matrix import take_draws
from pmstack.runtime import Array, Positions

_REMEDY = "To count it as a number where a model lacks it, pass absent=, as in absent=0."


def posterior(
    shares: Shares, var_names: Sequence[str], absent: float | None, size: int | None
) -> Container:
    """A container with the mixed draws of these variables, and each draw's model."""
    posteriors = {}
    for name, fit in shares.fits.items():
        groups = fit.served.groups if fit.served and fit.backend.saved else fit.groups
        if fit.backend.saved and not groups and name not in shares.in_use:
            continue
        with about_model(name):
            if not groups:
                fit.backend.require_draws()
            if "posterior" not in groups or not groups["posterior"].data_vars:
                raise InputError("it has no posterior. Pass its whole InferenceData.")
            if fit.served and (lost := [v for v in var_names if v in fit.served.left_out]):
                raise InputError(
                    f"its {lost[0]!r} was too large to be saved with the stack. Hand the fits "
                    "back with pmstack.load(path, fits=...)."
                )
        posteriors[name] = groups["posterior"]
    if not var_names:
        raise InputError("var_names is empty. Name the variables to mix.")
    unions = [_union(posteriors, name) for name in dict.fromkeys(var_names)]
    layout = Observations(tuple(part for part, _ in unions))
    places = {}
    for name, dataset in posteriors.items():
        with about_model(name):
            places[name] = [_places(dataset, part, by_label, absent) for part, by_label in unions]

    def source_of(name: str) -> Source:
        dataset = posteriors[name]

        def take(positions: Positions) -> list[Array]:
            arrays = []
            for part, place in zip(layout.parts, places[name], strict=True):
                values = np.empty((len(positions), 0))
                if part.name in dataset:
                    values = take_draws(dataset[part.name].variable, positions)
                    values = values.reshape(len(positions), -1)
                if (place < 0).any():
                    values = np.column_stack([values, np.full(len(positions), absent)])
                arrays.append(values[:, place])
            return arrays

        whole = sources.stored([next(iter(dataset.data_vars.values()))])
        return Source(whole.n_chains, whole.n_draws, layout, take)

    mixed = mix(
        Shares(shares.fits, shares.seeds, shares.average), source_of, alignment.by_label, size
    )
    mixed["posterior"] = mixed.pop("posterior_predictive")
    return generations.container(dict(sorted(mixed.items())))


def _union(posteriors: Mapping[str, xr.Dataset], name: str) -> tuple[xr.DataArray, bool]:
    """The variable's layout, with every label that any model has; whether it goes by label."""
    parts = [
        Observations.from_arrays([dataset[name]]).template
        for dataset in posteriors.values()
        if name in dataset
    ]
    if not parts:
        known = sorted({str(key) for dataset in posteriors.values() for key in dataset.data_vars})
        raise InputError(f"No model has the variable {name!r}. Choose from {known}.")
    first = max(parts, key=lambda part: alignment.n_labelled(Observations((part,))))
    same_dims = all(set(part.dims) == set(first.dims) for part in parts)
    if not (same_dims and first.ndim and all(_labelled(parts, dim) for dim in first.dims)):
        return first, False
    coords = {
        dim: pd.Index(np.concatenate([part[dim].values for part in parts])).unique().to_numpy()
        for dim in first.dims
    }
    nothing = np.zeros(list(map(len, coords.values())), bool)
    return xr.DataArray(nothing, coords, first.dims, name), True


def _places(
    dataset: xr.Dataset, part: xr.DataArray, by_label: bool, absent: float | None
) -> Positions:
    """For each element of `part`, its flat position in the model's variable, or −1."""
    if part.name not in dataset:
        if absent is None:
            raise InputError(f"its posterior has no variable {part.name!r}. {_REMEDY}")
        return np.full(part.size, -1)
    mine = Observations.from_arrays([dataset[part.name]])
    if not by_label:
        try:
            return alignment.match(mine, Observations((part,)), "the others")
        except InputError as error:
            raise InputError(
                f"its {part.name!r} has dims {dict(mine.template.sizes)}, and another model's has "
                f"{dict(part.sizes)}. Give them coords that say which element is which."
            ) from error
    numbers = mine.wrap(np.arange(mine.size), "number").reindex_like(part, fill_value=-1)
    place = numbers.transpose(*part.dims).values.ravel()
    if absent is None and (place < 0).any():
        label = Observations((part,)).label(int(np.argmin(place)))
        raise InputError(f"its {part.name!r} has no element {label}. {_REMEDY}")
    return place


def _labelled(parts: list[xr.DataArray], dim: Hashable) -> bool:
    """0, 1, 2, ... count as labels beside other whole numbers, as lags do."""
    if not all(dim in part.indexes and part.indexes[dim].is_unique for part in parts):
        return False
    chosen = [alignment.has_labels(part, dim) for part in parts]
    return all(chosen) or (any(chosen) and all(part[dim].dtype.kind in "iu" for part in parts))
