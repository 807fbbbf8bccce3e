"""A model's parameters as one unconstrained vector."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform, circular
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pmstack.arrays import Floats
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.graphs import Draws, PerDraw
from pmstack.errors import InputError

_FEW = 20
_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}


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

    def require_normalised(self) -> None:
        """Refuse a model whose density does not integrate to the scored data's evidence."""
        model, remedy = self.model, "Or pass Fit(data, log_evidence=)."
        for rv in model.free_RVs:
            ops = {
                type(v.owner.op).__name__
                for v in ancestors([rv], set(model.basic_RVs) - {rv})
                if v.owner
            }
            if ops & _IMPROPER:
                raise InputError(
                    f"the prior of {rv.name!r} is improper, so it has no marginal likelihood. Give "
                    "every parameter a proper prior."
                )
            transform, default = model.rvs_to_transforms[rv], _default_transform(rv.owner.op, rv)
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
        if others := [rv.name for rv in model.observed_RVs if rv.name not in self.fitted.names]:
            raise InputError(
                f"its marginal likelihood would cover {others} too, which are not scored. Add "
                f"them to var_name. {remedy}"
            )
        self.require_continuous("bridge sampling", f"Fit it with pm.sample_smc. {remedy}")

    def maximum_likelihood(self, start: int) -> tuple[float, int]:
        """The scored variables' highest log likelihood, from one draw on; how many parameters."""
        from scipy.optimize import minimize

        self.require_continuous(
            "maximum likelihood", "Marginalise them, or use method='pseudo-bma'."
        )
        with graphs.quiet():
            total = self.model.logp([self.model[name] for name in self.fitted.names])
            if not self.values:
                return float(PerDraw([], [total], interpreted=True)({}, 1)[0][0]), 0
            slopes = pt.grad(total, self.values, disconnected_inputs="ignore")
        function = PerDraw(self.values, [total, *slopes])

        def loss(point: Floats) -> tuple[float, Floats]:
            value, *slope = function(self.unflatten(point[None]), 1)
            return -value[0], -np.concatenate(slope, axis=None)

        point = self.flatten(self.unconstrain(graphs.some(self.fitted.draws, [start]), 1))[0]
        found = minimize(loss, point, jac=True, method="L-BFGS-B", options={"ftol": 1e-13})
        # The best of many draws falls short of a regular maximum by much less than this.
        if not found.fun >= loss(point)[0] - 10 - len(point):
            raise InputError(
                "its likelihood has no regular maximum, as with latent effects or mixtures, so AIC "
                "does not apply. Use method='pseudo-bma' with cv='waic' or 'loo'."
            )
        return float(-found.fun), len(point)
