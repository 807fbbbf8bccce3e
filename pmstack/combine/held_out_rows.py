"""`HeldOutRows`: each fitted row as it is predicted without it.

Every row has a posterior of its own, so the work goes by blocks of rows, with all their draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.combine import blocks, new_density, questions
from pmstack.combine.blocks import ByBlocks, Predicted
from pmstack.combine.held_out_models import HeldOutModels
from pmstack.combine.mixture import as_dataset
from pmstack.combine.questions import CDF, MEAN, NOWHERE, Answer, Question
from pmstack.combine.rows import Rows
from pmstack.combine.trial import Trial, not_scalar
from pmstack.cv.core import scored_rows
from pmstack.data import Container, Observations, generations
from pmstack.distributions.weighted_draws import WeightedDraws
from pmstack.errors import InputError, about_model, require_count
from pmstack.fits import Fits, labels
from pmstack.montecarlo import log_mixture
from pmstack.runtime import Array, Floats, Mask, Positions, machine

_DRAWS = 1000
_JOINT = "The log score is that of whole steps, which may each span several times."
_REPEATED = (
    "Some rows were tested several times. The log score is the mean over those, and all other "
    "metrics are from each row's last split."
)


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rows, with each model's distribution and weight there."""

    rows: slice
    layout: Observations
    models: dict[str, Predicted]
    weights: dict[str, Floats]
    simulated: list[str]

    def averaged(self, question: Question, points: Floats) -> Answer:
        total, variance = np.zeros((2, len(points), self.rows.stop - self.rows.start))
        for name, model in self.models.items():
            for at, point in enumerate(points):
                mean = model.average(answers := model.each(question, point))
                with about_model(name):
                    question.require_finite(mean[None], self.layout, self.rows.start)
                total[at] += self.weights[name] * mean
                if name in self.simulated:
                    squares = model.weights * (answers - mean[:, None]) ** 2
                    variance[at] += self.weights[name] ** 2 * model.average(squares)
        return Answer(total, np.sqrt(variance) if self.simulated else None)

    def quantiles(self, q: Floats) -> Answer:
        noise = sum(np.max(self.weights[k] ** 2 * self.models[k].noise) for k in self.simulated)
        return questions.quantiles(lambda x: self.averaged(CDF, x).values, q, self._guesses, noise)

    def _guesses(self, levels: Floats) -> tuple[Floats, Mask]:
        """From some of the outcomes that the models would draw."""
        draws = self.pooled(np.random.default_rng(0))
        some = np.nan_to_num(
            draws.quantiles(np.r_[levels / 2, (1 + levels) / 2]), posinf=0, neginf=0
        )
        is_discrete = all(model.family.is_discrete for model in self.models.values())
        return np.array(np.split(some, 2)), np.full(some.shape[1], is_discrete)

    def pooled(self, rng: np.random.Generator) -> WeightedDraws:
        """An outcome from each draw of each model."""
        parts = []
        for name, model in self.models.items():
            with about_model(name):
                parts.append(model.outcomes(rng))
        return WeightedDraws.mixed(parts, list(self.weights.values()))

    def quantiles_of_mean(self, q: Floats) -> Floats:
        parts = [
            WeightedDraws.of(m.each(MEAN, NOWHERE[0]), m.weights) for m in self.models.values()
        ]
        return WeightedDraws.mixed(parts, list(self.weights.values())).quantiles(q)


