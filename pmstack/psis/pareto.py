"""The generalized Pareto distribution, and the rules of PSIS that rest on it."""

import numpy as np
from numpy.typing import ArrayLike

from pmstack.errors import InputError
from pmstack.runtime import Floats, Positions

MIN_TAIL_LENGTH = 5
# Log ratios that differ by less than this, relative to their size, differ by rounding alone.
CONSTANT_SPREAD = 1e-14
# A tail whose first quartile is this near its largest value is all ties, and has no shape.
TIED = 1 - 1e-12


def tail_length(n_draws: int, r_eff: ArrayLike) -> Positions:
    """How many of the largest ratios are smoothed."""
    length = np.minimum(0.2 * n_draws, 3 * np.sqrt(n_draws / np.asarray(r_eff)))
    return np.ceil(length).astype(np.intp)


def k_threshold(n_draws: int) -> float:
    """The k̂ above which an estimate from this many draws is unreliable."""
    return min(1 - 1 / float(np.log10(max(n_draws, 10))), 0.7)


def checked_r_eff(r_eff: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """One relative efficiency for each observation, flattened."""
    try:
        values = np.asarray(r_eff, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    size = int(np.prod(shape))
    if values.shape not in ((), shape, (size,)):
        raise InputError(
            f"r_eff has shape {values.shape}, but the observations have shape {shape}. "
            "Give one number, or one for each observation."
        )
    if not np.all(np.isfinite(values) & (values > 0)):
        raise InputError("r_eff must be positive and finite: it is ESS over the number of draws.")
    return np.broadcast_to(values.ravel(), size).copy()


def fit(excess: Floats) -> tuple[Floats, Floats]:
    """Estimate the shape k and scale σ as Zhang and Stephens (2009) do.

    Parameters
    ----------
    excess : (obs, M) array
        Each row in ascending order.

    Returns
    -------
    k, sigma : (obs,) arrays
        k is shrunk toward 0.5, and is infinite where ties leave nothing to fit.
    """
    length = excess.shape[1]
    grid_size = 30 + int(np.sqrt(length))
    steps = 1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))
    quartile = excess[:, int(length / 4 + 0.5) - 1]

    def shape_at(theta: Floats) -> Floats:
        return np.log1p(-theta[:, None] * excess).mean(axis=1)

    with np.errstate(all="ignore"):
        thetas = 1 / excess[:, -1] + steps[:, None] / 3 / quartile
        shapes = np.array([shape_at(theta) for theta in thetas])
        profile = length * (np.log(-thetas / shapes) - shapes - 1)
        posterior = np.exp(profile - profile.max(axis=0))
        theta = (thetas * posterior).sum(axis=0) / posterior.sum(axis=0)
        k = shape_at(theta)
        sigma = -k / theta
    shrunk = (length * k + 5) / (length + 10)
    return np.where(np.isnan(shrunk) | (quartile >= TIED * excess[:, -1]), np.inf, shrunk), sigma


def quantiles(probabilities: Floats, k: Floats, sigma: Floats) -> Floats:
    """The quantile function, (obs, len(probabilities))."""
    with np.errstate(over="ignore"):
        return (sigma / k)[:, None] * np.expm1(-k[:, None] * np.log1p(-probabilities))
