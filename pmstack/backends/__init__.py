"""What a fit can do: the protocols, and the back ends that offer them.

Each back end is a module that has what `BackendModule` lists, and a place in `BACKENDS`. The
exception is `predict_hook`, which `fits` adds.
"""

from typing import Protocol

from pmstack.backends import hook, pymc, stored
from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.pymc import bambi
from pmstack.backends.pymc.packages import builder, marketing
from pmstack.errors import InputError


class BackendModule(Protocol):
    """The module of one kind of back end."""

    def recognises(self, supplied: Supplied) -> bool: ...

    def extend(self, backend: Backend, supplied: Supplied) -> Backend:
        """The back end so far, with the protocols that this kind adds or does better."""


# Each that recognises a fit extends what those before it have made.
BACKENDS: tuple[BackendModule, ...] = (stored, pymc, bambi, marketing, builder, hook)


def knows_model(model: object) -> bool:
    """Whether some back end takes this as a model."""
    return any(kind.recognises(Supplied({}, model)) for kind in BACKENDS)


def backend_for(supplied: Supplied) -> Backend:
    """All the protocols that can be made from what the user supplied of a fit."""
    kinds = [kind for kind in BACKENDS if kind.recognises(supplied)]
    if kinds in ([], [hook]):
        raise InputError(
            f"its model is a {type(supplied.model).__name__}. Pass a PyMC or Bambi model, as in "
            "pmstack.Fit(idata, model), or use Fit(idata, refit=function, predict=function)."
        )
    backend = Backend()
    for kind in kinds:
        backend = kind.extend(backend, supplied)
    return backend
