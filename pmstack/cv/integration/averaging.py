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
_SLIGHT, _HOPELESS = 0.15, 1.0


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


class Averaged(NamedTuple):
    """What was settled, the evidence on the draws, and the units that no grid could resolve."""

    found: list[Found]
    moments: list[Moments]
    unresolved: Positions


def spread_order(count: int, rng: np.random.Generator) -> Positions:
    """All draws, so that the first of any number lie evenly over the chains."""
    return np.argsort(np.argsort((rng.uniform() + np.arange(count) * (5**0.5 - 1) / 2) % 1))


def average(summands: Summands, points: Floats, task: Task) -> Averaged:
    order = spread_order(len(points), np.random.default_rng(task.seed))
    sweep, found, moments = task.sweep, [], []
    for rule in sweep.rules:
        values = sweep.values(summands, points[order[: task.fewest]], rule)
        resolved = _Summary.from_integrals(values, order).error <= _QUADRATURE_ERROR
        resolved |= task.lenient and rule == sweep.rules[-1]
        if resolved.any():
            own = Values(*(each[:, resolved] for each in values))
            moments.append(Moments.from_scores(own.score[np.argsort(order[: len(own.score)])]))
            part = task._replace(sweep=sweep.only(np.flatnonzero(resolved)))
            found += _extended(summands, points, order, part, rule, own)
        if resolved.all():
            return Averaged(found, moments, sweep.units[:0])
        sweep = sweep.only(np.flatnonzero(~resolved))
    return Averaged(found, moments, sweep.units)


def _extended(
    summands: Summands, points: Floats, order: Positions, task: Task, rule: Rule, values: Values
) -> list[Found]:
    sweep, found = task.sweep, []
    while True:
        count, summary = len(values.log_q), _Summary.from_integrals(values, order)
        last = count >= min(len(points), 4 * task.most)
        done = summary.sound() & ((summary.mcse <= _AIMED_MCSE) | (count >= task.most) | last)
        done |= task.lenient and last
        if done.any():
            influence = summary.influence[:, done].sum(axis=1)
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
    """Each (units,), but `weights` and `influence` are (draws, units), in the chains' order."""

    elpd: Floats
    mcse: Floats
    spread: Floats
    error: Floats
    weights: Floats
    influence: Floats

    @classmethod
    def from_integrals(cls, values: Values, order: Positions) -> "_Summary":
        by_chain = np.argsort(order[: len(values.log_q)])
        known = np.isfinite(values.log_q + values.log_gain).all(axis=0)
        log_q, log_gain = (np.where(known, v[by_chain], 0) for v in (values.log_q, values.log_gain))
        harmonic, gain = -log_mean_exp(-log_q), log_mean_exp(log_gain)
        weights = np.exp(harmonic - log_q) / len(log_q)
        influence = np.exp(log_gain - gain) / len(log_q) - weights
        error = np.where(known, np.sum(weights * values.error[by_chain], axis=0), np.inf)
        mcse, spread = (
            np.sqrt(variance_of_sum(influence) + error**2),
            log_mean_exp(log_q) - harmonic,
        )
        return cls(harmonic + gain, mcse, spread, error, weights, influence)

    def sound(self) -> Mask:
        """Whether what is left for importance sampling is easy, and not only lucky."""
        count, sound = len(self.weights), self.spread <= _SLIGHT * min(1, len(self.weights) / 256)
        if count >= 1000 and (wide := np.flatnonzero(~sound & (self.spread < _HOPELESS))).size:
            log_weights = np.log(self.weights[:, wide].T.clip(1e-300))
            pareto_k = plain.smooth(log_weights, pareto.tail_length(count, np.ones(len(wide))))[1]
            sound[wide] = pareto_k <= np.where(self.spread[wide] <= 2 * _SLIGHT, 0.5, 0.35)
        return sound & (self.mcse <= WANTED_MCSE) & (self.error <= 2 * _QUADRATURE_ERROR)
