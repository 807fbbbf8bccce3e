"""The comparison table, with the columns of the installed ArviZ and then pmstack's own."""

import math
from statistics import NormalDist

import pandas as pd

from pmstack.adapters import generations
from pmstack.adapters.held_out import SCALES
from pmstack.cv.estimate import Estimate
from pmstack.errors import InputError
from pmstack.report.summary import Summary
from pmstack.report.table import facts

_OWN = ["mcse", "max_pareto_k", "n_repaired", "n_unreliable"]


def table(summary: Summary, reference: str | None = None, scale: str = "log") -> pd.DataFrame:
    """`facts` with the names, order and signs of `az.compare`."""
    if scale.lower() not in SCALES:
        raise InputError(f"scale={scale!r} is not known. Use one of {list(SCALES)}.")
    factor, frame = SCALES[scale.lower()], facts(summary, reference)
    estimates = [summary.estimates[name] for name in frame.index]
    scaled = frame.assign(elpd=factor * frame["elpd"], elpd_diff=factor * frame["elpd_diff"])
    scaled[["se", "dse", "mcse"]] *= abs(factor)
    own = [*_OWN, *summary.found.columns]

    if generations.is_legacy():
        ic = "waic" if all(estimate.scheme == "waic" for estimate in estimates) else "loo"
        scaled["elpd_diff"] = 0 - abs(factor) * frame["elpd_diff"]
        scaled = scaled.assign(warning=frame["n_unreliable"] > 0, scale=scale.lower())
        first = ["rank", "elpd", "p", "elpd_diff", "weight", "se", "dse", "warning", "scale"]
        return scaled[first + own].rename(columns={"elpd": f"elpd_{ic}", "p": f"p_{ic}"})

    chance, sign = ("p_worse", -1) if reference is None else ("p_better", 1)
    z = sign * frame["elpd_diff"] / (frame["dse"] + 1e-12)
    scaled[chance] = [NormalDist().cdf(value) if value else math.nan for value in z]
    n = len(summary.log_density)
    scaled["diag_diff"] = pd.array([_doubt(d, n) for d in frame["elpd_diff"]], "string")
    scaled["diag_elpd"] = pd.array(list(map(_flagged, estimates)), "string")
    first = ["rank", "elpd_diff", "dse", chance, "diag_diff", "diag_elpd", "p", "elpd", "se"]
    return scaled[[*first, "weight", *own]]


def rounded(frame: pd.DataFrame, round_to: int | str | None) -> pd.DataFrame:
    spec = str(round_to).lower().replace("auto", "2")
    if spec == "none":
        return frame
    if spec.lstrip("-").isdigit():
        return frame.round(int(spec))
    if spec.endswith("g") and spec[:-1].isdigit():
        floats = frame.select_dtypes(float)
        return frame.assign(**floats.map(lambda value: float(f"{value:.{spec}}")))
    raise InputError(f"round_to={round_to!r} is not known. Use a whole number, '2g' or 'none'.")


def _doubt(elpd_diff: float, n: int) -> str:
    """When the normal approximation to a difference is poor (Sivula et al., 2025)."""
    if elpd_diff == 0:
        return ""
    return "N < 100" if n < 100 else "|elpd_diff| < 4" if abs(elpd_diff) < 4 else ""


def _flagged(estimate: Estimate) -> str:
    unreliable = ~estimate.reliable
    if not unreliable.any():
        return ""
    if (estimate.pareto_k[unreliable] > estimate.k_threshold).all():
        return f"{unreliable.sum()} k̂ > {estimate.k_threshold:.2f}"
    return f"{unreliable.sum()} unreliable"
