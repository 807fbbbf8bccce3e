"""`Summary`: all the numbers of a stack, and none of its draws."""

from dataclasses import dataclass

import numpy as np

from pmstack.adapters.alignment import Alignment
from pmstack.arrays import Floats
from pmstack.cv.estimate import Estimate, standard_error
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

    def difference(self, model: int, reference: int) -> tuple[float, float]:
        """One model's elpd less another's, and the standard error of that."""
        if model == reference:
            return 0.0, 0.0
        with np.errstate(invalid="ignore"):
            terms = self.log_density[:, model] - self.log_density[:, reference]
            return float(terms.sum()), standard_error(terms)
