"""Average a sweep over more and more draws, until each unit is precise or hopeless."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmstack.backends.protocols import Summands
from pmstack.cv.integration.sweep import Sweep, Values
from pmstack.cv.integration.uniformity import Moments
from pmstack.montecarlo import WANTED_MCSE, log_mean_exp
from pmstack.montecarlo.precision import variance_of_sum
from pmstack.montecarlo.quadrature import Rule
from pmstack.psis import pareto, plain
from pmstack.runtime import Floats, Mask, Positions

_AIMED_MCSE = 0.015
_QUADRATURE_ERROR = 0.005
# Of the spread of log q over the draws, measured as p is for a log likelihood. Under the first it
# is too small to hide a tail. Over the second importance sampling has still too much to do.
_SLIGHT, _HOPELESS = 0.15, 1.5


class Task(NamedTuple):
    """It starts with `fewest` draws, and takes over `most` only to save a unit from failing.

    With `lenient`, a unit that still fails then is taken as it is.
    """

    sweep: Sweep
    seed: np.random.SeedSequence
    fewest: int
    most: int
    lenient: bool = False


@dataclass(frozen=True, eq=False)
class Found:
    """The units of `sweep`, all of which were settled by `rule` on the same draws.

    `influence` is each of those draws' part in the error of the units' sum.
    """

    sweep: Sweep
    rule: Rule
    elpd_i: Floats
    mcse_i: Floats
    draws: Positions
    influence: Floats


def spread_order(count: int, rng: np.random.Generator) -> Positions:
    """All draws, so that the first of any number lie evenly over the chains."""
    return np.argsort(np.argsort((rng.uniform() + np.arange(count) * (5**0.5 - 1) / 2) % 1))


def average(summands: Summands, points: Floats, task: Task) -> tuple[list[Found], list[Moments]]:
    """What was settled, and the evidence on whether the draws are the posterior's."""
    order = spread_order(len(points), np.random.default_rng(task.seed))
    sweep, found, moments = task.sweep, [], []
    for rule in sweep.rules:
        values = sweep.values(summands, points[order[: task.fewest]], rule)
        resolved = _Summary.of(values, order).error <= _QUADRATURE_ERROR
        resolved |= task.lenient and rule == sweep.rules[-1]
        if resolved.any():
            own = Values(*(each[:, resolved] for each in values))
            moments.append(Moments.of(own.score[np.argsort(order[: len(own.score)])]))
            part = task._replace(sweep=sweep.only(np.flatnonzero(resolved)))
            found += _extended(summands, points, order, part, rule, own)
        if resolved.all():
            break
        sweep = sweep.only(np.flatnonzero(~resolved))
    return found, moments


def _extended(
    summands: Summands, points: Floats, order: Positions, task: Task, rule: Rule, values: Values
) -> list[Found]:
    sweep, found = task.sweep, []
    while True:
        count, summary = len(values.log_q), _Summary.of(values, order)
        last = count >= min(len(points), 4 * task.most)
        done = summary.sound() & ((summary.mcse <= _AIMED_MCSE) | (count >= task.most) | last)
        done |= task.lenient and last
        if done.any():
            influence = -summary.weights[:, done].sum(axis=1) + done.sum() / count
            own = summary.elpd[done], summary.mcse[done], np.sort(order[:count]), influence
            found.append(Found(sweep.only(np.flatnonzero(done)), rule, *own))
        hopeful = (summary.spread < _HOPELESS) & (summary.error <= 4 * _QUADRATURE_ERROR)
        going = ~done & (hopeful | task.lenient)
        if last or not going.any():
            return found
        sweep = sweep.only(np.flatnonzero(going))
        more = sweep.values(summands, points[order[count : 2 * count]], rule)
        values = Values(*(np.vstack([a[:, going], b]) for a, b in zip(values, more, strict=True)))


class _Summary(NamedTuple):
    """Each (units,), but for the `weights` of the draws, (draws, units), in the chains' order."""

    elpd: Floats
    mcse: Floats
    spread: Floats
    error: Floats
    weights: Floats

    @classmethod
    def of(cls, values: Values, order: Positions) -> "_Summary":
        by_chain = np.argsort(order[: len(values.log_q)])
        log_q = values.log_q[by_chain]
        known = np.isfinite(log_q).all(axis=0)
        log_q = np.where(known, log_q, 0)
        elpd = -log_mean_exp(-log_q)
        weights = np.exp(elpd - log_q) / len(log_q)
        error = np.where(known, np.sum(weights * values.error[by_chain], axis=0), np.inf)
        mcse = np.sqrt(variance_of_sum(weights) + error**2)
        return cls(elpd, mcse, log_mean_exp(log_q) - elpd, error, weights)

    def sound(self) -> Mask:
        """Whether what is left for importance sampling is easy, and not only lucky."""
        count, sound = len(self.weights), self.spread <= _SLIGHT * min(1, len(self.weights) / 256)
        if count >= 1000 and (wide := np.flatnonzero(~sound & (self.spread < _HOPELESS))).size:
            log_weights = np.log(self.weights[:, wide].T.clip(1e-300))
            pareto_k = plain.smooth(log_weights, pareto.tail_length(count, np.ones(len(wide))))[1]
            sound[wide] = pareto_k <= pareto.k_threshold(count) - 0.15
        return sound & (self.mcse <= WANTED_MCSE) & (self.error <= 2 * _QUADRATURE_ERROR)
