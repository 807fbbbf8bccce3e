"""Leave-future-out cross-validation (Bürkner, Gabry and Vehtari, 2020)."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from pmstack import progress
from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats, Positions
from pmstack.cv import holdout, journal, log_likelihood, monte_carlo
from pmstack.cv.estimate import Estimate
from pmstack.cv.journal import Entry
from pmstack.cv.refitters import Refit, Refitter, refitter_of
from pmstack.cv.scheme import Plan, Scheme, Study
from pmstack.errors import InputError, require_count
from pmstack.logs import log_mean_exp
from pmstack.psis import pareto, plain
from pmstack.seeds import digest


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
    """

    min_train: int
    horizon: int = 1
    _: KW_ONLY
    k_threshold: float | None = None

    def __post_init__(self) -> None:
        require_count("min_train", self.min_train, 1)
        require_count("horizon", self.horizon, 1)

    def plan(self, study: Study) -> Plan:
        matrix, times = study.log_likelihood, study.order
        estimate = Estimate.blank("lfo", self._units(study), matrix.n_draws, "psis")
        starts = range(self.min_train, len(times) - self.horizon + 1)
        estimate.members = [times[start : start + self.horizon] for start in starts]
        full = matrix.columns(times)
        log_likelihood.require_valid(full, times, study.fit.observations)
        windows = (full[:, start : start + self.horizon].sum(axis=1) for start in starts)
        estimate.lpd = float(sum(log_mean_exp(joint) for joint in windows))

        refitter, fingerprint = refitter_of(study.fit), digest(full.tobytes())
        entries: list[Entry] = []
        refit, log_ratios, future = None, np.empty(0), np.empty((0, 0))
        with progress.bar("Stepping through time", len(starts)) as advance:
            for unit, start in enumerate(starts):
                if refit is not None:
                    log_ratios, future = log_ratios + future[:, 0], future[:, 1:]
                    log_weights, estimate.pareto_k[unit] = plain.smooth_one(log_ratios)
                if refit is None or not estimate.pareto_k[unit] <= self._limit(len(future)):
                    entries.append(Entry.of(study.fit, study.seeds, ("future", start, fingerprint)))
                    refit = _without(times[start:], study, refitter, entries[-1])
                    future, estimate.source[unit] = refit.log_likelihood, "refit"
                    log_ratios = np.zeros(len(future))
                    log_weights = log_ratios - np.log(len(future))
                joint = future[:, : self.horizon].sum(axis=1)
                _enter(estimate, unit, log_weights, joint, refit.problem)
                advance(1)
        return Plan(estimate, entries=entries)

    def _limit(self, n_draws: int) -> float:
        return pareto.k_threshold(n_draws) if self.k_threshold is None else self.k_threshold

    def _units(self, study: Study) -> Observations:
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
        last = template.size - self.horizon + 1
        if last <= self.min_train:
            raise InputError(
                f"min_train={self.min_train} and horizon={self.horizon} leave nothing of its "
                f"{template.size} observations to predict. Lower them."
            )
        return Observations(
            (template.assign_coords({template.dims[0]: index})[self.min_train : last],)
        )


def _without(future: Positions, study: Study, refitter: Refitter, entry: Entry) -> Refit:
    seed = study.seeds.integer(f"future {len(future)}")
    try:
        refit: Refit = entry.get() or refitter(future, np.zeros(len(future)), seed)
        holdout.require_numbers(refit)
    except InputError:
        raise
    except Exception as error:
        held_out = f"all from {study.fit.observations.label(future[0])} on"
        raise journal.resumable(held_out, holdout.failure(error)) from error
    if refit.problem is None:
        entry.keep(refit)
    return refit


def _enter(
    estimate: Estimate, unit: int, log_weights: Floats, joint: Floats, problem: str | None
) -> None:
    estimate.elpd_i[unit], estimate.mcse_i[unit] = monte_carlo.weighted_mean(log_weights, joint)
    estimate.judge(unit, problem or monte_carlo.imprecision(estimate.mcse_i[unit]))
