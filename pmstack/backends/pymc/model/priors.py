"""Whether a parameter's prior integrates to 1 in the space in which it is sampled."""

import numpy as np
import pymc as pm
from pymc.distributions.transforms import circular
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import quiet, walk
from pmstack.backends.pymc.graph.op_classes import unshuffled
from pmstack.backends.pymc.model import private

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}
_PLAIN_MODULES = (
    "pytensor.tensor.random.basic",
    "pymc.distributions.continuous",
    "pymc.distributions.mixture",
)


def fault(model: pm.Model, rv: Variable) -> str | None:
    """Why a prior does not integrate to 1, if so, in words for whoever asked for the evidence."""
    is_flat = not is_pymcs_own(model, rv) and is_constant(model, rv)
    if is_flat or any(kind.__name__ in _IMPROPER for kind in _op_classes(model, rv)):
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


def is_pymcs_own(model: pm.Model, rv: Variable) -> bool:
    """Whether PyMC wrote the density of a prior, and those of any components."""
    random = (kind for kind in _op_classes(model, rv) if issubclass(kind, MeasurableOp))
    return all(
        kind.__module__.startswith(("pymc.", "pytensor."))
        and all(base.__module__ != "pymc.distributions.custom" for base in kind.__mro__)
        for kind in random
    )


def is_constant(model: pm.Model, rv: Variable) -> bool:
    """Whether a prior's log density takes no more from its value than the shape."""
    with quiet():
        (term,) = model.logp([rv], jacobian=False, sum=False)
    return term not in walk.dependents([term], [model.rvs_to_values[rv]], _bearing_on)


def _bearing_on(node: Apply) -> list[Variable]:
    """The inputs whose values can change a node's."""
    kind = getattr(walk.op_class(node.outputs[0]), "__name__", "")
    if kind in ("Shape", "Shape_i") or (kind == "Mul" and any(map(_is_zero, node.inputs))):
        return []
    return list(node.inputs[1:] if kind == "Second" else node.inputs)  # as in zeros_like


def _is_zero(variable: Variable) -> bool:
    variable = unshuffled(variable)
    return isinstance(variable, Constant) and not np.any(variable.data)


def is_mixture(rv: Variable) -> bool:
    return "Mixture" in type(rv.owner.op).__name__


def _op_classes(model: pm.Model, rv: Variable) -> set[type]:
    """Of a prior, of any components that it has, and of all that leads to them."""
    others = set(model.basic_RVs) - {rv}
    parts = (v for v in ancestors([rv], blockers=others) if v not in others)
    return {type(v.owner.op) for v in parts if v.owner}
