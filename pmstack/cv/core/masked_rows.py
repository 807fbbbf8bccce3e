"""Rows whose log likelihood is exactly 0 in every draw, as NumPyro's and Stan's masks leave it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from pmstack.backends.protocols import Replicator, Terms
from pmstack.cv.core.estimate import Estimate
from pmstack.data import Alignment, Kind, outcomes
from pmstack.errors import InputError, option, remedy_for
from pmstack.fits import FitData, Fits
from pmstack.montecarlo import log_mean_exp
from pmstack.runtime import Mask, Positions

_SHOWN = 3


def settled(
    fits: Fits, estimates: Mapping[str, Estimate], alignment: Alignment, drop: bool
) -> dict[str, Estimate]:
    """Without the rows that any model masks, or else with a note where the models differ."""
    estimates = {name: _without_note(one) for name, one in estimates.items()}
    if len(fits) == 1 and not drop:
        return estimates
    zeros = {
        name: _zeros(fits[name], one)[alignment.order[name]] for name, one in estimates.items()
    }
    everywhere = np.logical_and.reduce(list(zeros.values()))
    masked = np.zeros(alignment.observations.size, bool)
    for name, own in zeros.items():
        rows = np.flatnonzero(own if drop else own & ~everywhere)
        if rows.size and not drop and all(one.scheme == "held-out" for one in estimates.values()):
            rows = rows[~_is_relative(estimates, alignment, name)[rows]]
        rows = rows[~_certain(fits[name], alignment.order[name][rows])] if rows.size else rows
        masked[rows] = True
        if rows.size and not drop:
            labels = [*map(alignment.observations.label, rows[:_SHOWN]), "..."][: len(rows)]
            estimates[name] = estimates[name].noting(Kind.MASKED, len(rows), "; ".join(labels))
    if not drop or not masked.any():
        return estimates
    if masked.all() or any(one.members is not None for one in estimates.values()):
        raise InputError(
            f"{option('shared_rows')} needs single rows to be scored, and one that no model masks. "
            + remedy_for("Use cv='loo' or 'kfold', or fit", "Fit")
            + " all models to the same rows."
        )
    units = alignment.observations.at(np.flatnonzero(~masked))
    for name, one in estimates.items():
        order = alignment.order[name]
        lpd = one.lpd - _lpd(fits[name], order[masked])
        estimates[name] = replace(one.at(order[~masked], units), lpd=lpd)
    return estimates


def _without_note(estimate: Estimate) -> Estimate:
    """An `Elpd` may have been compared with other models before."""
    notes = tuple(note for note in estimate.notes if note.kind is not Kind.MASKED)
    return estimate if notes == estimate.notes else replace(estimate, notes=notes)


def _zeros(fit: FitData, estimate: Estimate) -> Mask:
    found, has_terms = np.ones(fit.observations.size, bool), fit.backend.offers(Terms)
    if estimate.members is None:  # which spares reading the draws again
        found = np.abs(estimate.elpd_i - fit.log_jacobian) < (1e-6 if has_terms else 1e-14)
    elif not has_terms:
        return ~found
    if has_terms and found.any():
        for positions, log_p in fit.terms.matrix.blocks(np.flatnonzero(found)):
            found[positions] = ~log_p.any(axis=0)
    return found


def _is_relative(estimates: Mapping[str, Estimate], alignment: Alignment, name: str) -> Mask:
    """In a table, 0 may be a row's best, where all the other models as good as rule it out."""
    others = (one.elpd_i[alignment.order[key]] for key, one in estimates.items() if key != name)
    return np.asarray(
        reduce(np.maximum, others, np.full(alignment.observations.size, -np.inf)) < -100
    )


def _certain(fit: FitData, positions: Positions) -> Mask:
    """Where all predictive draws are the observed value."""
    draws = outcomes.predicted_values(fit.groups, fit.observations, positions)
    if draws is None and fit.backend.offers(Replicator):
        with suppress(InputError):
            model = fit.backend.get(Replicator)
            some = model.parameters(np.linspace(0, model.n_draws - 1, 200).astype(np.intp))
            draws = model.by_observation(some, 200, 0)[:, positions]
    if draws is None or fit.observed is None:
        return np.zeros(len(positions), bool)
    return np.asarray((draws == fit.observed[positions]).all(axis=(0, 2)))


def _lpd(fit: FitData, positions: Positions) -> float:
    if not fit.backend.offers(Terms):
        return np.nan
    each = (log_mean_exp(log_p).sum() for _, log_p in fit.terms.matrix.blocks(positions))
    return float(sum(each) + fit.log_jacobian[positions].sum())
