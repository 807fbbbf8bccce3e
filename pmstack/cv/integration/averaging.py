"""Average a sweep over more and more draws, until each unit is precise or hopeless."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmstack.backends.protocols import Summands
from pmstack.cv.integration.sweep import LineIntegrals, Sweep
from pmstack.cv.integration.uniformity import Moments
from pmstack.montecarlo import WANTED_MCSE, log_mean_exp
from pmstack.montecarlo.precision import variance_of_sum
from pmstack.montecarlo.quadrature import Rule
from pmstack.psis import pareto, plain
from pmstack.runtime import Floats, Mask, Positions

_AIMED_MCSE = 0.015
_QUADRATURE_ERROR, _ROUGH_ERROR = 0.005, 0.1
# Limits on the spread of log q over the draws, measured as p is for a log likelihood. Under the
# first it is too small to hide a tail. Over the second importance sampling has too much to do.
_SLIGHT = 0.15
_HOPELESS = 1.0


class AveragingTask(NamedTuple):
    """A sweep to average, and the number of draws to spend on it.

    It starts with `fewest` draws, and takes over `most` only to save a unit from failing. With
    `lenient`, a unit that still fails then is taken as it is. As a `last_resort`, it is held only
    to the k̂ that PSIS is.
    """

    sweep: Sweep
    seed: np.random.SeedSequence
    fewest: int
    most: int
    lenient: bool = False
    last_resort: bool = False


@dataclass(frozen=True, eq=False)
class SettledUnits:
    """Units that have their values: those of `sweep`, all by `rule` on the same `draws`.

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

    settled: list[SettledUnits]
    moments: list[Moments]
    unresolved: Positions


def spread_order(count: int, rng: np.random.Generator) -> Positions:
    """An order of all the draws, in which the first of any number lie evenly over the chains."""
    return np.argsort(np.argsort((rng.uniform() + np.arange(count) * (5**0.5 - 1) / 2) % 1))


def average(summands: Summands, points: Floats, task: AveragingTask) -> Averaged:
    """Settle the task's units, each by the coarsest rule that resolves its integrals."""
    order = spread_order(len(points), np.random.default_rng(task.seed))
    sweep = task.sweep
    settled = []
    moments = []
    for rule in sweep.rules:
        integrals = sweep.integrate(summands, points[order[: task.fewest]], rule)
        summary = _Summary.from_integrals(integrals, order)
        resolved = summary.error <= _QUADRATURE_ERROR
        resolved |= task.lenient and rule == sweep.rules[-1]
        if resolved.any():
            kept = LineIntegrals(*(array[:, resolved] for array in integrals))
            moments.append(Moments.from_scores(kept.score[np.argsort(order[: len(kept.score)])]))
            resolved_task = task._replace(sweep=sweep.only(np.flatnonzero(resolved)))
            settled += _add_draws_until_settled(summands, points, order, resolved_task, rule, kept)
        is_over = resolved.copy()
        if not (task.lenient or task.last_resort):  # no finer grid would save these
            is_lost = (summary.spread > 2 * _HOPELESS) & (summary.error < _ROUGH_ERROR)
            is_over |= is_lost & ~sweep.only_prior(summands)
        if is_over.all():
            return Averaged(settled, moments, sweep.units[:0])
        sweep = sweep.only(np.flatnonzero(~is_over))
    return Averaged(settled, moments, sweep.units)


