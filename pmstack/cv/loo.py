"""Leave-one-out by PSIS (Vehtari, Gelman and Gabry, 2017), repaired where that is unreliable."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pmstack.backends.protocols import Given
from pmstack.cv.core import Plan, Scheme, Study
from pmstack.cv.repairs import importance, integrating, ladder
from pmstack.data import Observations, alignment
from pmstack.errors import require_count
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
    integrate : bool, optional
        Repair influential points by quadrature, before any refit. It needs the model, with
        continuous parameters. Default: yes, unless there is a `refit` hook, ``max_refits=0`` or
        ``moment_match=True``.
    max_integrated : int
        The most points of each model that get a direction of their own, the most influential
        first. Points that are settled along their own random effect do not count.
    max_refits : int
        The most refits for each model, spent on the highest k̂ first. If more points are
        flagged, a model holds them out in this many folds; a hook leaves the rest unreliable.
    moment_match : bool
        Try moment matching on flagged points first; with ``max_refits=0``, alone. It needs the
        model, with continuous parameters.
    threads : int, optional
        For PSIS and integration. Default: the cores that this process may use; 1 in a Dask worker.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where integration and refits run. Each worker process compiles a model once.

    Examples
    --------
    >>> cv = pmstack.cv.LOO(max_refits=100)
    >>> pmstack.stack(fits, cv=cv).weights.idxmax().item()
    'parabola'
    """

    r_eff: Any = None
    max_refits: int = 20
    moment_match: bool = False
    threads: int | None = None
    executor: Any = None
    integrate: bool | None = None
    max_integrated: int = 1000

    def __post_init__(self) -> None:
        require_count("max_refits", self.max_refits, 0)
        integrating.require_options(self.integrate, self.max_integrated)
        require_executor(self.executor)
        if self.threads is not None:
            require_count("threads", self.threads, 1)

    def plan(self, study: Study) -> Plan:
        study.require_terms("leave-one-out", Given.NOTHING, Given.OTHERS)
        terms = study.terms
        r_eff = self._r_eff(study)
        first = importance.first_rung(
            terms, terms.matrix, study.fit.observations, r_eff, self.threads
        )
        declined = self.integrate is None and (self.moment_match or not self.max_refits)
        wanted = False if declined else self.integrate
        options = integrating.Options(wanted, self.max_integrated, self.threads, self.executor)
        return ladder.climb(study, first, options, self.max_refits, self.moment_match)

    def _r_eff(self, study: Study) -> Floats:
        """Each observation's relative effective sample size, in the fit's order."""
        layout = study.fit.observations
        r_eff = study.terms.r_eff if self.r_eff is None else self.r_eff
        if isinstance(r_eff, xr.DataArray) and r_eff.ndim:
            order = alignment.match(Observations.from_arrays([r_eff]), layout, "r_eff")
            r_eff = r_eff.values.ravel()[order]
        return pareto.checked_r_eff(r_eff, layout.template.shape)
