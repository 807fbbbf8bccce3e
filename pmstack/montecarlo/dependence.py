"""`Dependence`: which terms of a sum go together, and so how it varies and may be resampled."""

import math
from dataclasses import dataclass

import numpy as np

from pmstack.runtime import Floats, Positions


@dataclass(frozen=True, eq=False)
class Dependence:
    """Terms in groups. The groups are independent, unless they are the origins of forecasts.

    Attributes
    ----------
    groups : (terms,) array
        Numbers from 0, with no gaps. Origins are numbered in the order of time.
    known_at : (terms,) array or None
        For forecasts, the first origin that has seen each one's outcome.
    """

    groups: Positions
    known_at: Positions | None = None

    @classmethod
    def of_none(cls, size: int) -> "Dependence":
        return cls(np.arange(size))

    @property
    def n_groups(self) -> int:
        return int(self.groups.max(initial=-1)) + 1

    def at(self, terms: Positions) -> "Dependence":
        """Of only these terms, with their groups numbered anew."""
        present, groups = np.unique(self.groups[terms], return_inverse=True)
        if self.known_at is None:
            return Dependence(groups)
        return Dependence(groups, groups + self.known_at[terms] - present[groups])

    @property
    def reach(self) -> int:
        """How many neighbouring groups are taken to go together.

        Forecasts overlap by their lead. The cube root is for what a model leaves unexplained.
        """
        if self.known_at is None:
            return 1
        return int(np.max(self.known_at - self.groups, initial=1) + self.n_groups ** (1 / 3))

    @property
    def freedom(self) -> int:
        """The degrees of freedom of a variance from `errors`."""
        if self.known_at is None:
            return self.n_groups - 1
        return min(math.ceil(self.n_groups / self.reach), self.n_groups - 1)

    @property
    def margin(self) -> float:
        """How many standard errors are as sure as two exact ones, by Student's t."""
        from scipy import special

        return float(special.stdtrit(max(self.freedom, 1), special.ndtr(2)))

    @property
    def blocks(self) -> Positions:
        """For each term, the number of a set that a bootstrap must keep together."""
        return self.groups * min(self.freedom + 1, self.n_groups) // self.n_groups

    def errors(self, deviations: Floats) -> Floats:
        """Numbers whose squares sum to the variance of a total, from its terms' deviations.

        They are linear in the terms. In time they are the slowest cosine waves through the origins'
        totals (Lazarus, Lewis, Stock and Watson, 2018), which is less biased than Newey and West's
        estimate where forecasts overlap by much of the series.
        """
        totals, count = np.bincount(self.groups, deviations), self.n_groups
        if count < 2:
            return np.array([np.nan])
        if self.known_at is None:
            return np.asarray(totals * np.sqrt(count / self.freedom))
        from scipy import fft

        waves = fft.dct(totals, norm="ortho")[1 : self.freedom + 1]
        return np.asarray(waves * np.sqrt(count / self.freedom))

    def standard_error(self, terms: Floats) -> float:
        """Of their sum; NaN if one is infinite."""
        if not np.isfinite(terms).all():
            return np.nan
        return float(np.linalg.norm(self.errors(terms - terms.mean())))

    def design_effect(self, values: Floats, level: float | None = None) -> float:
        """How many terms tell as much of their mean as one independent term would; at least 1.

        For a test of forecasts at some `level`, it is raised by Student's t for being
        so roughly known.
        """
        variance = self.standard_error(values) ** 2
        if level is not None and self.known_at is not None and self.n_groups > 1:
            from scipy import special

            variance *= (special.stdtrit(self.freedom, level / 2) / special.ndtri(level / 2)) ** 2
        return float(np.fmax(1, variance / (np.sum((values - values.mean()) ** 2) + 1e-300)))

    def resampled(self, rng: np.random.Generator) -> Positions:
        """The terms of one ordinary bootstrap of the `blocks`."""
        sizes = np.bincount(blocks := self.blocks)
        counts = np.bincount(rng.integers(len(sizes), size=len(sizes)), minlength=len(sizes))
        return np.arange(len(blocks)).repeat(counts[blocks])

    def reweighted(self, rng: np.random.Generator) -> Floats:
        """Each term's factor in one Bayesian bootstrap of the `blocks`."""
        blocks = self.blocks
        return rng.exponential(size=blocks.max() + 1)[blocks]
