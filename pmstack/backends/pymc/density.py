"""The `Density` of a PyMC model."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import circular
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc import graphs, private
from pmstack.backends.pymc.fitted import FittedModel
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.backends.pymc.space import Space
from pmstack.backends.pymc.summands import ModelSummands
from pmstack.errors import InputError
from pmstack.runtime import Floats, Positions

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}


class ModelDensity(Space):
    """`order` is the model's position of each of the fit's observations."""

    def __init__(self, fitted: FittedModel, order: Positions) -> None:
        super().__init__(fitted)
        self.order, self.n_chains, self.n_draws = order, fitted.n_chains, fitted.n_draws
        self.discrete = [value.name for value in fitted.model.discrete_value_vars]

    @cached_property
    def points(self) -> Floats:
        if not self.fitted.draws:
            return np.empty((self.fitted.n_draws, 0))
        return self.flatten(self.unconstrain(self.fitted.draws, self.fitted.n_draws))

    @cached_property
    def summands(self) -> ModelSummands:
        return ModelSummands(self.fitted, self.order)

    @cached_property
    def _one_term(self) -> tuple[Variable, PerDraw]:
        position = pytensor.shared(np.int64(0))
        scored = [self.model[name] for name in self.fitted.names]
        with graphs.quiet():
            terms = zip(self.model.logp(scored, sum=False), scored, strict=True)
            flat = pt.concatenate([graphs.as_tensor(*pair).ravel() for pair in terms])
            return position, PerDraw(self.values, [self.model.logp(), flat[position]])

    def with_one_term(self, position: int) -> Callable[[Floats], tuple[Floats, Floats]]:
        shared, function = self._one_term

        def evaluate(points: Floats) -> tuple[Floats, Floats]:
            shared.set_value(self.order[position])
            log_posterior, term = function(self.unflatten(points), len(points))
            return log_posterior, term

        return evaluate

    @cached_property
    def _total(self) -> PerDraw:
        model, values = self.model, self.values
        with graphs.quiet():
            total = model.logp([model[name] for name in self.fitted.names])
            slopes = pt.grad(total, values, disconnected_inputs="ignore") if values else []
        return PerDraw(values, [total, *slopes], interpreted=not values)

    def log_likelihood(self, point: Floats) -> tuple[float, Floats]:
        value, *slopes = self._total(self.unflatten(point[None]), 1)
        return float(value[0]), np.concatenate([np.empty(0), *slopes], axis=None)

    def require_normalised(self) -> None:
        model, remedy = self.model, "Or pass Fit(..., log_evidence=)."
        for rv in model.free_RVs:
            own = ancestors([rv], blockers=set(model.basic_RVs) - {rv})
            if any(v.owner and type(v.owner.op).__name__ in _IMPROPER for v in own):
                raise InputError(
                    f"the prior of {rv.name!r} is improper, so it has no marginal likelihood. Give "
                    "every parameter a proper prior."
                )
            transform, default = model.rvs_to_transforms[rv], private.default_transform(rv)
            if type(transform) not in (type(None), type(default)) or transform is circular:
                raise InputError(
                    f"the transform of {rv.name!r} cuts or wraps its prior, which then does not "
                    f"integrate to 1. Use a prior that has the constraint itself. {remedy}"
                )
        if model.potentials:
            raise InputError(
                f"its Potential {model.potentials[0].name!r} may leave the prior improper. Write "
                f"it as a distribution. {remedy}"
            )
