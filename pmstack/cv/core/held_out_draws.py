"""Held-out predictive distributions, as weighted draws. The in-sample predictive is never one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmstack.backends.protocols import Density, Given, RefitDraws, Replicator, Summands, Terms
from pmstack.cv.core.estimate import BY_PSIS, Estimate
from pmstack.data import log_likelihood, outcomes
from pmstack.errors import InputError, remedy_for
from pmstack.fits import FitData
from pmstack.psis import pareto, plain
from pmstack.psis.blocks import TUNED_ELEMENTS
from pmstack.runtime import Floats, Positions

_MANY_ELEMENTS = 4_000_000
_ROUGH_DRAWS = 500
_MILD_K = 0.6  # PSIS needs 10^(1 / (1 − k)) draws
_SAVE_THEM = "Save the fit with its posterior predictive, or choose another --method."


def _no_draws_error() -> InputError:
    python = (
        "Run pm.sample_posterior_predictive(idata, model=model, extend_inferencedata=True), or "
        "pass pmstack.Fit(idata, model)."
    )
    return InputError(
        "this method needs posterior predictive draws of its observed variable, one for each draw "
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


class HeldOutPredictive:
    """A fit's held-out predictive draws, each had in the way that its density was.

    These are the fit's predictive draws under the PSIS weights, and a repair's draws where there
    was one.

    `rough` is for a mean over many observations, in which the error of fewer draws averages out.
    """

    def __init__(self, fit: FitData, estimate: Estimate, seed: int, rough: bool = False) -> None:
        fit.backend.require_draws()
        if not fit.backend.offers(Terms) or estimate.scheme not in ("loo", "kfold"):
            python = (
                "Pass the fit itself, with its posterior predictive or its model, and use cv='loo' "
                "or 'kfold'."
            )
            if fit.served is not None:
                python = "Hand the fits back with pmstack.load(path, fits=...)."
            raise InputError(
                f"this method needs its held-out predictive draws. {remedy_for(python, _SAVE_THEM)}"
            )
        if estimate.unused and fit.terms.given is Given.OTHERS:
            raise InputError("this method needs splits that train on all that they do not test.")
        self.fit = fit
        self.matrix = fit.terms.matrix
        self.estimate = estimate
        self.seed = seed
        count = self.matrix.n_draws
        self.used_draws = np.arange(count)
        if (
            rough
            and count * self.matrix.n_obs > _MANY_ELEMENTS
            and np.max(estimate.pareto_k) < _MILD_K
        ):
            self.used_draws = np.unique(np.linspace(0, count - 1, _ROUGH_DRAWS).astype(np.intp))
        self.refit_of = np.full(self.matrix.n_obs, -1)
        for number, refit in enumerate(estimate.refits):
            self.refit_of[refit.held_out] = number
        self._refit_draws: dict[int, Floats] = {}
        self.integrated = estimate.source == "integrated"
        if self.integrated.any():
            self.density = fit.backend.get(Density, "this method, at its integrated points,")
            self.summands = fit.backend.get(Summands)
        if np.any(~np.isin(estimate.source, BY_PSIS) & ~self.integrated & (self.refit_of < 0)):
            raise InputError(
                "this method needs the predictive draws of its refits, which were not kept. Stack "
                "the fit itself."
            )

    def at(self, positions: Positions, width: int) -> Predictive:
        """The predictive at these positions in the fit, each of which has `width` values."""
        n_draws = len(self.used_draws)
        draws = np.empty((len(positions), n_draws, width))
        weights = np.empty((len(positions), n_draws))
        by_psis = (self.refit_of[positions] < 0) & ~self.integrated[positions]
        if by_psis.any():
            psis_positions = positions[by_psis]
            draws[by_psis] = self._in_sample(psis_positions).transpose(1, 0, 2)
            log_p = self.matrix.at(self.used_draws, psis_positions)
            term_weights = self.fit.terms.weights
            log_p = (
                log_p
                if term_weights is None
                else log_likelihood.weighted(log_p, term_weights[psis_positions])
            )
            log_ratios = np.ascontiguousarray(-log_p.T)
            log_ratio = self.fit.terms.log_ratio
            if log_ratio is not None and not self.estimate.beyond_repair:
                corrected = log_ratios + log_ratio[self.used_draws]
                log_ratios = np.where(log_ratios < np.inf, corrected, np.inf)
            # Where a draw rules the point out, the point is flagged, and the others must do.
            log_ratios[log_ratios == np.inf] = -1e300
            weights[by_psis] = self._smoothed(log_ratios, self.estimate.r_eff[psis_positions])
        for row in np.flatnonzero(~by_psis):
            if self.integrated[positions[row]]:
                values, shares = self._along_lines[positions[row]]
            else:
                values = self._refitted(positions[row])
                shares = np.ones(len(values))
            turns = np.arange(n_draws)
            count = len(values)
            picks = turns * count // n_draws if count > n_draws else turns % count
            shares = shares[picks] / np.bincount(picks)[picks]
            draws[row] = values[picks]
            weights[row] = shares / shares.sum()
        if self.fit.transform is not None:
            draws = np.asarray(self.fit.transform.inverse(draws))
        if self.fit.observed is not None:
            draws = np.where(np.isnan(self.fit.observed[positions, None]), 0, draws)
        if not (finite := np.isfinite(draws).all(axis=(1, 2))).all():
            where = self.fit.observations.label(positions[np.argmin(finite)])
            raise InputError(
                f"its predictive draws at {where} are not all finite. Check its tails."
            )
        return Predictive(draws, weights)

    def _smoothed(self, log_ratios: Floats, r_eff: Floats) -> Floats:
        """The Pareto-smoothed weights, (obs, draws)."""
        fit = pareto.fit
        if self.matrix.n_draws * self.matrix.n_obs >= TUNED_ELEMENTS:
            from pmstack.psis.tuned import fit
        return np.exp(
            plain.smooth(log_ratios, pareto.tail_length(len(self.used_draws), r_eff), fit)[0]
        )

    def _in_sample(self, positions: Positions) -> Floats:
        """In-sample predictive draws, (draws, obs, values): the stored ones, or else new."""
        stored = outcomes.predicted_values(self.fit.groups, self.fit.observations, positions)
        if stored is not None and len(stored) == self.matrix.n_draws:
            return stored[self.used_draws]
        return self._generated[:, positions]

    @cached_property
    def _generated(self) -> Floats:
        """In-sample predictive draws of all observations, made with the model."""
        replicator = _replicator(self.fit)
        count = self.matrix.n_draws
        if replicator.n_draws != count:
            raise _no_draws_error()
        return replicator.by_observation(
            replicator.parameters(self.used_draws), len(self.used_draws), self.seed
        )

    @cached_property
    def _along_lines(self) -> dict[int, tuple[Floats, Floats]]:
        """The draws and weights of each integrated point, by its position.

        The lines are found again, as keeping the moved draws would take points × parameters.
        """
        from pmstack.cv.integration import moved_draws

        positions = np.flatnonzero(self.integrated)
        return moved_draws.held_out(
            self.density, self.summands, _replicator(self.fit), positions, self.seed
        )

    def _refitted(self, position: int) -> Floats:
        """One point's draws from the refit that held it out, (draws, values)."""
        number = int(self.refit_of[position])
        refit = self.estimate.refits[number]
        if number not in self._refit_draws:
            self._refit_draws[number] = self._predict_from_refit(refit, self.seed + number + 1)
        return self._refit_draws[number][:, np.argmax(refit.held_out == position)]

    def _predict_from_refit(self, refit: RefitDraws, seed: int) -> Floats:
        """A refit's draws of its held-out points, (draws, points, values)."""
        if refit.predictive is not None:
            return refit.predictive
        if refit.parameters is None:
            raise InputError(
                "this method needs predictive draws at the refitted points. Let refit= return an "
                "InferenceData whose log_likelihood and posterior_predictive cover all points."
            )
        count = min(map(len, refit.parameters.values()), default=self.matrix.n_draws)
        replicator = self.fit.backend.get(Replicator)
        draws = replicator.by_observation(refit.parameters, count, seed, refit.held_out)
        return draws[:, refit.held_out]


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
