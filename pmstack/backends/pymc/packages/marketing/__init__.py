"""The back end of pymc-marketing's MMM: a model of its sales, whose future comes as a frame."""

from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.pymc.packages import held


def recognises(supplied: Supplied) -> bool:
    modules = "pymc_marketing.mmm.mmm", "pymc_marketing.mmm.multidimensional"
    return held.descends_from(supplied.model, *modules) and hasattr(supplied.model, "adstock")


def extend(backend: Backend, supplied: Supplied) -> Backend:
    from pmstack.backends.pymc.packages.marketing.backend import protocols

    return backend | protocols(supplied)
