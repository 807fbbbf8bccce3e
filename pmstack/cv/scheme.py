"""What every way of cross-validating has in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmstack.adapters.alignment import Alignment
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.held_out import HeldOut
from pmstack.arrays import Positions
from pmstack.cv import repairs
from pmstack.cv.estimate import Estimate, as_given
from pmstack.cv.journal import Entry
from pmstack.cv.repairs import Job
from pmstack.errors import about_model
from pmstack.psis.matrix import Matrix
from pmstack.seeds import Seeds


@dataclass(frozen=True, eq=False)
class Study:
    """One fit, set among all the fits."""

    name: str
    log_likelihood: Matrix
    fits: Mapping[str, FitData]
    alignment: Alignment
    seeds: Seeds

    @property
    def fit(self) -> FitData:
        return self.fits[self.name]

    @property
    def order(self) -> Positions:
        """This fit's position of each observation, in the order that all fits share."""
        return self.alignment.order[self.name]


@dataclass(frozen=True, eq=False)
class Plan:
    """A first estimate, and the refits that will complete it.

    `entries` are the journal's, for refits that could not wait, as each decided the next.
    """

    estimate: Estimate
    jobs: list[Job] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)


class Scheme(ABC):
    """A way to get held-out densities from a fit."""

    executor: Any = None

    @abstractmethod
    def plan(self, study: Study) -> Plan:
        """Do all but the refits that can be left to run side by side."""


def cross_validate(
    scheme: Scheme,
    fits: Mapping[str, FitData],
    alignment: Alignment,
    seeds: Seeds,
    finished: Mapping[str, Estimate],
) -> dict[str, Estimate]:
    """Every fit's estimate, but for the `finished` ones. All are checked before any is refitted."""
    plans = {}
    for name, fit in fits.items():
        if name in finished:
            continue
        with about_model(fit.name):
            if isinstance(fit.densities, HeldOut):
                plans[name] = Plan(as_given(fit, fit.densities))
            else:
                plans[name] = scheme.plan(Study(name, fit.densities, fits, alignment, seeds))

    jobs = [(plan.estimate, job) for plan in plans.values() for job in plan.jobs]
    entries = [entry for plan in plans.values() for entry in plan.entries]
    repairs.carry_out(jobs, scheme.executor, entries)
    for name, plan in plans.items():
        log_jacobian = fits[name].log_jacobian
        if plan.estimate.members is not None:
            log_jacobian = np.array([log_jacobian[own].sum() for own in plan.estimate.members])
        plan.estimate.elpd_i += log_jacobian
        plan.estimate.lpd += float(np.sum(log_jacobian))
    return {name: finished[name] if name in finished else plans[name].estimate for name in fits}
