"""The back end of a PyMC model. Importing anything inside this folder imports PyMC."""

from pmstack.backends.offers import Backend, Supplied


def recognises(supplied: Supplied) -> bool:
    return hasattr(supplied.model, "observed_RVs")


def extend(backend: Backend, supplied: Supplied) -> Backend:
    from pmstack.backends.pymc import packages

    return backend | packages.protocols(supplied.model, supplied)
