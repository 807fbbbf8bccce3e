"""Rows whose log likelihood is exactly 0 in every draw, as NumPyro's and Stan's masks leave it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from pmstack.backends.protocols import Replicator, Terms
from pmstack.cv.core.estimate import Estimate
from pmstack.data import Alignment, Kind, Observations, outcomes
from pmstack.errors import InputError, option, remedy_for
from pmstack.fits import FitData, Fits
from pmstack.montecarlo import log_mean_exp
from pmstack.runtime import Mask, Positions

_SHOWN = 3


def drop_or_note(
    fits: Fits, estimates: Mapping[str, Estimate], alignment: Alignment, drop: bool
) -> dict[str, Estimate]:
    """The estimates without the rows that any model masks, if `drop`.

    Otherwise all rows stay, and a model gets a note where it masks rows that another scores.
    """
    estimates = {name: _without_masked_note(estimate) for name, estimate in estimates.items()}
    if len(fits) == 1 and not drop:
        return estimates
    zeros = {
        name: _zero_rows(fits[name], estimate)[alignment.order[name]]
        for name, estimate in estimates.items()
    }
    zero_in_all = np.logical_and.reduce(list(zeros.values()))
    masked = np.zeros(alignment.observations.size, bool)
    all_given_as_densities = all(estimate.scheme == "held-out" for estimate in estimates.values())
    for name, is_zero in zeros.items():
        rows = np.flatnonzero(is_zero if drop else is_zero & ~zero_in_all)
        if rows.size and not drop and all_given_as_densities:
            rows = rows[~_is_relative(estimates, alignment, name)[rows]]
        rows = rows[~_certain(fits[name], alignment.order[name][rows])] if rows.size else rows
        masked[rows] = True
        if rows.size and not drop:
            labels = [*map(alignment.observations.label, rows[:_SHOWN]), "..."][: len(rows)]
            estimates[name] = estimates[name].noting(Kind.MASKED, len(rows), "; ".join(labels))
    if not drop or not masked.any():
        return estimates
    if masked.all() or any(estimate.members is not None for estimate in estimates.values()):
        raise InputError(
            f"{option('shared_rows')} needs single rows to be scored, and one that no model masks. "
            + remedy_for("Use cv='loo' or 'kfold', or fit", "Fit")
            + " all models to the same rows."
        )
    units = alignment.observations.at(np.flatnonzero(~masked))
    return {
        name: only_rows(fits[name], estimate, alignment.order[name][~masked], units)
        for name, estimate in estimates.items()
    }


def only_rows(fit: FitData, estimate: Estimate, kept: Positions, units: Observations) -> Estimate:
    """The estimate of some of a fit's observations, which are labelled as `units`."""
    others = np.setdiff1d(np.arange(fit.observations.size), kept)
    return replace(estimate.at(kept, units), lpd=estimate.lpd - _lpd(fit, others))


def _without_masked_note(estimate: Estimate) -> Estimate:
    """The estimate less any note on masks, left by comparing an `Elpd` with other models."""
    notes = tuple(note for note in estimate.notes if note.kind is not Kind.MASKED)
    return estimate if notes == estimate.notes else replace(estimate, notes=notes)


def _zero_rows(fit: FitData, estimate: Estimate) -> Mask:
    """Which of the fit's observations have a log likelihood of 0 in every draw."""
    is_zero = np.ones(fit.observations.size, bool)
    has_terms = fit.backend.offers(Terms)
    if estimate.members is None:  # which spares reading the draws again
        is_zero = np.abs(estimate.elpd_i - fit.log_jacobian) < (1e-6 if has_terms else 1e-14)
    elif not has_terms:
        return ~is_zero
    if has_terms and is_zero.any():
        for positions, log_p in fit.terms.matrix.blocks(np.flatnonzero(is_zero)):
            is_zero[positions] = ~log_p.any(axis=0)
    return is_zero


def _is_relative(estimates: Mapping[str, Estimate], alignment: Alignment, name: str) -> Mask:
    """The rows that all the other models as good as rule out.

    In a table, a 0 there may only mark the row's best model, and not a mask.
    """
    others = (
        estimate.elpd_i[alignment.order[other]]
        for other, estimate in estimates.items()
        if other != name
    )
    return np.asarray(
        reduce(np.maximum, others, np.full(alignment.observations.size, -np.inf)) < -100
    )


def _certain(fit: FitData, positions: Positions) -> Mask:
    """Where all predictive draws are the observed value, so that 0 is a true log density."""
    draws = outcomes.predicted_values(fit.groups, fit.observations, positions)
    if draws is None and fit.backend.offers(Replicator):
        with suppress(InputError):
            replicator = fit.backend.get(Replicator)
            picks = np.linspace(0, replicator.n_draws - 1, 200).astype(np.intp)
            parameters = replicator.parameters(picks)
            draws = replicator.by_observation(parameters, 200, 0)[:, positions]
    if draws is None or fit.observed is None:
        return np.zeros(len(positions), bool)
    return np.asarray((draws == fit.observed[positions]).all(axis=(0, 2)))


def _lpd(fit: FitData, positions: Positions) -> float:
    """The in-sample log predictive density of these observations, or NaN without terms."""
    if not fit.backend.offers(Terms):
        return np.nan
    by_block = (log_mean_exp(log_p).sum() for _, log_p in fit.terms.matrix.blocks(positions))
    return float(sum(by_block) + fit.log_jacobian[positions].sum())
