"""The mixture's means, probabilities and quantiles, from each model's likelihood given each draw.

With weights w, a mean or a probability is Σ_k w_k times its average over model k's draws.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmstack.combine.mixture import Mixed, mixed
from pmstack.combine.rows import ModelAtRows, Rows
from pmstack.combine.sources import Source
from pmstack.data import Observations
from pmstack.distributions import Family, Numbered, roots
from pmstack.errors import InputError, about_model
from pmstack.runtime import Array, Floats, Mask, Positions, progress

_GUESSING_DRAWS = 12
_MOST_CLASSES = 50


class Answer(NamedTuple):
    """Values in the rows' shared order, (points, rows), and their error if any were simulated."""

    values: Floats
    mcse: Floats | None


class Question(NamedTuple):
    """What is asked of a family at a value, and why it may have no answer."""

    ask: Callable[[Family, Floats], Floats]
    failure: str


MEAN = Question(
    lambda family, _: family.mean(),
    "its outcome has no mean at {} under some draws: its tails are too heavy, as a Cauchy's are, "
    "or a parameter is out of range there. Use the median, at(...).quantile(0.5).",
)
CDF = Question(
    lambda family, x: family.cdf(x),
    "its distribution is not defined at {} under some draws, as a parameter is out of range there. "
    "Check that row.",
)
NOWHERE = np.zeros((1, 1))


def averaged(rows: Rows, question: Question, points: Floats = NOWHERE) -> Answer:
    """The mixture's answer at each of `points`, (points, rows or 1)."""
    lined_up = rows.lined_up
    weights = rows.shares.at(lined_up)
    total, variance = np.zeros((2, len(points), lined_up.observations.size))
    for name in rows.in_use:
        model, order = rows.model(name), lined_up.order[name]
        with about_model(name):
            mean, square = _moments(model, question, _in_own_order(points, order))
            _require_finite(mean, question, model.source.layout)
        total += weights[name] * mean[:, order]
        if square is not None:
            variance += weights[name] ** 2 * (square - mean**2).clip(0)[:, order] / model.count
    is_simulated = any(rows.model(name).is_simulated for name in rows.in_use)
    return Answer(total, np.sqrt(variance) if is_simulated else None)


def _moments(
    model: ModelAtRows, question: Question, points: Floats
) -> tuple[Floats, Floats | None]:
    """The average over the draws of the answer, and if it is simulated, of its square."""
    layout = model.source.layout
    total = np.zeros((len(points), layout.size))
    squares = np.zeros(total.shape) if model.is_simulated else None
    with progress.bar("Predicting", model.count) as advance, np.errstate(all="ignore"):
        for count, families in model.batches():
            for at, point in enumerate(points):
                answers = _asked(families, layout, question, point, count)
                total[at] += answers.sum(axis=0) if count > 1 else answers[0]
                if squares is not None:
                    squares[at] += np.square(answers).sum(axis=0)
            advance(count)
    return total / model.count, None if squares is None else squares / model.count


def _asked(
    families: list[Family], layout: Observations, question: Question, point: Floats, count: int
) -> Floats:
    """The answers of `count` draws, (count, rows), in the model's own order."""
    answers = []
    for family, part, start in zip(families, layout.parts, layout.offsets, strict=False):
        x = point[0] if len(point) == 1 else point[start : start + part.size].reshape(part.shape)
        answer = np.broadcast_to(question.ask(family, np.asarray(x)), (count, *part.shape))
        answers.append(answer.reshape(count, -1))
    return answers[0] if len(answers) == 1 else np.hstack(answers)


def _in_own_order(points: Floats, order: Positions) -> Floats:
    return points if points.shape[1] == 1 else points[:, np.argsort(order)]


def _require_finite(answers: Floats, question: Question, layout: Observations) -> None:
    if (failed := ~np.isfinite(answers).all(axis=0)).any():
        raise InputError(question.failure.format(layout.label(int(failed.argmax()))))


def given_draws(
    model: ModelAtRows, question: Question, point: Floats, positions: Positions
) -> Floats:
    """One model's answer given each of some draws, (draws, rows), in its own order."""
    if model.prepared is None:
        raise InputError(
            "only its simulated outcomes can be had, whose noise would widen any interval. For "
            "by_draw, pass pmstack.Fit(idata, model) with a likelihood of PyMC's own."
        )
    layout = model.source.layout
    with np.errstate(all="ignore"):
        answers = np.vstack(
            [
                _asked(model.families(at), layout, question, point, len(at))
                for at in model.in_batches(positions)
            ]
        )
    _require_finite(answers, question, layout)
    return answers


