"""The held-out densities of one set of points: refit, bridge, and temper until that is precise."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pmstack.arrays import Floats, Positions
from pmstack.cv import bridge
from pmstack.cv.bridge import Sample
from pmstack.cv.refitters import Refitter
from pmstack.errors import InputError

# Monte Carlo errors in nats. PSIS itself is about as far off as the second at k̂ = 0.7.
WANTED_MCSE = 0.1
TOLERATED_MCSE = 0.25
MAX_TEMPERED = 8
_MAX_DISAGREEMENT = 6.0


@dataclass(frozen=True, eq=False)
class Task:
    """All that one hold-out needs, so that it can be sent to another process.

    Attributes
    ----------
    members : list of arrays
        The observations of each unit whose joint density is wanted. All are held out together.
    full : (draws, units) array or None
        The units' log likelihood under the full fit, if that can be bridged with.
    """

    refitter: Refitter
    members: list[Positions]
    full: Floats | None
    seed: np.random.SeedSequence


@dataclass(frozen=True, eq=False)
class Outcome:
    """A log density and its error for each unit, and anything that went wrong with the refit."""

    log_density: Floats
    mcse: Floats
    problem: str | None
    predictive: Callable[[], Floats] | None


def by_unit(log_likelihood: Floats, members: list[Positions]) -> Floats:
    """Sum the columns, which are in the order of `members` end to end, for each unit."""
    starts = np.cumsum([0] + [len(unit) for unit in members[:-1]])
    return np.add.reduceat(log_likelihood, starts, axis=1)


def hold_out(task: Task) -> Outcome:
    holdout = np.concatenate(task.members)
    seeds = iter(task.seed.generate_state(MAX_TEMPERED + 2).tolist())
    refits = []

    def sample_at(power: float) -> Sample:
        refits.append(task.refitter(holdout, power, next(seeds)))
        if not np.all(refits[-1].log_likelihood < np.inf):
            raise FloatingPointError("the held-out log likelihood is NaN or +inf")
        return Sample(power, by_unit(refits[-1].log_likelihood, task.members))

    samples = [sample_at(0.0)]
    if task.full is not None:
        samples.append(Sample(1.0, task.full))
    found = bridge.estimate(samples)

    wanted = WANTED_MCSE if len(task.members) == 1 else TOLERATED_MCSE
    for _ in range(MAX_TEMPERED if task.refitter.tempers else 0):
        if found.mcse.max() <= wanted or any(refit.problem for refit in refits):
            break
        samples.append(sample_at(_next_power(samples)))
        samples.sort(key=lambda sample: sample.power)
        found = bridge.estimate(samples)

    problem = next((refit.problem for refit in refits if refit.problem), None)
    if any(bridge.disagreement(*pair) > _MAX_DISAGREEMENT for pair in pairwise(samples)):
        found = bridge.estimate(samples[:1])
        problem = problem or (
            "the refit and the full fit differ by more than the held-out likelihood, so one has "
            "not converged, or they are not the same model, or the wrong points were held out"
        )
    return Outcome(found.log_density, found.mcse, problem, refits[0].predictive)


def attempt(task: Task) -> Outcome | str:
    """`hold_out`, or why it failed. Only a mistake in the input is raised."""
    try:
        return hold_out(task)
    except InputError:
        raise
    except Exception as error:
        cause = str(error).strip().split("\n")[0]
        return f"the refit failed ({type(error).__name__}: {cause})"


def _next_power(samples: list[Sample]) -> float:
    """Split the step with the least overlap into two that are equally hard.

    A step's difficulty is ∫ sd(L) dλ, and 1 / sd(L) is linear in λ for a normal model.
    """
    if len(samples) == 1:
        return 1.0
    low, high = min(pairwise(samples), key=lambda pair: bridge.overlap(*pair))
    spread_low, spread_high = (np.sqrt(_spread(sample.joint)) for sample in (low, high))
    share = np.clip(spread_high / (spread_low + spread_high), 0.01, 0.9)
    return float(low.power + share * (high.power - low.power))


def _spread(values: Floats) -> float:
    lower, upper = np.quantile(values, [0.1, 0.9])
    return float(upper - lower) + 1e-12
