"""The comparison table, as a DataFrame, CSV and JSON."""

import json
import math

import numpy as np
import pandas as pd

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
