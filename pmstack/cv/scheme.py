"""What every way of cross-validating has in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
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
from pmstack.errors import InputError, about_model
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

    estimates = {
        name: finished[name] if name in finished else plans[name].estimate for name in fits
    }
    _require_same_units(estimates, alignment)
    jobs = [(plan.estimate, job) for plan in plans.values() for job in plan.jobs]
    entries = [entry for plan in plans.values() for entry in plan.entries]
    repairs.carry_out(jobs, scheme.executor, entries)
    for name, plan in plans.items():
        log_jacobian = fits[name].log_jacobian
        if plan.estimate.members is not None:
            log_jacobian = np.array([log_jacobian[own].sum() for own in plan.estimate.members])
        plan.estimate.elpd_i += log_jacobian
        plan.estimate.lpd += float(np.sum(log_jacobian))
    return estimates


def _require_same_units(estimates: Mapping[str, Estimate], alignment: Alignment) -> None:
    """A finished estimate may be of other groups, or another horizon, under the same labels."""
    units = {}
    for name, estimate in estimates.items():
        if estimate.members is not None:
            shared = np.argsort(alignment.order[name])
            units[name] = [sorted(shared[own].tolist()) for own in estimate.members]
    for first, name in pairwise(units):
        if units[name] != units[first]:
            raise InputError(
                f"Model {name!r}: it scores other sets of observations than {first!r}, so their "
                "densities cannot be compared. Stack the fits themselves, under one cv=."
            )
