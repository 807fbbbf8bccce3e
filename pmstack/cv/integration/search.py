"""`Search`: try each unit's own effects, then a direction of its own, on threads or an executor."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmstack.backends.protocols import Summands
from pmstack.cv.integration import effects, far_modes, uniformity
from pmstack.cv.integration.averaging import (
    Averaged,
    AveragingTask,
    SettledUnits,
    average,
    spread_order,
)
from pmstack.cv.integration.directions import Metric
from pmstack.cv.integration.sweep import Sweep, single_line
from pmstack.cv.integration.uniformity import Moments
from pmstack.runtime import Floats, Mask, Positions, Seeds, executors, progress
from pmstack.runtime.machine import usable_cores

_CHECKED_AXES = 4
_CHECKED_DRAWS = 400
# The check's first grid has this many nodes to a side, which reach 8 sds, and must be this exact.
_SHORT_HALF, _SHORT_ERROR = 8, 1e-4
_PROBED_DRAWS = 128
# The fewest and the most draws, by the dimension of a line. Effects share theirs, so have more.
_EFFECT_DRAWS = {1: (256, 1024), 2: (128, 512), 3: (64, 256)}
_DIRECTION_DRAWS = 64, 256
_SHORTCUT = "integrate=False with max_refits=0 skips all repairs, and leaves points unreliable."


class Lines(NamedTuple):
    """What a search has settled. The sweeps number their units as `members` does."""

    members: list[Positions]
    settled: list[SettledUnits]


class _SharedInputs(NamedTuple):
    """What every unit's task needs, so that it goes to a worker only once."""

    summands: Summands
    points: Floats
    metric: Metric
    seeds: Seeds
    lenient: bool


