"""The last rung: refit without each flagged unit, or without folds of them if they are many."""

from dataclasses import replace

import numpy as np

from pmstack.backends.protocols import Refitter
from pmstack.cv.core import Estimate, Job, Plan
from pmstack.data import Kind
from pmstack.fits import FitData
from pmstack.runtime import Mask


def plan(fit: FitData, estimate: Estimate, max_refits: int, waiting: Mask) -> Plan:
    """Refits for the `waiting` units, the worst first."""
    estimate = replace(estimate, can_refit=fit.backend.offers(Refitter))
    flagged = np.flatnonzero(waiting)
    if not (estimate.can_refit and flagged.size and max_refits) or estimate.beyond_repair:
        return Plan(estimate)
    refitter = fit.backend.get(Refitter)
    flagged = flagged[np.argsort(-estimate.pareto_k[flagged], kind="stable")]
    folds = list(flagged[:max_refits, None])
    # One fold that held most of the data would leave little but the prior to predict from.
    can_fold = refitter.tempers and (max_refits > 1 or 2 * len(flagged) <= estimate.units.size)
    if can_fold and len(flagged) > max_refits:
        folds = [flagged[start::max_refits] for start in range(max_refits)]
        estimate = estimate.noting(Kind.HELD_OUT_IN_FOLDS, len(flagged), max_refits)
    jobs = []
    for units in folds:
        members = [
            np.array([unit]) if estimate.members is None else estimate.members[unit]
            for unit in units
        ]
        jobs.append(Job(fit, refitter, units, members, "refit" if len(units) == 1 else "kfold"))
    return Plan(estimate, jobs)
