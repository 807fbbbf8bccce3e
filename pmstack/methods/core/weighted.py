"""`WeightedRecord`: the record, once a method has weighed it and its answer is checked."""

from dataclasses import dataclass, replace

import numpy as np

from pmstack.cv.core import Record
from pmstack.errors import InputError
from pmstack.methods.core.interface import Candidates, Method, Weights
from pmstack.montecarlo import log_mixture
from pmstack.runtime import Floats


@dataclass(frozen=True, eq=False)
class WeightedRecord(Record):
    """A record of the models, with the weights that a method gave them.

    `method_name` is the method's string if it has its defaults, else its `repr`.
    """

    method: Method
    method_name: str
    found: Weights

    @staticmethod
    def from_method(record: Record, method: Method, name: str) -> "WeightedRecord":
        found = weigh(method, candidates_of(record), record.seeds.rng("weights"))
        return WeightedRecord(**vars(record), method=method, method_name=name, found=found)

    @property
    def weights(self) -> Floats:
        return self.found.values

    def require_mixture(self) -> None:
        if not self.found.on_simplex:
            raise InputError(
                "These weights are not confined to the simplex, so they make no mixture. Use "
                "predict_mean() for point predictions, or stack with constraint='simplex'."
            )

    def point_weights(self) -> Floats:
        """(obs, models)."""
        if self.found.local is not None:
            return self.found.local.fitted
        return np.broadcast_to(self.weights, self.log_density.shape)

    def mixture(self) -> Floats:
        """The mixture's log density of each observation."""
        return log_mixture(self.log_density, self.point_weights())

    def gains(self) -> Floats:
        """`mixture` less the log densities of the best single model."""
        return self.mixture() - self.log_density[:, self.ranking[0]]


def candidates_of(record: Record) -> Candidates:
    n = len(record.log_density)
    return Candidates(tuple(record.names), record.log_density, np.ones(n), np.arange(n), record)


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
