"""Carry out the refits of all models, side by side, and make points of their outcomes."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from pmstack.backends.protocols import Given, Refitter
from pmstack.cv.core import tempering
from pmstack.cv.core.estimate import Estimate, Points, merge
from pmstack.cv.core.tempering import Outcome, Task
from pmstack.data import Diagnosis, Kind, imprecision, log_likelihood
from pmstack.errors import InputError, PmstackError, about_model, first_line
from pmstack.fits import FitData
from pmstack.montecarlo.bridge import Sample
from pmstack.runtime import Entry, Positions, Seeds, digest, executors, machine, progress

Result = TypeVar("Result")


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

    def task(self, seeds: Seeds) -> tuple[Entry[Outcome], Task]:
        """The work, and its place in the journal."""
        positions, terms = np.concatenate(self.members), self.fit.terms
        machine.require_memory(
            terms.matrix.n_draws * (80 * len(positions) + 16 * len(self.also_out)),
            f"holding out {len(positions) + len(self.also_out):,} observations at once",
            "Use more folds, or fewer draws.",
        )
        full, weights, removed = terms.of_units(self.members), terms.weights, None
        if weights is not None:
            removed = log_likelihood.sums(terms.matrix, terms.observations, self.members, weights)
        held_out = np.append(positions, self.also_out).astype("<i8").tobytes()
        draws = digest(full.tobytes())
        seeds = seeds.or_from(draws)
        # The bridge needs true posterior draws, none of which gives the data density 0, and a
        # refit that lacks just these units.
        usable = np.isfinite(full).all() and not terms.approximate and not self.also_out.size
        usable &= terms.given is Given.NOTHING or len(self.members) == 1
        sample, weights = (
            Sample(1.0, full, removed),
            None if weights is None else weights[positions],
        )
        task = Task(
            self.members,
            sample if usable else None,
            seeds.sequence(held_out),
            self.also_out,
            weights,
        )
        return self.refitter.entry((held_out, draws, usable, seeds.entropy)), task


def carry_out(
    work: Mapping[str, tuple[Estimate, Sequence[Job]]], seeds: Seeds, executor: object
) -> dict[str, Estimate]:
    """Each estimate with its jobs done. Those that an earlier call finished are not done again."""
    jobs = {(name, at): job for name, (_, own) in work.items() for at, job in enumerate(own)}
    entries: dict[tuple[str, int], Entry[Outcome]] = {}
    outcomes: dict[tuple[str, int], Outcome | Diagnosis] = {}
    resumed: Counter[str] = Counter()
    with progress.bar("Refitting", len(jobs)) as advance:

        def to_do() -> Iterator[tuple[tuple[str, int], Refitter, Task]]:
            for tag, job in jobs.items():
                with about_model(job.fit.name):
                    entries[tag], task = job.task(seeds)
                if (kept := entries[tag].get()) is None:
                    yield tag, job.refitter, task
                else:
                    resumed[tag[0]] += kept not in outcomes.values()
                    outcomes[tag] = kept
                    advance(1)

        with closing(executors.run(_attempt, to_do(), executor)) as ended:
            for tag, outcome_of in ended:
                with about_model(jobs[tag].fit.name):
                    outcomes[tag] = outcome = or_failure(outcome_of)  # a worker may be lost
                if isinstance(outcome, Outcome) and outcome.problem is None:
                    entries[tag].keep(outcome)
                advance(1)

    estimates = {}
    for name, (estimate, own) in work.items():
        with about_model(own[0].fit.name):
            repairs = [_points(estimate, job, outcomes[name, at]) for at, job in enumerate(own)]
        estimates[name] = replace(merge(estimate, repairs), resumed=resumed[name])
    if all(isinstance(one, Outcome) and one.problem is None for one in outcomes.values()):
        for entry in entries.values():
            entry.forget()
    return estimates


def _attempt(refitter: Refitter, task: Task) -> Outcome | Diagnosis:
    return or_failure(partial(tempering.hold_out, refitter, task))


def or_failure(refit: Callable[[], Result]) -> Result | Diagnosis:
    """What it returns, or why it failed. Only a mistake in the input is raised."""
    try:
        return refit()
    except InputError:
        raise
    except Exception as error:
        return Diagnosis(Kind.REFIT_FAILED, (first_line(error),))


def resumable(held_out: str, failure: Diagnosis) -> PmstackError:
    """The error for a refit that failed, where nothing else can give its values."""
    return PmstackError(
        f"with {held_out} held out, the refit failed ({failure.figures[0]}). The finished refits "
        "are kept: mend the cause and call again."
    )


def _points(estimate: Estimate, job: Job, outcome: Outcome | Diagnosis) -> Points:
    units = job.units
    if isinstance(outcome, Outcome):
        problems = [outcome.problem or imprecision(mcse) for mcse in outcome.mcse]
        values = outcome.elpd_i, outcome.mcse
        return Points(units, *values, job.source, problems, outcome.remains, outcome.variance)
    if np.isnan(estimate.elpd_i[units]).any():  # no PSIS value to fall back on
        raise resumable(estimate.units.label(units[0]), outcome)
    old = estimate.elpd_i[units], estimate.mcse_i[units], estimate.source[units]
    return Points(units, *old, [outcome] * len(units))