@dataclass(frozen=True, eq=False)
class HeldOutRows(Rows):
    """The mixture's predictions, or those of the `only` model."""

    models: HeldOutModels
    only: str | None = None

    title = "Held-out prediction"

    @property
    def fits(self) -> Fits:
        return self.models.record.fits

    @property
    def _weights(self) -> dict[str, Floats]:
        return self.models.weights if self.only is None else {self.only: np.ones(self.layout.size)}

    @property
    def in_use(self) -> list[str]:
        return list(self._weights)

    @property
    def is_one_model(self) -> bool:
        return self.only is not None

    @property
    def layout(self) -> Observations:
        return self.models.scored.lined_up.observations

    @property
    def is_exact(self) -> bool:
        return all(self._model(name).is_exact for name in self.in_use)

    @property
    def doubts(self) -> list[str]:
        """Why these predictions may be too good, or just wrong."""
        sentences = []
        for name, estimate in self.models.record.estimates.items():
            if (count := int(np.sum(~estimate.reliable))) and self.only in (None, name):
                units = {"logo": "groups", "rolling": "forecasts"}.get(estimate.scheme, "points")
                sentences.append(
                    f"Model {name!r}: {count} of its {estimate.units.size} {units} "
                    f"{'is' if count == 1 else 'are'} unreliable, and what is predicted there is "
                    "in doubt. The report of its elpd has the remedy."
                )
        if self.only is None and not self.models.weights_are_held_out:
            sentences.append(
                f"The weights of {self.models.record.method_name} cannot be found again without "
                "each row, so the mixture has seen its rows, and looks a little too good."
            )
        return sentences

    def of_model(self, name: str) -> "HeldOutRows":
        return replace(self, only=name)

    def labels(self, values: ArrayLike, argument: str) -> Array:
        if self.models.record.forecasts is not None:
            return scored_rows.of_units(self.models.record, values, argument)
        coords = self.layout.template.coords
        if isinstance(values, str) and values in coords:
            return labels.in_order_of(self.layout, coords[values], argument)
        order = self.models.scored.lined_up.order
        fits = {name: self.fits[name] for name in order}
        return scored_rows.for_first_fit(values, argument, fits)[next(iter(order.values()))]

    def _model(self, name: str) -> ByBlocks:
        model = self.models.model(name, self.numbers)
        self.require_all_uncensored({} if model.is_exact else {name: True})
        return model

    def _blocks(self) -> Iterator[_Block]:
        models = {name: self._model(name) for name in self.in_use}
        simulated = [name for name, model in models.items() if not model.is_exact]
        for rows in blocks.spans(self.layout.size, models.values(), "Predicting"):
            predicted = {}
            for name, model in models.items():
                with about_model(name):
                    predicted[name] = model.at(rows)
            weights = {name: values[rows] for name, values in self._weights.items()}
            yield _Block(rows, self.layout, predicted, weights, simulated)

    def averaged(self, question: Question, points: Floats = NOWHERE) -> Answer:
        is_shared = points.shape[1] == 1
        return _joined(
            [
                b.averaged(question, points if is_shared else points[:, b.rows])
                for b in self._blocks()
            ]
        )

    def quantiles(self, q: Floats) -> Answer:
        return _joined([block.quantiles(q) for block in self._blocks()])

    def quantiles_of_mean(self, q: Floats) -> Floats:
        if not self.is_exact:
            raise InputError(
                "Only simulated outcomes can be had, whose noise would widen the interval of a "
                "mean. Pass each fit as pmstack.Fit(idata, model)."
            )
        return np.hstack([block.quantiles_of_mean(q) for block in self._blocks()])

    def class_codes(self) -> Positions | None:
        models = {name: self._model(name) for name in self.in_use}
        return questions.class_codes(
            [
                questions.class_range(
                    model.at(slice(1)).family, model.is_exact, self.fits[name].observed
                )
                for name, model in models.items()
            ]
        )

    def by_draw(self, question: Question, point: Floats = NOWHERE[0]) -> NoReturn:
        raise _no_shared_draws()

    def of_variable(self, name: str) -> NoReturn:
        raise _no_shared_draws()

    def sample(self, draws: int | None) -> Container:
        """Each row is drawn by itself, and classes are their codes."""
        require_count("draws", size := _DRAWS if draws is None else draws, 1)
        machine.require_memory(
            16 * size * self.layout.size,
            f"{size:,} draws of {self.layout.size:,} rows",
            "Ask for fewer with draws=.",
        )
        rng = np.random.default_rng(0)
        values: Array = np.hstack(
            [block.pooled(rng).resampled(size, rng) for block in self._blocks()]
        )
        if self.numbers is not None:
            values = np.searchsorted(self.numbers, values)
        elif np.array_equal(values, values.round()) and abs(values).max() < 2**53:
            values = values.astype(np.int64)
        groups = {"posterior_predictive": as_dataset(values, self.layout)}
        if (observed := self.models.observed) is not None:
            groups["observed_data"] = as_dataset(observed[None], self.layout).isel(
                chain=0, draw=0, drop=True
            )
        return generations.container(groups)

    def log_density(self, observed: ArrayLike | None) -> xr.DataArray:
        _require_no_outcomes(observed)
        if self._scores_groups:
            raise InputError(
                "Groups were scored as wholes, and their densities are in elpd_i and score(). For "
                "that of each row without its group, use cv=pmstack.cv.KFold(groups=...)."
            )
        return self.layout.wrap(self._log_scores(self.only), "log_density")

    @property
    def _scores_groups(self) -> bool:
        return any(one.scheme == "logo" for one in self.models.record.estimates.values())

    def _log_scores(self, name: str | None) -> Floats:
        """Of a model or the mixture. That of a group is shared out among its rows."""
        record, unit = self.models.record, self.models.scored.unit
        if name is None:
            of_units = log_mixture(record.log_density, self.models.unit_weights)
        else:
            of_units = record.log_density[:, record.names.index(name)]
        return (of_units / np.bincount(unit))[unit]

    def trial(self, observed: ArrayLike | None) -> Trial:
        _require_no_outcomes(observed)
        record, scored = self.models.record, self.models.scored
        names = record.names if self.only is None else [self.only]
        known = ((k, self.censored(k)) for k in scored.lined_up.order if k in names)
        sides = {k: values[scored.lined_up.order[k]] for k, values in known if values is not None}
        is_mixed = self.only is None and record.found.on_simplex
        return Trial(
            self.layout,
            self.models.observed,
            new_density.shared_sides(sides, self.layout),
            {name: self._log_scores(name) for name in names},
            self._weights if self.only is None else {},
            self._log_scores(None) if is_mixed else None,
            {name: self._model_or_error(name) for name in names},
            self.labels,
            self.classes,
            self.numbers,
            None if record.row_weights is None else record.row_weights[scored.unit],
            scored.dependence,
            self._scores_groups,
            self.doubts,
            remarks=self._remarks,
            shows_equal=is_mixed and record.has_baseline,
        )

    @property
    def _remarks(self) -> tuple[str, ...]:
        record = self.models.record
        estimates = record.estimates.values()
        is_in_time = any(one.scheme == "lfo" and one.members for one in estimates)
        is_repeated = any(
            sum(len(refit.held_out) for refit in one.refits) > one.units.size
            for one in estimates
            if one.scheme == "kfold"
        )
        is_joint = is_in_time and not record.scores_single_forecasts
        return (_JOINT,) * is_joint + (_REPEATED,) * is_repeated

    def _model_or_error(self, name: str) -> ByBlocks | InputError:
        try:
            model = self._model(name)
        except InputError as error:
            return error
        return not_scalar() if self.models.observed is None else model


def _joined(answers: list[Answer]) -> Answer:
    errors = [answer.mcse for answer in answers if answer.mcse is not None]
    return Answer(np.hstack([a.values for a in answers]), np.hstack(errors) if errors else None)


def _no_shared_draws() -> InputError:
    return InputError(
        "Each held-out row has a posterior of its own, so no draw belongs to all of them. "
        "summary() has the interval of each row's mean, and at() has draws in sample."
    )


def _require_no_outcomes(observed: ArrayLike | None) -> None:
    if observed is not None:
        raise InputError("Held-out rows have their own outcomes. Leave observed= out.")
