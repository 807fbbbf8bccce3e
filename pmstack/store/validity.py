"""What every stack satisfies, and so a loaded one must. Formats 1 and 2 have no other check."""

import numpy as np

from pmstack.cv.core import Estimate
from pmstack.methods.core import WeightedRecord
from pmstack.runtime import Floats


def require(record: WeightedRecord) -> None:
    """Raise ValueError, with the first thing that no stack could hold."""
    found, n_models = record.found, len(record.names)
    if found.values.shape != (n_models,) or not np.isfinite(found.values).all():
        raise ValueError("its weights are not a finite number for each model")
    if found.on_simplex and not _on_simplex(found.values):
        raise ValueError(f"its weights, {found.values.tolist()}, are not shares of 1")
    if found.local is not None and not _on_simplex(found.local.fitted):
        raise ValueError("the weights of some row are not shares of 1")
    for name, estimate in record.estimates.items():
        order = record.alignment.order[name]
        if not np.array_equal(np.sort(order), np.arange(estimate.units.size)):
            raise ValueError(f"the order of the observations of {name!r} does not list each once")
        if fault := _fault(estimate, record.fits[name].observations.size):
            raise ValueError(f"the results of {name!r} have {fault}")


def _on_simplex(weights: Floats) -> bool:
    return bool((weights >= 0).all() and np.allclose(weights.sum(axis=-1), 1, rtol=0, atol=1e-6))


def _fault(estimate: Estimate, n_obs: int) -> str | None:
    if not (estimate.elpd_i < np.inf).all():
        return "a density that is NaN or infinite"
    if (estimate.mcse_i < 0).any() or estimate.n_draws < 0:
        return "a negative error or count"
    rows = np.concatenate([[], *(estimate.members or ()), *(r.held_out for r in estimate.refits)])
    if ((rows < 0) | (rows >= n_obs)).any():
        return "an observation that the model lacks"
    if not all(0 <= unit < estimate.units.size for unit in estimate.problems):
        return "a diagnosis of a unit that the model lacks"
    return None
