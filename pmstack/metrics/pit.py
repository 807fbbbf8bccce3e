"""Whether held-out PIT values are uniform, allowing for their dependence, and if not, how.

A model that has fitted its location and scale leaves the normal scores z = Φ⁻¹(PIT) with a mean
and a spread much nearer to 0 and 1 than independent ones have. So a band for independent values is
far too wide. Here the mean and the spread are tested by themselves. The shape is tested with those
taken out, as by Lilliefors (1967), and so it does not matter whether the model has fitted them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special, stats

from pmstack.montecarlo import Dependence
from pmstack.runtime import Floats

GRID = np.linspace(0, 1, 101)
# The chances that a true model fails by its mean, by its spread, and by its shape.
_BIAS_LEVEL, _SPREAD_LEVEL, _SHAPE_LEVEL = 0.0075, 0.0075, 0.035
_SCORES = np.linspace(-4.5, 4.5, 91)
_TAIL = 1.25
_SIMULATIONS, _MOST_SIMULATED = 4000, 1000
_FEWEST = 5


@dataclass(frozen=True, eq=False)
class PitCheck:
    """The distribution function of the PIT on `GRID`, its band there, and any faults in words."""

    curve: Floats
    low: Floats
    high: Floats
    faults: list[str]


def check(pit: Floats, dependence: Dependence | None, p: float) -> PitCheck:
    """`p` is the model's effective number of parameters.

    The more it has, the more its PIT values go together, and the less they tell of their spread.
    """
    curve = np.r_[0, np.searchsorted(np.sort(pit), GRID[1:-1], "right") / len(pit), 1]
    z = special.ndtri(pit.clip(1e-15, 1 - 1e-15))
    mean, spread = z.mean(), max(z.std(ddof=1), 1e-9) if len(z) > 1 else 1.0
    n, most_bias = max(len(z), 2.0), special.ndtri(1 - _BIAS_LEVEL / 2) / np.sqrt(len(z))
    if dependence is not None:
        n = max(n / dependence.design_effect((z - mean) ** 2, _SPREAD_LEVEL), 2)
        most_bias *= np.sqrt(dependence.design_effect(z, _BIAS_LEVEL))
    free = max(n * np.clip(1 - p / len(z), 0.1, 1) - 1, 1)
    spreads = np.sqrt(stats.chi2.ppf([_SPREAD_LEVEL / 2, 1 - _SPREAD_LEVEL / 2], free) / free)

    faults = ["too low" if mean > 0 else "too high"] * bool(abs(mean) > most_bias)
    faults += ["too wide"] * bool(spread < spreads[0]) + ["too narrow"] * bool(spread > spreads[1])
    limit = _limit(int(np.clip(n, _FEWEST, _MOST_SIMULATED)))
    if n >= _FEWEST:
        reached = np.searchsorted(np.sort((z - mean) / spread), _SCORES) / len(z)
        faults += _faults_of_shape(_departure(reached, _SCORES, n), limit)
    # The band lies about the nearest curve whose mean and spread would pass.
    shift, scale = np.clip(mean, -most_bias, most_bias), np.clip(spread, *spreads)
    low, high = _band(((special.ndtri(GRID) - shift) / scale).clip(-7, 7), n, limit)
    low[[0, -1]] = high[[0, -1]] = 0, 1
    return PitCheck(curve, low, high, faults)


def _departure(reached: Floats, scores: Floats, n: float) -> Floats:
    """How far the share of standardised values up to each score is from the normal's.

    It is the signed root of the binomial deviance, as in Berk and Jones (1979), over the standard
    deviation that is left to it once the mean and the spread are taken out (Durbin, 1973).
    """
    expected, beyond = special.ndtr(scores), special.ndtr(-scores)
    deviance = 2 * n * (special.rel_entr(reached, expected) + special.rel_entr(1 - reached, beyond))
    left = 1 - stats.norm.pdf(scores) ** 2 * (1 + scores**2 / 2) / (expected * beyond)
    return np.asarray(np.sign(reached - expected) * np.sqrt(deviance.clip(0) / left))


@lru_cache(maxsize=32)
def _limit(n: int) -> float:
    """The largest departure that a normal sample of this size seldom passes."""
    z = np.random.default_rng(0).standard_normal((_SIMULATIONS, n))
    z = np.sort(stats.zscore(z, axis=1, ddof=1), axis=1)
    reached = np.array([np.searchsorted(sample, _SCORES) for sample in z]) / n
    return float(np.quantile(abs(_departure(reached, _SCORES, n)).max(axis=1), 1 - _SHAPE_LEVEL))


def _faults_of_shape(departure: Floats, limit: float) -> list[str]:
    if abs(departure).max() <= limit:
        return []
    tails = {}
    for side, excess in (
        ("lower", departure[_SCORES < -_TAIL]),
        ("upper", -departure[_SCORES > _TAIL]),
    ):
        if abs(worst := max(excess, key=abs)) > 0.7 * limit:
            tails[side] = "thin" if worst > 0 else "heavy"
    if len(tails) == 2 and tails["lower"] == tails["upper"]:
        return [f"tails too {tails['lower']}"]
    if not tails:
        return ["wrong in shape"]
    side = max(tails, key=lambda side: tails[side] == "thin")  # of a skew, the graver half
    return [f"{side} tail too {tails[side]}"]


def _band(scores: Floats, n: float, limit: float) -> Floats:
    """The shares whose departure is just the limit, below and above: by bisection."""
    inside, outside = np.tile(special.ndtr(scores), (2, 1)), np.array([[0.0], [1.0]])
    for _ in range(30):
        middle = (inside + outside) / 2
        passes = abs(_departure(middle, scores, n)) <= limit
        inside, outside = np.where(passes, middle, inside), np.where(passes, outside, middle)
    return inside
