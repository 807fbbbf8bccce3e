"""A model's parameters as one unconstrained vector."""

from functools import cached_property

import numpy as np
from pytensor.graph.replace import graph_replace

from pmstack.backends.pymc import graphs
from pmstack.backends.pymc.fitted import FittedModel
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.runtime import Draws, Floats, some_draws

_FEW = 20


class Space:
    """Maps draws to and from the space in which the model is sampled."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.model = fitted.model
        self.values = [self.model.rvs_to_values[rv] for rv in self.model.free_RVs]
        self._log_posterior: dict[bool, PerDraw] = {}

    @cached_property
    def _forward(self) -> PerDraw:
        free = self.model.free_RVs
        inputs = [rv.type(name=rv.name) for rv in free]
        outputs = []
        for rv, value in zip(free, inputs, strict=True):
            transform = self.model.rvs_to_transforms[rv]
            outputs.append(transform.forward(value, *rv.owner.inputs) if transform else value + 0)
        known = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        known |= dict(zip(free, inputs, strict=True))
        return PerDraw(inputs, graph_replace(outputs, known, strict=False), interpreted=True)

    def unconstrain(self, draws: Draws, count: int) -> Draws:
        """From draws of the free variables to draws of their value variables."""
        names = [value.name for value in self.values]
        return dict(zip(names, self._forward(draws, count), strict=True))

    @staticmethod
    def flatten(values: Draws) -> Floats:
        """(draws, parameters)."""
        return np.concatenate([v.reshape(len(v), -1) for v in values.values()], axis=1, dtype=float)

    @cached_property
    def _example(self) -> Draws:
        return self.unconstrain(some_draws(self.fitted.draws, [0]), 1)

    def unflatten(self, points: Floats) -> Draws:
        """The inverse of `flatten`."""
        if not self.values:
            return {}
        like = self._example
        pieces = np.split(points, np.cumsum([v.size for v in like.values()])[:-1], axis=1)
        return {
            k: p.reshape(-1, *v.shape[1:]) for (k, v), p in zip(like.items(), pieces, strict=True)
        }

    def log_posterior(self, points: Floats) -> Floats:
        """The joint log density that a sampler sees. For a few points nothing is compiled."""
        if (few := len(points) <= _FEW) not in self._log_posterior:
            with graphs.quiet():
                self._log_posterior[few] = PerDraw(self.values, [self.model.logp()], few)
        return self._log_posterior[few](self.unflatten(points), len(points))[0]

    @cached_property
    def _backward(self) -> PerDraw:
        constrained = self.model.replace_rvs_by_values(self.model.free_RVs)
        return PerDraw(self.values, [value + 0 for value in constrained], interpreted=True)

    def constrain(self, points: Floats) -> Draws:
        """From (draws, parameters) to draws of the free variables."""
        names = [rv.name for rv in self.model.free_RVs]
        return dict(zip(names, self._backward(self.unflatten(points), len(points)), strict=True))
