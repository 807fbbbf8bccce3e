"""Groups whose chains and draws were stacked into one dim, as `az.extract` leaves them."""

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.data.generations import Groups
from pmstack.runtime import SAMPLE_DIMS

_STACKED = ("sample", "__sample__")


def as_one_chain(groups: Groups) -> Groups:
    """With the draws in the order of the log likelihood's, or else of the posterior's."""
    if not any(map(_stacked_dim, groups.values())):
        return groups
    lead = groups.get("log_likelihood", groups.get("posterior"))
    wanted = None if lead is None else _labels(lead)
    fixed = ("observed_data", "constant_data", "predictions_constant_data")
    return {
        name: group if name in fixed else _in_order(group, wanted) for name, group in groups.items()
    }


def _stacked_dim(group: xr.Dataset) -> str | None:
    """A dim of observations may be named `sample` too."""
    return None if "draw" in group.dims else next((d for d in _STACKED if d in group.dims), None)


def _labels(group: xr.Dataset) -> pd.Index | None:
    if not set(SAMPLE_DIMS) <= set(group.coords):
        return None
    labels = [np.atleast_1d(group[dim].values) for dim in SAMPLE_DIMS]
    stacked = _stacked_dim(group) and len(labels[0]) == len(labels[1])
    return pd.MultiIndex.from_arrays(labels) if stacked else pd.MultiIndex.from_product(labels)


def _in_order(group: xr.Dataset, wanted: pd.Index | None) -> xr.Dataset:
    if (dim := _stacked_dim(group)) is None or "chain" in group.dims:
        return group
    labels = _labels(group)
    if (
        labels is not None
        and wanted is not None
        and len(labels) == len(wanted)
        and not labels.equals(wanted)
    ):
        if not labels.is_unique or not wanted.isin(labels).all():
            return group  # other draws, which must not be taken for the same ones
        group = group.isel({dim: labels.get_indexer(wanted)})
    along = [name for name, coord in group.coords.items() if dim in coord.dims or name == "chain"]
    return group.drop_vars(along).rename({dim: "draw"}).expand_dims("chain")