@dataclass(eq=False)
class Search:
    """The search for lines along which units can be integrated, and what it has settled.

    Attributes
    ----------
    points : (draws, parameters) array
        The fit's draws in unconstrained space.
    members : list of arrays
        The fit's positions of each unit's observations, the most influential unit first.
    settled : list
        The units that have a value so far.
    barred : list of int
        The units whose effects' own prior no grid could resolve.
    with_far_modes : list of int
        The units whose absence may open a mode that only their own effect's line can reach.
    """

    summands: Summands
    points: Floats
    members: list[Positions]
    seeds: Seeds
    threads: int | None = None
    executor: object = None
    settled: list[SettledUnits] = field(default_factory=list, init=False)
    barred: list[int] = field(default_factory=list, init=False)
    with_far_modes: list[int] = field(default_factory=list, init=False)
    _moments: list[Moments] = field(default_factory=list, init=False)

    @property
    def open(self) -> Mask:
        """The units that have no value yet."""
        units = [batch.sweep.units for batch in self.settled]
        return ~np.isin(np.arange(len(self.members)), np.concatenate([[], *units]))

    @property
    def lines(self) -> Lines:
        return Lines(self.members, self.settled)

    @property
    def draws_fit(self) -> bool:
        """Whether the draws have followed the model along all lines so far."""
        return not self._moments or uniformity.holds(self._moments)

    def check_shared_parameters(self) -> None:
        """Gather evidence for `draws_fit` along the axes of the smallest parameters.

        The units' lines may not move those, and so would not show a fault there.
        """
        summands = self.summands
        points = self.points
        spans = sorted(summands.slices, key=lambda span: span.stop - span.start)
        axes = [
            span.start + at
            for at in range(_CHECKED_AXES)
            for span in spans
            if span.start + at < span.stop
        ]
        draws = points[np.sort(spread_order(len(points), self.seeds.rng("check"))[:_CHECKED_DRAWS])]
        with progress.bar("Checking the draws", len(axes[:_CHECKED_AXES]), _SHORTCUT) as advance:
            for axis in axes[:_CHECKED_AXES]:
                self._check_along(axis, draws)
                advance(1)

    def _check_along(self, axis: int, draws: Floats) -> None:
        """Only the posterior itself is integrated here, so the grid seldom has to reach far."""
        direction = self._scales * (np.arange(draws.shape[1]) == axis)
        no_terms = sparse.csr_array((1, sum(self.summands.sizes)))
        sweep = single_line(direction[None], 0, no_terms)
        integrals = sweep.integrate(self.summands, draws, sweep.rules[0]._replace(half=_SHORT_HALF))
        if not integrals.error.mean() < _SHORT_ERROR:  # a median would hide the few that need more
            integrals = sweep.integrate(self.summands, draws, sweep.rules[0])
        if np.median(integrals.error) < 0.01:
            self._moments.append(Moments.from_scores(np.nan_to_num(integrals.score, nan=5)))

    def along_effects(self) -> None:
        """Settle the open units that can be integrated along the axes of their effects."""
        model_effects = effects.effects(self.summands, self.points, self._scales)
        n_scored = len(self.summands.order)
        for sweep in effects.sweeps(model_effects, self._unit_terms, n_scored, self._scales):
            wanted = self.open[sweep.units] & ~np.isin(
                sweep.units, self.with_far_modes + self.barred
            )
            if wanted.any():
                with progress.bar("Integrating over effects", 1):
                    self._along(sweep.only(np.flatnonzero(wanted)))

    def _along(self, sweep: Sweep) -> None:
        summands, points = self.summands, self.points
        probes = points[spread_order(len(points), self.seeds.rng("far modes"))[:_PROBED_DRAWS]]
        far = far_modes.probed(summands, sweep, probes, self.seeds.integer("far modes"))
        self.with_far_modes += sweep.units[far.present].tolist()
        if far.missed.all():
            return
        sweep = sweep.only(np.flatnonzero(~far.missed))
        draws = _EFFECT_DRAWS[len(sweep.directions)]
        task = AveragingTask(sweep, self.seeds.sequence("effects"), *draws)
        unresolved = self._record(average(summands, points, task)).unresolved
        # Any other line would cross the same prior, and miss the same part of it unseen.
        self.barred += np.intersect1d(unresolved, sweep.units[sweep.only_prior(summands)]).tolist()
        if not (left := np.flatnonzero(self.open[sweep.units])).size:
            return
        if (hidden := left[far_modes.hidden(summands, sweep.only(left), probes)]).size:
            self.with_far_modes += sweep.units[hidden].tolist()
            last = task._replace(sweep=sweep.only(hidden), last_resort=True)
            self._record(average(summands, points, last))

    def along_directions(self, units: Positions, lenient: bool = False) -> None:
        """Settle these units, each along the direction in which it moves the posterior.

        Each has draws of its own, so that their errors do not add up in step. `lenient` is as for
        `AveragingTask`.
        """
        units = units if lenient else units[~np.isin(units, self.barred + self.with_far_modes)]
        if not units.size:
            return
        metric = Metric.from_draws(self.summands, self.points, self._scales)
        inputs = _SharedInputs(self.summands, self.points, metric, self.seeds, lenient)
        tasks = ((unit, inputs, (unit, self._unit_terms[[unit]])) for unit in units.tolist())
        with ExitStack() as stack:
            executor = self.executor
            threads = self.threads or usable_cores()
            if executor is None and min(threads, len(units)) > 1:
                executor = stack.enter_context(ThreadPoolExecutor(threads))
            advance = stack.enter_context(progress.bar("Integrating", len(units), _SHORTCUT))
            results = {}
            ended = executors.run(_along_unit_direction, tasks, executor)
            for unit, result in stack.enter_context(closing(ended)):
                results[unit] = result()
                advance(1)
        for unit in sorted(results):
            self._record(results[unit])

    def _record(self, averaged: Averaged) -> Averaged:
        self.settled += averaged.settled
        self._moments += averaged.moments
        return averaged

    @cached_property
    def _scales(self) -> Floats:
        """Each parameter's posterior standard deviation, or 1 for a constant."""
        scales = self.points.std(axis=0)
        return np.where(scales > 0, scales, 1)

    @cached_property
    def _unit_terms(self) -> sparse.csr_array:
        """Which terms of the log posterior are each unit's, (units, terms)."""
        summands = self.summands
        terms = summands.order[np.concatenate(self.members)]
        starts = np.cumsum([0, *map(len, self.members)])
        shape = len(self.members), sum(summands.sizes)
        return sparse.csr_array((np.ones(len(terms)), terms, starts), shape)


def _along_unit_direction(inputs: _SharedInputs, task: tuple[int, sparse.csr_array]) -> Averaged:
    """Integrate one unit along its directions. This is what a worker runs.

    A single term is first tried along one direction, which is much quicker than two.
    """
    unit, unit_terms = task
    directions = inputs.metric.directions(inputs.summands, unit_terms.indices)
    seed = inputs.seeds.sequence(unit_terms.indices.astype("<i8").tobytes())
    for k in sorted({1 if unit_terms.nnz == 1 else len(directions), len(directions)}):
        lenient = inputs.lenient and k == len(directions)
        attempt = AveragingTask(
            single_line(directions[:k], unit, unit_terms), seed, *_DIRECTION_DRAWS, lenient
        )
        if (averaged := average(inputs.summands, inputs.points, attempt)).settled:
            break
    return averaged
