"""Go through the origins of forecasts: refit, and let PSIS carry each refit as far as it can.

The scheme is Bürkner, Gabry and Vehtari's (2020).
"""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmstack.backends.forecasting import Ahead, Forecaster, LooksAhead, Sample
from pmstack.backends.protocols import Given, InOrder, Refit, RefitDraws, Refitter
from pmstack.cv.core import jobs, tempering
from pmstack.cv.core.estimate import Estimate, Points, merge
from pmstack.cv.core.scheme import Plan, Study
from pmstack.data import Diagnosis, imprecision, log_likelihood
from pmstack.errors import InputError, first_line
from pmstack.fits import FitData
from pmstack.montecarlo import TOLERATED_MCSE, log_mean_exp, precision
from pmstack.psis import pareto, plain
from pmstack.runtime import (
    Entry,
    Floats,
    Positions,
    digest,
    executors,
    machine,
    progress,
    some_draws,
)

_logger = logging.getLogger("pmstack")

# A refit whose draws are larger than this is thinned, to no fewer effective ones than these.
_KEPT_BYTES, _KEPT_DRAWS = 1 << 20, 1000
# With fewer effective draws, a predictive mean is off by over a twentieth of an sd.
_FEWEST_EFFECTIVE, _LEAST_SHARE = 400, 0.1
_BLOCK = 1 << 22
_SHORTCUT = "For fewer refits, give cv= a later min_train; to share them out, an executor."


@dataclass(frozen=True)
class Policy:
    """When to refit. With `minds_error`, a forecast that PSIS gives too roughly is a reason too."""

    k_threshold: float | None
    minds_error: bool = False
    executor: Any = None


def in_order(study: Study) -> InOrder:
    """Terms that are each given only the past, and their refitter."""
    study.require_terms("leaving out the future", Given.NOTHING, Given.PAST)
    backend = study.fit.backend
    refitter = backend.get(Refitter, "this kind of cross-validation")
    if not backend.offers(InOrder):
        return InOrder(study.terms, refitter)
    if (np.diff(study.order) < 0).any():
        raise InputError("its joint likelihood is not in the order of time. Sort its data by time.")
    derived = backend.get(InOrder)
    return derived if refitter.tempers else derived._replace(refitter=refitter)


def other_outcomes(study: Study, n_times: int) -> list[str]:
    backend = study.fit.backend
    return backend.get(Forecaster).other_outcomes(n_times) if backend.offers(Forecaster) else []


def require_causal(fit: FitData, times: Positions) -> None:
    """Refuse a model that is seen to look ahead. One step needs no paths, so no more is asked."""
    if not fit.backend.offers(Forecaster):
        return
    try:
        fit.backend.get(Forecaster).ahead(times)
    except LooksAhead:
        raise
    except Exception as error:
        _logger.debug("Could not test whether the model looks ahead: %s", first_line(error))


