"""A model's parameters as one unconstrained vector."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pmstack.arrays import Floats
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.graphs import Draws, PerDraw
from pmstack.errors import InputError

_FEW = 20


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

    @cached_property
    def _example(self) -> Draws:
        return self.unconstrain(graphs.some(self.fitted.draws, [0]), 1)

    def unflatten(self, points: Floats) -> Draws:
        """The inverse of `flatten`."""
        like = self._example
        pieces = np.split(points, np.cumsum([v.size for v in like.values()])[:-1], axis=1)
        return {
            k: p.reshape(-1, *v.shape[1:]) for (k, v), p in zip(like.items(), pieces, strict=True)
        }

    @cached_property
    def _log_posterior(self) -> PerDraw:
        with graphs.quiet():
            return PerDraw(self.values, [self.model.logp()])

    def log_posterior(self, values: Draws, count: int) -> Floats:
        """The joint log density that a sampler sees."""
        if count > _FEW:
            return self._log_posterior(values, count)[0]
        with graphs.quiet():
            return PerDraw(self.values, [self.model.logp()], interpreted=True)(values, count)[0]

    @cached_property
    def _backward(self) -> PerDraw:
        constrained = self.model.replace_rvs_by_values(self.model.free_RVs)
        return PerDraw(self.values, [value + 0 for value in constrained], interpreted=True)

    def constrain(self, points: Floats) -> Draws:
        """From (draws, parameters) to draws of the free variables."""
        names = [rv.name for rv in self.model.free_RVs]
        return dict(zip(names, self._backward(self.unflatten(points), len(points)), strict=True))

    @cached_property
    def _one_term(self) -> tuple[Any, PerDraw]:
        position = pytensor.shared(np.int64(0))
        scored = [self.model[name] for name in self.fitted.names]
        with graphs.quiet():
            terms = zip(self.model.logp(scored, sum=False), scored, strict=True)
            flat = pt.concatenate([graphs.as_tensor(*pair).ravel() for pair in terms])
            return position, PerDraw(self.values, [self.model.logp(), flat[position]])

    def with_one_term(self, position: int) -> Callable[[Floats], tuple[Floats, Floats]]:
        """A function from (draws, parameters) to the log posterior and one point's term."""
        shared, function = self._one_term

        def evaluate(points: Floats) -> tuple[Floats, Floats]:
            shared.set_value(position)
            log_posterior, term = function(self.unflatten(points), len(points))
            return log_posterior, term

        return evaluate

    def require_continuous(self, purpose: str, remedy: str) -> None:
        if discrete := [value.name for value in self.model.discrete_value_vars]:
            raise InputError(
                f"{purpose} needs continuous parameters, and {discrete} are not. {remedy}"
            )
