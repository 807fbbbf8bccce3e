"""Labels that sort observations into groups, strata or folds."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.adapters import matching
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import Array, Positions
from pmstack.cv.scheme import Study
from pmstack.errors import InputError


def resolve(labels: Any, argument: str, study: Study) -> tuple[Positions, pd.Index]:
    """A code for each observation, in the order that all fits share, and the distinct labels.

    `labels` is a name, a labelled array, or a plain one in the order of the first fit.
    """
    name, fit = next(iter(study.fits.items()))
    if isinstance(labels, str):
        found = ((name, _by_name(fit, labels)) for name, fit in study.fits.items())
        name, values = next((pair for pair in found if pair[1] is not None), (name, None))
        if values is None:
            raise InputError(
                f"{argument}={labels!r} is not a dim or coord of the observations (they have "
                f"{list(fit.observations.template.coords)}), nor in the fit's constant_data. "
                "Pass a label for each observation instead."
            )
    else:
        values = _in_order_of(fit.observations, labels, argument)
    codes, distinct = pd.factorize(values[study.alignment.order[name]], sort=True)
    if (codes < 0).any():
        where = study.alignment.observations.label(int(np.argmin(codes)))
        raise InputError(f"{argument}= has no label at {where}. Give every observation one.")
    return codes, pd.Index(distinct, name=labels if isinstance(labels, str) else None)


def members(codes: Positions, study: Study) -> list[Positions]:
    """For each code, this fit's own positions of the observations that have it."""
    by_code = study.order[np.argsort(codes, kind="stable")]
    return [np.sort(own) for own in np.split(by_code, np.cumsum(np.bincount(codes))[:-1])]


def _by_name(fit: FitData, name: str) -> Array | None:
    pieces = []
    for part in fit.observations.parts:
        if name in part.coords or name in part.dims:
            array = part[name]
        elif name in fit.groups.get("constant_data", ()):
            array = fit.groups["constant_data"][name]
        else:
            return None
        pieces.append(_in_order_of(Observations((part,)), array, name))
    return np.concatenate(pieces)


def _in_order_of(layout: Observations, labels: Any, argument: str) -> Array:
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
            f"{template.shape}. Give one label for each."
        )
    return values.ravel()
