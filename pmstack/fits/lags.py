"""Inputs that are made of earlier outcomes. Beyond their lag, a forecast must not be given them."""

from collections.abc import Collection, Iterator

import numpy as np

from pmstack.backends.forecasting import Forecaster
from pmstack.errors import InputError
from pmstack.fits.fit_data import FitData
from pmstack.runtime import Array, Floats, Mask, Positions

# The fewest rows that show a lag, and the longest moving average that is looked for.
_FEWEST, _LONGEST = 8, 24


def require_declared(
    fit: FitData, times: Positions, lead: int, only: Collection[str] | None = None
) -> None:
    """Refuse lags that are not as declared, and undeclared ones that `lead` goes past.

    `times` numbers the time of each observation. With `only`, just the inputs in it are looked at.
    """
    if fit.observed is None or (lead == 1 and not fit.lags):
        return
    modelled = fit.observed if fit.transform is None else fit.transform.forward(fit.observed)
    inputs = list(_inputs(fit))
    for name, lag in fit.lags.items():
        columns = dict(inputs).get(name) if modelled.shape[1] == 1 else None
        _require_as_declared(name, lag, columns, modelled[:, 0], times)
    for input_name, columns in inputs:
        if input_name in fit.lags or (only is not None and input_name not in only):
            continue
        for y in modelled.T:
            if (found := _least_lag(columns, y, times, lead)) is not None and max(found, 1) < lead:
                raise _leak(input_name, found, lead)


def _inputs(fit: FitData) -> Iterator[tuple[str | None, Array]]:
    if fit.backend.offers(Forecaster):
        yield from fit.backend.get(Forecaster).inputs()
        return
    template = fit.observations.template
    for name, array in fit.groups.get("constant_data", {}).items():
        if set(template.dims) <= set(array.dims):
            array = array.transpose(*template.dims, ...)
        if array.shape[: template.ndim] == template.shape and array.dtype.kind in "biuf":
            columns = array.values.reshape(template.size, -1)
            if fit.observed is None or not np.array_equal(columns, fit.observed):
                yield str(name), columns


def _leak(name: str | None, lag: int, lead: int) -> InputError:
    what = "an array in its model" if name is None else f"its input {name!r}"
    made_of = f"the outcome of {lag} time{'s' * (lag > 1)} before" if lag else "the outcome itself"
    return InputError(
        f"{what} is made of {made_of}, so a forecast {lead} times ahead would see the future. Give "
        "the model each plain lag as an input of its own, compute all else from those inside it, "
        f"and say so: pmstack.Fit(idata, model, lags={{{name or 'last'!r}: {max(lag, 1)}}})."
    )


def _require_as_declared(
    name: str, lag: int, columns: Array | None, y: Floats, times: Positions
) -> None:
    if columns is None or columns.shape[1] != 1:
        raise InputError(
            f"lags= names {name!r}, and its model has no such input with one number a row."
        )
    sizes = np.bincount(times)
    if np.ptp(sizes) or lag >= len(sizes):
        raise InputError(f"lags= needs every series at every time, and over {lag} times.")
    order = np.argsort(times, kind="stable").reshape(len(sizes), -1)
    given, earlier = columns[order[lag:], 0], y[order[:-lag]]
    if not np.allclose(given, earlier, rtol=1e-5, atol=1e-5 * np.nanstd(y)):
        raise InputError(
            f"lags= says that {name!r} is the modelled outcome of {lag} time{'s' * (lag > 1)} "
            "before, and in its data it is not. Pass the plain lag of the values that the "
            "likelihood observes, after any transform=, and scale it inside the model."
        )


@np.errstate(all="ignore")
def _least_lag(columns: Array, y: Floats, times: Positions, below: int) -> int | None:
    """Of which any column is a rising or falling function, or a sum with further lags."""
    # An array that is shorter than the outcome has no values at the first times.
    first = int(times[~np.isfinite(columns).all(axis=1)].max(initial=-1)) + 1
    if 2 * first > times.max() or not np.isfinite(y).all():
        return None
    columns = columns[:, np.ptp(columns[times >= first].astype(float), axis=0) > 0].astype(float)
    if not columns.size:
        return None
    lags = [
        lag
        for lag in range(below)
        if _follows(columns, y, times, lag, first).any() or _copies(columns, y, times, lag)
    ]
    scales = [v for v in (y, np.log(y), np.log1p(y), np.sqrt(y)) if np.isfinite(v).all()]
    lags += [lag for scale in scales for lag in _lags_in_sums(columns, scale, times, first)]
    return min(lags, default=None)


def _copies(columns: Floats, y: Floats, times: Positions, lag: int) -> bool:
    """Whether a column mostly has outcomes from that time, in a panel whose series come and go."""
    if not np.ptp(np.bincount(times)) or 2 * len(np.unique(y)) < len(y):
        return False
    pairs = times + lag + 1j * y
    return any(np.isin(times + 1j * column, pairs).mean() > 0.5 for column in columns.T)


def _follows(columns: Floats, y: Floats, times: Positions, lag: int, first: int) -> Mask:
    """Which columns rank the rows just as the lagged outcome does, or the other way round.

    Each time's rows are sorted, so that it need not be known which series each is of.
    """
    sizes, order = np.bincount(times), np.argsort(times, kind="stable")
    at = times[order]
    paired = np.flatnonzero((at >= max(lag, first)) & (sizes[at] == sizes[(at - lag).clip(0)]))
    starts = np.cumsum(sizes) - sizes
    earlier = y[np.lexsort([y, times])][paired - starts[at[paired]] + starts[at[paired] - lag]]
    means = np.diff((np.bincount(times, y) / sizes)[np.unique(at[paired]) - lag])
    if len(paired) < _FEWEST or np.all(means >= 0) or np.all(means <= 0):
        return np.zeros(columns.shape[1], bool)  # any trend would follow a series that only rises
    rank = np.argsort(earlier, kind="stable")
    rises, found = np.diff(earlier[rank]) > 0, []
    is_clear = np.diff(earlier[rank]) > 1e-5 * abs(earlier).max()
    for column in (*columns.T, *-columns.T):
        steps = np.diff(column[np.lexsort([column, times])][paired][rank])
        found.append(steps.min() >= 0 and not steps[~rises].any() and steps[is_clear].all())
    return np.reshape(found, (2, -1)).any(axis=0)


def _lags_in_sums(columns: Floats, y: Floats, times: Positions, first: int) -> list[int]:
    """The lags that have a part in any column that is a linear function of lags."""
    sizes = np.bincount(times)
    longest = min(_LONGEST, (len(sizes) - first) // 4)
    if np.ptp(sizes) or len(sizes) < _FEWEST:
        return []
    order = np.argsort(times, kind="stable").reshape(len(sizes), -1)
    used = np.arange(max(longest, first), len(sizes))
    columns = columns[order[used].ravel()]
    columns = columns[:, columns.std(axis=0) > 0]
    lagged = np.transpose([y[order[used - lag]].ravel() for lag in range(longest + 1)])
    lagged = lagged - lagged.mean(axis=0)
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(lagged, columns, rcond=1e-7)
    is_exact = (columns - lagged @ slopes).std(axis=0) < 1e-5
    has_part = abs(slopes[:, is_exact]) > 1e-3 * abs(slopes[:, is_exact]).max(axis=0, initial=0)
    return np.flatnonzero(has_part.any(axis=1)).tolist() if rank > longest else []
