"""`Estimate`: one model's held-out densities, and how each was obtained."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pmstack.backends.protocols import RefitDraws
from pmstack.data import Diagnosis, HeldOut, Kind, Observations
from pmstack.errors import InputError
from pmstack.montecarlo import Dependence, standard_error
from pmstack.psis import pareto
from pmstack.runtime import Array, Floats, Mask, Positions

if TYPE_CHECKING:
    from pmstack.cv.integration import Lines

BY_PSIS = ("psis", "psis-corrected")
IN_TIME = ("lfo", "rolling")


class Forecasts(NamedTuple):
    """The time of each observation, the last time that each unit has seen, and any `time=` name."""

    times: Positions
    origins: Positions
    name: str | None

    @classmethod
    def from_time(cls, times: Positions, origins: Positions, time: object) -> "Forecasts":
        return cls(times, origins, time if isinstance(time, str) else None)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One model's held-out densities, and how each was obtained.

    The arrays are flat, with a value for each of `units`: observations, or groups of them.

    Attributes
    ----------
    scheme : str
        What was held out: "loo", "kfold", ...
    lpd : float
        The log predictive density of the same units with nothing held out.
    beyond_repair : bool
        Whether the fit as a whole is at fault, so that refitting single units would not help.
    problems : mapping
        By position, why a unit is unreliable, where there is more to say than its k̂.
    notes : tuple
        What the user should be warned of besides.
    members : list of arrays or None
        The observations of each unit, unless the units are the observations.
    refits : tuple
        What is kept of each refit whose values were taken.
    lines : Lines or None
        Those along which units were integrated. They are not saved.
    resumed : int
        How many of those an earlier call had made, which did not finish.
    unused : int
        Over all splits, how many rows were neither trained on nor tested.
    p_i : array or None
        Each unit's in-sample log density less its first PSIS value: its influence.
    shared : (mask, float) or None
        The units whose errors come from the same draws, and the variance of their sum.
    groups : array or None
        Under folds that keep groups together, the number of each observation's group.
    forecasts : Forecasts or None
        Under the schemes that go by time.
    horizon : int
        For forecasts that were scored elsewhere, how many times each spans.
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
    problems: Mapping[int, Diagnosis] = field(default_factory=dict)
    notes: tuple[Diagnosis, ...] = ()
    members: list[Positions] | None = None
    refits: tuple[RefitDraws, ...] = ()
    resumed: int = 0
    unused: int = 0
    p_i: Floats | None = None
    shared: tuple[Mask, float] | None = None
    groups: Positions | None = None
    forecasts: Forecasts | None = None
    horizon: int = 1
    lines: "Lines | None" = None

    def __post_init__(self) -> None:
        for array in (self.elpd_i, self.pareto_k, self.mcse_i, self.source, self.reliable):
            array.flags.writeable = False

    @classmethod
    def blank(cls, scheme: str, units: Observations, n_draws: int, source: str) -> "Estimate":
        """An estimate to start from: all its numbers are NaN, and all its units reliable."""
        elpd_i, pareto_k, mcse_i = np.full((3, units.size), np.nan)
        sources = np.full(units.size, source, object)
        reliable = np.ones(units.size, bool)
        r_eff = np.broadcast_to(1.0, units.size)
        return cls(
            scheme, units, n_draws, elpd_i, pareto_k, mcse_i, sources, reliable, np.nan, r_eff
        )

    def noting(self, kind: Kind, *figures: float | str) -> "Estimate":
        """The same estimate with one more note for the user."""
        return replace(self, notes=(*self.notes, Diagnosis(kind, figures)))

    def at(self, positions: Positions, units: Observations) -> "Estimate":
        """The estimate of only these observations, which are labelled as `units`."""
        names = ("elpd_i", "pareto_k", "mcse_i", "source", "reliable", "r_eff")
        arrays: dict[str, Any] = {name: getattr(self, name)[positions] for name in names}
        places = enumerate(positions.tolist())
        problems = {new: self.problems[old] for new, old in places if old in self.problems}
        shared = self.shared and (self.shared[0][positions], self.shared[1])
        kept = replace(self, units=units, problems=problems, shared=shared, p_i=None, **arrays)
        groups = None if self.groups is None else Dependence(self.groups).at(positions).groups
        return replace(kept, members=list(positions[:, None]), groups=groups)

    def doubting(self, units: Mask) -> "Estimate":
        """The same estimate with these units marked unreliable, whatever their k̂."""
        lucky = dict.fromkeys(np.flatnonzero(units & self.reliable).tolist(), Diagnosis(Kind.LUCKY))
        return replace(self, reliable=self.reliable & ~units, problems={**self.problems, **lucky})

    @property
    def elpd(self) -> float:
        return float(self.elpd_i.sum())

    @property
    def se(self) -> float:
        dependence = self.dependence
        return (standard_error if dependence is None else dependence.standard_error)(self.elpd_i)

    @cached_property
    def dependence(self) -> Dependence | None:
        """Of its units, unless they are independent."""
        if self.forecasts is not None and self.members is not None:
            origins, numbers = np.unique(self.forecasts.origins, return_inverse=True)
            ends = self.forecasts.times[[rows[-1] for rows in self.members]]
            step = origins[1] - origins[0] if len(origins) > 1 else 1
            return Dependence(numbers, -((origins[0] - ends) // step))
        if self.scheme == "lfo":
            steps = np.arange(self.units.size)
            return Dependence(
                steps, steps + (len(self.members[0]) if self.members else self.horizon)
            )
        return None if self.groups is None else Dependence(self.groups)

    @property
    def first_rows(self) -> Positions:
        """Each unit's position among the observations, or that of its first member."""
        if self.members is None:
            return np.arange(self.units.size)
        return np.array([rows[0] for rows in self.members])

    @property
    def p(self) -> float:
        """The effective number of parameters."""
        return self.lpd - self.elpd

    @property
    def mcse(self) -> float:
        """The Monte Carlo error of `elpd`, allowing for units that share their draws."""
        together, variance = self.shared or (np.zeros(self.units.size, bool), 0.0)
        return float(np.sqrt(variance + np.sum(self.mcse_i[~together] ** 2)))

    @property
    def k_threshold(self) -> float:
        return pareto.k_threshold(self.n_draws) if self.n_draws else 0.7

    @property
    def repaired(self) -> Mask:
        """The units that PSIS could not be trusted with, and that now have a reliable value."""
        replaced = (self.scheme in ("loo", "logo")) & ~np.isin(self.source, (*BY_PSIS, "given"))
        if self.scheme == "rolling":  # which refits for other reasons too, after its first origin
            replaced = (self.source == "refit") & ~np.isnan(self.pareto_k)
        return self.reliable & (replaced | (self.pareto_k > self.k_threshold))


