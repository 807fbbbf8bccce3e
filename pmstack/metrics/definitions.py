"""The metrics by name, and the choice of those that suit an outcome."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pmstack.combine.blocks import ByBlocks
from pmstack.combine.trial import Trial, not_scalar
from pmstack.errors import InputError
from pmstack.metrics import outcome, own, pointwise, ranks, survival
from pmstack.metrics.pointwise import Quantity
from pmstack.metrics.sample import UNKNOWN, Figure, Sample
from pmstack.runtime import Floats, Mask, Positions

LOG_SCORE = "log score"
_OF_NUMBERS = ("rmse", "mae", "r2", "crps", "coverage", "width")
_OF_CLASSES = ("brier", "auc", "accuracy", "rps")
NAMES = (*_OF_NUMBERS, *_OF_CLASSES, "concordance", LOG_SCORE)
_FEW_VALUES = 10


class Metric(NamedTuple):
    """`figure` gets a `quantity` of some rows, (rows, any). For None that is their log score."""

    label: str
    quantity: Quantity | None
    figure: Callable[[Floats, Sample], Figure]
    is_of_ranks: bool = False


def rmse(mean: Floats, sample: Sample) -> Figure:
    square = sample.mean((sample.y - mean[:, 0]) ** 2)
    root = np.sqrt(square.value)
    return Figure(root, square.errors / (2 * root or 1))


def mae(mean: Floats, sample: Sample) -> Figure:
    return sample.mean(abs(sample.y - mean[:, 0]))


def r2(mean: Floats, sample: Sample) -> Figure:
    if not np.ptp(sample.y):
        return UNKNOWN
    left = sample.mean((sample.y - mean[:, 0]) ** 2)
    whole = sample.mean((sample.y - sample.shares @ sample.y) ** 2)
    ratio = left.value / whole.value
    return Figure(1 - ratio, (ratio * whole.errors - left.errors) / whole.value)


def average(values: Floats, sample: Sample) -> Figure:
    return sample.mean(values[:, 0])


def coverage(prob: float, around: Floats, sample: Sample) -> Figure:
    """The interval runs from one quantile to the other, and holds both."""
    below, up_to = around.T
    return sample.mean(1.0 * ((up_to >= (1 - prob) / 2) & (below < (1 + prob) / 2)))


def brier(codes: Positions, probabilities: Floats, sample: Sample) -> Figure:
    squares = np.sum((probabilities - _is_class(codes, sample)) ** 2, axis=1)
    return sample.mean(squares / 2 if len(codes) == 2 else squares)


def auc(codes: Positions, probabilities: Floats, sample: Sample) -> Figure:
    """With more than two classes, the mean over those that occur of each against the rest."""
    is_class = _is_class(codes, sample)
    if len(present := np.flatnonzero(is_class.any(axis=0))) < 2:
        return UNKNOWN
    judged = present[1:] if len(codes) == 2 else present
    values, errors = zip(
        *(ranks.auc(sample, probabilities[:, at], is_class[:, at]) for at in judged), strict=True
    )
    return Figure(float(np.mean(values)), np.mean(errors, axis=0))


def accuracy(codes: Positions, probabilities: Floats, sample: Sample) -> Figure:
    return sample.mean(1.0 * (codes[probabilities.argmax(axis=1)] == sample.codes))


def rps(codes: Positions, probabilities: Floats, sample: Sample) -> Figure:
    gaps = np.cumsum(probabilities - _is_class(codes, sample), axis=1)[:, :-1]
    return sample.mean(np.mean(gaps**2, axis=1))


def _is_class(codes: Positions, sample: Sample) -> Mask:
    return np.asarray(sample.codes[:, None] == codes)


def brier_at(time: float, step: int, risk: Floats, sample: Sample) -> Figure:
    return survival.brier(_as_followed(sample, step), risk[:, 0], time)


def concordance(step: int, risks: Floats, sample: Sample) -> Figure:
    """`risks` are those of `pointwise.risks`, of which the second decides where the first ties."""
    first, second = risks.T
    scale = np.median(abs(second)) or 1
    keys = np.c_[first.round(ranks.DECIMALS), np.arcsinh(second / scale).round(10)]
    rank = np.unique(keys, axis=0, return_inverse=True)[1].ravel().astype(float)
    return ranks.concordance(sample, rank, _as_followed(sample, step).y, sample.sides == 0)


def _as_followed(sample: Sample, step: int) -> Sample:
    """A count at its bound is at least that, and so is known to exceed only the count before."""
    return replace(sample, y=sample.y - step * (sample.sides > 0))


class Choice:
    """The metrics that a trial allows. `notes` gathers what their reader should know."""

    def __init__(self, trial: Trial, prob: float, times: Floats | None) -> None:
        self.trial, self.prob, self.times = trial, prob, times
        self.notes: list[str] = []
        self.classes = outcome.known_classes(trial)
        self.has_used_times = False

    def default(self) -> list[str]:
        trial, at_times = self.trial, ["brier"] * (self.times is not None)
        if trial.observed is None:
            self.notes.append("Other metrics need one observed number for each row.")
            return [LOG_SCORE]
        if trial.sides.min() < 0 or trial.sides.all():
            self.notes.append("Rows are censored, so that no other metric is valid.")
            return [LOG_SCORE]
        if trial.sides.any():
            return ["brier", "concordance", LOG_SCORE]
        if self.classes is not None:
            is_ordered = len(self.classes) > 2 and outcome.is_ordered(trial)
            return [*_OF_CLASSES[: 4 if is_ordered else 3], LOG_SCORE]
        models = [model for model in trial.predictions.values() if isinstance(model, ByBlocks)]
        codes = outcome.possible_classes(trial)
        if (
            models
            and not any(m.is_exact for m in models)
            and codes is not None
            and len(codes) <= _FEW_VALUES
        ):
            self.notes.append(
                "The outcomes are taken as counts. If they are classes, ask for 'brier', 'auc', "
                "'accuracy' or 'rps'."
            )
        return [*_OF_NUMBERS, *at_times, LOG_SCORE]

    def metrics(self, names: object) -> list[Metric]:
        """From a name or a function, a list of those, or a mapping from labels to them."""
        if isinstance(names, Mapping):
            pairs: list[tuple[Any, Any]] = list(names.items())
        else:
            listed: Any = names if np.iterable(names) and not isinstance(names, str) else [names]
            pairs = [(None, name) for name in listed]
        chosen: dict[str, Metric] = {}
        for given_label, name in pairs:
            found = list(self._own(name) if callable(name) else self._named(name))
            for metric in found:
                label = metric.label if given_label is None else str(given_label)
                if given_label is not None and len(found) > 1:
                    label += metric.label.removeprefix("brier")
                if label in chosen:
                    raise InputError(
                        f"Two metrics are labelled {label!r}. Ask for each once, or pass a dict "
                        "from labels to metrics."
                    )
                chosen[label] = metric._replace(label=label)
        if not chosen:
            raise InputError(f"No metric was named. Choose from {list(NAMES)}.")
        return list(chosen.values())

    def _named(self, given: object) -> Iterator[Metric]:
        name = given.lower().replace("_", " ").replace("-", " ") if isinstance(given, str) else None
        if name not in NAMES:
            raise InputError(
                f"The metric {given!r} is not known. Use one of {list(NAMES)}, or a function."
            )
        if name == LOG_SCORE:
            yield Metric(name, None, average)
        elif name == "concordance":
            time = float(np.median(self._event_times(name)))
            self.notes.append(f"Concordance ranks the rows by their risk up to {time:.6g}.")
            yield Metric(
                name, pointwise.risks(time), partial(concordance, self._step), is_of_ranks=True
            )
        elif name == "brier" and (self.times is not None or self.trial.sides.any()):
            self.has_used_times = True
            for time in self._times.tolist():
                yield Metric(
                    f"brier at {time:.15g}",
                    pointwise.cdf(time),
                    partial(brier_at, time, self._step),
                )
        else:
            self._require_values(name)
            yield self._of_classes(name) if name in _OF_CLASSES else self._of_numbers(name)

    def _of_numbers(self, name: str) -> Metric:
        if self.classes is not None and len(self.classes) > 2 and self.trial.numbers is None:
            self.notes.append(f"The {name} takes the classes as the numbers 0, 1, 2, ...")
        if name in ("coverage", "width"):
            self.notes.append(f"Intervals are central, and meant to hold {100 * self.prob:.6g}%.")
        if name == "width" and not self.trial.is_test_set:
            self.notes.append(
                "The errors of the width are for these very fits. Fitted to other data, the widths "
                "can vary many times as much."
            )
        known: dict[str, tuple[Quantity, Callable[[Floats, Sample], Figure]]] = {
            "rmse": (pointwise.MEAN, rmse),
            "mae": (pointwise.MEAN, mae),
            "r2": (pointwise.MEAN, r2),
            "crps": (pointwise.CRPS, average),
            "coverage": (pointwise.AROUND, partial(coverage, self.prob)),
            "width": (pointwise.width(self.prob), average),
        }
        return Metric(name, *known[name])

    def _of_classes(self, name: str) -> Metric:
        codes = outcome.possible_classes(self.trial) if self.classes is None else self.classes
        if codes is None:
            remedy = (
                "pass times= for the chance of being at most a value" if name == "brier" else ""
            )
            raise InputError(
                f"The metric {name!r} is for classes, and this outcome has none. Use one of "
                f"{list(_OF_NUMBERS)}{', or ' * bool(remedy)}{remedy}."
            )
        if self.classes is None and len(codes) > 2:
            self.notes.append(f"Each value from {codes[0]} to {codes[-1]} is taken as a class.")
        elif name == "rps" and len(codes) > 2 and not outcome.is_ordered(self.trial):
            self.notes.append("The rps takes the classes to be in order, which the models do not.")
        figure = {"brier": brier, "auc": auc, "accuracy": accuracy, "rps": rps}[name]
        return Metric(name, pointwise.probabilities(codes), partial(figure, codes), name == "auc")

    def _own(self, function: Callable[..., Any]) -> Iterator[Metric]:
        label = getattr(function, "__name__", type(function).__name__)
        self._require_values(label)
        quantity = pointwise.MEAN
        if self.classes is not None and len(self.classes) > 2:
            quantity = pointwise.probabilities(self.classes)
        yield Metric(label, quantity, partial(own.figure, function, label))

    def _require_values(self, name: str) -> None:
        trial = self.trial
        if trial.observed is None:
            raise not_scalar()
        if count := np.count_nonzero(trial.sides):
            others = "'brier', 'concordance' or " * bool(trial.sides.min() >= 0)
            first = trial.layout.label(int(np.flatnonzero(trial.sides)[0]))
            raise InputError(
                f"The metric {name!r} needs the value of every row, and {count} are censored, "
                f"first {first}. Use {others}{LOG_SCORE!r}."
            )

    def _event_times(self, name: str) -> Floats:
        if self.trial.sides.min() < 0 or self.trial.sides.all() or self.trial.observed is None:
            self._require_values(name)
        return outcome.values_of(self.trial)[self.trial.sides == 0]

    @cached_property
    def _step(self) -> int:
        """1 for censored counts, and else 0."""
        return int(bool(self.trial.sides.any()) and outcome.is_discrete(self.trial))

    @cached_property
    def _times(self) -> Floats:
        """Those that were given, or the quartiles of the events' times."""
        events, is_censored = self._event_times("brier"), self.trial.sides.any()
        times = self.times
        last = np.max(outcome.values_of(self.trial) - self._step * self.trial.sides)
        if times is None:
            times = np.quantile(events, [0.25, 0.5, 0.75], method="inverted_cdf")
            rounded = np.array([float(f"{time:.3g}") for time in times])
            times = rounded if rounded.max() <= events.max() else times
        if is_censored and times.max() > last:
            raise InputError(
                f"times= goes up to {times.max():g}, and no row was followed beyond {last:g}. "
                "Choose earlier times."
            )
        if is_censored:
            self.notes.append(
                "The Brier score takes censoring to be unrelated to the inputs and the outcome."
            )
        return np.unique(times)
