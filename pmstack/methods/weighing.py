"""Set the estimates before a method, and check what it answers."""

from dataclasses import replace

import numpy as np

from pmstack.errors import InputError
from pmstack.methods.candidates import Candidates, Inputs
from pmstack.methods.interface import Method, Weights


def candidates(inputs: Inputs) -> Candidates:
    estimates, lined_up = inputs.estimates, inputs.alignment
    log_density = np.empty((lined_up.observations.size, len(estimates)), order="F")
    for column, (name, estimate) in zip(log_density.T, estimates.items(), strict=True):
        estimate.elpd_i.take(lined_up.order[name], out=column, mode="clip")
    impossible = np.flatnonzero(log_density.max(axis=1) == -np.inf)
    if impossible.size:
        raise InputError(
            f"Every model ({', '.join(map(repr, estimates))}) has a log density of -inf at "
            f"{lined_up.observations.label(impossible[0])}, so every mixture has too. Check that "
            "observation, or add a model that allows it."
        )
    log_density.flags.writeable = False
    n = len(log_density)
    return Candidates(tuple(estimates), log_density, np.ones(n), np.arange(n), inputs)


def weigh(method: Method, candidates: Candidates, rng: np.random.Generator) -> Weights:
    answer = method.weigh(candidates, rng)
    found = answer if isinstance(answer, Weights) else Weights(np.asarray(answer))
    values = np.asarray(found.values, dtype=float)
    on_simplex = values.min(initial=0) >= 0 and abs(values.sum() - 1) < 1e-6
    valid = on_simplex if found.on_simplex else np.isfinite(values).all()
    if values.shape != (len(candidates.names),) or not valid:
        raise InputError(
            f"{method!r} returned {values}. A method must return one weight for each of the "
            f"{len(candidates.names)} models, none negative, with a sum of 1."
        )
    return replace(found, values=values / values.sum() if found.on_simplex else values)
