"""The last states of a latent walk, where no term of a refit reaches them.

Sampled with the rest, they form a funnel with the walk's scale, and diverge. But they integrate to
1. So the sampler gets independent normals in their place, and they are drawn afterwards.
"""

from bisect import bisect_left

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import GraphValues, falling_back, quiet
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import given_parameters
from pmstack.backends.pymc.new_rows.reproduction import DRAWS, checked_draws
from pmstack.backends.pymc.time.recursion import recursion_of
from pmstack.backends.pymc.time.steps import OneAtATime, as_laid_out, by_time
from pmstack.runtime import Array, Draws, Positions, branch, some_draws


def walks_of(fitted: FittedModel) -> list["Walk"]:
    """The latent walks and autoregressions on which only the scored variables rest.

    Each is tried on one step, as some have a density and cannot be drawn.
    """
    model, found = fitted.model, []
    others = [v for v in (*model.basic_RVs, *model.potentials) if v.name not in fitted.names]
    for rv in model.free_RVs:
        is_series = (
            kind_of(rv) in ("RandomWalkRV", "AutoRegressiveRV") and rv.owner.op.ndim_supp == 1
        )
        is_leaf = rv not in ancestors([other for other in others if other is not rv])
        if is_series and is_leaf and model.rvs_to_transforms[rv] is None:
            with falling_back("drawing a walk's last states, to sampling them"):
                walk = Walk(fitted, rv.name)
                walk.completed(some_draws(fitted.draws, slice(1)), walk.shape[-1] - 1, 0)
                found.append(walk)
    return found


class Walk:
    """One such series, whose last axis is time.

    Attributes
    ----------
    shared : list of Variable
        Which of its times are reached; and the means and sds of the normals for the others.
    """

    def __init__(self, fitted: FittedModel, name: str) -> None:
        self.fitted, self.name = fitted, name
        model, self.shape = fitted.constrained, fitted.draws[name].shape[1:]
        (rv,), axis = given_parameters(model, [name]), len(self.shape) - 1
        recursion = recursion_of(rv, self.shape, axis, GraphValues())
        assert recursion is not None
        self.steps = OneAtATime(recursion, model.value_vars, self.shape, axis)
        self.order = max(self.steps.lags)
        number = list(fitted.draws).index(name)
        self.shared = [
            pytensor.shared(values, f"walk{number}_{at}", shape=values.shape)
            for at, values in enumerate(self.values_for(self.shape[-1]))
        ]

    def values_for(self, n_reached: int) -> list[Array]:
        """The normals lie where the fit's draws do, so that the masked terms stay in range."""
        draws = self.fitted.draws[self.name].astype(float)
        return [1.0 * (np.arange(self.shape[-1]) < n_reached), draws.mean(0), draws.std(0) + 1e-6]

    def prior(self, model: pm.Model, rv: Variable, term: Variable) -> Variable:
        """In the place of the `term` of `rv`, which is this series in a masked model."""
        is_reached, mean, sd = self.shared
        z, order = model.rvs_to_values[rv], self.order
        first, second = model.replace_rvs_by_values(rv.owner.inputs[:2])
        stand_ins = pt.switch(is_reached > 0, 0, -(((z - mean) / sd) ** 2) / 2).sum()
        if kind_of(rv) == "RandomWalkRV":
            z = pt.moveaxis(z, -1, 0)
            steps = pt.moveaxis(pm.logp(second, z[1:] - z[:-1], warn_rvs=False), 0, -1)
            start = pm.logp(first, z[:1], warn_rvs=False).sum()
            return start + pt.switch(is_reached[1:] > 0, steps, 0).sum() + stand_ins
        has_constant = rv.owner.op.constant_term
        expected = first[..., :1] if has_constant else 0
        for lag in range(1, order + 1):
            expected += first[..., lag - 1 + has_constant, None] * z[..., order - lag : -lag]
        steps = pm.logp(pm.Normal.dist(expected, second[..., None]), z[..., order:], warn_rvs=False)
        return term.sum() - pt.switch(is_reached[order:] > 0, 0, steps).sum() + stand_ins

    def n_reached(self, kept: Positions) -> int:
        """The fewest first times, such that no later one moves any of the `kept` terms."""
        draws = some_draws(self.fitted.draws, np.tile(checked_draws(self.fitted.n_draws), 2))
        values, n_times = draws[self.name], self.shape[-1]
        noise = np.random.default_rng(0).normal(size=(DRAWS, *self.shape)) * (values.std() + 1e-3)
        moved = values + np.concatenate([noise, -noise])

        def is_enough(count: int) -> bool:
            changed = np.where(np.arange(n_times) < count, values, moved).astype(values.dtype)
            return same_terms(self.fitted, draws, draws | {self.name: changed}, kept)

        return bisect_left(range(n_times), True, min(self.order, n_times), key=is_enough)

    def completed(self, draws: Draws, n_reached: int, seed: int) -> Array:
        """Its draws, with all after the first `n_reached` times drawn given those."""
        values, axis = by_time(draws[self.name], self.steps.axis).copy(), self.steps.axis
        origin, n_leads = np.array([n_reached - 1]), self.shape[-1] - n_reached
        for step in self.steps.ahead(
            draws, len(values), values, origin, n_leads, branch(seed, self.name)
        ):
            values[:, step.times] = step.drawn
        return np.ascontiguousarray(as_laid_out(values, self.shape, axis))


def same_terms(fitted: FittedModel, draws: Draws, others: Draws, kept: Positions) -> bool:
    count = len(next(iter(draws.values())))
    with quiet():
        before, after = (fitted.log_likelihood(one, count, kept) for one in (draws, others))
    return bool(np.allclose(before, after, rtol=1e-9, atol=1e-9))
