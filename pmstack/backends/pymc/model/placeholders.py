"""Which priors may have only a placeholder for a density, with the real prior in a sampler.

Integration, moment matching, bridges and refits all take the draws to follow the model's `logp`.
That holds for PyMC's own distributions. Any other must meet two conditions.

1. It is left to PyMC's own step methods, which know nothing of a prior but its `logp`. A discrete
   one need not be: it is never moved along its density, and refits give it its own step method.
2. Its `logp` varies with its value, or it is bounded, or else it cannot be drawn. Draws have a
   total probability of 1, which a constant density without bounds has not, so a variable with both
   has two different priors.
"""

import pymc as pm
from pymc.logprob import transforms
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import PerDraw, falling_back
from pmstack.backends.pymc.model import priors, private
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import given_parameters


def names(fitted: FittedModel) -> list[str]:
    """The parameters whose `logp` cannot be shown to be their prior."""
    model = fitted.model
    others = (rv for rv in model.free_RVs if not priors.is_pymcs_own(model, rv))
    return [rv.name for rv in others if not _has_density(fitted, rv)]


def _has_density(fitted: FittedModel, rv: Variable) -> bool:
    with falling_back(f"showing that {rv.name!r} has a density, to doing without"):
        if rv.dtype.startswith("float") and private.has_foreign_step(rv):
            return False
        is_improper = priors.is_constant(fitted.model, rv) and not _is_bounded(fitted.model, rv)
        return not (is_improper and _can_be_drawn(fitted, rv.name))
    return False


def _is_bounded(model: pm.Model, rv: Variable) -> bool:
    """Whether its transform keeps it in a finite region, where a constant density is uniform."""
    transform = model.rvs_to_transforms[rv]
    if isinstance(transform, transforms.IntervalTransform):
        return all(end is not None for end in transform.args_fn(*rv.owner.inputs))
    bounding = transforms.LogOddsTransform, transforms.SimplexTransform
    return isinstance(transform, (*bounding, transforms.CircularTransform))


def _can_be_drawn(fitted: FittedModel, name: str) -> bool:
    model = fitted.constrained
    prior = given_parameters(model, [name])
    try:
        PerDraw(model.value_vars, prior, interpreted=True)(fitted.draws, 1, 0)
    except NotImplementedError:
        return False
    return True
