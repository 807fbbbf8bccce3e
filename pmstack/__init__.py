"""Stacking of Bayesian predictive distributions, for PyMC and ArviZ."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pmstack.errors import InputError, PmstackError, ReliabilityWarning
from pmstack.version import __version__ as __version__

if TYPE_CHECKING:
    from pmstack import cv, methods, psis
    from pmstack.adapters.fit import Fit
    from pmstack.chains import stack_chains
    from pmstack.comparison import compare
    from pmstack.elpd import Elpd, loo
    from pmstack.ensemble import Stack
    from pmstack.loading import load
    from pmstack.stacking import stack

__all__ = [
    "Elpd",
    "Fit",
    "InputError",
    "PmstackError",
    "ReliabilityWarning",
    "Stack",
    "compare",
    "cv",
    "load",
    "loo",
    "methods",
    "psis",
    "stack",
    "stack_chains",
]

# Loaded on first use, because even xarray takes half a second.
_HOMES = {
    "Elpd": "elpd",
    "Fit": "adapters.fit",
    "Stack": "ensemble",
    "compare": "comparison",
    "load": "loading",
    "loo": "elpd",
    "stack": "stacking",
    "stack_chains": "chains",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"pmstack.{_HOMES[name]}"), name)
        if name in __all__:
            return import_module(f"pmstack.{name}")
        raise AttributeError(f"module 'pmstack' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
