"""A model's parameters as one unconstrained vector."""

from functools import cached_property

import numpy as np
from pytensor.graph.replace import graph_replace

from pmstack.arrays import Floats
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.graphs import Draws, PerDraw


class Space:
    """Maps draws to and from the space in which the model is sampled."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.model = fitted.model
        self.values = [self.model.rvs_to_values[rv] for rv in self.model.free_RVs]

    @cached_property
    def _forward(self) -> PerDraw:
        free = self.model.free_RVs
        inputs = [rv.type(name=rv.name) for rv in free]
        outputs = []
        for rv, value in zip(free, inputs, strict=True):
            transform = self.model.rvs_to_transforms[rv]
            outputs.append(transform.forward(value, *rv.owner.inputs) if transform else value + 0)
        known = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        replaced = graph_replace(
            outputs, known | dict(zip(free, inputs, strict=True)), strict=False
        )
        return PerDraw(inputs, replaced, interpreted=True)

    def unconstrain(self, draws: Draws, count: int) -> Draws:
        """From draws of the free variables to draws of their value variables."""
        names = [value.name for value in self.values]
        return dict(zip(names, self._forward(draws, count), strict=True))

    @staticmethod
    def flatten(values: Draws) -> Floats:
        """(draws, parameters)."""
        return np.concatenate([v.reshape(len(v), -1) for v in values.values()], axis=1, dtype=float)

    def log_posterior(self, values: Draws, count: int) -> Floats:
        """The joint log density that a sampler sees, for a few draws."""
        with graphs.quiet():
            return PerDraw(self.values, [self.model.logp()], interpreted=True)(values, count)[0]
