"""The highest likelihood that a model can give its scored data."""

import numpy as np
import pytensor.tensor as pt
from scipy.optimize import minimize

from pmstack.arrays import Floats
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.graphs import PerDraw
from pmstack.backend.space import Space
from pmstack.errors import InputError


def maximise(fitted: FittedModel, start: int) -> tuple[float, int]:
    """The log likelihood, searched for from the draw at `start`, and the number of parameters."""
    space = Space(fitted)
    space.require_continuous("maximum likelihood", "Marginalise them, or use method='pseudo-bma'.")
    with graphs.quiet():
        total = space.model.logp([space.model[name] for name in fitted.names])
        if not space.values:
            return float(PerDraw([], [total], interpreted=True)({}, 1)[0][0]), 0
        slopes = pt.grad(total, space.values, disconnected_inputs="ignore")
    function = PerDraw(space.values, [total, *slopes])

    def loss(point: Floats) -> tuple[float, Floats]:
        value, *slope = function(space.unflatten(point[None]), 1)
        return -value[0], -np.concatenate(slope, axis=None)

    point = space.flatten(space.unconstrain(graphs.some(fitted.draws, [start]), 1))[0]
    found = minimize(loss, point, jac=True, method="L-BFGS-B", options={"ftol": 1e-13})
    # The best of many draws falls short of a regular maximum by much less than this.
    if not found.fun >= loss(point)[0] - 10 - len(point):
        raise InputError(
            "its likelihood has no regular maximum, as with latent effects or mixtures, so AIC "
            "does not apply. Use method='pseudo-bma' with cv='waic' or 'loo'."
        )
    return float(-found.fun), len(point)
