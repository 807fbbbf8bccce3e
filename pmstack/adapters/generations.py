"""All that differs between ArviZ 0.x (`InferenceData`) and 1.x (`DataTree`)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pmstack.arrays import Array, Floats
from pmstack.errors import InputError

Groups = dict[str, xr.Dataset]

SCALES = {"log": 1.0, "negative_log": -1.0, "deviance": -2.0}


@cache
def is_legacy() -> bool:
    """Whether the installed ArviZ is 0.x."""
    return version("arviz").startswith("0.")


def groups_of(data: Any) -> Groups | None:
    """The groups of an InferenceData or DataTree; None for anything else."""
    if isinstance(data, xr.DataTree):
        if not data.children:
            return {data.name or "log_likelihood": data.to_dataset()}
        return {str(name): node.to_dataset() for name, node in data.children.items()}
    if _is_a(data, "InferenceData"):
        return {name: data[name] for name in data.groups()}
    return None


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed generation's container for these groups."""
    if not is_legacy():
        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def ess(draws: Floats) -> Floats:
    """The effective sample size for the mean of each row of (quantities, chain, draw)."""
    with np.errstate(all="ignore"):
        if is_legacy():
            import arviz as az

            return np.array([az.ess(row, method="mean") for row in draws])
        from arviz_stats.base import array_stats

        return np.asarray(array_stats.ess(draws, chain_axis=1, draw_axis=2, method="mean"))


def r_hat(draws: Floats) -> float:
    """The rank-normalised split R-hat of (chain, draw)."""
    if len(draws) == 1:
        draws = draws[0, : draws.size // 2 * 2].reshape(2, -1)
    if is_legacy():
        import arviz as az

        return float(az.rhat(draws))
    from arviz_stats.base import array_stats

    return float(array_stats.rhat(draws, chain_axis=0, draw_axis=1))


def wrapper_index(position: int, template: xr.DataArray) -> Any:
    """What `az.reloo` would pass to a SamplingWrapper's `sel_observations` for this point."""
    index = np.array(np.unravel_index(position, template.shape or (1,)))
    if is_legacy():
        return index
    if template.ndim <= 1:
        return index[0]
    return {dim: template[dim].values[at] for dim, at in zip(template.dims, index, strict=True)}


@dataclass(frozen=True)
class HeldOut:
    """Held-out log densities that were computed elsewhere, and what is known of them."""

    elpd_i: xr.DataArray
    scheme: str = "held-out"
    pareto_k: xr.DataArray | None = None
    p: float = np.nan
    n_draws: int = 0
    warned: bool = False


def from_elpd_data(data: Any) -> HeldOut | None:
    """Read an ArviZ ELPDData; None for anything else."""
    if not _is_a(data, "ELPDData"):
        return None
    if hasattr(data, "index"):
        kind = data.index[0].split("_")[1]
        elpd_i, pareto_k, p = data.get(f"{kind}_i"), data.get("pareto_k"), data[f"p_{kind}"]
    else:
        kind = {"loo_kfold": "kfold", "lfo_cv": "lfo"}.get(data.kind, data.kind or "held-out")
        elpd_i, pareto_k, p = data.elpd_i, data.pareto_k, data.p
    if elpd_i is None:
        raise InputError("this ELPDData has no pointwise values. Compute it with pointwise=True.")
    if getattr(data, "subsample_size", None):
        raise InputError(
            "this ELPDData covers a subsample of the observations. Pass the fit itself."
        )
    return HeldOut(
        elpd_i / SCALES[data.scale], kind, pareto_k, p, int(data.n_samples), bool(data.warning)
    )


def to_elpd_data(held_out: HeldOut, se: float, good_k: float) -> Any:
    """The installed generation's ELPDData."""
    elpd_i = held_out.elpd_i
    elpd = float(elpd_i.values.sum())
    shared = {"n_samples": held_out.n_draws, "n_data_points": elpd_i.size}
    if not is_legacy():
        from arviz_stats import utils

        kind = getattr(utils, "ELPDDataLOO", None)
        return (kind or utils.ELPDData)(
            **shared,
            **({} if kind else {"kind": "loo"}),
            elpd=elpd,
            se=se,
            p=held_out.p,
            scale="log",
            warning=held_out.warned,
            good_k=good_k,
            elpd_i=elpd_i,
            pareto_k=held_out.pareto_k,
        )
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


def _is_a(data: Any, name: str) -> bool:
    """`isinstance` by the class's name, which spares importing ArviZ."""
    return any(kind.__name__ == name for kind in type(data).__mro__)
