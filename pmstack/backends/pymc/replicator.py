"""The `Replicator` of a PyMC model: its outcome drawn again at the fitted rows.

Parameters are arguments of the functions, so none can be drawn from its prior by mistake.
"""

from functools import cached_property

import numpy as np
import pymc as pm
import pytensor

from pmstack.backends.protocols import RowFamilies
from pmstack.backends.pymc.families import Translation
from pmstack.backends.pymc.graph import Drawer, Graph, drawing, quiet
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.likelihoods.separate import Likelihood, Potential, unscaled
from pmstack.backends.pymc.model import conditionals
from pmstack.backends.pymc.model.conditionals import Conditionals
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import given_parameters
from pmstack.backends.pymc.row_families import ModelRowFamilies
from pmstack.data import Observations
from pmstack.data.outcomes import joined
from pmstack.errors import InputError
from pmstack.montecarlo import log_mean_exp
from pmstack.runtime import (
    Array,
    Draws,
    Floats,
    Positions,
    branch,
    evenly_spaced,
    machine,
    progress,
    some_draws,
)

_NO_DRAWS = (
    "a Potential has densities, but no outcome that could be drawn. Write it as an observed "
    "variable, such as pm.Censored, or use a method that needs only densities, such as 'stacking'."
)


class ModelReplicator:
    """A `Replicator`. `order` is the model's position of each of the fit's observations."""

    def __init__(self, fitted: FittedModel, order: Positions) -> None:
        self.fitted = fitted
        self.order = order
        self.n_chains, self.n_draws = fitted.n_chains, fitted.n_draws

    @property
    def layout(self) -> Observations:
        observed = self.fitted.outcomes()
        return Observations.from_arrays([observed[name] for name in self._drawn])

    @cached_property
    def families(self) -> RowFamilies | None:
        fitted, model = self.fitted, self.fitted.constrained
        if len(fitted.names) > 1 or fitted.joint or isinstance(fitted.likelihoods[0], Potential):
            return None
        (rv,), shape = given_parameters(model, fitted.names), fitted.templates[0].shape
        rv = unscaled(rv)
        rv = rv.owner.inputs[0] if kind_of(rv) == "CensoredRV" else rv
        if rv.ndim > len(shape):  # each row is a vector
            return None
        try:
            translation = Translation([rv], len(shape))
        except NotImplementedError as error:
            log_fallback("an outcome's family, to simulation", str(error))
            return None
        return ModelRowFamilies(translation, model.value_vars, shape, self.order, fitted.draws)

    def parameters(self, positions: Positions) -> Draws:
        return some_draws(self.fitted.draws, positions)

    @cached_property
    def _drawn(self) -> dict[str, Likelihood]:
        """The likelihood of each scored variable that can be drawn, by name."""
        drawn = {
            name: likelihood
            for name, likelihood in zip(self.fitted.names, self.fitted.likelihoods, strict=True)
            if not isinstance(likelihood, Potential)
        }
        if not drawn:
            raise InputError(_NO_DRAWS)
        return drawn

    @cached_property
    def _in_sample(self) -> Drawer:
        """The function that draws the variables that have a term for each observation."""
        model = self.fitted.constrained
        names = [name for name in self._drawn if name not in self.fitted.joint]
        rvs = dict(zip(names, given_parameters(model, names), strict=True))
        with drawing():
            return Drawer(model.value_vars, [self._drawn[name].drawn(rvs[name]) for name in names])

    def _separate(self, parameters: Draws, count: int, seed: int) -> dict[str, Array]:
        """Draws of the variables that have a term for each observation, by name."""
        names = [name for name in self._drawn if name not in self.fitted.joint]
        with drawing():
            return dict(
                zip(names, self._in_sample(parameters, count, seed) if names else [], strict=True)
            )

    def replicate(self, parameters: Draws, count: int, seed: int) -> list[Array]:
        arrays = self._separate(parameters, count, seed)
        for name in self.fitted.joint:
            joint = Conditionals(self.fitted, name)
            arrays[name] = joint.replicate(parameters, count, branch(seed, name))
        return [arrays[name] for name in self._drawn]

    def by_observation(
        self, parameters: Draws, count: int, seed: int, without: Positions | None = None
    ) -> Floats:
        remedy = "Store predictive draws in the fit's file, or use method='stacking'."
        machine.require_memory(24 * count * len(self.order), "making its predictive draws", remedy)
        if len(self._drawn) < len(self.fitted.names):
            raise InputError(_NO_DRAWS)
        arrays = self._separate(parameters, count, seed)
        left_out = self.order[[] if without is None else without]
        joints = conditionals.by_variable(self.fitted, [left_out])
        for name, (joint, _, (positions,)) in zip(self.fitted.joint, joints, strict=True):
            arrays[name] = joint.draw(parameters, count, branch(seed, name), positions)
        rows = [
            arrays[str(template.name)].reshape(count, template.size, -1)
            for template in self.fitted.templates
        ]
        return joined(rows)[:, self.order]

    def log_densities(self, outcomes: Floats, n_draws: int) -> Floats:
        if any(likelihood.derived for likelihood in self.fitted.likelihoods):
            raise InputError(
                "this method needs a plain observed variable, and not a joint, weighted or imputed "
                "one or a Potential. Use method='stacking'."
            )
        return _log_densities(self.fitted, outcomes[:, np.argsort(self.order)], n_draws)


def _log_densities(fitted: FittedModel, outcomes: Floats, n_draws: int) -> Floats:
    """Σ_i log p(ỹ_i | y) for each set ỹ of `outcomes`, which are in the model's order."""
    model = private_copy(fitted.constrained)
    values = {name: pytensor.shared(fitted.observed(name)) for name in fitted.names}
    for name, value in values.items():
        model.rvs_to_values[model[name]] = value
    with quiet():
        terms = [pm.logp(given_parameters(model, [name])[0], values[name]) for name in values]
    function = Graph(model.value_vars, terms)
    count = min(n_draws, fitted.n_draws)
    draws = some_draws(fitted.draws, evenly_spaced(count, fitted.n_draws))

    ends = np.cumsum([template.size for template in fitted.templates])
    totals = np.empty(len(outcomes))
    with progress.bar("Scoring the reference's draws", len(outcomes)) as advance:
        for number, outcome in enumerate(outcomes):
            for value, rows in zip(values.values(), np.split(outcome, ends[:-1]), strict=True):
                old = value.get_value()
                new = rows[:, : old.size // len(rows)].reshape(old.shape)
                if old.dtype.kind != "f" and not np.array_equal(new, new.round()):
                    raise InputError(
                        "it is discrete, and the reference is not. Use one of its kind."
                    )
                value.set_value(new.astype(old.dtype))
            pointwise = np.hstack([term.reshape(count, -1) for term in function(draws, count)])
            totals[number] = np.sum(log_mean_exp(pointwise))
            advance(1)
    return totals
