"""`FitData`: a fit once it has been read."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pmstack.adapters import approximations, generations
from pmstack.adapters.fit import Fit
from pmstack.adapters.generations import Groups, HeldOut
from pmstack.adapters.observations import Observations
from pmstack.adapters.transforms import Transform
from pmstack.arrays import SAMPLE_DIMS, Floats
from pmstack.errors import InputError
from pmstack.psis.matrix import Matrix

if TYPE_CHECKING:
    from pmstack.adapters.models import BoundModel

# The mean ESS settles long before this many, and each costs as much as PSIS for 50 points.
_ESS_PARAMETERS = 32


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
        """The posterior's mean ESS over the number of draws; 1 without chains or a posterior."""
        draws = self._some_parameters()
        sizes = generations.ess(draws) if len(draws) else np.empty(0)
        known = sizes[sizes > 0]
        return float(known.mean() / draws[0].size) if known.size else 1.0

    def _some_parameters(self) -> Floats:
        """(parameters, chain, draw), spread evenly over all the posterior's values."""
        posterior = self.groups.get("posterior")
        if posterior is None or posterior.sizes.get("chain", 0) < 2:
            return np.empty((0, 0, 0))
        variables = [
            array.variable
            for array in posterior.data_vars.values()
            if set(SAMPLE_DIMS) <= set(array.dims) and array.dtype.kind in "biuf"
        ]
        shape = (posterior.sizes["chain"], posterior.sizes.get("draw", 0))
        if not variables or shape[1] < 4:
            return np.empty((0, 0, 0))
        offsets = np.cumsum([0] + [variable.size // np.prod(shape) for variable in variables])
        picks = np.linspace(0, offsets[-1] - 1, min(offsets[-1], _ESS_PARAMETERS)).round()
        rows = []
        for pick in picks.astype(int):
            which = np.searchsorted(offsets, pick, side="right") - 1
            sizes = {d: n for d, n in variables[which].sizes.items() if d not in SAMPLE_DIMS}
            at = np.unravel_index(pick - offsets[which], tuple(sizes.values())) if sizes else ()
            row = variables[which].isel(dict(zip(sizes, at, strict=True))).compute()
            rows.append(row.transpose(*SAMPLE_DIMS).values)
        draws = np.array(rows, dtype=float).reshape(-1, *shape)
        return draws[np.isfinite(draws).all(axis=(1, 2))]
