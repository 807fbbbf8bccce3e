"""`Space`: a model's parameters as one unconstrained vector."""

import math
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pmstack.backends.pymc.graph import Graph, walk
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import terms_of
from pmstack.runtime import Draws, Floats


class Space:
    """Maps draws to and from the space in which the model is sampled.

    `value_vars` are the parameters in that space, in the order of the model's free variables.
    """

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.model = fitted.model
        self.value_vars = [self.model.rvs_to_values[rv] for rv in self.model.free_RVs]

    def unconstrain(self, draws: Draws, count: int) -> Draws:
        """From draws of the free variables to draws of their value variables."""
        values = self.fitted.cache.get("unconstrain", self._forward)(draws, count)
        return dict(zip([variable.name for variable in self.value_vars], values, strict=True))

    def constrain(self, points: Floats) -> Draws:
        """From (draws, parameters) to draws of the free variables."""
        graph = self.fitted.cache.get("constrain", self._backward)
        values = graph(self.unflatten(points), len(points))
        return dict(zip([rv.name for rv in self.model.free_RVs], values, strict=True))

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each value variable."""
        return self.fitted.cache.get("unconstrain", self._forward).at(self.fitted.draws, 1).shapes

    @staticmethod
    def flatten(values: Draws) -> Floats:
        """Points, (draws, parameters), from draws of the value variables."""
        return np.concatenate([v.reshape(len(v), -1) for v in values.values()], axis=1, dtype=float)

    def unflatten(self, points: Floats) -> Draws:
        """The inverse of `flatten`."""
        edges = np.cumsum([0, *map(math.prod, self.shapes)])
        return {
            variable.name: points[:, start:end].reshape(len(points), *shape)
            for variable, shape, start, end in zip(
                self.value_vars, self.shapes, edges[:-1], edges[1:], strict=True
            )
        }

    def log_posterior(self, points: Floats) -> Floats:
        """The joint log density that a sampler sees."""
        graph = self.fitted.cache.get("log posterior", self._log_posterior)
        return graph(self.unflatten(points), len(points))[0]

    def _forward(self) -> Graph:
        model = self.model
        inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        outputs = []
        for rv, value in inputs.items():
            transform = model.rvs_to_transforms[rv]
            outputs.append(transform.forward(value, *rv.owner.inputs) if transform else value)
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        return Graph(list(inputs.values()), walk.rewritten(outputs, observed | inputs))

    def _backward(self) -> Graph:
        return Graph(self.value_vars, self.model.replace_rvs_by_values(self.model.free_RVs))

    def _log_posterior(self) -> Graph:
        terms = terms_of(self.model, self.model.basic_RVs + self.model.potentials)
        return Graph(self.value_vars, [pt.sum([term.sum() for term in terms])])
