"""Held-out densities that need no more work, to and from either generation's `ELPDData`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pmstack.data.generations import is_a, is_legacy
from pmstack.errors import InputError
from pmstack.runtime import Array

SCALES = {"log": 1.0, "negative_log": -1.0, "deviance": -2.0}


@dataclass(frozen=True)
class HeldOut:
    """Held-out log densities that were computed elsewhere, and what is known of them."""

    elpd_i: xr.DataArray
    scheme: str = "held-out"
    pareto_k: xr.DataArray | None = None
    p: float = np.nan
    n_draws: int = 0
    warned: bool = False
    horizon: int | None = None


def scheme_of(data: Any) -> str:
    """Of an ArviZ ELPDData."""
    if hasattr(data, "index"):
        return str(data.index[0].split("_")[1])
    return str({"loo_kfold": "kfold", "lfo_cv": "lfo"}.get(data.kind, data.kind or "held-out"))


def from_arviz(data: Any) -> HeldOut | None:
    """Read an ArviZ ELPDData; None for anything else."""
    if not is_a(data, "ELPDData"):
        return None
    kind = scheme_of(data)
    if hasattr(data, "index"):
        elpd_i, pareto_k, p = data.get(f"{kind}_i"), data.get("pareto_k"), data[f"p_{kind}"]
    else:
        elpd_i, pareto_k, p = data.elpd_i, data.pareto_k, data.p
    if elpd_i is None:
        raise InputError("this ELPDData has no pointwise values. Compute it with pointwise=True.")
    if getattr(data, "subsample_size", None):
        raise InputError(
            "this ELPDData covers a subsample of the observations. Pass the fit itself."
        )
    about = int(data.n_samples), bool(data.warning), getattr(data, "forecast_horizon", None)
    return HeldOut(elpd_i / SCALES[data.scale], kind, pareto_k, p, *about)


def to_arviz(held_out: HeldOut, se: float, good_k: float) -> Any:
    """The installed generation's ELPDData."""
    elpd_i = held_out.elpd_i
    elpd = float(elpd_i.values.sum())
    shared: dict[str, Any] = {"n_samples": held_out.n_draws, "n_data_points": elpd_i.size}
    if not is_legacy():
        from arviz_stats import utils

        kind = getattr(utils, "ELPDDataLOO", None)
        shared |= {"elpd": elpd, "se": se, "p": held_out.p, "warning": held_out.warned}
        shared |= {"good_k": good_k, "elpd_i": elpd_i, "pareto_k": held_out.pareto_k}
        return (kind or partial(utils.ELPDData, kind="loo"))(**shared, scale="log")
    import arviz as az

    ic = "waic" if held_out.scheme == "waic" else "loo"
    # ArviZ reads the first three by position.
    entries: dict[str, Any] = {f"elpd_{ic}": elpd, "se": se, f"p_{ic}": held_out.p}
    entries |= {**shared, "warning": held_out.warned, f"{ic}_i": elpd_i.rename(f"{ic}_i")}
    entries |= {"pareto_k": held_out.pareto_k, "scale": "log", "good_k": good_k}
    values: Array = np.empty(len(entries), object)
    for at, value in enumerate(entries.values()):
        values[at] = value
    return az.ELPDData(data=values, index=list(entries))