def _add_draws_until_settled(
    summands: Summands,
    points: Floats,
    order: Positions,
    task: AveragingTask,
    rule: Rule,
    integrals: LineIntegrals,
) -> list[SettledUnits]:
    """The units that settle as the draws are doubled. Hopeless ones are dropped.

    `integrals` are those at the first draws of `order`.
    """
    sweep = task.sweep
    settled = []
    while True:
        n_draws = len(integrals.log_q)
        summary = _Summary.from_integrals(integrals, order)
        is_last = n_draws >= min(len(points), 4 * task.most)
        done = summary.sound() & ((summary.mcse <= _AIMED_MCSE) | (n_draws >= task.most) | is_last)
        done |= task.lenient and is_last
        if task.last_resort and is_last:
            done |= summary.passes_as_psis()
        if done.any():
            influence = summary.influence[:, done].sum(axis=1)
            draws = np.sort(order[:n_draws])
            settled.append(
                SettledUnits(
                    sweep.only(np.flatnonzero(done)),
                    rule,
                    summary.elpd[done],
                    summary.mcse[done],
                    draws,
                    influence,
                )
            )
        hopeful = (summary.spread < _HOPELESS) & (summary.error <= 4 * _QUADRATURE_ERROR)
        continuing = ~done & (hopeful | task.lenient | task.last_resort)
        if is_last or not continuing.any():
            return settled
        sweep = sweep.only(np.flatnonzero(continuing))
        more = sweep.integrate(summands, points[order[n_draws : 2 * n_draws]], rule)
        earlier = (array[:, continuing] for array in integrals)
        integrals = LineIntegrals(*map(np.vstack, zip(earlier, more, strict=True)))


class _Summary(NamedTuple):
    """The units' estimates from the draws so far, and how far they can be trusted.

    Attributes
    ----------
    elpd, mcse : (units,) arrays
        The estimate, and its error from both the draws and the quadrature.
    spread : (units,) array
        The log of the mean of q over its harmonic mean, which is 0 if q is constant.
    error : (units,) array
        The quadrature's error alone.
    weights, influence : (draws, units) arrays
        Each draw's importance weight and its part in the error, in the chains' order.
    """

    elpd: Floats
    mcse: Floats
    spread: Floats
    error: Floats
    weights: Floats
    influence: Floats

    @classmethod
    def from_integrals(cls, integrals: LineIntegrals, order: Positions) -> "_Summary":
        by_chain = np.argsort(order[: len(integrals.log_q)])
        finite = np.isfinite(integrals.log_q + integrals.log_gain).all(axis=0)
        log_q, log_gain = (
            np.where(finite, array[by_chain], 0) for array in (integrals.log_q, integrals.log_gain)
        )
        harmonic = -log_mean_exp(-log_q)
        gain = log_mean_exp(log_gain)
        weights = np.exp(harmonic - log_q) / len(log_q)
        influence = np.exp(log_gain - gain) / len(log_q) - weights
        error = np.where(finite, np.sum(weights * integrals.error[by_chain], axis=0), np.inf)
        mcse = np.sqrt(variance_of_sum(influence) + error**2)
        spread = log_mean_exp(log_q) - harmonic
        return cls(harmonic + gain, mcse, spread, error, weights, influence)

    def sound(self) -> Mask:
        """Whether what is left for importance sampling is easy, and not only lucky."""
        count = len(self.weights)
        sound = self.spread <= _SLIGHT * min(1, len(self.weights) / 256)
        if count >= 1000 and (wide := np.flatnonzero(~sound & (self.spread < _HOPELESS))).size:
            limit = np.where(self.spread[wide] <= 2 * _SLIGHT, 0.5, 0.35)
            sound[wide] = self._pareto_k(wide) <= limit
        return sound & self._is_precise

    def passes_as_psis(self) -> Mask:
        pareto_k = self._pareto_k(np.arange(len(self.elpd)))
        return (pareto_k <= pareto.k_threshold(len(self.weights))) & self._is_precise

    @property
    def _is_precise(self) -> Mask:
        return (self.mcse <= WANTED_MCSE) & (self.error <= 2 * _QUADRATURE_ERROR)

    def _pareto_k(self, units: Positions) -> Floats:
        log_weights = np.log(self.weights[:, units].T.clip(1e-300))
        tail_lengths = pareto.tail_length(len(self.weights), np.ones(len(units)))
        return plain.smooth(log_weights, tail_lengths)[1]
