"""Refits of a PyMC model, each diagnosed."""

import threading
from functools import cached_property
from typing import Any

import numpy as np

from pmstack.adapters import generations
from pmstack.arrays import Floats, Positions
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.samplers import Sampler, Trace
from pmstack.backend.settings import MAX_DIVERGENT_SHARE, MAX_R_HAT, Settings
from pmstack.cv.refitters import Refit, Remains

_KEPT_BYTES = 1 << 24

# Neither PyTensor's compiler nor its compiled functions can be used by two threads at once.
_one_at_a_time = threading.Lock()


class ModelRefitter:
    """`order` is the model's position of each of the fit's observations."""

    masked = True

    def __init__(self, fitted: FittedModel, order: Positions, settings: Settings) -> None:
        self.fitted, self.order, self.settings = fitted, order, settings

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.fitted, self.settings)

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelRefitter, (self.fitted.for_refits(), self.order, self.settings)

    def __call__(self, holdout: Positions, powers: Floats, seed: int) -> Refit:
        with _one_at_a_time:
            return self._refit(holdout, powers, seed)

    def _refit(self, holdout: Positions, powers: Floats, seed: int) -> Refit:
        own = self.order[holdout]
        if not self.fitted.draws:  # with no parameters there is nothing to learn, or to forget
            return Refit(self.fitted.log_likelihood({}, 2, own), Remains(holdout, {}))
        for settings in dict.fromkeys([self.settings, self.settings.more_careful()]):
            trace = self.sampler.sample(own, powers, settings, seed)
            log_likelihood = self.fitted.log_likelihood(trace.draws, trace.count, own)
            problem = _diagnose(trace, log_likelihood)
            if problem is None:
                break
        size = sum(values.nbytes for values in trace.draws.values())
        thinning = int(np.clip(size // _KEPT_BYTES + 1, 1, max(1, trace.count // 500)))
        kept = {name: values[::thinning].copy() for name, values in trace.draws.items()}
        return Refit(log_likelihood, Remains(holdout, kept), problem)


def _diagnose(trace: Trace, log_likelihood: Floats) -> str | None:
    """R-hat is of the densities and not the parameters, whose labels may switch harmlessly."""
    if trace.divergences > MAX_DIVERGENT_SHARE * trace.count:
        return f"the refit had {trace.divergences} divergences in {trace.count} draws"
    watched = [log_likelihood.sum(axis=1)]
    if trace.log_posterior is not None:
        watched.append(trace.log_posterior)
    with graphs.quiet():
        r_hats = [generations.r_hat(values.reshape(trace.n_chains, -1)) for values in watched]
    if np.fmax.reduce(r_hats) > MAX_R_HAT:
        return f"the refit's chains disagree, with R-hat {np.fmax.reduce(r_hats):.2f}"
    return None
