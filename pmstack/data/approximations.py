"""Whether a fit's draws are from an approximation, and what it stores of that one's density."""

import numpy as np
import xarray as xr

from pmstack.data.generations import Groups
from pmstack.runtime import SAMPLE_DIMS, Floats

# The log posterior and the approximation's, as Stan's ADVI, Laplace and Pathfinder store them.
STAN_PAIRS = (("log_p__", "log_g__"), ("log_p__", "log_q__"), ("lp__", "lp_approx__"))
# What the fits of pymc-extras leave behind.
_GROUPS = {"fit", "optimizer_result", "pathfinder"}
_STATS = {"importance_sampling_method", "lbfgs_status_counts", *(pair[1] for pair in STAN_PAIRS)}


def declared(method: str, has_ratio: bool) -> dict[str, str]:
    """The attributes of `sample_stats` by which a reader passes on what a file's header says."""
    return {"approximation": method, "ratio": "stored" if has_ratio else "unknown"}


def is_approximate(groups: Groups) -> bool:
    """PyMC stores a variational fit as one bare chain. So it does Gibbs steps, but with tuning."""
    posterior, stats = (groups.get(name, xr.Dataset()) for name in ("posterior", "sample_stats"))
    from_pymc = str(posterior.attrs.get("inference_library")).startswith("pymc")
    bare = posterior.sizes.get("chain") == 1 and not stats and "tuning_steps" not in posterior.attrs
    marked = _GROUPS & set(groups) or _STATS & set(stats) or "approximation" in stats.attrs
    return bool((from_pymc and bare) or marked)


def stored_ratio(groups: Groups) -> Floats | None:
    """The log posterior less the approximation's log density, at each draw."""
    stats = groups.get("sample_stats", xr.Dataset())
    pair = next((pair for pair in STAN_PAIRS if set(pair) <= set(stats)), None)
    if pair is None or stats.attrs.get("ratio") == "unknown":
        return None
    both = np.array([stats[name].transpose(*SAMPLE_DIMS).values.ravel() for name in pair])
    # Pathfinder may have resampled its draws by this ratio. Without a header, repeats show that.
    in_doubt = "ratio" not in stats.attrs and "lp_approx__" in pair
    if in_doubt and np.unique(both, axis=1).shape[1] < 0.99 * both.shape[1]:
        return None
    with np.errstate(invalid="ignore"):
        ratios = both[0] - both[1]
    known = np.isfinite(ratios)
    is_skipped = np.isnan(both[0]).mean() > 0.5 or not both[0].any()  # as with calculate_lp=0
    return np.where(known, ratios, -np.inf) if known.any() and not is_skipped else None
