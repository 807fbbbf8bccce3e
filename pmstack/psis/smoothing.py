"""`smooth`: PSIS for any importance ratios, with the user's dims and coords."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.errors import InputError, require_count
from pmstack.psis import pareto, plain
from pmstack.runtime import SAMPLE_DIMS, Floats, as_names, machine

_BLOCK_ELEMENTS = 1 << 19


def smooth(
    log_ratios: xr.DataArray | ArrayLike,
    r_eff: xr.DataArray | ArrayLike = 1.0,
    *,
    dim: str | Sequence[str] | None = None,
    tail_length: int | None = None,
) -> tuple[Any, Any]:
    """Smooth importance ratios by fitting a generalized Pareto distribution to the largest.

    Parameters
    ----------
    log_ratios : DataArray or array
        For leave-one-out, minus the log likelihood. A plain array is ``(draws,)``,
        ``(draws, obs)`` or ``(chain, draw, obs...)``. A ratio of 0 (``-inf``) is allowed.
    r_eff : float or array
        ESS over the number of draws: one number, or one for each observation.
    dim : str or sequence of str, optional
        The dims of a DataArray that hold the draws. Default: ``chain`` and ``draw``.
    tail_length : int, optional
        How many ratios to smooth. Default: ``ceil(min(0.2 S, 3 sqrt(S / r_eff)))`` of S draws.
        Yao et al. (2018) use ``0.2 S``.

    Returns
    -------
    log_weights : DataArray or array
        Shaped like the input; the weights of each observation sum to 1.
    pareto_k : DataArray or array
        One for each observation: 0 for constant ratios, and infinite where the tail is too
        short or too tied to be fitted, and so is left as it is.

    Examples
    --------
    >>> log_ratios = stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000))
    >>> log_weights, pareto_k = pmstack.psis.smooth(log_ratios)
    >>> print(np.exp(log_weights).sum().round(6), np.round(pareto_k, 2))
    1.0 0.29
    """
    if not isinstance(log_ratios, xr.DataArray):
        _require_memory(getattr(log_ratios, "size", 0))
        values = np.asarray(log_ratios, dtype=float)
        return _smooth(values, 2 if values.ndim > 2 else 1, r_eff, tail_length)

    if dim is None:
        dim = [name for name in SAMPLE_DIMS if name in log_ratios.dims] or ["sample"]
    dims = as_names(dim)
    if not set(dims) <= set(log_ratios.dims):
        raise InputError(
            f"The log ratios have dims {log_ratios.dims}. Say which hold the draws with dim=."
        )
    _require_memory(log_ratios.size)
    ordered = log_ratios.transpose(*dims, ...)
    template = ordered.isel(dict.fromkeys(dims, 0), drop=True)
    if isinstance(r_eff, xr.DataArray):
        r_eff = r_eff.reindex_like(template).broadcast_like(template).transpose(*template.dims)
    log_weights, pareto_k = _smooth(ordered.values, len(dims), r_eff, tail_length)
    return (
        xr.DataArray(log_weights, ordered.coords, ordered.dims, "log_weights").transpose(
            *log_ratios.dims
        ),
        xr.DataArray(pareto_k, template.coords, template.dims, "pareto_k"),
    )


def _require_memory(size: int) -> None:
    remedy = "Smooth a part of the observations at a time; pmstack.loo needs no weights."
    machine.require_memory(8 * size, "The smoothed weights", remedy)


def _smooth(
    values: Floats, n_sample_axes: int, r_eff: ArrayLike, tail_length: int | None
) -> tuple[Floats, Floats]:
    if values.ndim == 0 or values.size == 0:
        raise InputError(f"The log ratios have shape {values.shape}: there are no draws to smooth.")
    shape = values.shape[n_sample_axes:]
    ratios = values.reshape(int(np.prod(values.shape[:n_sample_axes])), -1).T
    n_obs, n_draws = ratios.shape
    unusable = np.flatnonzero(~np.isfinite(ratios.max(axis=1)))
    if unusable.size:
        raise InputError(
            f"The log ratios at position {unusable[0]} hold NaN or +inf, or are all -inf, so they "
            "give no weights. Check that the proposal's density is positive at its own draws."
        )
    lengths = pareto.tail_length(n_draws, pareto.checked_r_eff(r_eff, shape))
    if tail_length is not None:
        require_count("tail_length", tail_length, 0)
        if tail_length >= n_draws:
            raise InputError(f"tail_length must be less than the {n_draws} draws.")
        lengths[:] = tail_length

    log_weights, pareto_k = np.empty((n_draws, n_obs)), np.empty(n_obs)
    step = max(1, _BLOCK_ELEMENTS // n_draws)
    for start in range(0, n_obs, step):
        rows = slice(start, start + step)
        block, pareto_k[rows] = plain.smooth(
            np.array(ratios[rows], float, order="C"), lengths[rows]
        )
        log_weights[:, rows] = block.T
    return log_weights.reshape(values.shape), pareto_k.reshape(shape)[()]
