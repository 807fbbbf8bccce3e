"""`Summary`: all the numbers of a stack, and none of its draws."""

from dataclasses import dataclass

import numpy as np

from pmstack.adapters.alignment import Alignment
from pmstack.arrays import Array, Floats
from pmstack.cv.estimate import Estimate, standard_error
from pmstack.errors import InputError
from pmstack.logs import log_mixture
from pmstack.methods.interface import Weights


@dataclass(frozen=True, eq=False)
class Summary:
    """What reports are made from. Models are in the order in which they were given.

    Attributes
    ----------
    log_density : (obs, models) array
        The estimates' `elpd_i`, lined up.
    """

    method: str
    estimates: dict[str, Estimate]
    alignment: Alignment
    log_density: Floats
    found: Weights

    @property
    def weights(self) -> Floats:
        return self.found.values

    @property
    def names(self) -> list[str]:
        return list(self.estimates)

    @property
    def ranking(self) -> list[int]:
        """The models' positions, the best elpd first."""
        elpd = [estimate.elpd for estimate in self.estimates.values()]
        return sorted(range(len(elpd)), key=lambda model: -elpd[model])

    def lined_up(self, field: str) -> Array:
        """One pointwise attribute of all the estimates, (models, obs)."""
        order = self.alignment.order
        return np.array([getattr(one, field)[order[name]] for name, one in self.estimates.items()])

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

    def difference(self, model: int, reference: int) -> tuple[float, float]:
        """One model's elpd less another's, and the standard error of that."""
        if model == reference:
            return 0.0, 0.0
        with np.errstate(invalid="ignore"):
            terms = self.log_density[:, model] - self.log_density[:, reference]
            return float(terms.sum()), standard_error(terms)
