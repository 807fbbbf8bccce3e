"""Held-out predictive distributions, as weighted draws. The in-sample predictive is never one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmstack.backends.protocols import (
    ByRow,
    Density,
    Given,
    Replicator,
    RowFamilies,
    Summands,
    Terms,
)
from pmstack.cv.core.estimate import BY_PSIS, Estimate
from pmstack.data import log_likelihood, outcomes
from pmstack.errors import InputError, remedy_for
from pmstack.fits import FitData
from pmstack.psis import pareto, plain
from pmstack.psis.blocks import TUNED_ELEMENTS
from pmstack.runtime import Draws, Floats, Positions, some_draws

# The parameters of many rows are taken at this many draws, where PSIS needs far fewer.
_MANY_ELEMENTS, _ENOUGH_DRAWS, _MILD_K = 1 << 23, 1000, 0.5
_SAVE_THEM = "Save the fit with its posterior predictive."


def _no_draws_error() -> InputError:
    python = (
        "Run pm.sample_posterior_predictive(idata, model=model, extend_inferencedata=True), or "
        "pass pmstack.Fit(idata, model). A fit from elsewhere needs a posterior_predictive group, "
        "which in NumPyro comes from Predictive."
    )
    return InputError(
        "this needs posterior predictive draws of its observed variable, one for each draw "
        f"of its log likelihood. {remedy_for(python, _SAVE_THEM)}"
    )


@dataclass(frozen=True, eq=False)
class Predictive:
    """One model's held-out predictive distribution at some observations, as weighted draws.

    `draws` are (obs, draws, values). `weights` are (obs, draws), and sum to 1 for each observation.
    """

    draws: Floats
    weights: Floats

    def mean(self) -> Floats:
        """The predictive mean, (obs, values)."""
        return (self.weights[:, None] @ self.draws)[:, 0]


class HeldOutDraws(ABC):
    """Something of each observation under the posterior that lacks it, or its group.

    It is had in the way that the held-out density was: from the fit's draws under the PSIS weights,
    from those draws moved along a line, or from a refit's draws.
    """

    def __init__(self, fit: FitData, estimate: Estimate, seed: int) -> None:
        _require_held_out_posteriors(fit, estimate)
        self.fit, self.estimate, self.seed = fit, estimate, seed
        self.matrix = fit.terms.matrix
        self.used_draws = np.arange(self.matrix.n_draws)
        self.unit_of = np.arange(self.matrix.n_obs)
        for unit, rows in enumerate(estimate.members or ()):
            self.unit_of[rows] = unit
        self.refit_of = np.full(self.matrix.n_obs, -1)
        for number, refit in enumerate(estimate.refits):
            self.refit_of[refit.held_out] = number
        self.is_integrated = estimate.source == "integrated"
        if self.is_integrated.any():
            fit.backend.get(Density, "this, at its integrated points,")
        others = np.flatnonzero(~np.isin(estimate.source, BY_PSIS) & ~self.is_integrated).tolist()
        if any(self.refit_of[self._members(unit)[0]] < 0 for unit in others):
            raise InputError(
                "this needs the predictive draws of its refits, which were not kept. Stack the "
                "fit itself."
            )
        self._of_refits: dict[int, ByRow] = {}

    @abstractmethod
    def _in_sample(self, positions: Positions) -> Floats:
        """At the fit's `used_draws`, (draws, positions, values)."""

    @abstractmethod
    def _given(self, parameters: Draws, count: int, seed: int) -> ByRow:
        """At other draws."""

    @abstractmethod
    def _of_refit(self, number: int) -> ByRow:
        """At a refit's draws, for the observations that it held out."""

    def at(self, positions: Positions, width: int) -> Predictive:
        """The draws at these positions in the fit, each of which has `width` values."""
        shape = len(positions), len(self.used_draws)
        draws, weights = np.moveaxis(np.empty((width, *shape)), 0, -1), np.empty(shape)
        refit_of, is_integrated = (
            self.refit_of[positions],
            self.is_integrated[self.unit_of[positions]],
        )
        if (by_psis := (refit_of < 0) & ~is_integrated).any():
            draws[by_psis] = self._in_sample(positions[by_psis]).transpose(1, 0, 2)
            weights[by_psis] = self._psis_weights(positions[by_psis])
        for number in np.unique(refit_of[refit_of >= 0]).tolist():
            if number not in self._of_refits:
                self._of_refits[number] = self._of_refit(number)
            values = self._of_refits[number](positions[refit_of == number])
            picks, weights[refit_of == number] = as_many(np.ones(len(values)), shape[1])
            draws[refit_of == number] = values[picks].transpose(1, 0, 2)
        for row in np.flatnonzero(is_integrated):
            values, shares = self._along_lines[positions[row]]
            picks, weights[row] = as_many(shares, shape[1])
            draws[row] = values[picks]
        return Predictive(draws, weights)

    def _members(self, unit: int) -> Positions:
        members = self.estimate.members
        return np.array([unit]) if members is None else members[unit]

    def _psis_weights(self, positions: Positions) -> Floats:
        """The Pareto-smoothed weights, (positions, draws)."""
        units = self.unit_of[positions]
        log_ratios = np.ascontiguousarray(-self._removed(positions).T)
        log_ratio = self.fit.terms.log_ratio
        if log_ratio is not None and not self.estimate.beyond_repair:
            corrected = log_ratios + log_ratio[self.used_draws]
            log_ratios = np.where(log_ratios < np.inf, corrected, np.inf)
        # Where a draw rules the point out, the point is flagged, and the others must do.
        log_ratios[log_ratios == np.inf] = -1e300
        fit = pareto.fit
        if self.matrix.n_draws * self.matrix.n_obs >= TUNED_ELEMENTS:
            from pmstack.psis.tuned import fit
        tail_lengths = pareto.tail_length(len(self.used_draws), self.estimate.r_eff[units])
        return np.exp(plain.smooth(log_ratios, tail_lengths, fit)[0])

    def _removed(self, positions: Positions) -> Floats:
        """What leaving out each one's unit takes from the log posterior, (draws, positions)."""
        if self.estimate.scheme == "logo":
            return self._of_groups[np.ix_(self.used_draws, self.unit_of[positions])]
        log_p, weights = self.matrix.at(self.used_draws, positions), self.fit.terms.weights
        return log_p if weights is None else log_likelihood.weighted(log_p, weights[positions])

    @cached_property
    def _of_groups(self) -> Floats:
        terms, members = self.fit.terms, self.estimate.members or []
        if terms.weights is None:
            return terms.of_units(members)
        return log_likelihood.sums(self.matrix, terms.observations, members, terms.weights)

    @cached_property
    def _along_lines(self) -> dict[int, tuple[Floats, Floats]]:
        """The draws and weights of each integrated observation, by its position."""
        from pmstack.cv.integration import moved_draws

        density, summands = self.fit.backend.get(Density), self.fit.backend.get(Summands)
        if (lines := self.estimate.lines) is None:
            members = list(map(self._members, np.flatnonzero(self.is_integrated).tolist()))
            lines = moved_draws.lines_again(density, summands, members, self.seed)
        return moved_draws.held_out(density, summands, self._given, lines, self.seed)

    def _count(self, parameters: Draws) -> int:
        return min(map(len, parameters.values()), default=self.matrix.n_draws)


