"""The comparison table, with the columns of the installed ArviZ and then pmstack's own."""

import json
import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from pmstack.adapters import generations
from pmstack.cv.estimate import Estimate
from pmstack.errors import InputError, printable
from pmstack.report.summary import Summary


def facts(summary: Summary, reference: str | None = None) -> pd.DataFrame:
    """A row for each model, the best first; the same under either ArviZ."""
    names, ranking = summary.names, summary.ranking
    if reference is not None and reference not in names:
        raise InputError(f"reference={reference!r} is not a model. Choose from {names}.")
    baseline = ranking[0] if reference is None else names.index(reference)
    rows = {}
    for rank, model in enumerate(ranking):
        estimate = summary.estimates[names[model]]
        elpd_diff, dse = summary.difference(model, baseline)
        rows[names[model]] = {
            "rank": rank,
            "weight": float(summary.weights[model]),
            "elpd": estimate.elpd,
            "se": estimate.se,
            "elpd_diff": elpd_diff,
            "dse": dse,
            "p": estimate.p,
            "mcse": estimate.mcse,
            "max_pareto_k": float(np.fmax.reduce(estimate.pareto_k)),
            "n_repaired": int(estimate.repaired.sum()),
            "n_unreliable": int((~estimate.reliable).sum()),
            **{name: float(values[model]) for name, values in summary.found.columns.items()},
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def as_csv(summary: Summary) -> str:
    """`facts`. A name that a spreadsheet would run as a formula gets an apostrophe in front."""
    names = (
        "'" * name.lstrip().startswith(tuple("=+-@")) + printable(name) for name in summary.names
    )
    table = facts(summary).rename(dict(zip(summary.names, names, strict=True)))
    return str(table.to_csv(index_label="model", lineterminator="\n")).rstrip("\n")


def as_json(summary: Summary) -> str:
    """`facts` by model name, with null for what is not finite."""
    rows = {
        name: {key: value if math.isfinite(value) else None for key, value in row.items()}
        for name, row in facts(summary).to_dict("index").items()
    }
    return json.dumps(rows, indent=2, allow_nan=False)


def like_arviz(summary: Summary, reference: str | None = None, scale: str = "log") -> pd.DataFrame:
    """`facts` with the names, order and signs of `az.compare`."""
    if scale.lower() not in generations.SCALES:
        raise InputError(f"scale={scale!r} is not known. Use one of {list(generations.SCALES)}.")
    factor = generations.SCALES[scale.lower()]
    table = facts(summary, reference)
    estimates = [summary.estimates[name] for name in table.index]
    own = ["mcse", "max_pareto_k", "n_repaired", "n_unreliable", *summary.found.columns]
    if not generations.is_legacy():
        chance = "p_worse" if reference is None else "p_better"
        z = table["elpd_diff"] / (table["dse"] + 1e-12) * (-1 if reference is None else 1)
        table[chance] = [NormalDist().cdf(value) if value else math.nan for value in z]
        n = len(summary.log_density)
        table["diag_diff"] = pd.array([_doubt(d, n) for d in table["elpd_diff"]], "string")
        table["diag_elpd"] = pd.array(list(map(_flagged, estimates)), "string")
    table[["se", "dse", "mcse"]] *= abs(factor)
    table["elpd"] *= factor

    if generations.is_legacy():
        ic = "waic" if all(estimate.scheme == "waic" for estimate in estimates) else "loo"
        table["elpd_diff"] = 0 - abs(factor) * table["elpd_diff"]
        table = table.assign(warning=table["n_unreliable"] > 0, scale=scale.lower())
        first = ["rank", "elpd", "p", "elpd_diff", "weight", "se", "dse", "warning", "scale"]
        return table[first + own].rename(columns={"elpd": f"elpd_{ic}", "p": f"p_{ic}"})
    table["elpd_diff"] *= factor
    first = ["rank", "elpd_diff", "dse", chance, "diag_diff", "diag_elpd", "p", "elpd", "se"]
    return table[[*first, "weight", *own]]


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
