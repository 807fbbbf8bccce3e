"""The containers of ArviZ 0.x (`InferenceData`) and 1.x (`DataTree`)."""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import version
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

Groups = dict[str, xr.Dataset]
# An InferenceData or a DataTree, whichever the installed ArviZ uses.
Container: TypeAlias = Any


@cache
def is_legacy() -> bool:
    """Whether the installed ArviZ is 0.x."""
    return version("arviz").startswith("0.")


def groups_of(data: Any) -> Groups | None:
    """The groups of an InferenceData or DataTree; None for anything else."""
    if isinstance(data, xr.DataTree):
        if not data.children:
            return {data.name or "log_likelihood": data.to_dataset()}
        return {str(name): node.to_dataset() for name, node in data.children.items()}
    if is_a(data, "InferenceData"):
        return {name: data[name] for name in data.groups()}
    return None


def container(groups: Mapping[str, xr.Dataset]) -> Container:
    """The installed generation's container for these groups."""
    if not is_legacy():
        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def default(key: str) -> str | None:
    """One of ArviZ's rcParams, if its `compare` reads that one."""
    if not is_legacy() and key != "stats.ic_compare_method":
        return None
    return str(import_module("arviz" if is_legacy() else "arviz_base").rcParams[key])


def wrapper_index(position: int, template: xr.DataArray) -> object:
    """What `az.reloo` would pass to a SamplingWrapper's `sel_observations` for this point."""
    index = np.array(np.unravel_index(position, template.shape or (1,)))
    if is_legacy():
        return index
    if template.ndim <= 1:
        return index[0]
    return {dim: template[dim].values[at] for dim, at in zip(template.dims, index, strict=True)}


def is_a(data: object, name: str) -> bool:
    """`isinstance` by the class's name, which spares importing ArviZ."""
    return any(kind.__name__ == name for kind in type(data).__mro__)
