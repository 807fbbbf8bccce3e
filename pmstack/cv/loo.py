"""Leave-one-out by PSIS (Vehtari, Gelman and Gabry, 2017), refitted where that is unreliable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters import matching
from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats
from pmstack.cv.corrected import first_estimate
from pmstack.cv.estimate import Estimate
from pmstack.cv.executors import require_executor
from pmstack.cv.monte_carlo import TOLERATED_MCSE, WANTED_MCSE
from pmstack.cv.refitters import can_refit, refitter_of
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
        The most refits for each model, spent on the highest k̂ first. If more points are
        flagged, a model holds them out in this many folds; a hook leaves the rest unreliable.
    moment_match : bool
        Try moment matching on flagged points first; with ``max_refits=0``, alone. It needs the
        model, with continuous parameters.
    threads : int, optional
        For PSIS. Default: the cores that this process may use; 1 in a Dask worker.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the refits of all models run. Each worker process compiles a model once.
    """

    r_eff: Any = None
    max_refits: int = 20
    moment_match: bool = False
    threads: int | None = None
    executor: Any = None

    def __post_init__(self) -> None:
        require_count("max_refits", self.max_refits, 0)
        require_executor(self.executor)
        if self.threads is not None:
            require_count("threads", self.threads, 1)

    def plan(self, study: Study) -> Plan:
        fit, matrix = study.fit, study.log_likelihood
        estimate = first_estimate(
            "loo", fit, matrix, fit.observations, self._r_eff(study), self.threads
        )
        if self.moment_match and fit.model is not None:
            from pmstack.cv import moment_matching

            # With a refit to fall back on, only what is as precise as a refit will do.
            tolerated = WANTED_MCSE if self.max_refits else TOLERATED_MCSE
            moment_matching.repair(fit, estimate, tolerated, study.seeds.rng("moment matching"))
        return Plan(estimate, repair_jobs(study, estimate, self.max_refits))

    def _r_eff(self, study: Study) -> Floats:
        layout = study.fit.observations
        r_eff = study.fit.r_eff if self.r_eff is None else self.r_eff
        if isinstance(r_eff, xr.DataArray) and r_eff.ndim:
            order = matching.match(Observations.of([r_eff]), layout, "r_eff")
            r_eff = r_eff.values.ravel()[order]
        return pareto.checked_r_eff(r_eff, layout.template.shape)


def repair_jobs(study: Study, estimate: Estimate, max_refits: int) -> list[Job]:
    """Refits for the flagged units, the worst first."""
    estimate.can_refit = can_refit(study.fit)
    flagged = np.flatnonzero(~estimate.reliable)
    if not (estimate.can_refit and flagged.size and max_refits) or estimate.beyond_repair:
        return []
    refitter = refitter_of(study.fit)
    flagged = flagged[np.argsort(-estimate.pareto_k[flagged], kind="stable")]
    folds = list(flagged[:max_refits, None])
    # One fold that held most of the data would leave little but the prior to predict from.
    can_fold = refitter.masked and (max_refits > 1 or 2 * len(flagged) <= estimate.units.size)
    if can_fold and len(flagged) > max_refits:
        folds = [flagged[start::max_refits] for start in range(max_refits)]
        estimate.notes.append(
            f"{len(flagged)} were flagged, more than max_refits={max_refits}, so they were held "
            "out in that many folds (source 'kfold'). Their elpd_i may be a little low; raise "
            "max_refits to hold them out one at a time."
        )
    members = estimate.members
    return [
        Job(
            study.fit,
            study.log_likelihood,
            refitter,
            units,
            list(units[:, None]) if members is None else [members[unit] for unit in units],
            "refit" if len(units) == 1 else "kfold",
            study.seeds,
        )
        for units in folds
    ]
