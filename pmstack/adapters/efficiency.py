"""The relative efficiency of a fit's draws, which sets the length of the PSIS tail."""

import numpy as np
import xarray as xr

from pmstack.adapters import generations
from pmstack.arrays import SAMPLE_DIMS, Floats

# The mean ESS settles long before this many, and each costs as much as PSIS for 50 points.
_ESS_PARAMETERS = 32


def r_eff(posterior: xr.Dataset | None) -> float:
    """The mean ESS over the number of draws; 1 without chains or a posterior."""
    draws = _some_parameters(posterior)
    sizes = generations.ess(draws) if len(draws) else np.empty(0)
    known = sizes[sizes > 0]
    return float(known.mean() / draws[0].size) if known.size else 1.0


def _some_parameters(posterior: xr.Dataset | None) -> Floats:
    """(parameters, chain, draw), spread evenly over all the posterior's values."""
    if posterior is None or posterior.sizes.get("chain", 0) < 2:
        return np.empty((0, 0, 0))
    variables = [
        array.variable
        for array in posterior.data_vars.values()
        if set(SAMPLE_DIMS) <= set(array.dims) and array.dtype.kind in "biuf"
    ]
    shape = (posterior.sizes["chain"], posterior.sizes.get("draw", 0))
    if not variables or shape[1] < 4:
        return np.empty((0, 0, 0))
    offsets = np.cumsum([0] + [variable.size // np.prod(shape) for variable in variables])
    picks = np.linspace(0, offsets[-1] - 1, min(offsets[-1], _ESS_PARAMETERS)).round()
    rows = []
    for pick in picks.astype(int):
        which = np.searchsorted(offsets, pick, side="right") - 1
        sizes = {d: n for d, n in variables[which].sizes.items() if d not in SAMPLE_DIMS}
        at = np.unravel_index(pick - offsets[which], tuple(sizes.values())) if sizes else ()
        row = variables[which].isel(dict(zip(sizes, at, strict=True))).compute()
        rows.append(row.transpose(*SAMPLE_DIMS).values)
    draws = np.array(rows, dtype=float).reshape(-1, *shape)
    return draws[np.isfinite(draws).all(axis=(1, 2))]
