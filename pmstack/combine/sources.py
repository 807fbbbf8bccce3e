"""Where one model's share of the mixed draws comes from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from pmstack.adapters import outcomes
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import SAMPLE_DIMS, Array, Positions
from pmstack.errors import InputError

_READ_BYTES = 1 << 26


@dataclass(frozen=True, eq=False)
class Source:
    """A model's draws of some variables.

    Attributes
    ----------
    layout : Observations
        The variables' names, dims and coords.
    take : callable
        From flat positions of draws to one (len(positions), ...) array for each variable.
    """

    n_chains: int
    n_draws: int
    layout: Observations
    take: Callable[[Positions], list[Array]]


def stored(arrays: list[xr.DataArray]) -> Source:
    """Draws that the fit holds already."""
    for array in arrays:
        if not set(SAMPLE_DIMS) <= set(array.dims) or not array.size:
            raise InputError(
                f"its draws of {array.name!r} have dims {dict(array.sizes)}. They need 'chain' "
                "and 'draw'."
            )
    sizes = arrays[0].sizes
    return Source(sizes["chain"], sizes["draw"], Observations.of(arrays), partial(_take, arrays))


def stored_predictive(fit: FitData, group: str) -> Source | None:
    """The fit's own predictive draws of the variables that were scored, if it has them all."""
    found = [outcomes.find(fit.groups, group, part) for part in fit.observations.parts]
    arrays = [array for array in found if array is not None]
    return stored(arrays) if len(arrays) == len(found) else None


def _take(arrays: list[xr.DataArray], positions: Positions) -> list[Array]:
    return [take_draws(array.variable, positions) for array in arrays]


def take_draws(variable: xr.Variable, positions: Positions) -> Array:
    """Some draws of a variable, (len(positions), ...), reading only the chunks that hold them."""
    chain, draw = np.divmod(positions, variable.sizes["draw"])
    shape = [size for dim, size in variable.sizes.items() if dim not in SAMPLE_DIMS]
    out = np.empty((len(positions), *shape), variable.dtype)
    chunk = variable.encoding.get("preferred_chunks", {}).get("draw", 1)
    step = chunk * max(1, _READ_BYTES // max(1, out[:1].nbytes * chunk))
    for this_chain, block in np.unique(np.stack([chain, draw // step], axis=1), axis=0):
        rows = np.flatnonzero((chain == this_chain) & (draw // step == block))
        wanted, back = np.unique(draw[rows], return_inverse=True)
        if chunk > 1:  # a chunk is read whole, and a slice is read much faster than a list
            wanted, back = slice(wanted[0], wanted[-1] + 1), draw[rows] - wanted[0]  # type: ignore[assignment]
        part = variable.isel(chain=int(this_chain), draw=wanted)
        out[rows] = np.moveaxis(part.values, part.get_axis_num("draw"), 0)[back]
    return out
