"""A model's parameters as one unconstrained vector."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from pmstack.backends.pymc import batched, graphs
from pmstack.backends.pymc.batched import Batched
from pmstack.backends.pymc.fitted import FittedModel
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.runtime import Array, Draws, Floats, some_draws

_FEW = 20


class Space:
    """Maps draws to and from the space in which the model is sampled."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.model = fitted.model
        self.values = [self.model.rvs_to_values[rv] for rv in self.model.free_RVs]

    @cached_property
    def _forward(self) -> Batched:
        return self.fitted.kept.get("forward", self._transforms)

    def _transforms(self) -> Batched:
        free = self.model.free_RVs
        inputs = [rv.type(name=rv.name) for rv in free]
        outputs = []
        for rv, value in zip(free, inputs, strict=True):
            transform = self.model.rvs_to_transforms[rv]
            outputs.append(transform.forward(value, *rv.owner.inputs) if transform else value + 0)
        known = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        known |= dict(zip(free, inputs, strict=True))
        outputs = graphs.replaced(outputs, known)
        return batched.of(inputs, outputs, [self.fitted.draws[rv.name][[0, -1]] for rv in free])

    def unconstrain(self, draws: Draws, count: int) -> Draws:
        """From draws of the free variables to draws of their value variables."""
        values = self._forward.over([draws[rv.name][:count] for rv in self.model.free_RVs])
        return dict(zip([value.name for value in self.values], values, strict=True))

    @staticmethod
    def flatten(values: Draws) -> Floats:
        """(draws, parameters)."""
        return np.concatenate([v.reshape(len(v), -1) for v in values.values()], axis=1, dtype=float)

    @cached_property
    def examples(self) -> list[Array]:
        """Two draws of each value variable."""
        return list(self.unconstrain(some_draws(self.fitted.draws, [0, -1]), 2).values())

    def unflatten(self, points: Floats) -> Draws:
        """The inverse of `flatten`."""
        if not self.values:
            return {}
        pieces = np.split(points, np.cumsum([v[0].size for v in self.examples])[:-1], axis=1)
        return {
            value.name: piece.reshape(-1, *like.shape[1:])
            for value, like, piece in zip(self.values, self.examples, pieces, strict=True)
        }

    def log_posterior(self, points: Floats) -> Floats:
        """The joint log density that a sampler sees. For a few points nothing is compiled."""
        few = len(points) <= _FEW
        with graphs.building, graphs.quiet():
            function = self.fitted.kept.get(
                ("log posterior", few), lambda: PerDraw(self.values, [self.model.logp()], few)
            )
            return function(self.unflatten(points), len(points))[0]

    def quick_log_posterior(self, points: Floats) -> Floats:
        """The same through NumPy, for long data. It is not checked, and NaN if it cannot be had."""

        def build() -> Batched:
            return batched.of(self.values, [self.model.logp()], self.examples)

        with suppress(Exception), graphs.quiet():
            function = self.fitted.kept.get("quick log posterior", build)
            return function.over(list(self.unflatten(points).values()))[0]
        return np.full(len(points), np.nan)

    @cached_property
    def _backward(self) -> Batched:
        constrained = self.model.replace_rvs_by_values(self.model.free_RVs)
        return batched.of(self.values, constrained, self.examples)

    def constrain(self, points: Floats) -> Draws:
        """From (draws, parameters) to draws of the free variables."""
        values = self._backward.over(list(self.unflatten(points).values()))
        return dict(zip([rv.name for rv in self.model.free_RVs], values, strict=True))
