"""A copy of a model in which each observation's likelihood has a power that can be set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pmstack.arrays import Array, Floats, Positions
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel


class MaskedModel(pm.Model):
    """Every sampler gets its density from `logp`, so that is all that needs to change.

    The data stay as they are, and with them priors, bases and levels that depend on the data.
    """

    powers: dict[str, Any]

    @classmethod
    def of(cls, fitted: FittedModel) -> "MaskedModel":
        model = graphs.private_copy(fitted.model)
        model.__class__ = cls
        model.powers = {
            name: pytensor.shared(np.ones(like.shape), f"pmstack_power_{at}", shape=like.shape)
            for at, (name, like) in enumerate(zip(fitted.names, fitted.templates, strict=True))
        }
        # Labels are of no use in a refit, and nutpie refuses some kinds.
        model.named_vars_to_dims.clear()
        model._coords = {}
        return model

    def values_for(self, holdout: Positions, powers: Floats) -> dict[str, Array]:
        """The shared variables' values, by their names, that give `holdout` these powers."""
        shared = list(self.powers.values())
        sizes = [variable.get_value().size for variable in shared]
        flat = np.ones(sum(sizes))
        flat[holdout] = powers
        pieces = np.split(flat, np.cumsum(sizes)[:-1])
        return {
            v.name: piece.reshape(v.type.shape) for v, piece in zip(shared, pieces, strict=True)
        }

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        chosen = self.free_RVs + self.observed_RVs + self.potentials if vars is None else vars
        chosen = list(chosen) if isinstance(chosen, Sequence) else [chosen]
        terms = []
        for variable, own in zip(chosen, super().logp(chosen, jacobian, sum=False), strict=True):
            term = graphs.as_tensor(own, variable)
            if (power := self.powers.get(variable.name)) is not None:
                # A switch, because 0 times a term of -inf would be NaN.
                term = pt.switch(power > 0, power * term, 0)
            terms.append(term)
        return pt.sum([term.sum() for term in terms]) if sum else terms