@dataclass(frozen=True, eq=False)
class Points:
    """New values for some units of an estimate, and each one's problem, or None.

    `refit_draws` is what their predictions can be had from. `variance` is that of their total,
    where it is known.
    """

    units: Positions
    elpd_i: Floats
    mcse_i: Floats
    source: str | Array
    problems: Sequence[Diagnosis | None]
    refit_draws: RefitDraws | None = None
    variance: float | None = None


def merge(estimate: Estimate, repairs: Sequence[Points]) -> Estimate:
    """The estimate with these values in place of its own. A unit given twice gets the mean."""
    if not repairs:
        return estimate
    size = estimate.units.size
    units = np.concatenate([points.units for points in repairs])
    counts = np.bincount(units, minlength=size)
    total = np.bincount(units, np.concatenate([points.elpd_i for points in repairs]), size)
    variance = np.bincount(units, np.concatenate([points.mcse_i for points in repairs]) ** 2, size)
    source = estimate.source.copy()
    reliable = estimate.reliable | (counts > 0)
    problems = {unit: problem for unit, problem in estimate.problems.items() if not counts[unit]}
    for points in repairs:
        source[points.units] = points.source
        for unit, problem in zip(points.units.tolist(), points.problems, strict=True):
            if problem is not None:
                reliable[unit] = False
                problems[unit] = problem
    refit_draws = [points.refit_draws for points in repairs if points.refit_draws is not None]
    return replace(
        estimate,
        elpd_i=np.where(counts, total / np.maximum(counts, 1), estimate.elpd_i),
        mcse_i=np.where(counts, np.sqrt(variance) / np.maximum(counts, 1), estimate.mcse_i),
        source=source,
        reliable=reliable,
        problems=problems,
        shared=_shared_error(estimate, repairs, counts),
        refits=(*estimate.refits, *refit_draws),
    )


def _shared_error(
    estimate: Estimate, repairs: Sequence[Points], counts: Positions
) -> tuple[Mask, float]:
    """`Estimate.shared` after the repairs, of which each unit has had `counts`."""
    together, variance = estimate.shared or (np.zeros(len(counts), bool), 0.0)
    together = together & (counts == 0)
    for points in repairs:
        if points.variance is not None:
            together[points.units] = True
            variance += points.variance / counts[points.units].min() ** 2
    return together, float(variance)


def as_given(given: HeldOut, units: Observations) -> Estimate:
    """An estimate from held-out densities that were computed elsewhere."""
    elpd_i = given.elpd_i.values.astype(float).ravel()
    if (invalid := np.flatnonzero(~(elpd_i < np.inf))).size:
        kind = "NaN" if np.isnan(elpd_i[invalid[0]]) else "+inf"
        raise InputError(
            f"the held-out log density is {kind} at {units.label(invalid[0])}. Compute "
            "it again there, or leave that observation out of every model."
        )
    estimate = Estimate.blank(given.scheme, units, given.n_draws, "given")
    estimate = replace(estimate, elpd_i=elpd_i, lpd=float(elpd_i.sum()) + given.p)
    estimate = replace(estimate, horizon=given.horizon or 1)
    if given.pareto_k is not None:
        ordered = given.pareto_k.transpose(*given.elpd_i.dims, missing_dims="ignore")
        pareto_k = np.broadcast_to(ordered.values.ravel(), units.size).astype(float)
        estimate = replace(estimate, pareto_k=pareto_k, reliable=~(pareto_k > estimate.k_threshold))
        estimate = _doubted_by_k(estimate)
    unexplained = given.warned and estimate.reliable.all()
    return estimate.noting(Kind.ARVIZ_WARNED) if unexplained else estimate


def _doubted_by_k(estimate: Estimate) -> Estimate:
    """The estimate with its near misses doubted too, if many of its points are flagged.

    Only k̂ is there to go by. Where an eighth of the points are flagged, the rest are too high.
    """
    lucky = estimate.reliable & (estimate.pareto_k > estimate.k_threshold - 0.3)
    if np.sum(~estimate.reliable) < max(5, estimate.units.size / 8) or not lucky.any():
        return estimate
    return estimate.doubting(lucky).noting(Kind.TOO_HIGH, int(lucky.sum()))
