"""Stacking of Bayesian predictive distributions, for PyMC and ArviZ."""

from importlib import import_module
from typing import TYPE_CHECKING

from pmstack.errors import InputError, PmstackError, ReliabilityWarning
from pmstack.version import __version__ as __version__

if TYPE_CHECKING:
    from pmstack import cv, methods, psis
    from pmstack.api.chains import stack_chains
    from pmstack.api.compare import compare
    from pmstack.api.elpd import Elpd, loo
    from pmstack.api.load import load
    from pmstack.api.prediction import Prediction
    from pmstack.api.result import Stack
    from pmstack.api.stack import stack
    from pmstack.fits.fit import Fit

__all__ = ["Elpd", "Fit", "InputError", "PmstackError", "Prediction", "ReliabilityWarning", "Stack"]
__all__ += ["compare", "cv", "load", "loo", "methods", "psis", "stack", "stack_chains"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Loaded on first use, because even xarray takes half a second."""
        if name in ("cv", "methods", "psis"):
            return import_module(f"pmstack.{name}")
        if name in __all__:
            homes = {
                "Elpd": "elpd",
                "loo": "elpd",
                "Stack": "result",
                "Prediction": "prediction",
                "stack_chains": "chains",
            }
            home = "fits" if name == "Fit" else f"api.{homes.get(name, name)}"
            return getattr(import_module(f"pmstack.{home}"), name)
        raise AttributeError(f"module 'pmstack' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
