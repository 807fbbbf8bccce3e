"""The comparison table: as CSV and JSON, and with the columns of the installed ArviZ."""

import json
import math
from statistics import NormalDist

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.cv.core import Estimate
from pmstack.data import generations
from pmstack.data.elpd_data import SCALES
from pmstack.errors import InputError, printable
from pmstack.methods.core import MIXTURE, WeightedRecord, require_no_namesake
from pmstack.report.score import Score


def facts(record: WeightedRecord, reference: str | None = None) -> pd.DataFrame:
    """A row for each model, the best first; the same under either ArviZ."""
    names, ranking = record.names, record.ranking
    if reference is not None and reference not in names:
        raise InputError(f"reference={reference!r} is not a model. Choose from {names}.")
    baseline = ranking[0] if reference is None else names.index(reference)
    rows = {}
    for rank, model in enumerate(ranking):
        estimate = record.estimates[names[model]]
        elpd, se = record.elpd(model)
        elpd_diff, dse = record.difference(model, baseline)
        rows[names[model]] = {
            "rank": rank,
            "weight": float(record.weights[model]),
            "elpd": elpd,
            "se": se,
            "elpd_diff": elpd_diff,
            "dse": dse,
            "p": estimate.p,
            "mcse": estimate.mcse,
            "max_pareto_k": float(np.fmax.reduce(estimate.pareto_k)),
            "n_repaired": int(estimate.repaired.sum()),
            "n_unreliable": int((~estimate.reliable).sum()),
            **{name: float(values[model]) for name, values in record.found.columns.items()},
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def as_cell(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return "'" * text.lstrip().startswith(tuple("=+-@")) + printable(text)


def as_csv(record: WeightedRecord) -> str:
    table = facts(record).rename(as_cell)
    return str(table.to_csv(index_label="model", lineterminator="\n")).rstrip("\n")


def as_json(record: WeightedRecord) -> str:
    """`facts` by model name, with null for what is not finite."""
    rows = {
        name: {key: value if math.isfinite(value) else None for key, value in row.items()}
        for name, row in facts(record).to_dict("index").items()
    }
    return json.dumps(rows, indent=2, allow_nan=False)


_OWN = ["mcse", "max_pareto_k", "n_repaired", "n_unreliable"]


def like_arviz(
    record: WeightedRecord, reference: str | None = None, scale: str = "log"
) -> pd.DataFrame:
    """`facts` with the names, order and signs of `az.compare`."""
    if scale.lower() not in SCALES:
        raise InputError(f"scale={scale!r} is not known. Use one of {list(SCALES)}.")
    factor, frame = SCALES[scale.lower()], facts(record, reference)
    estimates = [record.estimates[name] for name in frame.index]
    scaled = frame.assign(elpd=factor * frame["elpd"], elpd_diff=factor * frame["elpd_diff"])
    scaled[["se", "dse", "mcse"]] *= abs(factor)
    extra_columns = [*_OWN, *record.found.columns]

    if generations.is_legacy():
        ic = "waic" if all(estimate.scheme == "waic" for estimate in estimates) else "loo"
        scaled["elpd_diff"] = 0 - abs(factor) * frame["elpd_diff"]
        scaled = scaled.assign(warning=frame["n_unreliable"] > 0, scale=scale.lower())
        first = ["rank", "elpd", "p", "elpd_diff", "weight", "se", "dse", "warning", "scale"]
        return scaled[first + extra_columns].rename(columns={"elpd": f"elpd_{ic}", "p": f"p_{ic}"})

    chance, sign = ("p_worse", -1) if reference is None else ("p_better", 1)
    z = sign * frame["elpd_diff"] / (frame["dse"] + 1e-12)
    scaled[chance] = [NormalDist().cdf(value) if value else math.nan for value in z]
    n = len(record.log_density)
    scaled["diag_diff"] = pd.array([_doubt(d, n) for d in frame["elpd_diff"]], "string")
    scaled["diag_elpd"] = pd.array(list(map(_flagged, estimates)), "string")
    first = ["rank", "elpd_diff", "dse", chance, "diag_diff", "diag_elpd", "p", "elpd", "se"]
    return scaled[[*first, "weight", *extra_columns]]


def with_intervals(frame: pd.DataFrame, draws: xr.DataArray, prob: float) -> pd.DataFrame:
    """The table with the ends of each weight's central interval beside it."""
    frame, by_model = frame.copy(), draws.to_pandas()[frame.index]
    for tail in (1 + prob) / 2, (1 - prob) / 2:
        after = frame.columns.get_loc("weight") + 1
        frame.insert(after, f"weight {100 * tail:.6g}%", by_model.quantile(tail))
    return frame


def with_mixture(frame: pd.DataFrame, score: Score) -> pd.DataFrame:
    """`like_arviz` under a row for the mixture, which leaves empty what only a model has."""
    require_no_namesake(list(frame.index))
    elpd = next(name for name in ("elpd", "elpd_loo", "elpd_waic") if name in frame)
    sign = -1 if generations.is_legacy() else 1
    row = {elpd: score.elpd, "se": score.se, "elpd_diff": sign * score.elpd_diff, "dse": score.dse}
    nullable = dict.fromkeys(frame.select_dtypes("integer"), "Int64")
    nullable |= dict.fromkeys(frame.select_dtypes(bool), "boolean")
    table = frame.astype(nullable).reindex([MIXTURE, *frame.index])
    table.loc[MIXTURE, list(row)] = list(row.values())
    return table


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
