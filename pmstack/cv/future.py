"""Leave-future-out cross-validation (Bürkner, Gabry and Vehtari, 2020)."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from pmstack.backends.protocols import Given, InOrder, Refit, Refitter
from pmstack.cv.core import Estimate, Plan, Points, Scheme, Study, jobs, merge, tempering
from pmstack.data import Diagnosis, Observations, imprecision, log_likelihood
from pmstack.errors import InputError, require_count
from pmstack.montecarlo import log_mean_exp, precision
from pmstack.psis import pareto, plain
from pmstack.runtime import Entry, Floats, Positions, Seeds, digest, progress


@dataclass(frozen=True)
class LeaveFutureOut(Scheme):
    """Score each stretch of a time series given only its past.

    The model is refitted on the first observations. PSIS then carries that fit forward in time,
    and the model is refitted whenever k̂ passes the threshold. The observations must be in time
    order, each with a likelihood term that is conditional on those before it.

    Parameters
    ----------
    min_train : int
        How many observations come before the first that is predicted.
    horizon : int
        How many are predicted jointly at each step. Results are labelled by the first of them.
    k_threshold : float, optional
        Default: 0.7, or less for few draws. ``-np.inf`` refits at every step.

    Examples
    --------
    >>> cv = pmstack.cv.LeaveFutureOut(min_train=30)
    >>> pmstack.stack({"m": fits["parabola"]}, cv=cv, random_seed=1).elpd["m"].elpd_i.size
    10
    """

    min_train: int
    horizon: int = 1
    _: KW_ONLY
    k_threshold: float | None = None

    def __post_init__(self) -> None:
        require_count("min_train", self.min_train, 1)
        require_count("horizon", self.horizon, 1)

    def plan(self, study: Study) -> Plan:
        units = self._units(study)
        times = study.order
        terms, refitter = _in_order(study)
        matrix = terms.matrix
        weights = np.ones(len(times)) if terms.weights is None else terms.weights
        starts = range(self.min_train, len(times) - self.horizon + 1)
        full_log_likelihood = matrix.columns(times)
        log_likelihood.require_valid(full_log_likelihood, times, study.fit.observations)
        windows = (
            full_log_likelihood[:, start : start + self.horizon].sum(axis=1) for start in starts
        )
        lpd = float(sum(log_mean_exp(joint) for joint in windows))

        draws_digest = digest(full_log_likelihood.tobytes())
        seeds = study.seeds.or_from(draws_digest)
        pareto_k = np.full(len(starts), np.nan)
        entries: list[Entry[Refit]] = []
        errors: list[Floats] = []  # by refit: each draw's part in the error of all its steps
        steps = []
        resumed = 0
        refit = None
        log_ratios = np.empty(0)
        future_terms = np.empty((0, 0))
        with progress.bar("Stepping through time", len(starts)) as advance:
            for unit, start in enumerate(starts):
                source = "psis"
                if refit is not None:
                    # Importance sampling takes in the point that has just become the past.
                    weight = weights[times[start - 1]]
                    newly_seen = log_likelihood.weighted(future_terms[:, 0], weight)
                    log_ratios = log_ratios + newly_seen
                    future_terms = future_terms[:, 1:]
                    log_weights, pareto_k[unit] = plain.smooth_one(log_ratios)
                if refit is None or not pareto_k[unit] <= self._k_limit(len(future_terms)):
                    key = "future", times[start:].tobytes(), draws_digest, seeds.entropy
                    entries.append(refitter.entry(key))
                    resumed += entries[-1].get() is not None
                    refit = _refit_without(times[start:], study, refitter, seeds, entries[-1])
                    future_terms = refit.log_likelihood
                    source = "refit"
                    log_ratios = np.zeros(len(future_terms))
                    log_weights = log_ratios - np.log(len(future_terms))
                    errors.append(np.zeros(len(future_terms)))
                joint = future_terms[:, : self.horizon].sum(axis=1)
                elpd, mcse = map(np.ravel, precision.weighted_mean(log_weights, joint))
                errors[-1] += precision.influence(log_weights, joint, elpd)
                problem = refit.problem or imprecision(mcse.item())
                steps.append(Points(np.array([unit]), elpd, mcse, source, [problem]))
                advance(1)
        members = [times[start : start + self.horizon] for start in starts]
        estimate = merge(Estimate.blank("lfo", units, matrix.n_draws, "psis"), steps)
        estimate = replace(estimate, pareto_k=pareto_k, lpd=lpd, members=members, resumed=resumed)
        if np.isfinite(estimate.elpd):
            variance = float(sum(map(precision.variance_of_sum, errors)))
            estimate = replace(estimate, shared=(np.ones(len(starts), bool), variance))
        return Plan(estimate, entries=entries)

    def _k_limit(self, n_draws: int) -> float:
        return pareto.k_threshold(n_draws) if self.k_threshold is None else self.k_threshold

    def _units(self, study: Study) -> Observations:
        """The labels of the steps: the first observation that each predicts."""
        template = study.alignment.observations.template
        if template.ndim != 1 or len(study.fit.observations.parts) > 1:
            raise InputError(
                f"leave-future-out needs one series, and its observations have dims "
                f"{dict(template.sizes)}. Score one variable, with one term for each time."
            )
        index = template.get_index(template.dims[0])
        if index.dtype.kind in "iufM" and not index.is_monotonic_increasing:
            raise InputError(
                f"its labels along {template.dims[0]!r} do not rise. Sort the data by time."
            )
        stop = template.size - self.horizon + 1
        if stop <= self.min_train:
            raise InputError(
                f"min_train={self.min_train} and horizon={self.horizon} leave nothing of its "
                f"{template.size} observations to predict. Lower them."
            )
        return study.alignment.observations.at(np.arange(self.min_train, stop))


def _in_order(study: Study) -> InOrder:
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


def _refit_without(
    future: Positions, study: Study, refitter: Refitter, seeds: Seeds, entry: Entry[Refit]
) -> Refit:
    """The refit that lacks the `future` observations, from the journal if it is there."""

    def attempt() -> Refit:
        refit = refitter(future, np.zeros(len(future)), seeds.integer(f"future {len(future)}"))
        tempering.require_numbers(refit.log_likelihood)
        return refit

    refit = entry.get() or jobs.or_failure(attempt)
    if isinstance(refit, Diagnosis):
        raise jobs.resumable_error(f"all from {study.fit.observations.label(future[0])} on", refit)
    if refit.problem is None:
        entry.keep(refit)
    return refit
