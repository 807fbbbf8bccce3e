"""Set the estimates before a method, and check what it answers."""

from collections.abc import Mapping

import numpy as np

from pmstack.adapters.alignment import Alignment
from pmstack.cv.estimate import Estimate
from pmstack.errors import InputError
from pmstack.methods.interface import Candidates, Method, Weights


def candidates(estimates: Mapping[str, Estimate], lined_up: Alignment) -> Candidates:
    log_density = np.array([one.elpd_i[lined_up.order[name]] for name, one in estimates.items()]).T
    impossible = np.flatnonzero(log_density.max(axis=1) == -np.inf)
    if impossible.size:
        raise InputError(
            f"Every model ({', '.join(map(repr, estimates))}) has a log density of -inf at "
            f"{lined_up.observations.label(impossible[0])}, so every mixture has too. Check that "
            "observation, or add a model that allows it."
        )
    log_density.flags.writeable = False
    return Candidates(tuple(estimates), log_density, np.ones(len(log_density)))


def weigh(method: Method, candidates: Candidates, rng: np.random.Generator) -> Weights:
    found = method.weigh(candidates, rng)
    values = np.asarray(found.values, dtype=float)
    on_simplex = values.min(initial=0) >= 0 and abs(values.sum() - 1) < 1e-6
    if values.shape != (len(candidates.names),) or not on_simplex:
        raise InputError(
            f"{method!r} returned {values}. A method must return one weight for each of the "
            f"{len(candidates.names)} models, none negative, with a sum of 1."
        )
    return Weights(values / values.sum(), found.gap)
