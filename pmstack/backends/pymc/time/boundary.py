"""An HSGP holds only inside its boundary. Past that, it is the mirror image of the fit, negated."""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.errors import InputError


def require_inside(
    outcomes: Outcomes, at_new_rows: Callable[[list[Variable]], list[Variable]]
) -> None:
    """Its basis is sin(j θ) for whole numbers j, with θ between 0 and π, and has no cosines."""
    behind = list(ancestors([outcomes.random[outcomes.fitted.names[0]]]))
    of_cosines = {v.owner.inputs[0] for v in behind if walk.op_class(v) is ps.Cos}
    for angles in (v.owner.inputs[0] for v in behind if walk.op_class(v) is ps.Sin and v.ndim == 2):
        fitted = outcomes.at_first_draw[angles]
        if angles in of_cosines or fitted is GraphValues.UNKNOWN or not _is_inside(fitted):
            continue
        if not np.allclose(multiples := fitted / fitted[:, :1], multiples[0].round(), rtol=1e-4):
            continue
        (new,) = at_new_rows([angles])
        if (values := GraphValues().fill([new])[new]) is not GraphValues.UNKNOWN and not _is_inside(
            values
        ):
            raise InputError(
                "the future times go past the boundary of its HSGP, where that only mirrors the "
                "fit. Fit it with a larger c or L, and m to match, so that they lie well inside."
            )


def _is_inside(angles: np.ndarray) -> bool:
    return bool(angles.shape[1] > 1 and np.all((angles[:, 0] > 0) & (angles[:, 0] < np.pi)))
