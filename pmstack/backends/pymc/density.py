"""The `Density` of a PyMC model: its log posterior in unconstrained space."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pmstack.backends.pymc.graph import PerDraw, quiet
from pmstack.backends.pymc.model import priors
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.space import Space
from pmstack.backends.pymc.summands import ModelSummands
from pmstack.errors import InputError
from pmstack.runtime import Floats, Positions


class ModelDensity(Space):
    """A `Density`. `order` is the model's position of each of the fit's observations."""

    def __init__(self, fitted: FittedModel, order: Positions) -> None:
        super().__init__(fitted)
        self.order = order
        self.n_chains, self.n_draws = fitted.n_chains, fitted.n_draws
        self.discrete = [value.name for value in fitted.model.discrete_value_vars]

    @cached_property
    def points(self) -> Floats:
        if not self.fitted.draws:
            return np.empty((self.fitted.n_draws, 0))
        return self.flatten(self.unconstrain(self.fitted.draws, self.fitted.n_draws))

    @cached_property
    def summands(self) -> ModelSummands:
        return ModelSummands(self.fitted, self.order)

    def with_one_term(self, position: int) -> Callable[[Floats], tuple[Floats, Floats]]:
        def evaluate(points: Floats) -> tuple[Floats, Floats]:
            total, term = np.empty((2, len(points)))
            for block, arrays in self.summands.evaluator.near(self.unflatten(points), len(points)):
                terms = np.hstack([values.reshape(len(values), -1) for values in arrays])
                total[block], term[block] = terms.sum(axis=1), terms[:, self.order[position]]
            return total, term

        return evaluate

    @cached_property
    def _total_and_slopes(self) -> PerDraw:
        """The total log likelihood and its gradient.

        It is the model's own code, as an optimiser asks for one point at a time.
        """
        model = self.model
        inputs = self.value_vars
        with quiet():
            total = model.logp([model[name] for name in self.fitted.names])
            slopes = pt.grad(total, inputs, disconnected_inputs="ignore") if inputs else []
        return PerDraw(inputs, [total, *slopes], interpreted=not inputs)

    def log_likelihood(self, point: Floats) -> tuple[float, Floats]:
        total, *slopes = self._total_and_slopes(self.unflatten(point[None]), 1)
        return float(total[0]), np.concatenate([np.empty(0), *slopes], axis=None)

    def require_normalised(self) -> None:
        model = self.model
        for rv in model.free_RVs:
            if fault := priors.fault(model, rv):
                raise InputError(fault)
        if potentials := [v for v in model.potentials if v.name not in self.fitted.names]:
            raise InputError(
                f"its Potential {potentials[0].name!r} may leave the prior improper. Write "
                "it as a distribution. Or pass Fit(..., log_evidence=)."
            )
