"""The held-out densities of one set of points: refit, bridge, and temper until that is precise."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pmstack.backends.protocols import RefitDraws, Refitter
from pmstack.data import Diagnosis, Kind
from pmstack.data.log_likelihood import weighted
from pmstack.montecarlo import TOLERATED_MCSE, WANTED_MCSE, bridge
from pmstack.montecarlo.bridge import Bridged, Sample
from pmstack.psis import pareto, plain
from pmstack.runtime import Floats, Positions

MAX_TEMPERED = 8
_MAX_DISAGREEMENT = 6.0
_SAFE_MCSE = 0.05


@dataclass(frozen=True, eq=False)
class HoldOutTask:
    """All that one hold-out needs, so that it can be sent to another process.

    Attributes
    ----------
    members : list of arrays
        The observations of each unit whose joint density is wanted. All are held out together.
    full : Sample or None
        The units' log likelihood under the full fit, if that can be bridged with.
    also_out : array
        Further observations that are held out, and not scored.
    weights : array or None
        How often each of the members, end to end, counts in the posterior.
    """

    members: list[Positions]
    full: Sample | None
    seed: np.random.SeedSequence
    also_out: Positions
    weights: Floats | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """A log density and its error for each unit, and anything that went wrong with the refit.

    The units share draws, so the `variance` of their total can be more than the sum of theirs.
    """

    elpd_i: Floats
    mcse: Floats
    variance: float
    problem: Diagnosis | None
    refit_draws: RefitDraws


def sum_by_unit(log_likelihood: Floats, members: list[Positions]) -> Floats:
    """Sum the columns, which are in the order of `members` end to end, for each unit."""
    starts = np.cumsum([0] + [len(unit) for unit in members[:-1]])
    return np.add.reduceat(log_likelihood, starts, axis=1)


def hold_out(refitter: Refitter, task: HoldOutTask) -> Outcome:
    """Refit without the task's units, and estimate the density of each."""
    refits = _Refits(refitter, task)
    units = np.arange(len(task.members))
    without_units = refits.sample(units, 0.0)
    samples = [without_units] if task.full is None else [without_units, task.full]
    if len(units) == 1:
        bridged = refits.temper(0, samples)
    else:
        bridged = refits.checked(samples)
        # No mixture of a fold's two ends need come near the posterior that has just one unit back.
        for unit in np.argsort(-bridged.mcse):
            if bridged.mcse[unit] > TOLERATED_MCSE and refits.can_temper():
                tempered = refits.temper(unit, [without_units.at_points(np.array([unit]))])
                bridged.log_density[unit] = tempered.log_density[0]
                bridged.mcse[unit] = tempered.mcse[0]
                bridged = replace(bridged, variance=0.0)
    variance = float(np.fmax(bridged.variance, np.sum(bridged.mcse**2)))
    return Outcome(
        bridged.log_density, bridged.mcse, variance, refits.problem, refits.first_draws[0]
    )


class _Refits:
    """The refits of one task, and the first thing that went wrong with any."""

    def __init__(self, refitter: Refitter, task: HoldOutTask) -> None:
        self.refitter = refitter
        self.task = task
        self.seeds = task.seed.generate_state(MAX_TEMPERED + 1).tolist()
        self.first_draws: list[RefitDraws] = []
        self.problem: Diagnosis | None = None

    def sample(self, units: Positions, power: float) -> Sample:
        """Refit with these units at this power, and the task's other units left out."""
        members = self.task.members
        powers = np.repeat(power * np.isin(range(len(members)), units), list(map(len, members)))
        held_out = np.concatenate([*members, self.task.also_out])
        n_scored = len(powers)
        refit = self.refitter(
            held_out,
            np.pad(powers, (0, len(held_out) - n_scored)),
            self.seeds.pop(),
            list(map(len, members)),
        )
        log_likelihood = refit.log_likelihood[:, :n_scored]
        require_numbers(log_likelihood)
        self.first_draws = self.first_draws or [replace(refit.draws, held_out=held_out[:n_scored])]
        self.problem = self.problem or refit.problem
        weights = self.task.weights
        removed = None
        if weights is not None:
            removed = sum_by_unit(weighted(log_likelihood, weights), members)
        return Sample(power, sum_by_unit(log_likelihood, members), removed).at_points(units)

    def can_temper(self) -> bool:
        """Whether a further fit at a power between 0 and 1 is possible and can be trusted."""
        return self.refitter.tempers and bool(self.seeds) and self.problem is None

    def temper(self, unit: int, samples: list[Sample]) -> Bridged:
        """Add fits between one unit's samples until its density is precise."""
        while self.can_temper() and not _pooled(samples).mcse[0] <= WANTED_MCSE:
            samples = [*samples, self.sample(np.array([unit]), _next_power(samples))]
            samples.sort(key=lambda sample: sample.power)
        return self.checked(samples)

    def checked(self, samples: list[Sample]) -> Bridged:
        """The pooled estimate, or the refit's alone if the samples do not belong together."""
        z_scores = (bridge.disagreement(low, high) for low, high in pairwise(samples))
        if any(z > _MAX_DISAGREEMENT for z in z_scores):
            samples = samples[:1]
            self.problem = self.problem or Diagnosis(Kind.SAMPLES_DISAGREE)
        return _pooled(samples)


def _pooled(samples: list[Sample]) -> Bridged:
    """The bridge estimate from all the samples, with an infinite error where k̂ is high."""
    bridged = bridge.estimate(samples)
    if len(samples) > 1 and len(bridged.mcse) == 1 and samples[0].weighted is None:
        return bridged
    # The target is not itself among the samples, so its weights may be too heavy-tailed for
    # their variance to mean anything.
    doubtful = np.flatnonzero((bridged.mcse > _SAFE_MCSE) & (bridged.mcse < np.inf))
    n_draws = len(bridged.log_terms)
    tail_lengths = pareto.tail_length(n_draws, np.ones(len(doubtful)))
    pareto_k = plain.smooth(bridged.log_terms[:, doubtful].T, tail_lengths)[1]
    bridged.mcse[doubtful[pareto_k > pareto.k_threshold(n_draws)]] = np.inf
    return bridged


def require_numbers(log_likelihood: Floats) -> None:
    """Fail a refit whose log likelihood is NaN or +inf. It may be -inf."""
    if not np.all(log_likelihood < np.inf):
        raise FloatingPointError("the held-out log likelihood is NaN or +inf")


def _next_power(samples: list[Sample]) -> float:
    """The power that splits the step with the least overlap into two equally hard ones.

    A step's difficulty is ∫ sd(L) dλ, with L the held-out log likelihood and λ its power. For a
    normal model, 1 / sd(L) is linear in λ.
    """
    if len(samples) == 1:
        return 1.0
    low, high = min(pairwise(samples), key=lambda neighbours: bridge.overlap(*neighbours))
    spread_low, spread_high = (np.sqrt(_spread(sample.joint)) for sample in (low, high))
    share = np.clip(spread_high / (spread_low + spread_high), 0.01, 0.9)
    return float(low.power + share * (high.power - low.power))


def _spread(values: Floats) -> float:
    """The width of the central 80%, kept above 0."""
    lower, upper = np.quantile(values, [0.1, 0.9])
    return float(upper - lower) + 1e-12
