"""The ladder: PSIS, integration, moment matching if asked for, then refits, with folds last."""

from dataclasses import replace

import numpy as np

from pmstack.backends.protocols import Density
from pmstack.cv.core import Plan, Study, merge
from pmstack.cv.repairs import importance, influence, integrating, refit
from pmstack.montecarlo import TOLERATED_MCSE, WANTED_MCSE
from pmstack.montecarlo.precision import variance_of_sum


def climb(
    study: Study,
    first: importance.FirstRung,
    options: integrating.Options,
    max_refits: int,
    moment_match: bool = False,
) -> Plan:
    """The plan that repairs the first rung. Each rung takes what the last could not do."""
    estimate = first.estimate
    second = None
    suspects = influence.suspects(estimate)
    is_needed = suspects.any() or integrating.n_clustered(study)
    if is_needed and not estimate.beyond_repair and integrating.possible(study, options):
        second = integrating.repair(study, estimate, suspects, options)
    if second is None:
        has_density = Density not in study.fit.backend.withheld
        second = integrating.SecondRung(
            influence.doubted(estimate, has_density), ~estimate.reliable
        )
    estimate, waiting, by_draw = second
    estimate = integrating.with_clusters_noted(study, estimate)

    if (psis_by_draw := first.by_draw(estimate.reliable & (estimate.source == "psis"))) is not None:
        shared = estimate.reliable, float(variance_of_sum(psis_by_draw + by_draw))
        estimate = replace(estimate, shared=shared)

    movable = study.fit.backend.offers(Density) and not study.terms.approximate
    if moment_match and movable and waiting.any():
        from pmstack.cv.repairs import moment_matching

        # With a refit to fall back on, only what is as precise as a refit will do.
        tolerated = WANTED_MCSE if max_refits else TOLERATED_MCSE
        density = study.fit.backend.get(Density)
        rng = study.seeds.rng("moment matching")
        flagged = np.flatnonzero(waiting)
        repairs = moment_matching.repair(
            density, study.terms.weights, flagged, estimate.k_threshold, tolerated, rng
        )
        estimate = merge(estimate, repairs)
    plan = refit.plan(study.fit, estimate, max_refits, waiting & ~estimate.reliable)
    return replace(plan, totals=first.totals)
