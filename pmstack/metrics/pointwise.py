"""What metrics need to know of each row's prediction, gathered in one pass over the rows."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pmstack.combine import blocks, questions
from pmstack.combine.blocks import ByBlocks, Predicted
from pmstack.combine.questions import NOWHERE, Question
from pmstack.combine.trial import Trial
from pmstack.distributions.weighted_draws import WeightedDraws
from pmstack.errors import InputError, about_model
from pmstack.metrics import outcome
from pmstack.runtime import Floats, Positions, Seeds


@dataclass(frozen=True)
class Linear:
    """An average over the draws, so that the mixture's is the weighted sum of the models'.

    `compute` gets a model's prediction and the outcomes, and gives (rows, any).
    """

    key: str
    compute: Callable[[Predicted, Floats], Floats] = field(compare=False)
    question: Question = field(default=questions.CDF, compare=False)


@dataclass(frozen=True)
class OfOutcomes:
    """Something of one simulated outcome from each draw, (rows,). It exists only with `needs`."""

    key: str
    compute: Callable[[WeightedDraws, Floats], Floats] = field(compare=False)
    needs: Linear | None = None


Quantity = Linear | OfOutcomes
# For each quantity and model, with None for the mixture: (rows, any), or why that cannot be had.
Gathered = dict[Quantity, dict[str | None, Floats | InputError]]


def _averages(question: Question, points: Iterable[float]) -> Callable[[Predicted, Floats], Floats]:
    values = np.array(list(points), float)[:, None]
    return lambda model, _: np.transpose([model.average(model.each(question, x)) for x in values])


MEAN = Linear("mean", _averages(questions.MEAN, NOWHERE[0]), questions.MEAN)
# The chances of a value below the outcome, and of one that is at most the outcome.
AROUND = Linear("around", lambda model, y: model.around(y).T)
# Without a mean the sample's tails would decide the score, which may even be infinite.
CRPS = OfOutcomes("crps", WeightedDraws.crps, MEAN)


def cdf(value: float) -> Linear:
    return Linear(f"cdf {value!r}", _averages(questions.CDF, [value]))


def risks(time: float) -> Linear:
    """`cdf`, and minus a typical value. That still orders rows whose risks are both 0, or 1."""
    typical = Question(
        lambda family, _: -np.nan_to_num(family.rough_quantile(0.5), posinf=1e300), ""
    )
    parts = _averages(questions.CDF, [time]), _averages(typical, [0])
    return Linear(f"risks {time!r}", lambda model, y: np.hstack([part(model, y) for part in parts]))


def at_one_draw(value: float) -> Linear:
    """`cdf` at a draw that the rows share, so that it is the same for rows with the same inputs."""
    return Linear(
        "at one draw", lambda model, _: model.each(questions.CDF, np.array([value]))[:, :1]
    )


def probabilities(codes: Positions) -> Linear:
    averages = _averages(questions.CLASS, codes)

    def compute(model: Predicted, y: Floats) -> Floats:
        found = averages(model, y)
        if np.any(abs(found.sum(axis=1) - 1) > 1e-6):
            raise InputError(
                f"it predicts other values than the classes {codes[0]} to {codes[-1]}. Use the "
                "metrics for counts, such as 'crps'."
            )
        return found

    return Linear("probabilities", compute)


def width(prob: float) -> OfOutcomes:
    tails = np.array([1 - prob, 1 + prob]) / 2
    return OfOutcomes(
        f"width {prob!r}", lambda draws, _: np.diff(draws.quantiles(tails), axis=0)[0]
    )


def gather(trial: Trial, quantities: Iterable[Quantity]) -> Gathered:
    """Each quantity under each model, and under the mixture if the trial has weights."""
    wanted = list(quantities)
    needed = [q.needs for q in wanted if isinstance(q, OfOutcomes) and q.needs is not None]
    names: list[str | None] = [*trial.mixtures, *trial.predictions]
    parts: dict[tuple[Quantity, str | None], list[Floats]] = {
        (quantity, name): [] for quantity in (*needed, *wanted) for name in names
    }
    failures: dict[tuple[Quantity, str | None], InputError] = {}
    models = [model for model in trial.predictions.values() if isinstance(model, ByBlocks)]
    y = outcome.values_of(trial)
    for rows in blocks.spans(len(y) if parts else 0, models, "Judging the predictions"):
        block = _Block(trial, rows, y[rows], failures)
        for key, found in parts.items():
            with suppress(InputError):  # which is among the failures
                found.append(block.values(*key))
    return {
        quantity: {
            name: failures.get((quantity, name)) or np.concatenate(parts[quantity, name])
            for name in names
        }
        for quantity in wanted
    }


@dataclass(eq=False)
class _Block:
    """Some rows of a trial. A quantity that has failed for a model is not tried again."""

    trial: Trial
    rows: slice
    y: Floats
    failures: dict[tuple[Quantity, str | None], InputError]
    _values: dict[tuple[Quantity, str | None], Floats] = field(default_factory=dict)
    _predicted: dict[str, Predicted] = field(default_factory=dict)
    _outcomes: dict[str | None, WeightedDraws] = field(default_factory=dict)

    def values(self, quantity: Quantity, name: str | None) -> Floats:
        key = quantity, name
        if key not in self._values and key not in self.failures:
            try:
                if isinstance(quantity, OfOutcomes) and quantity.needs is not None:
                    self.values(quantity.needs, name)
                self._values[key] = (
                    self._of_mixture(quantity, name)
                    if name is None or name in self.trial.mixtures
                    else self._of_model(quantity, name)
                )
            except InputError as error:
                self.failures[key] = error.with_traceback(None)
        if key in self.failures:
            raise self.failures[key].with_traceback(None)
        return self._values[key]

    def _of_model(self, quantity: Quantity, name: str) -> Floats:
        if isinstance(model := self.trial.predictions[name], InputError):
            raise model
        with about_model(name):
            if name not in self._predicted:
                self._predicted[name] = model.at(self.rows)
            if isinstance(quantity, Linear):
                values = quantity.compute(self._predicted[name], self.y)
                quantity.question.require_finite(values.T, self.trial.layout, self.rows.start)
                return values
            if name not in self._outcomes:
                rng = Seeds(self.rows.start, True).rng(name)
                self._outcomes[name] = self._predicted[name].outcomes(rng)
            with np.errstate(all="ignore"):
                values = quantity.compute(self._outcomes[name], self.y)[:, None]
            questions.CDF.require_finite(values.T, self.trial.layout, self.rows.start)
            return values

    def _of_mixture(self, quantity: Quantity, name: str | None) -> Floats:
        if self.trial.mixture_score is None and quantity != MEAN:
            raise InputError(
                "These weights combine only the means, so the mixture has no figure that needs a "
                "distribution. Stack with constraint='simplex' for those."
            )
        weights = {model: values[self.rows] for model, values in self.trial.mixtures[name].items()}
        each = {model: self.values(quantity, model) for model in weights}
        if isinstance(quantity, Linear):
            return np.asarray(
                sum(weights[model][:, None] * values for model, values in each.items())
            )
        if name not in self._outcomes:
            parts = [self._outcomes[model] for model in weights]
            self._outcomes[name] = WeightedDraws.mixed(parts, list(weights.values()))
        return quantity.compute(self._outcomes[name], self.y)[:, None]
