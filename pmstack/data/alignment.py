"""Which of one fit's observations is which of another's."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.data.observations import Observations, shown
from pmstack.errors import InputError, about_model
from pmstack.runtime import Positions

_MADE_UP_DIM = re.compile(r"(.*_)?dim_?\d+|__obs__|.*_obs")


def match(layout: Observations, reference: Observations, other: str) -> Positions:
    """The position in `layout` of each observation of `reference`, the fit that `other` names."""
    if len(layout.parts) == 1 == len(reference.parts) and _alike(
        layout.template, reference.template
    ):
        return _in_order(layout.size)
    if len(layout.parts) != len(reference.parts):
        _require_same_count(layout.size, reference.size, other)
        return np.arange(layout.size)
    pieces = []
    for which, target in zip(pair_variables(layout, reference), reference.parts, strict=True):
        pieces.append(layout.offsets[which] + _match_part(layout.parts[which], target, other))
    return np.concatenate(pieces)


def pair_variables(observations: Observations, reference: Observations) -> list[int]:
    """Which of `observations` each variable of `reference` is: by name if the names agree."""
    names, wanted = ([part.name for part in layout.parts] for layout in (observations, reference))
    return list(map(names.index, wanted) if set(names) == set(wanted) else range(len(wanted)))


@lru_cache(maxsize=4)
def _in_order(size: int) -> Positions:
    """Shared by all the fits that need no reordering, of which there may be hundreds."""
    positions = np.arange(size)
    positions.flags.writeable = False
    return positions


def n_labelled(observations: Observations) -> int:
    """How many dims have labels that the user chose."""
    return sum(has_labels(part, dim) for part in observations.parts for dim in part.dims)


def without_numbering(observations: Observations) -> Observations:
    """The same layout with only the labels that the user chose."""
    parts = (
        part.drop_vars([dim for dim in part.dims if not has_labels(part, dim)], errors="ignore")
        for part in observations.parts
    )
    return Observations(tuple(parts))


def _alike(array: xr.DataArray, target: xr.DataArray) -> bool:
    same_shape = array.dims == target.dims and array.shape == target.shape
    return same_shape and all(
        array.get_index(dim).equals(target.get_index(dim)) for dim in array.dims
    )


def _match_part(array: xr.DataArray, target: xr.DataArray, other: str) -> Positions:
    if array.ndim != target.ndim:
        _require_same_count(array.size, target.size, other)
        array, target = array.squeeze(drop=True), target.squeeze(drop=True)
    if array.ndim != target.ndim:
        flat = min(array, target, key=lambda part: part.ndim)
        if flat.ndim > 1 or has_labels(flat, flat.dims[0]):
            raise InputError(
                f"its observations have dims {dict(array.sizes)}, but those of {other} have "
                f"{dict(target.sizes)}. Give both the same dims and coords."
            )
        return np.arange(array.size)

    dims = _pair_dims(array, target)
    indexers = [
        _match_dim(array, dim, target, target_dim, other)
        for dim, target_dim in zip(dims, target.dims, strict=True)
    ]
    grid = np.arange(array.size).reshape(array.shape).transpose(array.get_axis_num(dims))
    return grid[np.ix_(*indexers)].ravel()


def _pair_dims(array: xr.DataArray, target: xr.DataArray) -> list[str]:
    """Own dims in the order of the target's: by name, then by labels, then by position."""
    paired = {dim: dim for dim in target.dims if dim in array.dims}
    for dim in target.dims if target.ndim > 1 else ():
        if dim not in paired and has_labels(target, dim):
            labels = set(target.get_index(dim))
            free = [mine for mine in array.dims if mine not in paired.values()]
            alike = [mine for mine in free if set(array.get_index(mine)) == labels]
            if len(alike) == 1:
                paired[dim] = alike[0]
    rest = iter([mine for mine in array.dims if mine not in paired.values()])
    return [str(paired[dim] if dim in paired else next(rest)) for dim in target.dims]


