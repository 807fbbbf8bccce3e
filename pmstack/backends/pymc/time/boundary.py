"""An HSGP holds only inside its boundary. Past that, it is a mirror image of the fit.

It is known by its basis: waves of j θ, where θ goes from 0 at one end of its box to π at the other.
The conditions at the ends make these sines with j = 1, 2, ..., cosines with j = 0, 1, ..., or
either with j = 1/2, 3/2, ... A season is told apart by having both waves of the same angles.
"""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.errors import InputError

_FIRST_ORDERS = {ps.Sin: (1, 0.5), ps.Cos: (0, 0.5)}
# Enough for single precision.
_ROUNDING = 1e-6


def require_inside(
    outcomes: Outcomes, at_new_rows: Callable[[list[Variable]], list[Variable]]
) -> None:
    """Refuse new rows that lie outside the box of any HSGP behind the outcome."""
    waves = [
        (kind, wave.owner.inputs[0], fitted)
        for wave in ancestors([outcomes.random[outcomes.fitted.names[0]]])
        if (kind := walk.op_class(wave)) in _FIRST_ORDERS and wave.ndim == 2
        if (fitted := outcomes.at_first_draw[wave.owner.inputs[0]]) is not GraphValues.UNKNOWN
    ]
    for kind, angles, fitted in waves:
        if any(other is not kind and _end_alike(fitted, theirs) for other, _, theirs in waves):
            continue
        if (order := _last_order(fitted, _FIRST_ORDERS[kind])) is None:
            continue
        (new,) = at_new_rows([angles])
        values = GraphValues().fill([new])[new]
        if values is not GraphValues.UNKNOWN and not _is_inside(values[:, -1] / order):
            raise InputError(
                "the future times go past the boundary of its HSGP, where that only mirrors the "
                "fit. Fit it with a larger c or L, and m to match, so that they lie well inside."
            )


def _end_alike(angles: np.ndarray, others: np.ndarray) -> bool:
    """Whether the last columns, those of the highest order, are the same."""
    return len(angles) == len(others) and np.allclose(angles[:, -1:], others[:, -1:])


def _last_order(angles: np.ndarray, first_orders: tuple[float, ...]) -> float | None:
    """The j of the last column, if these are the angles of an HSGP's basis."""
    if angles.shape[1] < 2 or not angles.any():
        return None
    farthest = angles[np.abs(angles[:, -1]).argmax()]
    # With several inputs, each order comes many times.
    distinct, ranks = np.unique(farthest, return_inverse=True)
    for first in first_orders:
        orders = first + ranks
        # One order alone could be a half or a whole, and the whole refuses less.
        if orders[-1] == 0 or (len(distinct) == 1 and first != 1):
            continue
        theta = angles[:, -1] / orders[-1]
        if _is_inside(theta) and np.allclose(angles, np.outer(theta, orders), rtol=1e-4):
            return float(orders[-1])
    return None


def _is_inside(theta: np.ndarray) -> bool:
    return bool(np.all((theta >= -_ROUNDING) & (theta <= np.pi + _ROUNDING)))
