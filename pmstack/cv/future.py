"""Leave-future-out cross-validation (Bürkner, Gabry and Vehtari, 2020)."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pmstack.backends.forecasting import LooksAhead
from pmstack.cv.core import Estimate, Plan, Scheme, Study, forward
from pmstack.cv.core.estimate import Forecasts
from pmstack.data import Kind, Observations
from pmstack.errors import InputError, require_count
from pmstack.fits import lags
from pmstack.fits.timeline import Timeline
from pmstack.runtime import Positions


@dataclass(frozen=True)
class LeaveFutureOut(Scheme):
    """Score each stretch of a time series given only its past.

    The model is refitted on the first observations. PSIS then carries that fit forward in time,
    and the model is refitted whenever k̂ passes the threshold. The observations must be in time
    order, each with a likelihood term that is conditional on those before it.

    Parameters
    ----------
    min_train : int
        How many times come before the first that is predicted.
    horizon : int
        How many are predicted jointly at each step, for all series of a panel. Results are labelled
        by the first of them. With 1, each row is scored by itself.
    k_threshold : float, optional
        Default: 0.7, or less for few draws. ``-np.inf`` refits at every step.
    time : str or array, optional
        As for `RollingOrigin`.

    Examples
    --------
    >>> cv = pmstack.cv.LeaveFutureOut(min_train=30)
    >>> pmstack.stack({"m": fits["parabola"]}, cv=cv, random_seed=1).elpd["m"].elpd_i.size
    10
    """

    min_train: int
    horizon: int = 1
    _: KW_ONLY
    k_threshold: float | None = None
    time: Any = None

    def __post_init__(self) -> None:
        require_count("min_train", self.min_train, 1)
        require_count("horizon", self.horizon, 1)

    def plan(self, study: Study) -> Plan:
        timeline = Timeline.find(study.fits, study.alignment, self.time, ties=self.time is not None)
        units, members = self._units(study.alignment.observations, timeline)
        scored, times = forward.in_order(study), timeline.of_fit(study.order)
        origins = timeline.codes[[rows[0] for rows in members]] - 1
        blank = replace(
            Estimate.blank("lfo", units, scored.terms.matrix.n_draws, "psis"),
            members=[study.order[rows] for rows in members],
            forecasts=Forecasts.from_time(times, origins, self.time),
        )
        if others := forward.other_outcomes(study, len(timeline.labels)):
            blank = blank.noting(Kind.OTHER_OUTCOMES, repr(others))
        try:
            lags.require_of_the_past(study.fit, times)
            forward.require_causal(study.fit, times)
        except LooksAhead as error:
            blank = blank.noting(Kind.LOOKS_AHEAD, str(error))
        if not timeline.labels.is_unique:
            blank = blank.noting(Kind.TIED_TIMES, timeline.name)
        return forward.Forward(study, scored, blank, forward.Policy(self.k_threshold)).plan()

    def _units(
        self, layout: Observations, timeline: Timeline
    ) -> tuple[Observations, list[Positions]]:
        """Their labels, and the rows of each in the order of time."""
        codes, n_times = timeline.codes, len(timeline.labels)
        if (stop := n_times - self.horizon + 1) <= self.min_train:
            raise InputError(
                f"min_train={self.min_train} and horizon={self.horizon} leave nothing of its "
                f"{n_times} times to predict. Lower them."
            )
        starts, template = np.arange(self.min_train, stop), layout.template
        if self.horizon == 1:
            rows = np.flatnonzero(codes >= self.min_train)
            table = Observations((template.isel({timeline.dim: starts}),))
            return layout.at(rows) if template.ndim == 1 else table, list(rows[:, None])
        by_time = np.argsort(codes, kind="stable")
        edges = np.searchsorted(codes[by_time], np.arange(n_times + 1))
        members = [by_time[edges[start] : edges[start + self.horizon]] for start in starts]
        if len(codes) == n_times:
            return layout.at(starts), members
        steps = xr.DataArray(
            starts, {timeline.name: timeline.labels[starts].rename(None)}, timeline.name
        )
        return Observations.from_arrays([steps]), members
