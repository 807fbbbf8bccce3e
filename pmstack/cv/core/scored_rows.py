"""The rows behind a stack's units, and a value or a weight for each from what the user gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pmstack.cv.core import dropped_rows
from pmstack.cv.core.estimate import Estimate
from pmstack.cv.core.record import Record
from pmstack.data import Alignment, Observations, alignment
from pmstack.errors import InputError
from pmstack.fits import Fits, labels
from pmstack.montecarlo import Dependence
from pmstack.runtime import Array, Floats, Positions


@dataclass(frozen=True, eq=False)
class ScoredRows:
    """The observations that were held out, alone or in groups.

    Attributes
    ----------
    lined_up : Alignment
        Their labels, and each model's position of each among all its observations.
    unit : (rows,) array
        The unit that each is scored in, in the order that the models share.
    dependence : Dependence or None
        Of the rows, unless they are independent.
    """

    lined_up: Alignment
    unit: Positions
    dependence: Dependence | None

    @classmethod
    def behind(cls, record: Record) -> "ScoredRows":
        fits, estimates, units = record.fits, record.estimates, record.alignment
        grouped = [name for name, one in estimates.items() if one.scheme == "logo" and one.members]
        if grouped:
            lined_up = alignment.by_label({name: fits[name].observations for name in grouped})
            first, unit = grouped[0], np.empty(lined_up.observations.size, np.intp)
            for number, own_number in enumerate(units.order[first]):
                unit[(estimates[first].members or [])[own_number]] = number
            unit = unit[lined_up.order[first]]
            return cls(lined_up, unit, Dependence(unit))
        order = {name: record.rows(name) for name in estimates}
        lined_up = Alignment(units.reference, units.observations, order)
        return cls(lined_up, np.arange(units.observations.size), record.dependence)


def for_first_fit(values: ArrayLike, argument: str, fits: Fits) -> Array:
    """Labels or a name, as `labels.resolve` takes them, in the order of the first fit."""
    first = next(iter(fits))
    if dropped_rows.differing(fits) is not None:
        fits = {first: fits[first]}
    lined_up = alignment.by_label({name: fit.observations for name, fit in fits.items()})
    return labels.resolve(values, argument, fits, lined_up)[np.argsort(lined_up.order[first])]


def of_units(record: Record, values: ArrayLike, argument: str) -> Array:
    """A value for each unit: from a coord of the units, or from that of each one's first row."""
    layout = record.alignment.observations
    if record.scores_single_points:
        return labels.resolve(values, argument, record.fits, record.alignment)
    if isinstance(values, str) and values in layout.template.coords:
        return labels.in_order_of(layout, layout.template.coords[values], argument)
    if isinstance(values, str) and values == "lead" and record.scores_single_forecasts:
        return np.ones(layout.size, int)
    return for_first_fit(values, argument, record.fits)[record.rows(record.names[0])]


def read_weights(row_weights: ArrayLike, fits: Fits) -> Floats:
    """The weight of each of the first fit's observations."""
    given = for_first_fit(row_weights, "row_weights", fits)
    return checked_weights(given, next(iter(fits.values())).observations)


def checked_weights(given: Array, layout: Observations) -> Floats:
    if given.dtype.kind not in "biuf":
        raise InputError("row_weights= must be numbers, with none missing.")
    weights = given.astype(float)
    if (invalid := ~(np.isfinite(weights) & (weights >= 0))).any():
        at = int(invalid.argmax())
        raise InputError(
            f"row_weights= is {weights[at]} at {layout.label(at)}. "
            "Give every row a finite weight of 0 or more."
        )
    if not weights.any():
        raise InputError("row_weights= is 0 for every row. Raise some.")
    return weights


def weights_of_units(weights: Floats, estimate: Estimate) -> Floats:
    """From those of a fit's observations. A stretch of time has the weight of its first row."""
    of_units = weights[estimate.first_rows]
    for unit, rows in enumerate(estimate.members or () if estimate.scheme == "logo" else ()):
        if np.ptp(weights[rows]):
            raise InputError(
                f"row_weights= differ within {estimate.units.label(unit)}, which is scored as a "
                "whole. Give its rows one weight, or use cv=pmstack.cv.KFold(groups=...)."
            )
    if not of_units.any():
        raise InputError("row_weights= is 0 for all the rows that are scored. Raise some.")
    return of_units
