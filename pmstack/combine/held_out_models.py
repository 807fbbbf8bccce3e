"""`HeldOutModels`: what a stack's held-out predictions rest on, kept from question to question."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from pmstack.combine import blocks
from pmstack.combine.blocks import ByBlocks, Predicted
from pmstack.combine.trial import not_scalar
from pmstack.cv.core import censoring
from pmstack.cv.core.estimate import IN_TIME
from pmstack.cv.core.forecast_draws import ForecastDraws
from pmstack.cv.core.held_out_draws import HeldOutOutcomes, HeldOutParameters
from pmstack.cv.core.scored_rows import ScoredRows
from pmstack.distributions import Simulated
from pmstack.errors import InputError, about_model
from pmstack.methods.core import WeightedRecord, resampling
from pmstack.runtime import Floats, Positions, branch

# As for `Stack.score`, so that the two agree.
_FOLDS = 20


class HeldOutModels:
    """Each model's distribution of the scored rows, and the weights, all had without those rows."""

    def __init__(self, record: WeightedRecord) -> None:
        self.record = record
        self.scored = ScoredRows.behind(record)
        self._models: dict[str, ByBlocks] = {}

    @property
    def weights_are_held_out(self) -> bool:
        """False for a method that cannot weigh again, whose weights then stand as they are."""
        record = self.record
        is_learned = len(record.names) > 1 and record.method._learns
        return not is_learned or record.found.local is not None or resampling.can_resample(record)

    @cached_property
    def unit_weights(self) -> Floats:
        """(units, models)."""
        record = self.record
        if record.found.local is None and not resampling.can_resample(record):
            return record.point_weights()
        return resampling.cross_validated(record, _FOLDS, resampling.folds_rng(record.seeds))

    @cached_property
    def weights(self) -> dict[str, Floats]:
        """Of each model that has any, at each row."""
        pairs = zip(self.record.names, self.unit_weights.T, strict=True)
        return {name: weights[self.scored.unit] for name, weights in pairs if weights.any()}

    @cached_property
    def observed(self) -> Floats | None:
        """The rows' values, if each has one and some fit knows it."""
        for name, order in self.scored.lined_up.order.items():
            values = self.record.fits[name].observed
            if values is not None and values.shape[1] == 1 and not np.isnan(values[order]).any():
                return values[order, 0]
        return None

    def model(self, name: str, numbers: Floats | None) -> ByBlocks:
        """`numbers` are those of `Rows`."""
        if name not in self._models:
            with about_model(name):
                self._models[name] = self._exact(name, numbers) or self._simulated(name, numbers)
        return self._models[name]

    def _asked_by(self, name: str) -> Positions:
        """What a model's held-out draws go by: its units for forecasts, and else its rows."""
        is_in_time = self.record.estimates[name].scheme in IN_TIME
        return (self.record.alignment if is_in_time else self.scored.lined_up).order[name]

    def _exact(self, name: str, numbers: Floats | None) -> ByBlocks | None:
        fit, estimate = self.record.fits[name], self.record.estimates[name]
        held_out: ForecastDraws | HeldOutParameters | None
        if estimate.scheme in IN_TIME:
            held_out = ForecastDraws(fit, estimate, branch(0, name))
        else:
            held_out = HeldOutParameters.if_possible(fit, estimate, branch(0, name))
        if held_out is None or (families := held_out.families) is None:
            return None
        parameters_at = (
            held_out.parameters_at if isinstance(held_out, ForecastDraws) else held_out.at
        )
        order = self._asked_by(name)

        def at(rows: slice) -> Predicted:
            found = parameters_at(order[rows], families.width)
            family = blocks.on_outcome_scale(fit, families.family(found.draws))
            return Predicted(blocks.numbered(family, numbers), found.weights)

        with suppress(NotImplementedError), np.errstate(all="ignore"):
            at(slice(1)).family.mean()
            return ByBlocks(at, len(held_out.used_draws), families.width, True, families.is_ordered)
        return None

    def _simulated(self, name: str, numbers: Floats | None) -> ByBlocks:
        fit, estimate = self.record.fits[name], self.record.estimates[name]
        kind = ForecastDraws if estimate.scheme in IN_TIME else HeldOutOutcomes
        held_out = kind(fit, estimate, branch(0, name))
        if fit.observed is not None and fit.observed.shape[1] > 1:
            raise InputError(str(not_scalar()).replace("This", "this"))
        order = self._asked_by(name)

        def at(rows: slice) -> Predicted:
            found = held_out.at(order[rows], 1)
            family = Simulated(found.draws[None, ..., 0])
            return Predicted(blocks.numbered(family, numbers), found.weights)

        at(slice(1))  # which finds out whether it has the draws
        if censoring.shows_in_draws(fit):
            raise InputError(
                "some of its rows are censored, and its predictive draws cannot be set against "
                "those. Pass it with its model, and have all rows in one pm.Censored, or in "
                "Bambi's censored()."
            )
        return ByBlocks(at, len(held_out.used_draws), 1, False, False)
