"""Models of one data frame that dropped different rows of it, as Bambi's `dropna=True` does."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.protocols import ModelData
from pmstack.cv.core.estimate import Estimate
from pmstack.cv.core.masked_rows import only_rows
from pmstack.data import Observations
from pmstack.data.new_data import is_numbering
from pmstack.data.observations import shown
from pmstack.errors import InputError, about_model
from pmstack.fits import Fits, line_up
from pmstack.runtime import Positions


class FrameRows(NamedTuple):
    """A frame's index, and for each model the place in it of each of its observations."""

    index: pd.Index
    places: dict[str, Positions]

    @property
    def shared(self) -> Positions:
        return np.asarray(reduce(np.intersect1d, self.places.values()))


def differing(fits: Fits) -> FrameRows | None:
    """The models' rows, if some are known to be different rows of one frame."""
    offered = (name for name, fit in fits.items() if fit.backend.offers(ModelData))
    known = {name: fits[name].backend.get(ModelData).frame_rows() for name in offered}
    frames = {name: rows for name, rows in known.items() if rows is not None}
    if len(frames) < 2:
        return None
    whole = max((index for index, _ in frames.values()), key=len)
    places = {}
    for name, (index, kept) in frames.items():
        if index.equals(whole):
            places[name] = kept
        elif whole.is_unique and not is_numbering(index) and index.isin(whole).all():
            places[name] = whole.get_indexer(index)[kept]
    if len({np.sort(rows).tobytes() for rows in places.values()}) < 2:
        return None
    complete = (name for name, fit in fits.items() if fit.observations.size == len(whole))
    return FrameRows(whole, dict.fromkeys(complete, np.arange(len(whole))) | places)


def require_none(fits: Fits) -> None:
    """For whatever pairs the models at all the rows that they were fitted to."""
    if differing(fits) is not None:
        raise InputError(
            "The models were fitted to different rows, so this cannot be had at the fitted ones. "
            "Pass the rows that you mean as new data, or fit all models to the same rows."
        )


def require_usable(rows: FrameRows, fits: Fits, shared_rows: bool) -> None:
    """Refuse them unless they are to be compared on the rows that they share, and can be."""
    shared = rows.shared
    if not shared_rows or not shared.size:
        name = max(rows.places, key=lambda name: len(rows.places[name]))
        extra = np.setdiff1d(rows.places[name], shared)
        remedy = f", or pass shared_rows=True to compare them on the {len(shared)} that all have"
        raise InputError(
            f"Model {name!r}: it was fitted to {len(extra)} rows that another model dropped, first "
            f"{shown(rows.index[extra[0]])}, so their densities cannot be paired. Fit all models "
            f"to the same rows{remedy * bool(shared.size)}."
        )
    for name in (name for name in fits if name not in rows.places):
        with about_model(name):
            raise InputError(
                "the other models dropped different rows of their frame, and it is not known "
                "which rows this one has. Fit it to that frame, or all models to the same rows."
            )
    # Their outcomes must agree, as those of any fits must.
    units = _units(rows)
    line_up(
        {
            name: replace(fit, observations=units, observed=fit.observed[_positions(rows, name)])
            for name, fit in fits.items()
            if fit.observed is not None
        }
    )


def on_shared_rows(
    rows: FrameRows, fits: Fits, estimates: Mapping[str, Estimate]
) -> dict[str, Estimate]:
    """The estimates at the shared rows alone, under the frame's labels."""
    if any(estimate.members is not None for estimate in estimates.values()):
        raise InputError(
            "shared_rows=True needs single rows to be scored. Use cv='loo' or 'kfold', or fit all "
            "models to the same rows."
        )
    return {
        name: only_rows(fits[name], estimate, _positions(rows, name), _units(rows))
        for name, estimate in estimates.items()
    }


def _positions(rows: FrameRows, name: str) -> Positions:
    return np.asarray(pd.Index(rows.places[name]).get_indexer(rows.shared))


def _units(rows: FrameRows) -> Observations:
    labels = rows.index.to_flat_index()[rows.shared].rename("__obs__")
    return Observations((xr.DataArray(np.zeros(len(labels), bool), [labels]),))
