"""The `Density` of a PyMC model."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pmstack.backends.pymc import graphs, priors
from pmstack.backends.pymc.fitted import FittedModel
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.backends.pymc.space import Space
from pmstack.backends.pymc.summands import ModelSummands
from pmstack.errors import InputError
from pmstack.runtime import Floats, Positions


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

    def with_one_term(self, position: int) -> Callable[[Floats], tuple[Floats, Floats]]:
        summands = self.summands
        edges = np.cumsum([np.prod(shape, dtype=int) for shape in summands.shapes])[:-1]

        def evaluate(points: Floats) -> tuple[Floats, Floats]:
            out = np.empty((2, len(points)))
            for start in range(0, len(points), summands.block):
                block = points[start : start + summands.block, None]
                found = summands.terms(np.split(block, edges, axis=2))
                terms = np.hstack(
                    [np.broadcast_to(t[:, 0], (len(block), t.shape[2])) for t in found]
                )
                out[:, start : start + len(block)] = (
                    terms.sum(axis=1),
                    terms[:, self.order[position]],
                )
            return out[0], out[1]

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
            if fault := priors.fault(model, rv):
                raise InputError(fault)
        if potentials := [v for v in model.potentials if v.name not in self.fitted.names]:
            raise InputError(
                f"its Potential {potentials[0].name!r} may leave the prior improper. Write "
                f"it as a distribution. {remedy}"
            )