def _require_held_out_posteriors(fit: FitData, estimate: Estimate) -> None:
    fit.backend.require_draws()
    if not fit.backend.offers(Terms) or estimate.scheme not in ("loo", "kfold", "logo"):
        python = (
            "Pass the fit itself, with its posterior predictive or its model, and use cv='loo' "
            "or 'kfold'."
        )
        if fit.served is not None:
            python = "Hand the fits back with pmstack.load(path, fits=...)."
        raise InputError(
            f"this needs its held-out predictive draws. {remedy_for(python, _SAVE_THEM)}"
        )
    if fit.terms.given is Given.OTHERS and (estimate.unused or estimate.scheme == "logo"):
        raise InputError(
            "with its joint likelihood, this needs cv='loo', or splits that train on all that they "
            "do not test, such as KFold(groups=...)."
        )


def as_many(shares: Floats, count: int) -> tuple[Positions, Floats]:
    """Positions that thin or repeat some weighted draws to `count`, and their weights."""
    turns = np.arange(count)
    picks = turns * len(shares) // count if len(shares) > count else turns % len(shares)
    weights = shares[picks] / np.bincount(picks)[picks]
    return picks, weights / weights.sum()


def on_outcome_scale(fit: FitData, modelled: Predictive, positions: Positions) -> Predictive:
    """From draws of the modelled values at these positions in the fit."""
    draws = modelled.draws
    if fit.transform is not None:
        draws = np.asarray(fit.transform.inverse(draws))
    if fit.observed is not None:
        draws = np.where(np.isnan(fit.observed[positions, None]), 0, draws)
    if not (finite := np.isfinite(draws).all(axis=(1, 2))).all():
        where = fit.observations.label(positions[np.argmin(finite)])
        raise InputError(f"its predictive draws at {where} are not all finite. Check its tails.")
    return Predictive(np.ascontiguousarray(draws), modelled.weights)


