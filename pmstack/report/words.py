"""Numbers, names and counts, as all reports spell them."""

from collections.abc import Iterable

import numpy as np

from pmstack.cv.estimate import Estimate

_SCHEMES = {
    "loo": "leave-one-out",
    "kfold": "k-fold",
    "logo": "leave-group-out",
    "lfo": "leave-future-out",
    "waic": "WAIC",
}


def scheme_of(estimate: Estimate) -> str:
    return _SCHEMES.get(estimate.scheme, estimate.scheme)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def unit_of(estimate: Estimate) -> str:
    return {"logo": "group", "lfo": "step"}.get(estimate.scheme, "point")


def number(value: float, decimals: int = 1) -> str:
    return "-" if np.isnan(value) else f"{value:z.{decimals}f}"


def listed(names: Iterable[str]) -> str:
    shown = [repr(name) for name in names]
    if len(shown) > 6:
        shown[5:] = [f"{len(shown) - 5} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
