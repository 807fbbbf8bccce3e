"""A model's density of outcomes other than those that it was fitted to, at the same inputs."""

import numpy as np
import pymc as pm
import pytensor

from pmstack import progress
from pmstack.arrays import Floats
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.forward import given_parameters
from pmstack.backend.graphs import PerDraw
from pmstack.errors import InputError
from pmstack.logs import log_mean_exp


def log_predictive_densities(fitted: FittedModel, outcomes: Floats, n_draws: int) -> Floats:
    """Σ_i log p(ỹ_i | y) for each of (sets, obs, values), from `n_draws` posterior draws."""
    model = graphs.private_copy(fitted.constrained)
    values = {name: pytensor.shared(fitted.observed(name)) for name in fitted.names}
    for name, value in values.items():
        model.rvs_to_values[model[name]] = value
    with graphs.quiet():
        terms = [pm.logp(given_parameters(model, [name])[0], values[name]) for name in values]
    function = PerDraw(model.value_vars, terms)
    count = min(n_draws, fitted.n_draws)
    draws = graphs.some(fitted.draws, np.arange(count) * fitted.n_draws // count)

    ends = np.cumsum([like.size for like in fitted.templates])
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
            each = np.hstack([term.reshape(count, -1) for term in function(draws, count)])
            totals[number] = np.sum(log_mean_exp(each))
            advance(1)
    return totals
