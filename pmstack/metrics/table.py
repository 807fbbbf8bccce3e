"""The table of metrics: for each model and the mixture, and for all rows or by their labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmstack.combine import labelling
from pmstack.combine.trial import Trial
from pmstack.data import frames
from pmstack.errors import InputError
from pmstack.methods.core import EQUAL, MIXTURE, require_no_namesake
from pmstack.metrics import outcome, pointwise, ranks
from pmstack.metrics.definitions import Choice, Metric
from pmstack.metrics.sample import UNKNOWN, Figure, Sample
from pmstack.montecarlo import Dependence, log_mean_exp
from pmstack.runtime import Floats, Positions

# The pooled AUC of a model that is weaker than this, or has more tied pairs, is noticeably low.
_WEAK, _TIED_PAIRS = 0.6, 0.02
_MOST_LABELS = 10_000
_WIDE_MARGIN = 2.6

# By model, with None for the mixture: a quantity of each row, or why it cannot be had.
Values = dict[str | None, Floats | InputError]


def table(
    trial: Trial, names: object, by: ArrayLike | None, prob: float, times: ArrayLike | None
) -> pd.DataFrame:
    """`attrs["notes"]` has what a reader should know of it."""
    for mixture in trial.mixtures:
        require_no_namesake(trial.predictions, mixture or MIXTURE)
    choice = Choice(trial, labelling.level("prob", prob), _checked_times(times))
    metrics = choice.metrics(choice.default() if names is None else names)
    if times is not None and not choice.has_used_times:
        raise InputError("times= is for the metric 'brier'. Ask for that too, or leave times= out.")
    parts, level = _parts(trial, by)
    of_ranks = [m for m in metrics if m.is_of_ranks and not trial.is_test_set]
    y = outcome.values_of(trial)
    alike = pointwise.at_one_draw(float(np.median(y) if trial.sides.any() else y.min()))
    quantities = [metric.quantity for metric in metrics if metric.quantity is not None]
    gathered = pointwise.gather(trial, [*quantities, *[alike] * bool(of_ranks)])
    notes, lines = [*trial.doubts, *choice.notes], {}
    for metric in metrics:
        values = _log_scores(trial) if metric.quantity is None else gathered[metric.quantity]
        failures = {k: error for k, error in values.items() if isinstance(error, InputError)}
        if names is not None and (error := _decisive(trial, failures)) is not None:
            raise error
        notes += [f"Some figures are left out. {error}" for error in failures.values()]
        if len(failures) == len(values):
            continue
        for label, rows in parts.items():
            is_split = metric.quantity is None and _splits_groups(trial, rows)
            notes += [_SPLIT_GROUPS] * is_split
            for name, line in _lines(metric, values, trial, rows[:0] if is_split else rows):
                lines[metric.label, label, name] = line
        if metric in of_ranks:
            notes += _on_ranks(trial, metric, values, gathered[alike])
    index = pd.MultiIndex.from_tuples(list(lines), names=["metric", level, "model"])
    frame = pd.DataFrame(list(lines.values()), index, ["value", "se", "diff", "dse"])
    frame = frame if by is not None else frame.droplevel(1)
    frame = frame if trial.weights else frame.droplevel(-1)[["value", "se"]]
    frame.attrs["notes"] = list(dict.fromkeys(notes + _on_errors(trial)))
    return frame


_SPLIT_GROUPS = (
    "A log score is left out where by= takes only a part of a held-out group, or row_weights= "
    "differ within one."
)


def _checked_times(times: ArrayLike | None) -> Floats | None:
    if times is None:
        return None
    values = np.atleast_1d(times)
    if (
        values.dtype.kind not in "iuf"
        or values.ndim > 1
        or not values.size
        or not np.isfinite(values).all()
    ):
        raise InputError(f"times= must be a number or a list of numbers, not {times!r}.")
    return values.astype(float)


def _parts(trial: Trial, by: ArrayLike | None) -> tuple[dict[Any, Positions], str]:
    """The rows that count under each label, and the name of the labels."""
    counted = trial.counted
    if by is None:
        return {"all": counted}, "by"
    given: Any = trial.labels(by, "by")[counted]
    kind = getattr(frames.as_series(by), "dtype", None)
    if isinstance(kind, pd.CategoricalDtype):  # which has an order
        given = pd.Categorical(given, dtype=kind)
    codes, labels = pd.factorize(given, sort=True)
    if (codes < 0).any():
        where = trial.layout.label(int(counted[codes.argmin()]))
        raise InputError(f"by= has no label at {where}. Give every row one.")
    if len(labels) > _MOST_LABELS:
        raise InputError(
            f"by= has {len(labels):,} labels, and the limit is {_MOST_LABELS:,}. Put its values "
            "into bins, as with pd.cut."
        )
    rows = np.split(counted[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    name = str(by if isinstance(by, str) else getattr(by, "name", None) or "by")
    name = f"by {name}" if name in ("metric", "model") else name
    return dict(zip(pd.Index(labels, tupleize_cols=False), rows, strict=True)), name


def _log_scores(trial: Trial) -> Values:
    scores: dict[str | None, Floats | None] = {None: trial.mixture_score} if trial.weights else {}
    if trial.shows_equal:
        scores[EQUAL] = log_mean_exp(np.array(list(trial.log_scores.values())))
    scores |= trial.log_scores.items()
    missing = InputError("Weights that combine only the means have no log score.")
    found: Values = {name: missing if one is None else one[:, None] for name, one in scores.items()}
    found.update(trial.unscored.items())
    return found


def _decisive(trial: Trial, failures: dict[str | None, InputError]) -> InputError | None:
    """The failure for which a metric that was asked for is refused: that of what is judged."""
    if not trial.weights:
        return next(iter(failures.values()), None)
    return next((failures[name] for name in trial.weights if name in failures), None)


def _splits_groups(trial: Trial, rows: Positions) -> bool:
    if not trial.scores_groups or trial.dependence is None:
        return False
    groups = trial.dependence.groups
    n_groups = len(np.unique(groups[rows]))
    if trial.row_weights is not None and (
        len(np.unique(np.c_[groups[rows], trial.row_weights[rows]], axis=0)) > n_groups
    ):
        return True
    return len(rows) < int(np.isin(groups, groups[rows]).sum())


def _lines(
    metric: Metric, values: Values, trial: Trial, rows: Positions
) -> Iterator[tuple[str, list[float]]]:
    """Each model's line, after the mixture's."""
    weights = np.ones(len(rows)) if trial.row_weights is None else trial.row_weights[rows]
    dependence = trial.dependence.at(rows) if trial.dependence else Dependence.of_none(len(rows))
    y = outcome.values_of(trial, rows)
    codes = y if trial.observed is None else trial.observed[rows]
    sample = Sample(
        y,
        codes,
        trial.sides[rows],
        weights / weights.sum(),
        dependence,
    )
    figures: dict[str | None, Figure] = {}
    with np.errstate(all="ignore"):
        for name in sorted(values, key=lambda name: name is not None):
            found = values[name]
            is_known = len(rows) and not isinstance(found, InputError)
            figure = figures[name] = (
                metric.figure(np.asarray(found)[rows], sample) if is_known else UNKNOWN
            )
            difference = figure.less(figures.get(None, UNKNOWN))
            yield (
                MIXTURE if name is None else name,
                [figure.value, figure.se, difference.value, difference.se],
            )


def _on_ranks(trial: Trial, metric: Metric, values: Values, alike: Values) -> list[str]:
    """Leaving a case out lowers its own risk, which decides the pairs that are otherwise tied.

    `alike` is the same for the rows that a model cannot tell apart.
    """
    doubtful = []
    for name, (value, *_) in _lines(metric, values, trial, np.arange(trial.layout.size)):
        is_tied = False
        if isinstance(found := alike.get(name), np.ndarray):
            inside = found[(found > 0) & (found < 1)]  # a simulated outcome gives 0 or 1
            sizes = np.unique(inside.round(ranks.DECIMALS), return_counts=True)[1]
            is_tied = bool(np.sum(sizes * (sizes - 1.0)) > _TIED_PAIRS * len(found) ** 2)
        doubtful += [repr(name)] if is_tied or value < _WEAK else []
    note = (
        f"The {metric.label} of {', '.join(doubtful)} is probably too low. Leaving a case out "
        "lowers its own risk, which matters where risks are weak or tied. Prefer the Brier score."
    )
    return [note] if doubtful else []


def _on_errors(trial: Trial) -> list[str]:
    notes = ["The rows are weighted."] * (trial.row_weights is not None)
    notes += trial.remarks
    if (dependence := trial.dependence) is not None and dependence.known_at is None:
        notes.append(f"Errors are from the spread among {dependence.n_groups} groups.")
    elif dependence is not None:
        notes.append(
            f"Errors allow for dependence in time, among {dependence.n_groups} origins."
            + " The mixture has only the weights that each origin could have known."
            * bool(trial.weights)
        )
    if dependence is not None and dependence.n_groups > 1 and dependence.margin > _WIDE_MARGIN:
        notes.append(
            "So few make the errors themselves rough: a difference may need "
            f"{dependence.margin:.0f} of them, and not 2, to count."
        )
    if trial.scores_groups:
        notes.append("The log score is that of whole groups, over their number of rows.")
    if len(trial.layout.parts) > 1:
        notes.append("Several variables are scored together. by='variable' keeps them apart.")
    return notes
