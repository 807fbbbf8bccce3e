"""One model's pointwise results, as in the `pointwise` table of R's loo."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.data import HeldOut
from pmstack.errors import InputError
from pmstack.readers.core.delimited import Delimited, Row
from pmstack.readers.tables import densities, doubts

# With a model's name in front, or the endings that R and pandas give to a name that comes twice.
_AROUND = r"(?:.+[._])?(?:{})(?:\.+\d+|[._].+)?"
_ELPD, _P, _K, _OTHER = (
    re.compile(_AROUND.format(names), re.IGNORECASE)
    for names in (
        "elpd_(?:loo|waic|kfold|i)|(?:loo|waic)_i|elpd",
        "p_(?:loo|waic|kfold)",
        "pareto_k|k_?hat",
        "mcse_elpd_loo|looic|kfoldic|elpd_diff|se_diff",
    )
)


def recognises(names: Sequence[str]) -> bool:
    others = (pattern.fullmatch(name) for name in names for pattern in (_P, _K, _OTHER))
    return any(others) or {"elpd", "ic"} <= set(names)


def _is_elpd(name: str) -> bool:
    return bool(_ELPD.fullmatch(name)) and not _OTHER.fullmatch(name)


def read(table: Delimited, heading: Row) -> HeldOut:
    _require_one_model(heading[1])
    rows = [row for row in table.rows() if row[0] >= heading[0]]
    wanted = [
        name for name in heading[1] if _is_elpd(name) or _P.fullmatch(name) or _K.fullmatch(name)
    ]
    return of_frame(densities.columns(rows, wanted, optional=_K))


def of_frame(frame: pd.DataFrame) -> HeldOut:
    names = list(map(str, frame.columns))
    _require_one_model(names)
    doubts.require_one_model(frame.items())

    def column(fits: Callable[[str], object]) -> xr.DataArray | None:
        found = [at for at, name in enumerate(names) if fits(name)]
        labels = {"obs": frame.index.to_flat_index().rename("obs")}
        values = pd.to_numeric(frame.iloc[:, found[0]], errors="coerce") if found else None
        return None if values is None else xr.DataArray(values.to_numpy(float), labels, ["obs"])

    elpd_i, p = column(_is_elpd), column(_P.fullmatch)
    assert elpd_i is not None
    scheme = re.search("loo|waic|kfold", " ".join(filter(_is_elpd, names)).lower())
    total = np.nan if p is None else float(p.sum())
    return HeldOut(elpd_i, scheme[0] if scheme else "loo", column(_K.fullmatch), total)


def _require_one_model(names: Sequence[str]) -> None:
    if "m_i" in names:
        raise InputError(
            "the table is of a subsample of the rows. Save loo(), not loo_subsample()."
        )
    count = sum(map(_is_elpd, names))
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
