"""Whether events happen as often as their risks say (Dimitriadis, Gneiting and Jordan, 2021).

The curve is the isotonic regression of the event on its held-out risk. It is set beside the curves
of events that are simulated at those risks. As for the PIT, the average and the slope are tested by
themselves, and the rest with those taken out, since a model may have fitted them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pmstack.montecarlo import Dependence
from pmstack.runtime import Floats, Mask, Positions, evenly_spaced

# The chances that a true model fails by its average, by its slope, and by any other departure.
_BIAS_LEVEL, _SLOPE_LEVEL, _SHAPE_LEVEL = 0.0075, 0.0125, 0.03
_SIMULATIONS, _MOST_BINS = 1000, 500
# Added to each variance, so that a single event at a tiny risk does not decide the test of shape.
_FLOOR = 0.01


@dataclass(frozen=True, eq=False)
class ReliabilityCheck:
    """At some rising risks: the curve, a 95% band for each by itself, and any faults in words."""

    risks: Floats
    curve: Floats
    low: Floats
    high: Floats
    faults: list[str]


def check(
    risk: Floats, is_event: Mask, dependence: Dependence | None, p: float, n_tests: int = 1
) -> ReliabilityCheck:
    """`p` is the model's effective number of parameters.

    `n_tests` share the chance of failing, as the classes of one outcome do.
    """
    rng = np.random.default_rng(0)
    inflation = (
        1.0 if dependence is None else dependence.design_effect(is_event - risk, _BIAS_LEVEL)
    )
    sizes, risks, rates = _binned(risk.clip(0, 1), is_event)
    simulated = rng.binomial(sizes, risks, (_SIMULATIONS, len(sizes))) / sizes
    # Each bin's rate less its risk: as observed, and then in each simulation.
    excess = np.vstack([rates - risks, (simulated - risks) * np.sqrt(inflation)])

    def fails(statistic: Floats, level: float) -> bool:
        """Whether the first is so large that the simulated ones seldom reach it."""
        n_as_large = np.sum(statistic[1:] >= statistic[0] - 1e-9)
        return bool(n_as_large < level / n_tests * _SIMULATIONS)

    def isotonic(all_excess: Floats) -> Floats:
        fits = (optimize.isotonic_regression(risks + one, weights=sizes) for one in all_excess)
        return np.array([fit.x for fit in fits])

    variances = (risks * (1 - risks)).clip(1e-9)
    logits = special.logit(risks.clip(1e-9, 1 - 1e-9))
    logits -= np.average(logits, weights=sizes * variances)
    bias: Floats = np.dot(excess, sizes)
    slope: Floats = np.dot(excess, sizes * logits)
    # Leaving an event out lowers its own risk, and so the slope by up to p. That is no trend.
    trend = (slope - np.clip(slope, -max(p, 0), 0)) / (sizes * variances @ logits**2 + 1e-12)
    linear = bias[:, None] / (sizes @ variances) + trend[:, None] * logits
    rest = (isotonic(excess - linear * variances) - risks) ** 2 @ (sizes / (variances + _FLOOR))
    # Every row has had its say in the others' risks, which adds p to the slope's variance.
    slope[1:] += rng.normal(0, np.sqrt(max(p, 0)), _SIMULATIONS)

    faults = ["too low" if bias[0] > 0 else "too high"] * fails(abs(bias), _BIAS_LEVEL)
    if fails(abs(slope), _SLOPE_LEVEL):
        faults.append("too modest" if slope[0] > 0 else "too extreme")
    if not faults and fails(rest, _SHAPE_LEVEL):
        faults.append("wrong in some range")
    curves = isotonic(excess).clip(0, 1)
    low, high = np.quantile(curves[1:], [0.025, 0.975], axis=0)
    return ReliabilityCheck(risks, curves[0], low, high, faults)


def _binned(risk: Floats, is_event: Mask) -> tuple[Positions, Floats, Floats]:
    """The size, the mean risk and the rate of events of bins, in which ties stay together."""
    edges = np.unique(np.sort(risk)[evenly_spaced(_MOST_BINS, len(risk))])
    bins = np.searchsorted(edges, risk, "right") - 1
    sizes = np.bincount(bins)
    return sizes, (np.bincount(bins, risk) / sizes).clip(0, 1), np.bincount(bins, is_event) / sizes
