"""What every way of cross-validating has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Given, InOrder, Panel, Refit, Terms
from pmstack.cv.core import convergence, dropped_rows, jobs, masked_rows
from pmstack.cv.core.estimate import Estimate, as_given
from pmstack.cv.core.jobs import Job
from pmstack.data import Alignment
from pmstack.errors import InputError, about_model
from pmstack.fits import FitData, Fits, labels, line_up
from pmstack.runtime import Entry, Floats, Positions, Seeds

_MISUSE = {
    Given.PAST: "later terms still depend on the points that are left out. Use "
    "cv=pmstack.cv.LeaveFutureOut(min_train), which scores each given its past.",
    Given.OTHERS: "each depends on the other points that are left out with it. Use cv='loo', or "
    "pass the model with its joint likelihood.",
}


@dataclass(frozen=True, eq=False)
class Study:
    """One fit to be cross-validated, with all the fits and the order that they share."""

    name: str
    fits: Fits
    alignment: Alignment
    seeds: Seeds

    @property
    def fit(self) -> FitData:
        return self.fits[self.name]

    @property
    def terms(self) -> Terms:
        return self.fit.terms

    @property
    def order(self) -> Positions:
        """This fit's position of each observation, in the order that all fits share."""
        return self.alignment.order[self.name]

    def require_terms(self, scheme: str, *usable: Given) -> None:
        """Refuse a fit whose terms are not conditioned in one of the `usable` ways.

        A joint likelihood's model always passes, as terms of any kind can be derived from it.
        """
        if (given := self.terms.given) not in usable and not self.fit.backend.offers(InOrder):
            raise InputError(f"{scheme} would be wrong with {given.value} terms: {_MISUSE[given]}")

    def require_separable(self, scheme: str, sets: Iterable[Positions]) -> None:
        """Refuse terms that forbid leaving out any of these sets of the fit's positions."""
        if self.fit.backend.offers(Panel):
            # Observations get the same code if they are in just the same sets.
            codes = np.zeros(len(self.order), np.intp)
            for positions in sets:
                codes[positions] += codes.max() + 1
                codes = pd.factorize(codes)[0]
            if self.fit.backend.get(Panel).are_apart(codes):
                return
        self.require_terms(scheme, Given.NOTHING)

    def codes(self, values: ArrayLike, argument: str) -> tuple[Positions, pd.Index]:
        """A code for each observation, in the shared order, and the distinct labels."""
        observation_labels = labels.resolve(values, argument, self.fits, self.alignment)
        codes, distinct = pd.factorize(observation_labels, sort=True)
        if (codes < 0).any():
            where = self.alignment.observations.label(int(np.argmin(codes)))
            raise InputError(f"{argument}= has no label at {where}. Give every observation one.")
        return codes, pd.Index(distinct, name=values if isinstance(values, str) else None)

    def members(self, codes: Positions) -> list[Positions]:
        """For each code, this fit's positions of the observations that have it."""
        by_code = self.order[np.argsort(codes, kind="stable")]
        ends = np.cumsum(np.bincount(codes))
        return [np.sort(positions) for positions in np.split(by_code, ends[:-1])]


@dataclass(frozen=True, eq=False)
class Plan:
    """A first estimate, and the refits that will complete it.

    `entries` are the journal's places of refits that are already done: they could not wait, as each
    decided the next. `totals` is each draw's whole log likelihood, if the estimate gave that.
    """

    estimate: Estimate
    jobs: list[Job] = field(default_factory=list)
    entries: list[Entry[Refit]] = field(default_factory=list)
    totals: Floats | None = None


class Scheme(ABC):
    """A way to get held-out densities from a fit."""

    executor: Any = None

    @abstractmethod
    def plan(self, study: Study) -> Plan:
        """A first estimate, with all done but the refits that can run side by side."""


def cross_validate(
    scheme: Scheme,
    fits: Fits,
    seeds: Seeds,
    finished: Mapping[str, Estimate],
    shared_rows: bool = False,
) -> dict[str, Estimate]:
    """Every fit's estimate under `scheme`. Those in `finished` are taken as they are.

    All fits are planned before any job runs, so that a mistake in one wastes no refits. With
    `shared_rows`, rows that any model masks or has dropped are left out of all.
    """
    if (rows := dropped_rows.differing(fits)) is not None:
        dropped_rows.require_usable(rows, fits, shared_rows)
        apart = (cross_validate(scheme, {k: fit}, seeds, finished) for k, fit in fits.items())
        return dropped_rows.on_shared_rows(rows, fits, {k: v for e in apart for k, v in e.items()})
    alignment = line_up(fits)
    plans = {}
    for name, fit in fits.items():
        if name in finished:
            continue
        with about_model(fit.name):
            if fit.held_out is not None:
                plans[name] = Plan(as_given(fit.held_out, fit.observations))
            else:
                plans[name] = scheme.plan(Study(name, fits, alignment, seeds))

    estimates = {
        name: finished[name] if name in finished else plans[name].estimate for name in fits
    }
    _require_same_units(estimates, alignment)
    if pending := {name: (plan.estimate, plan.jobs) for name, plan in plans.items() if plan.jobs}:
        estimates |= jobs.carry_out(pending, seeds, scheme.executor)
    for name, plan in plans.items():
        fit = fits[name]
        estimate = _on_outcome_scale(estimates[name], fit.log_jacobian)
        if fit.held_out is None:
            estimate = convergence.checked(fit, estimate, plan.totals)
        notes = fit.notes + (fit.terms.notes if fit.held_out is None else ())
        estimates[name] = replace(estimate, notes=(*notes, *estimate.notes))
        for entry in plan.entries:
            entry.forget()
    return masked_rows.drop_or_note(fits, estimates, alignment, shared_rows)


def _on_outcome_scale(estimate: Estimate, log_jacobian: Floats) -> Estimate:
    """The estimate as densities of the outcome, and not of its modelled transform."""
    if estimate.members is not None:
        log_jacobian = np.array([log_jacobian[rows].sum() for rows in estimate.members])
    lpd = estimate.lpd + float(np.sum(log_jacobian))
    return replace(estimate, elpd_i=estimate.elpd_i + log_jacobian, lpd=lpd)


def _require_same_units(estimates: Mapping[str, Estimate], alignment: Alignment) -> None:
    """Refuse estimates whose units hold different observations.

    A finished estimate may be of other groups, or another horizon, under the same labels.
    """
    units = {}
    for name, estimate in estimates.items():
        if estimate.members is not None:
            shared_position = np.argsort(alignment.order[name])
            units[name] = [sorted(shared_position[rows].tolist()) for rows in estimate.members]
    for first, name in pairwise(units):
        if units[name] != units[first]:
            with about_model(name):
                raise InputError(
                    f"it scores other sets of observations than {first!r}, so their densities "
                    "cannot be compared. Stack the fits themselves, under one cv=."
                )
