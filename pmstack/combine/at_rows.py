"""`AtRows`: new rows or the fitted ones, at which all of a model's rows share its draws."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Describer, Simulator
from pmstack.combine import new_density, new_inputs, predictions, questions, row_order, sources
from pmstack.combine.blocks import ByBlocks
from pmstack.combine.mixture import Mixed, mixed
from pmstack.combine.model_at_rows import ModelAtRows
from pmstack.combine.questions import CDF, MEAN, NOWHERE, Answer, Question
from pmstack.combine.rows import Rows
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.combine.trial import Trial, not_scalar
from pmstack.data import Alignment, Container, NewData, Observations, alignment
from pmstack.errors import InputError, about_model
from pmstack.fits import FitData, Fits, labels
from pmstack.montecarlo import log_mixture
from pmstack.runtime import Array, Floats, Mask, Positions

_REPEATS = 8


@dataclass(eq=False)
class AtRows(Rows):
    """New rows, or for None the fitted ones. With `variable`, that takes the outcome's place."""

    shares: Shares
    new: NewData | None
    variable: str | None = None
    is_one_model: bool = False
    _models: dict[str, ModelAtRows] = field(default_factory=dict)

    @property
    def fits(self) -> Fits:
        return self.shares.fits

    @property
    def in_use(self) -> list[str]:
        return self.shares.in_use or list(self.shares.average)[:1]

    @property
    def layout(self) -> Observations:
        return self.lined_up.observations

    @property
    def is_exact(self) -> bool:
        return all(self.model(name).prepared is not None for name in self.in_use)

    def of_model(self, name: str) -> "AtRows":
        alone = Shares(self.fits, self.shares.seeds, {name: 1.0})
        return replace(self, shares=alone, is_one_model=True)

    def of_variable(self, name: str) -> "AtRows":
        return replace(self, variable=name, _models={})

    def in_this_order(self, alone: Rows, values: Floats) -> Floats:
        assert isinstance(alone, AtRows)
        ((name, own_order),) = alone.lined_up.order.items()
        return values[np.argsort(own_order)][self.lined_up.order[name]]

    def labels(self, values: ArrayLike, argument: str) -> Array:
        return self._labels(self.layout, values, argument)

    def _labels(self, layout: Observations, values: Any, argument: str) -> Array:
        if isinstance(values, str) and self.new is None:
            fitted = alignment.by_label({name: fit.observations for name, fit in self.fits.items()})
            found = labels.resolve(values, argument, self.fits, fitted)
            return found[alignment.match(fitted.observations, layout, argument)]
        if isinstance(values, str) and self.new is not None:
            known: dict[Any, Any] = dict(layout.template.coords) | dict(self.new.inputs)
            if values not in known:
                raise InputError(
                    f"{argument}={values!r} is not among the new inputs, {list(known)}. Pass its "
                    "values."
                )
            values = known[values]
            values = values if isinstance(values, xr.DataArray) else np.asarray(values)
        is_column = isinstance(values, pd.Series) and self.new is not None
        if is_column and labels.rows_by_index(values.index, layout, argument) is None:
            assert self.new is not None
            values = new_inputs.in_row_order(self.shares, self.new, values, argument)
        return labels.in_order_of(layout, values, argument)

    def model(self, name: str) -> ModelAtRows:
        if name not in self._models:
            with about_model(name):
                model = self._model(name, self.fits[name])
            model.numbers = self.numbers if self.variable is None else None
            self._models[name] = model
        return self._models[name]

    def _model(self, name: str, fit: FitData) -> ModelAtRows:
        fit.backend.require_draws()
        seed = self.shares.seeds.integer(f"draw {name} {self.new.digest if self.new else ''}")
        if self.new is not None and self.variable is None:
            predictions.predictor_of(fit)  # which refuses a fit that has neither model nor hook
            if fit.backend.offers(Simulator):
                return ModelAtRows(fit, sources.simulated(fit, self.new), is_replicated=True)
        prepared = None
        if self.new is not None or self.variable is not None or fit.backend.offers(Describer):
            describer = fit.backend.get(Describer, "variable()")
            prepared = describer.describe(self.new, self.variable)
        if prepared is None:
            if self.variable is not None:
                raise InputError("its variables cannot be had at the fitted rows. Pass the data.")
            return ModelAtRows(fit, predictions.replicates(self.shares, name), is_replicated=True)
        fit = fit if self.variable is None else replace(fit, transform=None)
        source = sources.on_outcome_scale(fit, sources.drawn(describer, prepared, seed))
        exact = ModelAtRows(fit, source, prepared, seed)
        if prepared.families(np.zeros(1, np.intp), seed) is not None:
            with suppress(NotImplementedError), np.errstate(all="ignore"):
                for family in exact.families(np.zeros(1, np.intp)):
                    family.mean()
                return exact
        return ModelAtRows(fit, source, repeats=_REPEATS)

    @cached_property
    def lined_up(self) -> Alignment:
        models = {name: self.model(name) for name in self.in_use}
        self.require_all_uncensored(
            {k: m.is_replicated for k, m in models.items() if m.prepared is None}
        )
        layouts = {name: model.source.layout for name, model in models.items()}
        if self.new is not None:
            return row_order.new(layouts)
        at_fitted_rows = predictions.at_fitted_rows(self.fits)
        return at_fitted_rows(layouts) if self.variable is None else row_order.stored(layouts)

    def averaged(self, question: Question, points: Floats = NOWHERE) -> Answer:
        weights = self.shares.at(self.lined_up)
        total, variance = np.zeros((2, len(points), self.layout.size))
        for name in self.in_use:
            model, order = self.model(name), self.lined_up.order[name]
            with about_model(name):
                mean, square = model.moments(question, _in_own_order(points, order))
            total += weights[name] * mean[:, order]
            if square is not None:
                variance += weights[name] ** 2 * (square - mean**2).clip(0)[:, order] / model.count
        is_simulated = any(self.model(name).is_simulated for name in self.in_use)
        return Answer(total, np.sqrt(variance) if is_simulated else None)

    def quantiles(self, q: Floats) -> Answer:
        models = {name: self.model(name) for name in self.in_use}
        weights = self.shares.at(self.lined_up)
        noise = sum(np.max(weights[k]) ** 2 / m.count for k, m in models.items() if m.is_simulated)
        return questions.quantiles(lambda x: self.averaged(CDF, x).values, q, self._guesses, noise)

    def _guesses(self, levels: Floats) -> tuple[Floats, Mask]:
        ends, is_discrete = [], np.ones(self.layout.size, bool)
        for name, order in self.lined_up.order.items():
            with about_model(name):
                own_ends, own_is_discrete = self.model(name).guesses(levels)
            ends.append(own_ends[..., order])
            is_discrete &= own_is_discrete[order]
        return np.array([np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))]), is_discrete

    def quantiles_of_mean(self, q: Floats) -> Floats:
        return np.quantile(self.by_draw(MEAN).values, q, axis=0)

    def class_codes(self) -> Positions | None:
        ranges = []
        for name in self.in_use:
            model = self.model(name)
            with about_model(name):
                family, *others = model.families(np.zeros(1, np.intp))
            if others:
                return None
            ranges.append(
                questions.class_range(family, model.prepared is not None, model.fit.observed)
            )
        return questions.class_codes(ranges)

    def by_draw(self, question: Question, point: Floats = NOWHERE[0]) -> Mixed:
        def source_of(name: str) -> Source:
            model = self.model(name)
            own_point = _in_own_order(point[None], self.lined_up.order[name])[0]
            return replace(
                model.source, take=lambda at: [model.given_draws(question, own_point, at)]
            )

        varies = self.shares.local is not None
        size = max(self.model(name).count for name in self.in_use) if varies else None
        return mixed(self.shares, source_of, lambda _: self.lined_up, size, paired=varies)

    def sample(self, draws: int | None) -> Container:
        if self.new is None:
            return predictions.posterior_predictive(self.shares, draws)
        return predictions.predict(self.shares, self.new, draws)

    def log_density(self, observed: ArrayLike | None) -> xr.DataArray:
        if self.new is not None:
            return new_density.from_models(
                self.shares, new_inputs.with_outcome(self.shares, self.new, observed)
            )
        if observed is not None:
            raise InputError("Other outcomes need their rows. Pass the data to at().")
        return new_density.in_sample(self.shares)

    def trial(self, observed: ArrayLike | None) -> Trial:
        if self.new is None:
            raise InputError(
                "The models have seen these rows, so metrics of them would flatter. Use the "
                "stack's own metrics(), which holds each row out, or pass test rows to at()."
            )
        new = new_inputs.with_outcome(self.shares, self.new, observed)
        scored, found = {}, {}
        # Those in use come first, so that the rows are in the order of every other answer.
        for name in dict.fromkeys([*self.in_use, *self.shares.average]):
            try:
                scored[name] = new_density.of_model(self.shares, new, name)
            except InputError as error:
                if name in self.in_use:
                    raise
                found[name] = error
        lined_up, sides = new_density.line_up_scored(scored)
        values = next(iter(new_density.outcomes_of(scored, lined_up).values()), None)
        size, at_rows = lined_up.observations.size, self.shares.at(lined_up)
        scores = {name: np.full(size, np.nan) for name in self.shares.average}
        scores |= {name: one.log_density[lined_up.order[name]] for name, one in scored.items()}
        weights = {name: np.broadcast_to(at_rows[name], size) for name in self.in_use}
        mixture = None
        if self.shares.on_simplex:
            mixture = log_mixture(
                np.transpose([scores[k] for k in weights]), np.transpose(list(weights.values()))
            )
        return Trial(
            lined_up.observations,
            values,
            sides,
            scores,
            {} if self.is_one_model else weights,
            mixture,
            {
                name: found.get(name)
                or (not_scalar() if values is None else self._by_blocks(name, lined_up))
                for name in scores
            },
            partial(replace(self, new=new)._labels, lined_up.observations),
            self.classes,
            self.numbers,
            is_test_set=True,
            unscored={name: one.lacking for name, one in scored.items() if one.lacking},
        )

    def _by_blocks(self, name: str, lined_up: Alignment) -> ByBlocks | InputError:
        try:
            model = self.model(name)
            self.require_all_uncensored({name: False} if model.prepared is None else {})
            with about_model(name):
                return model.by_blocks(lined_up.order[name])
        except InputError as error:
            return error


def _in_own_order(points: Floats, order: Positions) -> Floats:
    return points if points.shape[1] == 1 else points[:, np.argsort(order)]
