"""The terms of a model are the densities of its observations. Each form of likelihood gives them.

LOO, every repair, folds, groups, the future and mixing all go by what is found here.
"""

import pymc as pm

from pmstack.backends.pymc.likelihoods import whitening
from pmstack.backends.pymc.likelihoods.joint import Conditional, Sequential
from pmstack.backends.pymc.likelihoods.missing import Imputed, PartlyMissing
from pmstack.backends.pymc.likelihoods.separate import Likelihood, Potential, WeightedLikelihood


def likelihood_of(model: pm.Model, name: str, in_order: bool = False) -> Likelihood:
    """The form of likelihood that a scored variable has.

    `in_order` asks for a joint likelihood's terms given the past, and not given all others.
    """
    variable = model[name]
    if variable in model.potentials:
        return Potential()
    kind = type(variable.owner.op).__name__
    if kind == "PartialObservedRV" and variable.owner.op.ndim_supp:
        return PartlyMissing.from_variable(variable)
    if (
        name.endswith("_observed")
        and name.removesuffix("observed") + "unobserved" in model.named_vars
    ):
        return Imputed()
    if kind in whitening.FORMS and variable.ndim == 1:
        return Sequential() if in_order else Conditional()
    return WeightedLikelihood() if kind.startswith("Weighted") else Likelihood()
