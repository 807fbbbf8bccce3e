"""Leave-one-out by PSIS (Vehtari, Gelman and Gabry, 2017), refitted where that is unreliable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters import matching
from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats, Positions
from pmstack.cv import importance
from pmstack.cv.estimate import Estimate
from pmstack.cv.refitters import refitter_of
from pmstack.cv.repairs import Job
from pmstack.cv.scheme import Plan, Scheme, Study
from pmstack.errors import require_count
from pmstack.psis import pareto


@dataclass(frozen=True, kw_only=True)
class LOO(Scheme):
    """Leave one observation out at a time.

    Parameters
    ----------
    r_eff : float or array, optional
        ESS over the number of draws: one number, or one for each observation. Default: the mean
        over up to 32 of the posterior's parameters, or 1 without a posterior or several chains.
    max_refits : int
        The most refits for each model, spent on the highest k̂ first.
    threads : int, optional
        For PSIS. Default: the cores that this process may use.
    """

    r_eff: Any = None
    max_refits: int = 20
    threads: int | None = None

    def __post_init__(self) -> None:
        require_count("max_refits", self.max_refits, 0)
        if self.threads is not None:
            require_count("threads", self.threads, 1)

    def plan(self, study: Study) -> Plan:
        layout = study.fit.observations
        estimate = importance.psis_estimate(
            "loo", study.log_likelihood, layout, self._r_eff(study), self.threads
        )
        return Plan(estimate, repair_jobs(study, estimate, self.max_refits))

    def _r_eff(self, study: Study) -> Floats:
        layout = study.fit.observations
        r_eff = study.fit.r_eff if self.r_eff is None else self.r_eff
        if isinstance(r_eff, xr.DataArray) and r_eff.ndim:
            order = matching.match(Observations.of([r_eff]), layout, "r_eff")
            r_eff = r_eff.values.ravel()[order]
        return pareto.checked_r_eff(r_eff, layout.template.shape)


def repair_jobs(
    study: Study, estimate: Estimate, max_refits: int, members: list[Positions] | None = None
) -> list[Job]:
    """Refits for the flagged units, the worst first. Default `members`: each unit is one point."""
    refitter = refitter_of(study.fit)
    estimate.can_refit = refitter is not None
    flagged = np.flatnonzero(~estimate.reliable)
    if refitter is None or not flagged.size or not max_refits:
        return []
    flagged = flagged[np.argsort(-estimate.pareto_k[flagged], kind="stable")]
    folds = list(flagged[:max_refits, None])
    return [
        Job(
            study.fit,
            study.log_likelihood,
            refitter,
            units,
            list(units[:, None]) if members is None else [members[unit] for unit in units],
            "refit",
            study.seeds,
        )
        for units in folds
    ]
