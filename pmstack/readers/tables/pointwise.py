"""One model's pointwise results, as in the `pointwise` table of R's loo."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.data import HeldOut
from pmstack.errors import InputError
from pmstack.readers.core.delimited import Delimited, Row
from pmstack.readers.tables import densities

# With the endings that R and pandas give to a name that comes twice.
_AGAIN = r"(\.+\d+|[._][xy])?"
_ELPD = re.compile(rf"(?:elpd_(loo|waic|kfold|i)|(loo|waic)_i|elpd){_AGAIN}", re.IGNORECASE)
_P = re.compile(rf"p_(loo|waic|kfold){_AGAIN}", re.IGNORECASE)
_K = re.compile(rf"((influence_)?pareto_k|k_?hat){_AGAIN}", re.IGNORECASE)
_OTHER = re.compile(rf"(mcse_elpd_loo|looic|kfoldic|elpd_diff|se_diff){_AGAIN}", re.IGNORECASE)


def recognises(names: Sequence[str]) -> bool:
    return any(pattern.fullmatch(name) for name in names for pattern in (_P, _K, _OTHER))


def read(table: Delimited, heading: Row) -> HeldOut:
    _require_one_model(heading[1])
    rows = [row for row in table.rows() if row[0] >= heading[0]]
    wanted = [name for name in heading[1] if any(p.fullmatch(name) for p in (_ELPD, _P, _K))]
    return of_frame(densities.columns(rows, wanted, optional=_K))


def of_frame(frame: pd.DataFrame) -> HeldOut:
    names = list(map(str, frame.columns))
    _require_one_model(names)

    def column(pattern: re.Pattern[str]) -> xr.DataArray | None:
        found = [at for at, name in enumerate(names) if pattern.fullmatch(name)]
        labels = {"obs": frame.index.to_flat_index().rename("obs")}
        values = pd.to_numeric(frame.iloc[:, found[0]], errors="coerce") if found else None
        return None if values is None else xr.DataArray(values.to_numpy(float), labels, ["obs"])

    elpd_i, p = column(_ELPD), column(_P)
    assert elpd_i is not None
    scheme = re.search("loo|waic|kfold", " ".join(filter(_ELPD.fullmatch, names)).lower())
    total = np.nan if p is None else float(p.sum())
    return HeldOut(elpd_i, scheme[0] if scheme else "loo", column(_K), total)


def _require_one_model(names: Sequence[str]) -> None:
    count = sum(bool(_ELPD.fullmatch(name)) for name in names)
    if {"elpd_diff", "se_diff"} & set(names) or not count:
        raise InputError(
            "the table has diagnostics or totals, and no column of pointwise elpd. From R, save "
            "loo(fit)$pointwise for each model; for several models in one table, keep only their "
            "elpd columns."
        )
    if count > 1:
        raise InputError(
            f"the table has the pointwise results of {count} models side by side. Save a file for "
            "each, or keep only their elpd columns and name those after the models."
        )
