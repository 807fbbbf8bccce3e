"""Models of a function of the outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pmstack.data.observations import Observations
from pmstack.errors import InputError
from pmstack.runtime import Floats

Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Transform:
    """The model describes `forward(y)`; `log_jacobian(y)` is log |forward′(y)|."""

    forward: Function
    inverse: Function
    log_jacobian: Function

    def undo(self, modelled: Floats, layout: Observations) -> tuple[Floats, Floats]:
        """From modelled values (obs, values): the outcome, and each observation's log Jacobian."""
        with np.errstate(all="ignore"):
            outcome = np.asarray(self.inverse(modelled), dtype=float)
            back = np.asarray(self.forward(outcome), dtype=float)
            terms = np.where(np.isnan(modelled), 0, self.log_jacobian(outcome)).sum(axis=1)
        returns = np.isclose(back, modelled, rtol=1e-6, atol=1e-9, equal_nan=True).all(axis=1)
        for good, cause in (
            (returns, "forward(inverse(value)) is not the observed value"),
            (np.isfinite(terms), "its derivative is zero or infinite"),
        ):
            if not good.all():
                at = int(np.argmin(good))
                raise InputError(
                    f"the transform fails at {layout.label(at)} (observed "
                    f"{modelled[at].squeeze()}): {cause}. Use one that is smooth and invertible "
                    "over all the data."
                )
        return outcome, terms


def _minus_log(y: Floats) -> Floats:
    return -np.log(y)


def _minus_log1p(y: Floats) -> Floats:
    return -np.log1p(y)


def _sqrt_jacobian(y: Floats) -> Floats:
    return -np.log(2 * np.sqrt(y))


NAMED = {
    "log": Transform(np.log, np.exp, _minus_log),
    "log1p": Transform(np.log1p, np.expm1, _minus_log1p),
    "sqrt": Transform(np.sqrt, np.square, _sqrt_jacobian),
}


def resolve(transform: object) -> Transform:
    """What the user gave as `Fit(..., transform=)`."""
    if isinstance(transform, str) and transform.lower() in NAMED:
        return NAMED[transform.lower()]
    if isinstance(transform, tuple | list) and all(map(callable, transform)):
        if len(transform) == 3:
            return Transform(*transform)
        if len(transform) == 2:
            forward, inverse = transform
            return Transform(forward, inverse, partial(_numerical_jacobian, forward))
    raise InputError(
        f"transform={transform!r} is not known. Use 'log', 'log1p', 'sqrt', a pair of functions "
        "(forward, inverse), or (forward, inverse, log_jacobian)."
    )


def _numerical_jacobian(forward: Function, y: Floats) -> Floats:
    """Try shorter steps wherever one leaves the function's domain or does not converge."""
    from scipy.differentiate import derivative

    slope = np.full(y.shape, np.nan)
    for step in 10.0 ** np.arange(-2, -12, -2):
        for size in (np.abs(y), np.ones_like(y)):
            todo = np.isnan(slope) & np.isfinite(y) & (size > 0)
            if todo.any():
                found = derivative(forward, y[todo], initial_step=step * size[todo])
                slope[todo] = np.where(found.success, found.df, np.nan)
    return np.log(np.abs(slope))
