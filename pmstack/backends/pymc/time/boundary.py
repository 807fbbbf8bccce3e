"""An HSGP holds only inside its boundary. Past that, it is a mirror image of the fit.

Its basis is waves of j θ, where θ goes from 0 at one end of its box to π at the other. The
conditions at the ends make these sines with j = 1, 2, ..., cosines with j = 0, 1, ..., or either
with j = 1/2, 3/2, ... PyMC computes each frequency as the square root of an eigenvalue, and that
root in the graph is what tells an HSGP from the waves of a season.
"""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import unshuffled
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.errors import InputError

_FIRST_ORDERS = {ps.Sin: (1, 0.5), ps.Cos: (0, 0.5)}
# Enough for single precision.
_ROUNDING = 1e-6


def require_inside(
    outcomes: Outcomes, at_new_rows: Callable[[list[Variable]], list[Variable]]
) -> None:
    """Refuse new rows that lie outside the box of any HSGP behind the outcome."""
    for wave in ancestors([outcomes.random[outcomes.fitted.names[0]]]):
        if (kind := walk.op_class(wave)) not in _FIRST_ORDERS or wave.ndim != 2:
            continue
        angles = wave.owner.inputs[0]
        if walk.op_class(angles) is not ps.Mul or not any(map(_is_root, angles.owner.inputs)):
            continue
        if (fitted := outcomes.at_first_draw[angles]) is GraphValues.UNKNOWN:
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


def _is_root(factor: Variable) -> bool:
    return walk.op_class(unshuffled(factor)) is ps.Sqrt


def _last_order(angles: np.ndarray, first_orders: tuple[float, ...]) -> float | None:
    """The j of the last column, if these are the angles of an HSGP's basis."""
    if not angles.any():
        return None
    farthest = angles[np.abs(angles[:, -1]).argmax()]
    # With several inputs, each order comes many times.
    _, ranks = np.unique(farthest, return_inverse=True)
    for first in first_orders:
        orders = first + ranks
        if orders[-1] == 0:
            continue
        theta = angles[:, -1] / orders[-1]
        if _is_inside(theta) and np.allclose(angles, np.outer(theta, orders), rtol=1e-4):
            return float(orders[-1])
    return None


def _is_inside(theta: np.ndarray) -> bool:
    return bool(np.all((theta >= -_ROUNDING) & (theta <= np.pi + _ROUNDING)))
