"""The back end of a Bambi model: that of its PyMC model, with Bambi's posterior and formulas."""

from pmstack.backends.offers import Backend, Supplied


def recognises(supplied: Supplied) -> bool:
    return any(kind.__module__.startswith("bambi.") for kind in type(supplied.model).__mro__)


def extend(backend: Backend, supplied: Supplied) -> Backend:
    from pmstack.backends.pymc.bambi import private
    from pmstack.backends.pymc.bambi.backend import BambiBackend

    with private.reading():
        return backend | BambiBackend(supplied).protocols()
