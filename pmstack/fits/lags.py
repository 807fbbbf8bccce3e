"""Inputs that are made of earlier outcomes. Beyond their lag, a forecast must not be given them."""

from collections.abc import Collection, Iterator

import numpy as np

from pmstack.backends.forecasting import Forecaster, LooksAhead
from pmstack.errors import InputError
from pmstack.fits import leaks
from pmstack.fits.fit_data import FitData
from pmstack.runtime import Array, Floats, Positions


def require_declared(
    fit: FitData, times: Positions, lead: int, only: Collection[str] | None = None
) -> None:
    """Refuse lags that are not as declared, and undeclared ones that `lead` goes past.

    `times` numbers the time of each observation. With `only`, just the inputs in it are looked at.
    """
    if fit.observed is None:
        return
    modelled, inputs = _modelled(fit), list(_inputs(fit))
    for name, lag in fit.lags.items():
        columns = dict(inputs).get(name) if modelled.shape[1] == 1 else None
        _require_as_declared(name, lag, columns, modelled[:, 0], times)
    others = [
        pair for pair in inputs if pair[0] not in fit.lags and (only is None or pair[0] in only)
    ]
    _require_known_in_time(others, modelled, times, lead)


def require_of_the_past(fit: FitData, times: Positions) -> None:
    """Refuse an input through which even a forecast of one step sees its outcome."""
    if fit.observed is not None:
        _require_known_in_time(list(_inputs(fit)), _modelled(fit), times, 1)


def _modelled(fit: FitData) -> Floats:
    assert fit.observed is not None
    return fit.observed if fit.transform is None else fit.transform.forward(fit.observed)


def _require_known_in_time(
    inputs: list[tuple[str | None, Array]], modelled: Floats, times: Positions, lead: int
) -> None:
    found: dict[str | None, set[leaks.Trace]] = {}
    for name, columns in inputs:
        for y in modelled.T:
            found.setdefault(name, set()).update(leaks.traces(columns, y, times, lead))
    for name, traces in found.items():
        if not traces:
            continue
        least = min(traces).lag
        # The model may hold its outcome as it is, or an input that it then shifts by itself.
        is_unshifted = max(traces).lag == 0 and max(traces).is_sum
        if least < 0 or (is_unshifted and lead == 1):
            raise LooksAhead(
                f"{_what(name)} is made of {'later outcomes' if least else 'the outcome itself'}, "
                "so every forecast would see the future. Compute it from earlier outcomes only."
            )
        if max(least, 1) < lead:
            raise _leak(name, least, lead)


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


def _what(name: str | None) -> str:
    return "an array in its model" if name is None else f"its input {name!r}"


def _leak(name: str | None, lag: int, lead: int) -> InputError:
    made_of = f"the outcome of {lag} time{'s' * (lag > 1)} before" if lag else "the outcome itself"
    return InputError(
        f"{_what(name)} is made of {made_of}, so a forecast {lead} times ahead would see the "
        "future. Give the model each plain lag as an input of its own, compute all else from those "
        "inside it, and say so: "
        f"pmstack.Fit(idata, model, lags={{{name or 'last'!r}: {max(lag, 1)}}})."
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
