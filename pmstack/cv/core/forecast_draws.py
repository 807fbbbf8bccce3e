"""Held-out forecasts, as weighted draws: each from the refit and the weights of its origin."""

from functools import cached_property

import numpy as np

from pmstack.backends.forecasting import Ahead, Forecaster, Sample
from pmstack.backends.protocols import RefitDraws, Replicator, RowFamilies
from pmstack.cv.core.estimate import Estimate
from pmstack.cv.core.held_out_draws import Predictive, as_many, on_outcome_scale
from pmstack.errors import InputError
from pmstack.fits import FitData
from pmstack.runtime import Floats, Positions, branch


class ForecastDraws:
    """Predictive draws as `HeldOutOutcomes` has them, or parameters as `HeldOutParameters` does.

    It is asked by the positions of the estimate's units, as a row may have many forecasts.
    """

    def __init__(self, fit: FitData, estimate: Estimate, seed: int) -> None:
        fit.backend.require_draws()
        if any(len(rows) > 1 for rows in estimate.members or ()):
            raise InputError(
                "it was scored on joint stretches of time, which have no prediction of one row. "
                "Use cv=pmstack.cv.RollingOrigin(min_train, leads=...)."
            )
        served = {
            int(origin)
            for refit in estimate.refits
            if refit.origins is not None
            for origin in refit.origins
        }
        if estimate.forecasts is None or not served >= set(estimate.forecasts.origins.tolist()):
            raise InputError(
                "this needs the predictive draws of its refits, which were not kept. Stack "
                "pmstack.Fit(idata, model), or let refit= return an InferenceData whose "
                "log_likelihood and posterior_predictive cover all points."
            )
        self.fit, self.refits, self.seed = fit, estimate.refits, seed
        self.times, self.origins = estimate.forecasts.times, estimate.forecasts.origins
        self.rows = np.concatenate(estimate.members or [])
        self.used_draws = np.arange(max(map(_size, self.refits)))
        self._has_parameters = all(refit.parameters is not None for refit in self.refits)

    @cached_property
    def _ahead(self) -> Ahead | None:
        return self.fit.backend.get(Forecaster).ahead(self.times) if self._has_parameters else None

    @cached_property
    def families(self) -> RowFamilies | None:
        """None if the outcome can only be drawn."""
        if self._ahead is None:
            return self.fit.backend.get(Replicator).families if self._has_parameters else None
        if not self._ahead.has_families:
            return None
        self._ahead.parameters(*self._asked(self.refits[0], np.zeros(1, np.intp)))
        return self._ahead.families

    def at(self, units: Positions, width: int) -> Predictive:
        """The outcomes, on their own scale."""
        return on_outcome_scale(self.fit, self._gathered(units, width, True), self.rows[units])

    def parameters_at(self, units: Positions, width: int) -> Predictive:
        return self._gathered(units, width, False)

    def _gathered(self, units: Positions, width: int, are_outcomes: bool) -> Predictive:
        count = len(self.used_draws)
        draws, weights = np.empty((len(units), count, width)), np.empty((len(units), count))
        for refit in self.refits:
            assert refit.origins is not None
            assert refit.log_weights is not None
            if not (inside := np.isin(self.origins[units], refit.origins)).any():
                continue
            values = (self._outcomes if are_outcomes else self._parameters)(refit, units[inside])
            for origin, log_weights in zip(refit.origins, refit.log_weights, strict=True):
                shares = np.exp(log_weights - log_weights.max(), dtype=float)
                picks, weights[self.origins[units] == origin] = as_many(shares, count)
            draws[inside] = values[picks].transpose(1, 0, 2)
        return Predictive(draws, weights)

    def _asked(self, refit: RefitDraws, units: Positions) -> tuple[Sample, Positions, Positions]:
        seed = branch(self.seed, str(self.origins[units[0]]))
        sample = Sample(refit.parameters or {}, _size(refit), seed)
        return sample, self.rows[units], self.times[self.rows[units]] - self.origins[units]

    def _parameters(self, refit: RefitDraws, units: Positions) -> Floats:
        sample, rows, leads = self._asked(refit, units)
        if self._ahead is not None:
            return self._ahead.parameters(sample, rows, leads)
        assert self.families is not None
        return self.families.given(sample.draws, sample.size)(rows)

    def _outcomes(self, refit: RefitDraws, units: Positions) -> Floats:
        sample, rows, leads = self._asked(refit, units)
        if self._ahead is not None:
            return self._ahead.outcomes(sample, rows, leads)[..., None]
        if refit.predictive is None:
            return self.fit.backend.get(Replicator).by_observation(*sample)[:, rows]
        order = np.argsort(refit.held_out)
        return refit.predictive[:, order[np.searchsorted(refit.held_out, rows, sorter=order)]]


def _size(refit: RefitDraws) -> int:
    assert refit.log_weights is not None
    return int(refit.log_weights.shape[1])
