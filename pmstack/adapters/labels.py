"""A value for each observation, such as a group or a covariate, from what the user gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.adapters import matching
from pmstack.adapters.alignment import Alignment
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import Array
from pmstack.errors import InputError


def resolve(labels: Any, argument: str, fits: Mapping[str, FitData], alignment: Alignment) -> Array:
    """The values in the order that all fits share.

    `labels` is the name of a dim, a coord or a variable in `constant_data`, or a labelled array,
    or a plain one in the order of the first fit.
    """
    first, fit = next(iter(fits.items()))
    if not isinstance(labels, str):
        return in_order_of(fit.observations, labels, argument)[alignment.order[first]]
    for name, own in fits.items():
        if (values := _by_name(own, labels)) is not None:
            return values[alignment.order[name]]
    raise InputError(
        f"{argument}={labels!r} is not a dim or coord of the observations (they have "
        f"{list(fit.observations.template.coords)}), nor in a fit's constant_data. Pass a value "
        "for each observation instead."
    )


def _by_name(fit: FitData, name: str) -> Array | None:
    pieces = []
    for part in fit.observations.parts:
        if name in part.coords or name in part.dims:
            array = part[name]
        elif name in fit.groups.get("constant_data", ()):
            array = fit.groups["constant_data"][name]
        else:
            return None
        pieces.append(in_order_of(Observations((part,)), array, name))
    return np.concatenate(pieces)


def in_order_of(layout: Observations, labels: Any, argument: str) -> Array:
    template = layout.template
    if isinstance(labels, pd.Series) and template.ndim == 1:
        # A data frame's index is often not what the model used as its coords.
        index = template.get_index(template.dims[0])
        if matching.n_labelled(layout) and index.is_unique and set(index) == set(labels.index):
            labels = labels.loc[index]
    if isinstance(labels, xr.DataArray) and set(labels.dims) <= set(template.dims):
        spread = {dim: size for dim, size in template.sizes.items() if dim not in labels.dims}
        labels = labels.expand_dims(spread)
        return labels.values.ravel()[matching.match(Observations.of([labels]), layout, argument)]
    values = np.asarray(labels)
    if values.shape not in (template.shape, (layout.size,)):
        raise InputError(
            f"{argument}= has shape {values.shape}, but the observations have shape "
            f"{template.shape}. Give one for each."
        )
    return values.ravel()
