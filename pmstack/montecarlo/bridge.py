"""Held-out densities from the draws of a refit, pooled with those of fits that saw the points.

Let L be the held-out points' joint log likelihood. Each sample comes from a posterior
q_j ∝ q_0 exp(λ_j L): the refit has λ = 0, the full fit λ = 1, and tempered fits lie between. The
pooled draws are an importance sample from the mixture of these, once their normalising constants
are known, and those solve the equations of Meng and Wong (1996); for more than two samples, of
Kong, McCullagh, Meng, Nicolae and Tan (2003). With the refit alone it is the plain mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pmstack.montecarlo.log_sums import log_sum_exp
from pmstack.montecarlo.precision import variance_of_sum
from pmstack.runtime import Floats, Positions

_FLOOR = -1e100


@dataclass(frozen=True, eq=False)
class Sample:
    """The held-out log likelihood, (draws, points), under a posterior that has it to `power`.

    Where the points have weights, L is the sum of `weighted`.
    """

    power: float
    log_likelihood: Floats
    weighted: Floats | None = None

    def at_points(self, points: Positions) -> "Sample":
        weighted = None if self.weighted is None else self.weighted[:, points]
        return Sample(self.power, self.log_likelihood[:, points], weighted)

    @cached_property
    def joint(self) -> Floats:
        # Finite, so that a power of 0 can multiply it.
        terms = self.log_likelihood if self.weighted is None else self.weighted
        return np.maximum(terms.sum(axis=1), _FLOOR)


@dataclass(frozen=True)
class Bridged:
    """Each point's log density under the refit's posterior, and its Monte Carlo error.

    `log_terms` (pooled draws, points) are what was summed. `variance` is that of the points' total.
    """

    log_density: Floats
    mcse: Floats
    log_terms: Floats
    variance: float


def estimate(samples: Sequence[Sample]) -> Bridged:
    """Pool `samples`, which are in ascending order of power, from 0."""
    counts = np.array([len(sample.joint) for sample in samples])
    log_q = np.outer(np.concatenate([s.joint for s in samples]), [s.power for s in samples])
    constants = np.cumsum([0.0] + [_log_ratio(*pair) for pair in pairwise(samples)])
    for _ in range(50):
        log_mixture = log_sum_exp(log_q - constants + np.log(counts))
        weights = np.exp(log_q - constants - log_mixture[:, None])
        inverse = _inverse_jacobian(weights, counts)
        step = inverse @ (weights.sum(axis=0) - 1)[1:]
        if len(samples) <= 2 or np.abs(step).max() < 1e-9:
            break
        constants[1:] += np.clip(step, -1, 1)

    terms = np.concatenate([sample.log_likelihood for sample in samples]) - log_mixture[:, None]
    log_density = log_sum_exp(terms, axis=0)
    shares = np.exp(terms - np.where(np.isfinite(log_density), log_density, 0))
    # The delta method: a draw moves the estimate directly, and through the constants.
    reliance = counts[1:, None] * weights[:, 1:].T @ shares
    influence = shares + weights[:, 1:] @ inverse.T @ reliance
    by_sample = np.split(influence, np.cumsum(counts)[:-1])
    variance = sum(map(variance_of_sum, by_sample))
    of_total = float(
        sum(variance_of_sum(sample_influence.sum(axis=1)) for sample_influence in by_sample)
    )
    for step, pair in enumerate(pairwise(samples)):
        variance = np.maximum(variance, _blind_variance(*pair) * reliance[step:].sum(axis=0) ** 2)
    mcse = np.where(np.isfinite(log_density), np.sqrt(variance), np.inf)
    ruled_out = log_density < -np.sqrt(-_FLOOR)  # by every draw of the refit
    log_density[ruled_out], mcse[ruled_out] = -np.inf, np.inf
    return Bridged(log_density, mcse, terms, of_total)


def overlap(low: Sample, high: Sample) -> float:
    """About how many draws of two neighbouring samples could as well be the other's."""
    chance = _chance_of_high(low, high, _log_ratio(low, high))
    return float(np.sum(chance * (1 - chance)))


def disagreement(low: Sample, high: Sample) -> float:
    """A z-score for the two samples' not differing by the held-out likelihood alone.

    If they do, L tells which sample a draw is from by a logistic curve of known slope. This is
    the score test of that slope.
    """
    joint = np.concatenate([low.joint, high.joint])
    chance = _chance_of_high(low, high, _log_ratio(low, high))
    information = chance * (1 - chance)
    if information.sum() < 10 or np.ptp(joint) < 1e-6:
        return 0.0
    rank = np.searchsorted(np.sort(joint), joint) / len(joint)
    rank -= np.average(rank, weights=information)
    scores = ((np.arange(len(joint)) >= len(low.joint)) - chance) * rank
    variance = sum(
        variance_of_sum(sample_scores) for sample_scores in np.split(scores, [len(low.joint)])
    )
    return float(abs(scores.sum()) / np.sqrt(max(variance, information @ rank**2, 1e-12)))


def _blind_variance(low: Sample, high: Sample) -> float:
    """The variance of a step with almost no overlap, which its few draws cannot show."""
    shared = overlap(low, high)
    if shared > 10:
        return 0.0
    # The log ratio is the mean of L along the path, so it lies between the ends' values.
    span = (high.power - low.power) * (np.median(high.joint) - np.median(low.joint))
    return float(min(1 / max(shared, 1e-300), (span / 2) ** 2))


def _chance_of_high(low: Sample, high: Sample, log_ratio: float) -> Floats:
    from scipy.special import expit

    joint = np.concatenate([low.joint, high.joint])
    odds = np.log(len(high.joint) / len(low.joint))
    return expit((high.power - low.power) * joint - log_ratio + odds)


def _log_ratio(low: Sample, high: Sample) -> float:
    """The log ratio of two samples' normalising constants: the two-sample bridge."""
    from scipy.optimize import brentq

    odds = np.log(len(high.joint) / len(low.joint))
    a, b = ((high.power - low.power) * sample.joint + odds for sample in (low, high))

    def imbalance(c: float) -> float:
        # log Σ expit(a − c) − log Σ expit(c − b): in logs, as both vanish without overlap.
        return float(log_sum_exp(-np.logaddexp(0, c - a)) - log_sum_exp(-np.logaddexp(0, b - c)))

    both = np.concatenate([a, b])
    return float(brentq(imbalance, both.min() - 50, both.max() + 50, xtol=1e-12, maxiter=2000))


def _inverse_jacobian(weights: Floats, counts: Floats) -> Floats:
    """Of the equations for all constants but the first, which is fixed."""
    jacobian = -(weights.T @ weights) * counts
    # The rows sum to 0. Summing the small entries keeps the digits that 1 − diagonal would lose.
    np.fill_diagonal(jacobian, 0)
    np.fill_diagonal(jacobian, -jacobian.sum(axis=1) + 1e-12)
    return np.linalg.inv(jacobian[1:, 1:])