class HeldOutOutcomes(HeldOutDraws):
    """Predictive draws, on the outcome's own scale and with any censoring."""

    def at(self, positions: Positions, width: int) -> Predictive:
        return on_outcome_scale(self.fit, super().at(positions, width), positions)

    def _in_sample(self, positions: Positions) -> Floats:
        stored = outcomes.predicted_values(self.fit.groups, self.fit.observations, positions)
        if stored is not None and len(stored) == self.matrix.n_draws:
            return stored
        return self._generated(positions)

    @cached_property
    def _generated(self) -> ByRow:
        replicator = _replicator(self.fit)
        if replicator.n_draws != (count := self.matrix.n_draws):
            raise _no_draws_error()
        return self._given(replicator.parameters(self.used_draws), count, self.seed)

    def _given(self, parameters: Draws, count: int, seed: int) -> ByRow:
        draws = _replicator(self.fit).by_observation(parameters, count, seed)
        return lambda positions: draws[:, positions]

    def _of_refit(self, number: int) -> ByRow:
        refit = self.estimate.refits[number]
        if (draws := refit.predictive) is None:
            if refit.parameters is None:
                raise InputError(
                    "this needs predictive draws at the refitted points. Let refit= return an "
                    "InferenceData whose log_likelihood and posterior_predictive cover all points."
                )
            count, seed = self._count(refit.parameters), self.seed + number + 1
            replicator = self.fit.backend.get(Replicator)
            draws = replicator.by_observation(refit.parameters, count, seed, refit.held_out)
            draws = draws[:, refit.held_out]
        order = np.argsort(refit.held_out)
        return lambda at: draws[:, order[np.searchsorted(refit.held_out, at, sorter=order)]]


class HeldOutParameters(HeldOutDraws):
    """The parameters of each observation's own distribution, which has no censoring."""

    def __init__(self, fit: FitData, estimate: Estimate, seed: int, families: RowFamilies) -> None:
        super().__init__(fit, estimate, seed)
        self.families = families
        count, by_psis = self.matrix.n_draws, np.isin(estimate.source, BY_PSIS)
        is_mild = np.all(estimate.pareto_k[by_psis] < _MILD_K)
        if count * self.matrix.n_obs > _MANY_ELEMENTS and is_mild:
            self.used_draws = np.unique(np.linspace(0, count - 1, _ENOUGH_DRAWS).astype(np.intp))

    @classmethod
    def if_possible(cls, fit: FitData, estimate: Estimate, seed: int) -> "HeldOutParameters | None":
        """None unless its likelihood is a known family, and every posterior has its draws."""
        _require_held_out_posteriors(fit, estimate)
        if not fit.backend.offers(Replicator) or any(r.parameters is None for r in estimate.refits):
            return None
        replicator = fit.backend.get(Replicator)
        if replicator.n_draws != fit.terms.matrix.n_draws or replicator.families is None:
            return None
        return cls(fit, estimate, seed, replicator.families)

    def _in_sample(self, positions: Positions) -> Floats:
        return self._at_own_draws(positions)

    @cached_property
    def _at_own_draws(self) -> ByRow:
        parameters = self.fit.backend.get(Replicator).parameters(self.used_draws)
        return self.families.given(parameters, len(self.used_draws))

    def _given(self, parameters: Draws, count: int, seed: int) -> ByRow:
        return self.families.given(parameters, count)

    def _of_refit(self, number: int) -> ByRow:
        parameters = self.estimate.refits[number].parameters or {}
        count = self._count(parameters)
        picks = np.unique(as_many(np.ones(count), len(self.used_draws))[0])
        return self.families.given(some_draws(parameters, picks), len(picks))


def replicates(fit: FitData, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` data sets from the in-sample predictive, (sets, obs, values)."""
    fit.backend.require_draws()
    draws = outcomes.predicted_values(
        fit.groups, fit.observations, np.arange(fit.observations.size)
    )
    if draws is not None:
        draws = draws[rng.permutation(len(draws))[:count]]
    else:
        replicator = _replicator(fit)
        parameters = replicator.parameters(np.resize(rng.permutation(replicator.n_draws), count))
        draws = replicator.by_observation(parameters, count, int(rng.integers(2**31)))
    return draws if fit.transform is None else fit.transform.inverse(draws)


def _replicator(fit: FitData) -> Replicator:
    if not fit.backend.offers(Replicator):
        raise _no_draws_error()
    return fit.backend.get(Replicator)
