"""`WeightedRecord`: the record, once a method has weighed it and its answer is checked."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace

import numpy as np

from pmstack.cv.core import Record, censoring
from pmstack.errors import InputError
from pmstack.methods.core.interface import Candidates, Method, Weights
from pmstack.montecarlo import log_mixture
from pmstack.runtime import Floats, Positions

# The mixture's name where it stands among the models.
MIXTURE = "mixture"
EQUAL = "equal weights"


def require_no_namesake(names: Collection[str], taken: str = MIXTURE) -> None:
    if taken in names:
        raise InputError(
            f"Model {taken!r}: this table has that name for a mixture of all models. Stack it "
            "under another; with its entry in result.elpd, nothing is computed again."
        )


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
        if record.terms:  # the method has scored predictive draws
            found = replace(found, concerns=(*found.concerns, *censoring.doubts(record.fits)))
        return WeightedRecord.from_weights(record, method, name, found)

    @staticmethod
    def from_weights(record: Record, method: Method, name: str, found: Weights) -> "WeightedRecord":
        known = {field.name: getattr(record, field.name) for field in fields(Record)}
        return WeightedRecord(**known, method=method, method_name=name, found=found)

    @property
    def weights(self) -> Floats:
        return self.found.values

    @property
    def has_baseline(self) -> bool:
        """Whether equal weights are shown beside these, as they are hard to beat in forecasting."""
        is_in_time = self.dependence is not None and self.dependence.known_at is not None
        is_equal = not self.method._learns and not np.ptp(self.weights)
        return is_in_time and len(self.names) > 1 and not is_equal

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
    counts = np.ones(n) if record.row_weights is None else record.row_weights
    candidates = Candidates(tuple(record.names), record.log_density, counts, np.arange(n), record)
    return candidates if counts.all() else subset(candidates, np.flatnonzero(counts))


def subset(whole: Candidates, kept: Positions) -> Candidates:
    return replace(
        whole, log_density=whole.log_density[kept], counts=whole.counts[kept], rows=whole.rows[kept]
    )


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