def _match_dim(
    array: xr.DataArray, dim: object, target: xr.DataArray, target_dim: object, other: str
) -> Positions:
    mine, theirs = array.get_index(dim), target.get_index(target_dim)
    if mine.equals(theirs):
        return np.arange(len(mine))
    sides = ((array, dim), (target, target_dim))
    bare = [(part, name) for part, name in sides if not has_labels(part, name)]
    if bare:
        _require_same_count(
            len(mine), len(theirs), other, f" along {dim!r}" if array.ndim > 1 else ""
        )
        # 0, 1, 2, ... are labels only where the other side plainly uses the same numbering.
        part, name = bare[0]
        alike = not _MADE_UP_DIM.fullmatch(str(name)) and set(mine) == set(theirs)
        if name not in part.indexes or not (dim == target_dim or alike):
            return np.arange(len(mine))
    return order_by_label(mine, theirs, str(dim), other)


def order_by_label(mine: pd.Index, theirs: pd.Index, dim: str, other: str) -> Positions:
    """Where each of their labels is among mine."""
    extra, missing = mine[~mine.isin(theirs)], theirs[~theirs.isin(mine)]
    if len(extra) or len(missing):
        differences = [
            f"{words} {_some(labels)}"
            for words, labels in (("it lacks", missing), ("only it has", extra))
            if len(labels)
        ]
        raise InputError(
            f"its {len(mine)} labels along {dim!r} differ from the {len(theirs)} of {other}: "
            f"{'; '.join(differences)}. Fit every model to the same observations, with the same "
            "coords."
        )
    for labels in (mine, theirs):
        if labels.has_duplicates:
            raise InputError(
                f"its labels along {dim!r} are not in the order of {other}, and duplicates "
                f"({_some(labels[labels.duplicated()].unique())}) leave the match in doubt. Make "
                "the labels unique, or put the observations in the same order."
            )
    return np.asarray(mine.get_indexer(theirs))


def has_labels(part: xr.DataArray, dim: object) -> bool:
    return dim in part.indexes and not part.indexes[dim].equals(pd.RangeIndex(part.sizes[dim]))


def _require_same_count(count: int, theirs: int, other: str, where: str = "") -> None:
    if count != theirs:
        raise InputError(
            f"it has {count} observations{where}, but {other} has {theirs}. Fit every model to the "
            "same observations; one may have dropped rows with missing values."
        )


def _some(labels: pd.Index) -> str:
    more = f" and {len(labels) - 3} more" if len(labels) > 3 else ""
    return ", ".join(map(shown, labels[:3])) + more


@dataclass(frozen=True, eq=False)
class Alignment:
    """One order of the observations for all models.

    Attributes
    ----------
    reference : str
        The model whose order and labels are used.
    order : dict
        For each model, its own position of each of the reference's observations.
    """

    reference: str
    observations: Observations
    order: dict[str, Positions]

    @property
    def in_step(self) -> bool:
        """Whether all models list the observations in the shared order."""
        return not any((np.diff(positions) < 0).any() for positions in self.order.values())


def reference_of(layouts: Mapping[str, Observations]) -> str:
    """The first of the best labelled."""
    return max(layouts, key=lambda name: n_labelled(layouts[name]))


def by_label(layouts: Mapping[str, Observations], like: Observations | None = None) -> Alignment:
    """Line up observations by their labels, or by position where they have none.

    The shared order is that of `like`, if they are the same observations.
    """
    reference = reference_of(layouts)
    order = {}
    for name, layout in layouts.items():
        with about_model(name):
            order[name] = match(layout, layouts[reference], repr(reference))
    if like is not None:
        with suppress(InputError):
            moved = match(layouts[reference], like, "the observed data")
            return Alignment(
                reference, like, {name: positions[moved] for name, positions in order.items()}
            )
    return Alignment(reference, layouts[reference], order)


def require_no_doubt(
    layouts: Mapping[str, Observations], alignment: Alignment, settled: Collection[str] = ()
) -> None:
    """A fit matched by position needs the others to agree on what each position is."""
    order = alignment.order
    moved = [
        name
        for name, layout in layouts.items()
        if len(layout.parts) == 1 and not np.array_equal(order[name], order[alignment.reference])
    ]
    for name, layout in layouts.items():
        if not moved or name in settled or name in moved or name == alignment.reference:
            continue
        with about_model(name):
            detour = match(layout, layouts[moved[0]], repr(moved[0]))
            if not np.array_equal(detour[order[moved[0]]], order[name]):
                raise InputError(
                    f"its observations have no labels, and {alignment.reference!r} and "
                    f"{moved[0]!r} list theirs in different orders, so the match is in doubt. "
                    "Give it the same dims and coords."
                )
