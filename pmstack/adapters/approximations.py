"""Draws from an approximation to the posterior, and their density ratio to the true one."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pmstack.adapters.generations import Groups
from pmstack.arrays import SAMPLE_DIMS, Floats
from pmstack.errors import InputError

if TYPE_CHECKING:
    from pmstack.backend.fitted import FittedModel

# The log posterior and the approximation's, as Stan's ADVI, Laplace and Pathfinder store them.
_STAN_PAIRS = (("log_p__", "log_g__"), ("log_p__", "log_q__"), ("lp__", "lp_approx__"))


def is_approximate(groups: Groups) -> bool:
    """PyMC stores a variational fit as one bare chain, and a Laplace fit with a `fit` group."""
    posterior, stats = groups.get("posterior", xr.Dataset()), groups.get("sample_stats", ())
    from_pymc = str(posterior.attrs.get("inference_library")).startswith("pymc")
    bare = from_pymc and posterior.sizes.get("chain") == 1 and not stats
    return bare or "fit" in groups or any(name in stats for _, name in _STAN_PAIRS)


def given(log_ratio: Any, n_draws: int) -> Floats:
    """`Fit(..., log_ratio=)`, flattened as the draws are."""
    if isinstance(log_ratio, xr.DataArray):
        log_ratio = log_ratio.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")
    values = np.asarray(log_ratio).ravel()
    if values.dtype.kind not in "iuf" or values.size != n_draws or not np.isfinite(values.max()):
        raise InputError(
            f"log_ratio= must be one number for each of its {n_draws} draws, none NaN or +inf: the "
            "log posterior less the approximation's log density."
        )
    return values.astype(float)


def from_stan(groups: Groups) -> Floats | None:
    stats = groups.get("sample_stats", xr.Dataset())
    for posterior, approximation in _STAN_PAIRS:
        if posterior in stats and approximation in stats:
            ratios = (
                (stats[posterior] - stats[approximation]).transpose(*SAMPLE_DIMS).values.ravel()
            )
            # Pathfinder resamples its draws by this ratio unless told not to. Repeats show that.
            resampled = len(np.unique(ratios)) < 0.99 * len(ratios)
            return None if resampled else np.where(np.isnan(ratios), -np.inf, ratios)
    return None


def from_model(fitted: "FittedModel") -> Floats | None:
    """ADVI and Laplace draws are normal in the unconstrained space, which gives their density.

    None where they are not, or are too few for its covariance to be learned.
    """
    from scipy import stats

    from pmstack.backend.space import Space

    if fitted.model.discrete_value_vars or not fitted.draws:
        return None
    space = Space(fitted)
    values = space.unconstrain(fitted.draws, fitted.n_draws)
    points = space.flatten(values)
    count, dimension = points.shape
    if not np.isfinite(points).all() or len(np.unique(points[:, 0])) < 0.99 * count:
        return None
    z = (points - points.mean(axis=0)) / points.std(axis=0)
    if count < max(100, 10 * dimension) or stats.normaltest(z).pvalue.min() < 1e-6 / dimension:
        return None
    correlation = z.T @ z / count
    if np.abs(correlation - np.eye(dimension)).max() > 6 / np.sqrt(count):  # not mean-field
        if dimension**2 > count:
            return None
        z = np.linalg.solve(np.linalg.cholesky(correlation), z.T).T
    ratios = space.log_posterior(values, count) + np.sum(z**2, axis=1) / 2
    return np.where(np.isnan(ratios), -np.inf, ratios)
