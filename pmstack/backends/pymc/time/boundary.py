"""An HSGP holds only inside its boundary. Past that, it is a mirror image of the fit.

Its basis is waves of j θ, where θ goes from 0 at one end of its box to π at the other. The
conditions at the ends make these sines with j = 1, 2, ..., cosines with j = 0, 1, ..., or either
with j = 1/2, 3/2, ... PyMC computes each frequency as the square root of an eigenvalue, and that
root in the graph is what tells an HSGP from the waves of a season.
"""

from collections.abc import Callable, Collection, Iterator

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import unshuffled
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.time.feedback import used_inputs
from pmstack.errors import InputError
from pmstack.runtime import Array, Mask

_FIRST_ORDERS = {ps.Sin: (1, 0.5), ps.Cos: (0, 0.5)}
# Enough for single precision.
_ROUNDING = 1e-6
# Of simulated lags, so many may lie outside at one time: a tail of a 95% interval.
_STRAY_SHARE = 0.025


def require_inside(
    outcomes: Outcomes, going_on: Collection[str], at_new_rows: Callable[[Variable], Array]
) -> None:
    """Refuse new rows that lie outside the box of any HSGP behind the outcome.

    `going_on` are the parameters that get new values from their priors. `at_new_rows` gives a
    graph's values along one or more paths, (paths, ...).
    """
    for theta in _places(outcomes, _with_priors(outcomes, going_on)):
        if np.any(np.mean(_is_outside(at_new_rows(theta)), axis=0) > _STRAY_SHARE):
            raise InputError(
                "the future times go past the boundary of its HSGP, where that only mirrors the "
                "fit. Fit it with a larger c or L, and m to match, so that they lie well inside."
            )


def _places(outcomes: Outcomes, graphs: list[Variable]) -> Iterator[Variable]:
    """The graph of θ for each input of each HSGP, unless it depends on a parameter's value."""
    for wave in ancestors(graphs):
        if (kind := walk.op_class(wave)) not in _FIRST_ORDERS or wave.ndim != 2:
            continue
        angles = wave.owner.inputs[0]
        if walk.op_class(angles) is not ps.Mul or not any(map(_is_frequency, angles.owner.inputs)):
            continue
        fitted = outcomes.at_first_draw[angles]
        parameters = {name: outcomes.parameter(name) for name in outcomes.names_behind([angles])[1]}
        if fitted is GraphValues.UNKNOWN or used_inputs([angles], parameters):
            continue
        if (order := _last_order(fitted, _FIRST_ORDERS[kind])) is not None:
            yield angles[:, -1] / order


def _with_priors(outcomes: Outcomes, going_on: Collection[str]) -> list[Variable]:
    """The graphs that a forecast draws from: the outcome's, and the priors of latents behind it.

    A parameter that is not `going_on` keeps its fitted draws, so its prior meets no future time.
    """
    names = [outcomes.fitted.names[0]]
    for name in names:  # which grows meanwhile
        _, parameters = outcomes.names_behind([outcomes.random[name]])
        names += [other for other in parameters if other in going_on and other not in names]
    return [outcomes.random[name] for name in names]


def _is_frequency(factor: Variable) -> bool:
    """Whether it can be an HSGP's frequencies: square roots that are the same for all rows."""
    return factor.type.broadcastable[0] and walk.op_class(unshuffled(factor)) is ps.Sqrt


def _last_order(angles: Array, first_orders: tuple[float, ...]) -> float | None:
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
        if not _is_outside(theta).any() and np.allclose(angles, np.outer(theta, orders), rtol=1e-4):
            return float(orders[-1])
    return None


def _is_outside(theta: Array) -> Mask:
    return (theta < -_ROUNDING) | (theta > np.pi + _ROUNDING)