class Forward:
    """Fills in a `blank` estimate, which has its `members` and its `forecasts`.

    A unit's density is the product of its members' terms, unless it is had from `ahead`.
    """

    def __init__(
        self,
        study: Study,
        scored: InOrder,
        blank: Estimate,
        policy: Policy,
        ahead: Ahead | None = None,
    ) -> None:
        assert blank.members is not None
        assert blank.forecasts is not None
        self.study, self.blank, self.policy, self.ahead = study, blank, policy, ahead
        self.terms, self.refitter = scored
        self.members, self.times = blank.members, blank.forecasts.times
        self.origins, numbers = np.unique(blank.forecasts.origins, return_inverse=True)
        self.units = np.split(
            np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]
        )
        self.by_time = study.order[np.argsort(self.times[study.order], kind="stable")]
        self.place = np.argsort(self.by_time)
        # How many rows each origin has seen.
        self.n_seen = np.searchsorted(self.times[self.by_time], self.origins, "right")
        machine.require_memory(
            24 * blank.n_draws * (len(self.times) + 3 * max(map(len, self.units))),
            "scoring its forecasts",
            "Use fewer series, times or draws.",
        )
        self.pareto_k = np.full(len(self.origins), np.nan)
        self.is_done = np.zeros(len(self.origins), bool)
        self.points: list[Points] = []
        self.variance = 0.0

    def plan(self) -> Plan:
        in_sample = self.terms.matrix.columns(self.by_time)
        log_likelihood.require_valid(in_sample, self.by_time, self.study.fit.observations)
        lpd = sum(log_mean_exp(in_sample[:, self.place[rows]].sum(axis=1)) for rows in self.members)
        draws_digest = digest(in_sample.tobytes())
        seeds = self.study.seeds.or_from(draws_digest)
        entries: dict[int, Entry[Refit]] = {}
        resumed = 0
        with progress.bar("Stepping through time", len(self.origins), _SHORTCUT) as advance:
            while not self.is_done.all():
                wave, tasks = self._next_wave(len(entries)), []
                for number in wave:
                    future = self.by_time[self.n_seen[number] :]
                    key = "future", future.tobytes(), draws_digest, seeds.entropy
                    entries[number] = self.refitter.entry(key)
                    if entries[number].get() is None:
                        seed = seeds.integer(f"future {len(future)}")
                        tasks.append((number, self.refitter, (future, seed)))
                resumed += len(wave) - len(tasks)
                self.is_done[wave] = True
                for number, refit in self._refits(wave, tasks, entries):
                    advance(self._carry(number, refit, seeds.integer(f"paths {number}")))
        pareto_k = np.empty(len(self.members))
        for units, k in zip(self.units, self.pareto_k, strict=True):
            pareto_k[units] = k
        estimate = merge(self.blank, sorted(self.points, key=lambda points: points.units[0]))
        estimate = replace(estimate, pareto_k=pareto_k, lpd=float(lpd), resumed=resumed)
        if np.isfinite(estimate.elpd):
            estimate = replace(estimate, shared=(np.ones(len(pareto_k), bool), self.variance))
        return Plan(estimate, entries=list(entries.values()))

    def _next_wave(self, n_refits: int) -> list[int]:
        """The origins to refit at once. For an executor, as far apart as refits have reached."""
        pending = np.flatnonzero(~self.is_done)
        is_known = n_refits or self.policy.k_threshold == -np.inf
        if self.policy.executor is None or not is_known:
            return pending[:1].tolist()
        reach = max(1, int(self.is_done.sum()) // max(n_refits, 1))
        stretches = np.split(pending, np.flatnonzero(np.diff(pending) > 1) + 1)
        return [int(number) for stretch in stretches for number in stretch[::reach]]

    def _refits(
        self, wave: list[int], tasks: list[Any], entries: dict[int, Entry[Refit]]
    ) -> Iterator[tuple[int, Refit]]:
        """Those in the journal, and then the others as they end."""
        yield from [(n, kept) for n in wave if (kept := entries[n].get()) is not None]
        with closing(executors.run(_attempt, tasks, self.policy.executor)) as ended:
            for number, get_refit in ended:
                if isinstance(refit := jobs.or_failure(get_refit), Diagnosis):
                    first = self.study.fit.observations.label(self.by_time[self.n_seen[number]])
                    raise jobs.resumable_error(f"all from {first} on", refit)
                if refit.problem is None:
                    entries[number].keep(refit)
                yield number, refit

    def _carry(self, first: int, refit: Refit, seed: int) -> int:
        """Score an origin by its refit, and the next ones that it reaches. Gives their number."""
        terms = refit.log_likelihood[:: refit.thinning if self.ahead else 1]
        log_weights = self._log_weights(first, terms)
        numbers = range(first, first + len(log_weights))
        errors, scored = np.zeros(len(terms)), []
        for number, weights, log_p in zip(
            numbers, log_weights, self._densities(numbers, refit, seed), strict=True
        ):
            elpd, mcse = precision.weighted_mean(weights[:, None], log_p)
            if number > first and self.policy.minds_error and not mcse.max() <= TOLERATED_MCSE:
                break
            errors += precision.influence(weights[:, None], log_p, elpd).sum(axis=1)
            problems = [refit.problem or imprecision(error) for error in mcse]
            scored.append(
                Points(
                    self.units[number], elpd, mcse, "psis" if number > first else "refit", problems
                )
            )
        self.is_done[first : first + len(scored)] = True
        self.variance += float(precision.variance_of_sum(errors))
        thinning = 1 if self.ahead else refit.thinning
        kept = _kept(
            refit,
            self.origins[first : first + len(scored)],
            np.array(log_weights)[: len(scored), ::thinning],
        )
        self.points += [replace(scored[0], refit_draws=kept), *scored[1:]]
        return len(scored)

    def _log_weights(self, first: int, terms: Floats) -> list[Floats]:
        """At each origin that a refit reaches. They take in the rows that have become the past."""
        limit = self.policy.k_threshold
        limit = pareto.k_threshold(len(terms)) if limit is None else limit
        log_ratios = np.zeros(len(terms))
        found = [log_ratios - np.log(len(terms))]
        for number in range(first + 1, len(self.origins)):
            if self.is_done[number]:
                break
            places = np.arange(*self.n_seen[number - 1 : number + 1])
            seen = terms[:, places - self.n_seen[first]]
            if self.terms.weights is not None:
                seen = log_likelihood.weighted(seen, self.terms.weights[self.by_time[places]])
            log_ratios = log_ratios + seen.sum(axis=1)
            log_weights, self.pareto_k[number] = plain.smooth_one(log_ratios)
            if not self.pareto_k[number] <= limit:
                break
            is_rough = _effective(log_weights) < min(_FEWEST_EFFECTIVE, _LEAST_SHARE * len(terms))
            if is_rough and self.policy.minds_error:
                break
            found.append(log_weights)
        return found

    def _densities(self, numbers: range, refit: Refit, seed: int) -> Iterator[Floats]:
        """For each of these origins, its units' log densities under each draw."""
        size = max(1, _BLOCK // (len(refit.log_likelihood) * max(map(len, self.units))))
        for start in range(0, len(numbers), size):
            yield from self._of_origins(numbers[start : start + size], numbers[0], refit, seed)

    def _of_origins(self, numbers: range, first: int, refit: Refit, seed: int) -> list[Floats]:
        units = [self.units[number] for number in numbers]
        members = [self.members[unit] for unit in np.concatenate(units)]
        rows = np.concatenate(members)
        if self.ahead is None:
            columns = refit.log_likelihood[:, self.place[rows] - self.n_seen[first]]
            log_p = tempering.sum_by_unit(columns, members)
        else:
            if refit.draws.parameters is None:
                raise InputError(
                    "its paths need the parameters of each refit, which refit= does not give. "
                    "Leave that out, and let pmstack refit the model."
                )
            leads = self.times[rows] - self.origins[numbers].repeat(list(map(len, units)))
            sample = Sample(
                refit.draws.parameters, len(refit.log_likelihood[:: refit.thinning]), seed
            )
            log_p = self.ahead.log_density(sample, rows, leads)
            if np.isnan(log_p).any():
                raise InputError(
                    "its density is NaN along some simulated paths. Check that its lags keep "
                    "its parameters in range."
                )
        return np.split(log_p, np.cumsum(list(map(len, units)))[:-1], axis=1)


def _attempt(refitter: Refitter, task: tuple[Positions, int]) -> Refit:
    """The refit that lacks some future rows. This is what a worker runs."""
    future, seed = task
    refit = refitter(future, np.zeros(len(future)), seed)
    tempering.require_numbers(refit.log_likelihood)
    return refit


def _effective(log_weights: Floats) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / np.sum(weights**2))


def _kept(refit: Refit, origins: Positions, log_weights: Floats) -> RefitDraws | None:
    """What the predictions from these origins can be had from, if anything."""
    draws, count = refit.draws, log_weights.shape[1]
    if draws.parameters is None and (draws.predictive is None or len(draws.predictive) != count):
        return None
    arrays = [draws.predictive] if draws.parameters is None else draws.parameters.values()
    is_large = sum(np.asarray(values).nbytes for values in arrays) > _KEPT_BYTES
    thinning = int(min(map(_effective, log_weights)) / _KEPT_DRAWS + 1e-6) if is_large else 1
    picks = np.arange(0, count, max(1, thinning))
    return RefitDraws(
        draws.held_out,
        None if draws.parameters is None else some_draws(draws.parameters, picks),
        None if draws.predictive is None else draws.predictive[picks],
        origins,
        log_weights[:, picks].astype(np.float32),
    )
