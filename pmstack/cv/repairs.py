"""Carry out the refits of all models, and enter their results."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmstack import memory, progress
from pmstack.adapters.fit_data import FitData
from pmstack.arrays import Positions
from pmstack.cv import executors, holdout, journal
from pmstack.cv.estimate import Estimate
from pmstack.cv.holdout import Outcome, Task
from pmstack.cv.journal import Entry
from pmstack.cv.refitters import Refitter, owner_of
from pmstack.errors import PmstackError, about_model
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

    def task(self) -> tuple[Hashable, Task]:
        """The work, and a key that is the same whenever the work is."""
        positions = np.concatenate(self.members)
        memory.require(
            80 * self.log_likelihood.n_draws * len(positions),
            f"holding out {len(positions):,} observations at once",
            "Use more folds, or fewer draws.",
        )
        full = holdout.by_unit(self.log_likelihood.columns(positions), self.members)
        seed = self.seeds.number
        key = (
            positions.tobytes(),
            digest(full.tobytes()),
            repr(self.fit.given.sample_kwargs),
            seed,
        )
        # The bridge needs true posterior draws, and none of those gives the data density 0.
        usable = np.isfinite(full).all() and not self.fit.approximate
        sequence = self.seeds.sequence(positions.astype("<i8").tobytes())
        return key, Task(self.refitter, self.members, full if usable else None, sequence)


def carry_out(
    jobs: Sequence[tuple[Estimate, Job]], executor: Any, finished: Sequence[Entry]
) -> None:
    """Do each job that an earlier call has not finished, and write all into their estimates.

    If all succeed, their entries in the journal are removed, and the `finished` ones too.
    """
    pages = [journal.page(owner_of(job.fit)) for _, job in jobs]
    keys: dict[int, Hashable] = {}
    outcomes: dict[int, Outcome | str] = {}
    with progress.bar("Refitting", len(jobs)) as advance:

        def to_do() -> Iterator[tuple[int, Task]]:
            for number, (_, job) in enumerate(jobs):
                with about_model(job.fit.name):
                    keys[number], task = job.task()
                if keys[number] in pages[number]:
                    outcomes[number] = pages[number][keys[number]]
                    advance(1)
                else:
                    yield number, task

        with closing(executors.run(to_do(), executor)) as ended:
            for number, outcome_of in ended:
                with about_model(jobs[number][1].fit.name):
                    outcomes[number] = outcome = outcome_of()
                if isinstance(outcome, Outcome) and outcome.problem is None:
                    pages[number][keys[number]] = outcome
                advance(1)

    for number, (estimate, job) in enumerate(jobs):
        _enter(estimate, job, outcomes[number])
        _require_values(estimate, job)
    if all(isinstance(one, Outcome) and one.problem is None for one in outcomes.values()):
        for number, key in keys.items():
            pages[number].pop(key, None)
        for page, key in finished:
            page.pop(key, None)


def _enter(estimate: Estimate, job: Job, outcome: Outcome | str) -> None:
    if isinstance(outcome, str):
        estimate.reliable[job.units] = False
        estimate.problems.update(dict.fromkeys(job.units.tolist(), outcome))
        return
    estimate.elpd_i[job.units] = outcome.log_density
    estimate.mcse_i[job.units] = outcome.mcse
    estimate.source[job.units] = job.source
    estimate.refits.append(outcome.remains)
    for unit, mcse in zip(job.units.tolist(), outcome.mcse, strict=True):
        estimate.judge(unit, outcome.problem or holdout.imprecision(mcse))


def _require_values(estimate: Estimate, job: Job) -> None:
    """Without a PSIS value to fall back on, a failed refit leaves no result."""
    if np.isnan(estimate.elpd_i[job.units]).any():
        unit = int(job.units[0])
        who = "" if job.fit.name is None else f"Model {job.fit.name!r}: "
        raise PmstackError(
            f"{who}with {estimate.units.label(unit)} held out, {estimate.problems[unit]}. The "
            "finished refits are kept: mend the cause and call again."
        )
