"""Whether a parameter's prior integrates to 1 in the space in which it is sampled."""

import pymc as pm
from pymc.distributions.transforms import circular
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.model import private

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}


def fault(model: pm.Model, rv: Variable) -> str | None:
    """Why a prior does not integrate to 1, if so, in words for whoever asked for the evidence."""
    others = set(model.basic_RVs) - {rv}
    components = (v for v in ancestors([rv], blockers=others) if v not in others)
    if any(v.owner and type(v.owner.op).__name__ in _IMPROPER for v in components):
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