def by_draw(rows: Rows, question: Question, point: Floats = NOWHERE[0]) -> Mixed:
    """The answer given each mixed draw. The draws are the same for every question."""

    def source_of(name: str) -> Source:
        model = rows.model(name)
        own_point = _in_own_order(point[None], rows.lined_up.order[name])[0]

        def take(positions: Positions) -> list[Array]:
            return [given_draws(model, question, own_point, positions)]

        return replace(model.source, take=take)

    varies = rows.shares.local is not None
    size = max(rows.model(name).count for name in rows.in_use) if varies else None
    return mixed(rows.shares, source_of, lambda _: rows.lined_up, size, paired=varies)


def quantiles(rows: Rows, q: Floats) -> Answer:
    """The least values at which the mixture's distribution function reaches each of `q`."""
    models = {name: rows.model(name) for name in rows.in_use}
    weights = rows.shares.at(rows.lined_up)
    # The error of a simulated probability, by which each level is moved to find the quantile's.
    shares = (np.max(weights[k]) ** 2 / m.count for k, m in models.items() if m.is_simulated)
    error = np.sqrt(q * (1 - q) * sum(shares))
    levels = (
        np.r_[q, np.fmax(q - error, q / 2), np.fmin(q + error, (1 + q) / 2)] if error.any() else q
    )
    guesses, is_discrete = _guesses(rows, levels)
    found = roots.quantiles(
        lambda x: averaged(rows, CDF, x).values,
        levels[:, None],
        guesses.min(axis=0),
        guesses.max(axis=0),
        bool(is_discrete.all()),
    )
    found = np.where(is_discrete, found.round(), found)
    if not error.any():
        return Answer(found, None)
    values, low, high = np.split(found, 3)
    return Answer(values, (high - low) / 2)


def _guesses(rows: Rows, levels: Floats) -> tuple[Floats, Mask]:
    """The least and greatest quantile of a few draws of each model, and the discrete rows."""
    guesses, is_discrete = [], np.ones(rows.lined_up.observations.size, bool)
    rough = Question(lambda family, q: family.rough_quantile(float(q)), "")
    for name in rows.in_use:
        model, order = rows.model(name), rows.lined_up.order[name]
        positions = np.linspace(0, model.count - 1, _GUESSING_DRAWS).astype(np.intp)
        for at in model.in_batches(positions):
            with about_model(name), np.errstate(all="ignore"):
                families = model.families(at)
                asked = (
                    _asked(families, model.source.layout, rough, q, len(at))
                    for q in levels[:, None]
                )
                ends = [np.nan_to_num([a.min(0), a.max(0)], posinf=0, neginf=0) for a in asked]
            guesses.append(np.moveaxis(np.array(ends), 1, 0)[..., order])
            guesses = [np.array([np.vstack(guesses).min(axis=0), np.vstack(guesses).max(axis=0)])]
            sizes = np.diff(model.source.layout.offsets)
            is_discrete &= np.repeat([family.is_discrete for family in families], sizes)[order]
    return guesses[0], is_discrete


def class_codes(rows: Rows) -> Positions | None:
    """The outcome's classes, if it has any. Simulated outcomes take those that were observed."""
    counts = []
    for name in rows.in_use:
        model = rows.model(name)
        with about_model(name):
            family, *others = model.families(np.zeros(1, np.intp))
        observed = model.fit.observed
        if others or not (family.is_discrete or family.n_classes):
            return None
        if model.prepared is not None:
            counts.append(np.array([0, (family.n_classes or np.inf) - 1]))
        elif observed is not None and observed.shape[1] == 1:
            counts.append(np.array([observed.min(), observed.max()]))
        else:
            return None
    low, high = np.min(counts), np.max(counts)
    return np.arange(int(low), int(high) + 1) if high - low < _MOST_CLASSES else None


def probabilities(rows: Rows, codes: Positions) -> Answer:
    """Of each class. Simulated outcomes must not fall outside them."""

    def exactly(family: Family, code: Floats) -> Floats:
        coded = family.base if isinstance(family, Numbered) else family
        return coded.cdf(code) - coded.cdf(code - 1)

    answer = averaged(rows, Question(exactly, CDF.failure), codes[:, None].astype(float))
    if not np.allclose(answer.values.sum(axis=0), 1):
        raise InputError("The outcome takes other values than those that were observed. Use cdf().")
    return answer
