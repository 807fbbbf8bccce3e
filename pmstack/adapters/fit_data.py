"""`FitData`: a fit once it has been read."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pmstack.adapters import approximations, efficiency
from pmstack.adapters.fit import Fit
from pmstack.adapters.generations import Groups
from pmstack.adapters.held_out import HeldOut
from pmstack.adapters.observations import Observations
from pmstack.adapters.transforms import Transform
from pmstack.arrays import Floats
from pmstack.errors import InputError
from pmstack.psis.matrix import Matrix

if TYPE_CHECKING:
    from pmstack.adapters.models import BoundModel


@dataclass(frozen=True, eq=False)
class FitData:
    """What pmstack knows of one fit, in the fit's own order of observations.

    Attributes
    ----------
    densities : Matrix or HeldOut
        The log likelihood, or held-out log densities that need no more work. Both are of the
        modelled values: `log_jacobian` (obs,) turns them into densities of the outcome.
    observed : (obs, values) array or None
        The outcome, with any transform undone.
    """

    name: str | None
    given: Fit
    groups: Groups
    observations: Observations
    densities: Matrix | HeldOut
    observed: Floats | None
    transform: Transform | None
    log_jacobian: Floats
    model: "BoundModel | None" = None
    paths: tuple[Path, ...] = ()
    saved_fingerprint: Floats | None = None

    def fingerprint(self) -> Floats:
        """A few numbers that tell this fit's draws from any other's."""
        if self.saved_fingerprint is not None:
            return self.saved_fingerprint
        if isinstance(self.densities, HeldOut):
            columns = self.densities.elpd_i.values.reshape(-1, 1)
        else:
            positions = np.linspace(0, self.observations.size - 1, 16).round().astype(np.intp)
            columns = self.densities.columns(np.unique(positions))
        columns = np.maximum(columns, -1e6)
        return np.concatenate([[len(columns)], columns[0], columns[-1], columns.mean(axis=0)])

    def require_draws(self) -> None:
        """Refuse the stub of a fit that a saved stack holds."""
        if self.saved_fingerprint is not None:
            raise InputError(
                "this needs its draws, which a saved stack does not hold. Hand the fits back with "
                "pmstack.load(path, fits=...)."
            )

    @property
    def approximate(self) -> bool:
        """Whether the draws are from an approximation, and not from the posterior itself."""
        return self.given.log_ratio is not None or approximations.is_approximate(self.groups)

    @cached_property
    def log_ratio(self) -> Floats | None:
        """Of the posterior's density to the approximation's at each draw, if that can be had."""
        if not self.approximate or isinstance(self.densities, HeldOut):
            return None
        if self.given.log_ratio is not None:
            return approximations.given(self.given.log_ratio, self.densities.n_draws)
        if self.model is not None and self.model.fitted.n_draws == self.densities.n_draws:
            return approximations.from_model(self.model.fitted)
        return approximations.from_stan(self.groups)

    @cached_property
    def r_eff(self) -> float:
        return efficiency.r_eff(self.groups.get("posterior"))
