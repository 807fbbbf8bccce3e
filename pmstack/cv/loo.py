"""Leave-one-out by PSIS (Vehtari, Gelman and Gabry, 2017), refitted where that is unreliable."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pmstack.backends.protocols import Density
from pmstack.cv.core import Plan, Scheme, Study, merge
from pmstack.cv.repairs import importance, moment_matching, refit
from pmstack.data import Observations, alignment
from pmstack.errors import require_count
from pmstack.montecarlo import TOLERATED_MCSE, WANTED_MCSE
from pmstack.psis import pareto
from pmstack.runtime import Floats
from pmstack.runtime.executors import require_executor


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
        fit, terms = study.fit, study.terms
        estimate = importance.first_estimate(
            terms, terms.matrix, fit.observations, self._r_eff(study), self.threads
        )
        movable = fit.backend.offers(Density) and not terms.approximate
        if self.moment_match and movable and not estimate.reliable.all():
            # With a refit to fall back on, only what is as precise as a refit will do.
            tolerated = WANTED_MCSE if self.max_refits else TOLERATED_MCSE
            density, rng = fit.backend.get(Density), study.seeds.rng("moment matching")
            estimate = merge(estimate, moment_matching.repair(density, estimate, tolerated, rng))
        return refit.plan(fit, estimate, self.max_refits)

    def _r_eff(self, study: Study) -> Floats:
        layout = study.fit.observations
        r_eff = study.terms.r_eff if self.r_eff is None else self.r_eff
        if isinstance(r_eff, xr.DataArray) and r_eff.ndim:
            order = alignment.match(Observations.of([r_eff]), layout, "r_eff")
            r_eff = r_eff.values.ravel()[order]
        return pareto.checked_r_eff(r_eff, layout.template.shape)
