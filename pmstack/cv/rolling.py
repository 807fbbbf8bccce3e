"""Forecasts from a rolling origin, with each lead scored by its own marginal density."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pmstack.backends.forecasting import Ahead, Forecaster
from pmstack.backends.protocols import Given
from pmstack.cv.core import Estimate, Plan, Scheme, Study, forward
from pmstack.cv.core.estimate import Forecasts
from pmstack.data import Observations
from pmstack.errors import InputError, require_count
from pmstack.fits import FitData, lags
from pmstack.fits.timeline import Timeline
from pmstack.runtime import Positions
from pmstack.runtime.executors import require_executor

_GAPS = "Leads count times, so fill the gap; or to count rows, pass their numbers as time=."


@dataclass(frozen=True, eq=False)
class RollingOrigin(Scheme):
    """From each origin, forecast some leads given only the outcomes up to that origin.

    Results have the dims ``origin``, labelled by the last time that it has seen, and ``lead``. One
    set of refits serves all leads, and PSIS spares most of them as in `LeaveFutureOut`.

    Parameters
    ----------
    min_train : int
        How many times the first origin has seen.
    leads : int or sequence of int
        How many times ahead. Only origins from which all can be scored are used.
    step : int
        The number of times from one origin to the next.
    k_threshold : float, optional
        As for `LeaveFutureOut`.
    time : str or array, optional
        The dim of time; or each row's time, as labels or a name. Default: the only dim, or the one
        that has dates. All series of a panel are cut at the same time.
    executor : optional
        As for `LOO`. Refits are then started before they are known to be needed, so there may be
        more, and the result differs by its Monte Carlo error.

    Examples
    --------
    >>> cv = pmstack.cv.RollingOrigin(min_train=30, leads=[1, 3])
    >>> dict(pmstack.stack({"m": fits["parabola"]}, cv=cv, random_seed=1).elpd["m"].elpd_i.sizes)
    {'origin': 8, 'lead': 2}
    """

    min_train: int
    leads: int | Sequence[int] = 1
    step: int = 1
    _: KW_ONLY
    k_threshold: float | None = None
    time: Any = None
    executor: Any = None

    def __post_init__(self) -> None:
        require_count("min_train", self.min_train, 1)
        require_count("step", self.step, 1)
        require_executor(self.executor)
        leads: list[Any] = list(self.leads) if np.iterable(self.leads) else [self.leads]
        for lead in leads or [None]:
            require_count("each of leads", lead, 1)
        object.__setattr__(self, "leads", tuple(sorted(set(map(int, leads)))))

    def plan(self, study: Study) -> Plan:
        timeline = Timeline.find(study.fits, study.alignment, self.time)
        timeline.require_regular(_GAPS)
        leads, n_times = np.array(self.leads), len(timeline.labels)
        if not (origins := np.arange(self.min_train - 1, n_times - leads[-1], self.step)).size:
            raise InputError(
                f"min_train={self.min_train} and a lead of {leads[-1]} go past its {n_times} "
                "times. Lower them."
            )
        if others := forward.other_outcomes(study, n_times):
            raise InputError(
                f"it also observes {others}, whose future would stay in its refits. Fit it without "
                "those, or with all as one table of series by time."
            )
        units, rows, unit_origins = _units(study.alignment.observations, timeline, origins, leads)
        scored, times = forward.in_order(study), timeline.of_fit(study.order)
        blank = replace(
            Estimate.blank("rolling", units, scored.terms.matrix.n_draws, "psis"),
            members=list(study.order[rows, None]),
            forecasts=Forecasts.from_time(times, unit_origins, self.time),
        )
        ahead = _ahead(study.fit, times, int(leads[-1]))
        policy = forward.Policy(self.k_threshold, minds_error=True, executor=self.executor)
        plan = forward.Forward(study, scored, blank, policy, ahead).plan()
        # Beyond one step, what is lost against the in-sample density counts no parameters.
        return (
            plan if leads[-1] == 1 else replace(plan, estimate=replace(plan.estimate, lpd=np.nan))
        )


def _ahead(fit: FitData, times: Positions, lead: int) -> Ahead | None:
    """None where the fit's own terms are the marginal ones."""
    lags.require_declared(fit, times, lead)
    if lead == 1:
        forward.require_causal(fit, times)
        return None
    ahead = fit.backend.get(Forecaster).ahead(times) if fit.backend.offers(Forecaster) else None
    if ahead is None and fit.terms.given is Given.PAST:
        raise InputError(
            "its terms are each given the outcome just before, which a longer lead has not seen. "
            "Use leads=1, or pass a PyMC model that has its lags as inputs, with Fit(..., lags=)."
        )
    return ahead


def _units(
    layout: Observations, timeline: Timeline, origins: Positions, leads: Positions
) -> tuple[Observations, Positions, Positions]:
    """Their labels, and the row and the origin of each."""
    template, labels = layout.template, timeline.labels.rename(None)
    by_time = np.argsort(timeline.codes, kind="stable")
    edges = np.searchsorted(timeline.codes[by_time], np.arange(len(labels) + 1))
    targets = origins[:, None] + leads
    rows = np.concatenate([by_time[edges[time] : edges[time + 1]] for time in targets.ravel()])
    sizes = np.diff(edges)[targets]
    unit_origins = origins.repeat(sizes.sum(axis=1))
    coords: dict[Any, Any]
    if timeline.is_long:
        dims, shape = ["forecast"], rows.shape
        at = timeline.codes[rows]
        values = {
            timeline.name: labels[at],
            "origin": labels[unit_origins],
            "lead": at - unit_origins,
        }
        coords = {name: (dims, np.asarray(one)) for name, one in (values | {"row": rows}).items()}
    else:
        series = template.isel({timeline.dim: 0}, drop=True)
        if clash := {"origin", "lead"} & {*series.dims}:
            raise InputError(f"the results need the name of its dim {clash.pop()!r}. Rename that.")
        dims, shape = ["origin", "lead", *map(str, series.dims)], targets.shape + series.shape
        coords = {timeline.name: (dims[:2], np.asarray(labels)[targets]), **series.coords}
        coords |= {"origin": labels[origins], "lead": leads}
    units = xr.DataArray(np.zeros(shape, bool), coords, dims, template.name)
    return Observations((units,)), rows, unit_origins
