"""Run the refits of all models side by side, and merge their values into the estimates."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from pmstack.backends.protocols import Density, Given, Refitter
from pmstack.cv.core import tempering
from pmstack.cv.core.estimate import Estimate, Points, merge
from pmstack.cv.core.tempering import HoldOutTask, Outcome
from pmstack.data import Diagnosis, Kind, imprecision, log_likelihood
from pmstack.errors import InputError, PmstackError, about_model, first_line
from pmstack.fits import FitData
from pmstack.montecarlo.bridge import Sample
from pmstack.runtime import Entry, Positions, Seeds, digest, executors, machine, progress

Result = TypeVar("Result")

_FEWER_FOLDS = "Fewer folds need fewer refits."
_NO_REPAIRS = (
    "pmstack.cv.LOO(max_refits=0, integrate=True) skips the refits, and leaves points unreliable."
)


@dataclass(frozen=True, eq=False)
class Job:
    """One refit to be done.

    Attributes
    ----------
    units : array
        The positions in the estimate that it fills.
    members : list of arrays
        The observations of each of those units.
    also_out : array
        Further observations that the refit must not see.
    """

    fit: FitData
    refitter: Refitter
    units: Positions
    members: list[Positions]
    source: str
    also_out: Positions = field(default_factory=lambda: np.empty(0, np.intp))

    def task(self, seeds: Seeds) -> tuple[Entry[Outcome], HoldOutTask]:
        """The job's place in the journal, and its work in a form that can go to a worker."""
        positions = np.concatenate(self.members)
        terms = self.fit.terms
        machine.require_memory(
            terms.matrix.n_draws * (80 * len(positions) + 16 * len(self.also_out)),
            f"holding out {len(positions) + len(self.also_out):,} observations at once",
            "Use more folds, or fewer draws.",
        )
        full_log_likelihood = terms.of_units(self.members)
        weights = terms.weights
        removed = None
        if weights is not None:
            removed = log_likelihood.sums(terms.matrix, terms.observations, self.members, weights)
        held_out = np.append(positions, self.also_out).astype("<i8").tobytes()
        draws_digest = digest(full_log_likelihood.tobytes())
        seeds = seeds.or_from(draws_digest)
        # The bridge needs true posterior draws, none of which gives the data density 0, and a
        # refit that lacks just these units. A prior that only its sampler knows may change too.
        can_bridge = (
            np.isfinite(full_log_likelihood).all()
            and not terms.approximate
            and not self.also_out.size
            and Density not in self.fit.backend.withheld
        )
        can_bridge &= terms.given is Given.NOTHING or len(self.members) == 1
        sample = Sample(1.0, full_log_likelihood, removed)
        weights = None if weights is None else weights[positions]
        task = HoldOutTask(
            self.members,
            sample if can_bridge else None,
            seeds.sequence(held_out),
            self.also_out,
            weights,
        )
        return self.refitter.entry((held_out, draws_digest, can_bridge, seeds.entropy)), task


def carry_out(
    work: Mapping[str, tuple[Estimate, Sequence[Job]]], seeds: Seeds, executor: object
) -> dict[str, Estimate]:
    """Each model's estimate with its jobs done.

    Jobs that an earlier call finished are taken from the journal, which is cleared only when all
    have succeeded.
    """
    jobs = {
        (name, number): job
        for name, (_, model_jobs) in work.items()
        for number, job in enumerate(model_jobs)
    }
    entries: dict[tuple[str, int], Entry[Outcome]] = {}
    outcomes: dict[tuple[str, int], Outcome | Diagnosis] = {}
    resumed: Counter[str] = Counter()
    shortcut = _NO_REPAIRS if any(_has_psis(*model) for model in work.values()) else _FEWER_FOLDS
    if executor is None:
        shortcut += " In stack, a cv= with an executor would share them out."
    with progress.bar("Refitting", len(jobs), shortcut) as advance:

        def to_do() -> Iterator[tuple[tuple[str, int], Refitter, HoldOutTask]]:
            for tag, job in jobs.items():
                with about_model(job.fit.name):
                    entries[tag], task = job.task(seeds)
                if (journalled := entries[tag].get()) is None:
                    yield tag, job.refitter, task
                else:
                    resumed[tag[0]] += journalled not in outcomes.values()
                    outcomes[tag] = journalled
                    advance(1)

        with closing(executors.run(_attempt, to_do(), executor)) as ended:
            for tag, get_outcome in ended:
                with about_model(jobs[tag].fit.name):
                    outcomes[tag] = outcome = or_failure(get_outcome)  # a worker may be lost
                if isinstance(outcome, Outcome) and outcome.problem is None:
                    entries[tag].keep(outcome)
                advance(1)

    estimates = {}
    for name, (estimate, model_jobs) in work.items():
        with about_model(model_jobs[0].fit.name):
            repairs = [
                _new_values(estimate, job, outcomes[name, number])
                for number, job in enumerate(model_jobs)
            ]
        estimates[name] = replace(merge(estimate, repairs), resumed=resumed[name])
    if all(isinstance(done, Outcome) and done.problem is None for done in outcomes.values()):
        for entry in entries.values():
            entry.forget()
    return estimates


def _has_psis(estimate: Estimate, jobs: Sequence[Job]) -> bool:
    """Whether the jobs only repair values that the estimate has already."""
    return not any(np.isnan(estimate.elpd_i[job.units]).any() for job in jobs)


def _attempt(refitter: Refitter, task: HoldOutTask) -> Outcome | Diagnosis:
    """A task's outcome, or why its refit failed. This is what a worker runs."""
    return or_failure(partial(tempering.hold_out, refitter, task))


def or_failure(refit: Callable[[], Result]) -> Result | Diagnosis:
    """What `refit` returns, or why it failed. Only a mistake in the input is raised."""
    try:
        return refit()
    except InputError:
        raise
    except Exception as error:
        return Diagnosis(Kind.REFIT_FAILED, (first_line(error),))


def resumable_error(held_out: str, failure: Diagnosis) -> PmstackError:
    """The error for a refit that failed, where nothing else can give its values."""
    return PmstackError(
        f"with {held_out} held out, the refit failed ({failure.figures[0]}). The finished refits "
        "are kept: mend the cause and call again."
    )


def _new_values(estimate: Estimate, job: Job, outcome: Outcome | Diagnosis) -> Points:
    """The values that a job gives its units. If it failed, they keep their PSIS values."""
    units = job.units
    if isinstance(outcome, Outcome):
        problems = [outcome.problem or imprecision(mcse) for mcse in outcome.mcse]
        return Points(
            units,
            outcome.elpd_i,
            outcome.mcse,
            job.source,
            problems,
            outcome.refit_draws,
            outcome.variance,
        )
    if np.isnan(estimate.elpd_i[units]).any():  # no PSIS value to fall back on
        others = f" and {len(units) - 1} more" if len(units) > 1 else ""
        raise resumable_error(estimate.units.label(units[0]) + others, outcome)
    by_psis = estimate.elpd_i[units], estimate.mcse_i[units], estimate.source[units]
    return Points(units, *by_psis, [outcome] * len(units))
