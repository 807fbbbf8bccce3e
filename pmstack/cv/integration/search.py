"""`Search`: try each unit's own effects, then a direction of its own, on threads or an executor."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmstack.backends.protocols import Summands
from pmstack.cv.integration import effects, uniformity
from pmstack.cv.integration.averaging import Averaged, Found, Task, average, spread_order
from pmstack.cv.integration.directions import Metric
from pmstack.cv.integration.sweep import along, slices
from pmstack.cv.integration.uniformity import Moments
from pmstack.runtime import Floats, Mask, Positions, Seeds, executors, progress
from pmstack.runtime.machine import usable_cores

_CHECKED_AXES, _CHECKED_DRAWS = 4, 400
# The fewest and the most draws, by the dimension of a line. Effects share theirs, so have more.
_OWN_DRAWS = {1: (256, 1024), 2: (128, 512), 3: (64, 256)}
_DENSE_DRAWS = 64, 256


class _Tool(NamedTuple):
    summands: Summands
    points: Floats
    metric: Metric
    seeds: Seeds
    lenient: bool


@dataclass(eq=False)
class Search:
    """`members` has the fit's positions of each unit's observations, the most influential first."""

    summands: Summands
    points: Floats
    members: list[Positions]
    seeds: Seeds
    threads: int | None = None
    executor: object = None
    found: list[Found] = field(default_factory=list, init=False)
    _barred: list[int] = field(default_factory=list, init=False)
    _moments: list[Moments] = field(default_factory=list, init=False)

    @property
    def open(self) -> Mask:
        """The units that have no value yet."""
        settled = [one.sweep.units for one in self.found]
        return ~np.isin(np.arange(len(self.members)), np.concatenate([[], *settled]))

    @property
    def draws_fit(self) -> bool:
        """Whether the draws have followed the model along all lines so far."""
        return not self._moments or uniformity.holds(self._moments)

    def check_shared_parameters(self) -> None:
        """Along the axes of the smallest parameters, which the units' own lines may not move."""
        summands, points = self.summands, self.points
        spans = sorted(slices(summands), key=lambda span: span.stop - span.start)
        axes = [s.start + at for at in range(_CHECKED_AXES) for s in spans if s.start + at < s.stop]
        draws = points[np.sort(spread_order(len(points), self.seeds.rng("check"))[:_CHECKED_DRAWS])]
        for axis in axes[:_CHECKED_AXES]:
            direction = self._scales * (np.arange(points.shape[1]) == axis)
            sweep = along(direction[None], 0, sparse.csr_array((1, sum(summands.sizes))))
            values = sweep.values(summands, draws, sweep.rules[0])
            if np.median(values.error) < 0.01:
                self._moments.append(Moments.from_scores(np.nan_to_num(values.score, nan=5)))

    def along_effects(self) -> None:
        summands, points = self.summands, self.points
        found = effects.effects(summands, points, self._scales)
        for sweep in effects.sweeps(found, self._own, len(summands.order), self._scales):
            if (kept := np.flatnonzero(self.open[sweep.units])).size:
                seed = self.seeds.sequence("effects")
                task = Task(sweep.only(kept), seed, *_OWN_DRAWS[len(sweep.directions)])
                with progress.bar("Integrating over effects", 1):
                    averaged = self._take(average(summands, points, task))
                # Any other line would cross the same prior, and miss the same part of it unseen.
                self._barred += np.intersect1d(
                    averaged.unresolved, sweep.units[sweep.only_prior(summands)]
                ).tolist()

    def along_directions(self, units: Positions, lenient: bool = False) -> None:
        """Each unit has draws of its own, so that their errors do not add up in step."""
        units = units if lenient else units[~np.isin(units, self._barred)]
        if not units.size:
            return
        summands, points = self.summands, self.points
        tool = _Tool(
            summands, points, Metric.from_draws(summands, points, self._scales), self.seeds, lenient
        )
        tasks = ((unit, tool, (unit, self._own[[unit]])) for unit in units.tolist())
        with ExitStack() as stack:
            executor, threads = self.executor, self.threads or usable_cores()
            if executor is None and min(threads, len(units)) > 1:
                executor = stack.enter_context(ThreadPoolExecutor(threads))
            advance = stack.enter_context(progress.bar("Integrating", len(units)))
            results = {}
            for unit, result in stack.enter_context(closing(executors.run(_one, tasks, executor))):
                results[unit] = result()
                advance(1)
        for unit in sorted(results):
            self._take(results[unit])

    def _take(self, averaged: Averaged) -> Averaged:
        self.found += averaged.found
        self._moments += averaged.moments
        return averaged

    @cached_property
    def _scales(self) -> Floats:
        scales = self.points.std(axis=0)
        return np.where(scales > 0, scales, 1)

    @cached_property
    def _own(self) -> sparse.csr_array:
        summands = self.summands
        terms = summands.order[np.concatenate(self.members)]
        starts = np.cumsum([0, *map(len, self.members)])
        shape = len(self.members), sum(summands.sizes)
        return sparse.csr_array((np.ones(len(terms)), terms, starts), shape)


def _one(tool: _Tool, task: tuple[int, sparse.csr_array]) -> Averaged:
    """A single term is first tried along one direction, which is much quicker than two."""
    unit, own = task
    directions = tool.metric.directions(tool.summands, own.indices)
    seed = tool.seeds.sequence(own.indices.astype("<i8").tobytes())
    for k in sorted({1 if own.nnz == 1 else len(directions), len(directions)}):
        lenient = tool.lenient and k == len(directions)
        attempt = Task(along(directions[:k], unit, own), seed, *_DENSE_DRAWS, lenient)
        if (averaged := average(tool.summands, tool.points, attempt)).found:
            break
    return averaged
