"""`Estimate`: one model's held-out densities, and how each was obtained."""

from dataclasses import dataclass, field

import numpy as np

from pmstack.adapters.fit_data import FitData
from pmstack.adapters.held_out import HeldOut
from pmstack.adapters.observations import Observations
from pmstack.arrays import Array, Floats, Mask, Positions
from pmstack.cv.refitters import Remains
from pmstack.errors import InputError
from pmstack.psis import pareto


@dataclass(eq=False)
class Estimate:
    """Flat arrays with a value for each of `units`: observations, or groups of them.

    Attributes
    ----------
    scheme : str
        What was held out: "loo", "kfold", ...
    lpd : float
        The log predictive density of the same units with nothing held out.
    beyond_repair : bool
        Whether the fit as a whole is at fault, so that refitting single units would not help.
    problems : dict
        By position, why a unit is unreliable, where there is more to say than its k̂.
    notes : list of str
        What the user should be warned of besides.
    members : list of arrays or None
        The observations of each unit, unless the units are the observations.
    refits : list
        What is kept of each refit whose values were taken.
    """

    scheme: str
    units: Observations
    n_draws: int
    elpd_i: Floats
    pareto_k: Floats
    mcse_i: Floats
    source: Array
    reliable: Mask
    lpd: float
    r_eff: Floats
    can_refit: bool = False
    beyond_repair: bool = False
    problems: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    members: list[Positions] | None = None
    refits: list[Remains] = field(default_factory=list)

    @classmethod
    def blank(cls, scheme: str, units: Observations, n_draws: int, source: str) -> "Estimate":
        """An estimate to fill in: all its numbers are NaN, and all its units reliable."""
        elpd_i, pareto_k, mcse_i = np.full((3, units.size), np.nan)
        sources, reliable = np.full(units.size, source, object), np.ones(units.size, bool)
        r_eff = np.broadcast_to(1.0, units.size)
        return cls(
            scheme, units, n_draws, elpd_i, pareto_k, mcse_i, sources, reliable, np.nan, r_eff
        )

    def judge(self, unit: int, problem: str | None) -> None:
        """Mark a unit as reliable, or say why it is not."""
        self.reliable[unit] = problem is None
        self.problems.pop(unit, None)
        if problem is not None:
            self.problems[unit] = problem

    @property
    def elpd(self) -> float:
        return float(self.elpd_i.sum())

    @property
    def se(self) -> float:
        return standard_error(self.elpd_i)

    @property
    def p(self) -> float:
        return self.lpd - self.elpd

    @property
    def mcse(self) -> float:
        return float(np.sqrt(np.sum(self.mcse_i**2)))

    @property
    def k_threshold(self) -> float:
        return pareto.k_threshold(self.n_draws) if self.n_draws else 0.7

    @property
    def repaired(self) -> Mask:
        """The units that PSIS flagged and that now have a reliable value."""
        return self.reliable & (self.pareto_k > self.k_threshold)


def standard_error(terms: Floats) -> float:
    """Of a sum of exchangeable terms; NaN for a single term or an infinite one."""
    if len(terms) < 2 or not np.isfinite(terms).all():
        return np.nan
    return float(np.sqrt(len(terms) * terms.var(ddof=1)))


def as_given(fit: FitData, given: HeldOut) -> Estimate:
    """Take held-out densities that were computed elsewhere."""
    estimate = Estimate.blank(given.scheme, fit.observations, given.n_draws, "given")
    estimate.elpd_i[:] = given.elpd_i.values.ravel()
    invalid = np.flatnonzero(~(estimate.elpd_i < np.inf))
    if invalid.size:
        kind = "NaN" if np.isnan(estimate.elpd_i[invalid[0]]) else "+inf"
        raise InputError(
            f"the held-out log density is {kind} at {fit.observations.label(invalid[0])}. Compute "
            "it again there, or leave that observation out of every model."
        )
    estimate.lpd = estimate.elpd + given.p
    if given.pareto_k is not None:
        pareto_k = given.pareto_k.transpose(*given.elpd_i.dims, missing_dims="ignore")
        estimate.pareto_k[:] = pareto_k.values.ravel()
        estimate.reliable = ~(estimate.pareto_k > estimate.k_threshold)
    if given.warned and estimate.reliable.all():
        estimate.notes.append("ArviZ warned when it computed these densities.")
    return estimate
