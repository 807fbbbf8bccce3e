"""Whether a model's density integrates to the marginal likelihood of its scored data."""

from pymc.distributions.transforms import _default_transform, circular
from pytensor.graph.traversal import ancestors

from pmstack.backend.space import Space
from pmstack.errors import InputError

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}


def require_normalised(space: Space) -> None:
    model, remedy = space.model, "Or pass Fit(..., log_evidence=)."
    for rv in model.free_RVs:
        own = ancestors([rv], blockers=set(model.basic_RVs) - {rv})
        if any(v.owner and type(v.owner.op).__name__ in _IMPROPER for v in own):
            raise InputError(
                f"the prior of {rv.name!r} is improper, so it has no marginal likelihood. Give "
                "every parameter a proper prior."
            )
        transform, default = model.rvs_to_transforms[rv], _default_transform(rv.owner.op, rv)
        if type(transform) not in (type(None), type(default)) or transform is circular:
            raise InputError(
                f"the transform of {rv.name!r} cuts or wraps its prior, which then does not "
                f"integrate to 1. Use a prior that has the constraint itspace. {remedy}"
            )
    if model.potentials:
        raise InputError(
            f"its Potential {model.potentials[0].name!r} may leave the prior improper. Write "
            f"it as a distribution. {remedy}"
        )
    if others := [rv.name for rv in model.observed_RVs if rv.name not in space.fitted.names]:
        raise InputError(
            f"its marginal likelihood would cover {others} too, which are not scored. Add "
            f"them to var_name. {remedy}"
        )
    space.require_continuous("bridge sampling", f"Fit it with pm.sample_smc. {remedy}")
