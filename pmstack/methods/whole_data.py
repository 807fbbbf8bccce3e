"""Methods that give each model one score for all the data at once."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from pmstack.adapters.fit_data import FitData
from pmstack.errors import InputError, about_model
from pmstack.methods.candidates import Candidates
from pmstack.methods.interface import Method

if TYPE_CHECKING:
    from pmstack.adapters.models import BoundModel

T = TypeVar("T")


class WholeDataMethod(Method):
    """Its weights cannot be bootstrapped or cross-validated from held-out densities."""


def for_each_fit(candidates: Candidates, compute: Callable[[str, FitData], T]) -> list[T]:
    results = []
    for name, fit in candidates._inputs.fits.items():
        with about_model(name):
            results.append(compute(name, fit))
    return results


def model_of(fit: FitData, need: str, otherwise: str = "") -> "BoundModel":
    fit.require_draws()
    if fit.model is None:
        raise InputError(f"{need} needs its model. Pass pmstack.Fit(idata, model){otherwise}.")
    return fit.model
