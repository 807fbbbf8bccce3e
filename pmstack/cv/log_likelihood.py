"""Read a log likelihood in blocks, and refuse what cannot be one."""

from collections.abc import Iterator

import numpy as np

from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats, Positions
from pmstack.errors import InputError
from pmstack.logs import log_mean_exp
from pmstack.psis.matrix import Matrix


def valid_blocks(
    matrix: Matrix, units: Observations, positions: Positions | None = None
) -> Iterator[tuple[Positions, Floats]]:
    """`Matrix.blocks`, each of them checked."""
    for own, log_p in matrix.blocks(positions):
        require_valid(log_p, own, units)
        yield own, log_p


def lpd_i(matrix: Matrix, units: Observations) -> Floats:
    """Each observation's log predictive density, with nothing held out."""
    out = np.empty(matrix.n_obs)
    for positions, log_p in valid_blocks(matrix, units):
        out[positions] = log_mean_exp(log_p)
    return out


def require_valid(log_p: Floats, positions: Positions, units: Observations) -> None:
    """Refuse NaN and +inf in the (draws, len(positions)) log likelihood."""
    invalid = ~(log_p < np.inf)
    if invalid.any():
        column = int(np.argmax(invalid.any(axis=0)))
        kind = "NaN" if np.isnan(log_p[:, column]).any() else "+inf"
        raise InputError(
            f"the log likelihood is {kind} at {units.label(positions[column])} "
            f"({invalid[:, column].sum()} of {len(log_p)} draws). Check that the model's "
            "parameters stay in their support there."
        )
