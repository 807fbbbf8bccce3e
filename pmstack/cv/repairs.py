"""Carry out the refits of all models, and enter their results."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmstack import memory, progress
from pmstack.adapters.fit_data import FitData
from pmstack.arrays import Positions
from pmstack.cv import executors, holdout, journal, monte_carlo
from pmstack.cv.estimate import Estimate
from pmstack.cv.holdout import Outcome, Task
from pmstack.cv.journal import Entry
from pmstack.cv.refitters import Refitter
from pmstack.errors import about_model
from pmstack.psis.matrix import Matrix
from pmstack.seeds import Seeds, digest


@dataclass(frozen=True, eq=False)
class Job:
    """One refit to be done.

    Attributes
    ----------
    units : array
        The positions in the estimate that it fills.
    members : list of arrays
        The observations of each of those units.
    """

    fit: FitData
    log_likelihood: Matrix
    refitter: Refitter
    units: Positions
    members: list[Positions]
    source: str
    seeds: Seeds

    def task(self) -> tuple[Entry, Task]:
        """The work, and its place in the journal."""
        positions = np.concatenate(self.members)
        memory.require(
            80 * self.log_likelihood.n_draws * len(positions),
            f"holding out {len(positions):,} observations at once",
            "Use more folds, or fewer draws.",
        )
        full = holdout.by_unit(self.log_likelihood.columns(positions), self.members)
        entry = Entry.of(self.fit, self.seeds, (positions.tobytes(), digest(full.tobytes())))
        # The bridge needs true posterior draws, and none of those gives the data density 0.
        usable = np.isfinite(full).all() and not self.fit.approximate
        sequence = self.seeds.sequence(positions.astype("<i8").tobytes())
        return entry, Task(self.refitter, self.members, full if usable else None, sequence)


def carry_out(
    jobs: Sequence[tuple[Estimate, Job]], executor: Any, finished: Sequence[Entry]
) -> None:
    """Do each job that an earlier call has not finished, and write all into their estimates.

    If all succeed, their entries in the journal are removed, and the `finished` ones too.
    """
    entries: dict[int, Entry] = {}
    outcomes: dict[int, Outcome | str] = {}
    with progress.bar("Refitting", len(jobs)) as advance:

        def to_do() -> Iterator[tuple[int, Task]]:
            for number, (_, job) in enumerate(jobs):
                with about_model(job.fit.name):
                    entries[number], task = job.task()
                if (kept := entries[number].get()) is None:
                    yield number, task
                else:
                    outcomes[number] = kept
                    advance(1)

        with closing(executors.run(to_do(), executor)) as ended:
            for number, outcome_of in ended:
                with about_model(jobs[number][1].fit.name):
                    outcomes[number] = outcome_of()
                if _succeeded(outcomes[number]):
                    entries[number].keep(outcomes[number])
                advance(1)

    for number, (estimate, job) in enumerate(jobs):
        with about_model(job.fit.name):
            _enter(estimate, job, outcomes[number])
    if all(map(_succeeded, outcomes.values())):
        for entry in (*entries.values(), *finished):
            entry.forget()


def _succeeded(outcome: Outcome | str) -> bool:
    return isinstance(outcome, Outcome) and outcome.problem is None


def _enter(estimate: Estimate, job: Job, outcome: Outcome | str) -> None:
    if isinstance(outcome, str):
        if np.isnan(estimate.elpd_i[job.units]).any():  # no PSIS value to fall back on
            raise journal.resumable(estimate.units.label(job.units[0]), outcome)
        estimate.reliable[job.units] = False
        estimate.problems.update(dict.fromkeys(job.units.tolist(), outcome))
        return
    estimate.elpd_i[job.units] = outcome.log_density
    estimate.mcse_i[job.units] = outcome.mcse
    estimate.source[job.units] = job.source
    estimate.refits.append(outcome.remains)
    for unit, mcse in zip(job.units.tolist(), outcome.mcse, strict=True):
        estimate.judge(unit, outcome.problem or monte_carlo.imprecision(mcse))
