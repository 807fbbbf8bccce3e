"""The packages that extend PyMC or wrap its models, a file or a folder for each.

One that has variables of its own is listed here, and imported only for a model with such a
variable. Its ``protocols(model, supplied)`` gives the back end of that model. One whose objects
hold a model has a place in `BACKENDS`.
"""

from importlib import import_module
from typing import Any

from pmstack.backends.offers import Backend, Supplied
from pmstack.errors import InputError

# From the module that defines a variable's op, or a base class of it, to the file that knows it.
_FILES = {
    "pymc_bart": "bart",
    "pymc_extras.model.marginal": "marginal",
    "pymc_extras.statespace": "state_space",
}


def protocols(model: Any, supplied: Supplied) -> Backend:
    """All that a PyMC model offers, by what is known of the packages that it is built from."""
    from pmstack.backends.pymc.backend import ModelBackend

    modules = {kind.__module__ for rv in model.basic_RVs for kind in type(rv.owner.op).__mro__}
    used = [package for package in _FILES if any(name.startswith(package) for name in modules)]
    if not used:
        return ModelBackend(model, supplied).protocols()
    if len(used) > 1:
        raise InputError(
            f"its model has variables of both {used[0]} and {used[1]}, and each needs a treatment "
            "of its own. Pass the fit without its model, with Fit(..., refit=, predict=)."
        )
    return import_module(f"{__name__}.{_FILES[used[0]]}").protocols(model, supplied)
