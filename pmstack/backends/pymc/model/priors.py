"""Whether a parameter's prior integrates to 1 in the space in which it is sampled."""

import pymc as pm
from pymc.distributions.transforms import circular
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.model import private

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}
_PLAIN_MODULES = (
    "pytensor.tensor.random.basic",
    "pymc.distributions.continuous",
    "pymc.distributions.mixture",
)


def fault(model: pm.Model, rv: Variable) -> str | None:
    """Why a prior does not integrate to 1, if so, in words for whoever asked for the evidence."""
    if any(kind.__name__ in _IMPROPER for kind in _op_classes(model, rv)):
        return (
            f"the prior of {rv.name!r} is improper, so it has no marginal likelihood. Give every "
            "parameter a proper prior."
        )
    transform = model.rvs_to_transforms[rv]
    default = private.default_transform(rv)
    if type(transform) not in (type(None), type(default)) or transform is circular:
        return (
            f"the transform of {rv.name!r} cuts or wraps its prior, which then does not integrate "
            "to 1. Use a prior that has the constraint itself. Or pass Fit(..., log_evidence=)."
        )
    return None


def is_plain(model: pm.Model, rv: Variable) -> bool:
    """Whether a prior is sure to integrate to 1 for each element, and to be what PyMC draws.

    That is so for the scalar distributions of these modules, under a transform without settings.
    """
    transform = model.rvs_to_transforms[rv]
    if fault(model, rv) or hasattr(rv.type, "dims") or rv.owner.op.ndim_supp:
        return False
    random = (kind for kind in _op_classes(model, rv) if issubclass(kind, MeasurableOp))
    is_fixed = transform is None or transform is private.default_transform(rv)
    return is_fixed and all(kind.__module__ in _PLAIN_MODULES for kind in random)


def is_mixture(rv: Variable) -> bool:
    return "Mixture" in type(rv.owner.op).__name__


def _op_classes(model: pm.Model, rv: Variable) -> set[type]:
    """Of a prior, of any components that it has, and of all that leads to them."""
    others = set(model.basic_RVs) - {rv}
    parts = (v for v in ancestors([rv], blockers=others) if v not in others)
    return {type(v.owner.op) for v in parts if v.owner}
