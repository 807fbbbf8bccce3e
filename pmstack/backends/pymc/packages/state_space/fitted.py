"""`FittedStateSpace`: a state space model with its draws, scored a time at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pymc_extras.statespace.utils.constants import MISSING_FILL, TIME_DIM
from pytensor.graph import Variable

from pmstack.backends.protocols import Given
from pmstack.backends.pymc.graph import Graph, quiet
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.graph.rewrites import inner_outputs
from pmstack.backends.pymc.likelihoods.separate import Likelihood
from pmstack.backends.pymc.model.fitted import FittedModel, at_its_draws
from pmstack.backends.pymc.packages.state_space import matrices
from pmstack.backends.pymc.packages.state_space.kalman import Filter, System
from pmstack.errors import InputError
from pmstack.runtime import Array, Draws, Floats, Positions, some_draws

# Values in the matrices of the draws that are filtered together.
_BLOCK = 1 << 23


@dataclass(frozen=True, eq=False)
class Filtered(Likelihood):
    """A term for each of the `times` at which anything was observed, given those before it."""

    times: Positions

    given = Given.PAST
    derived = True

    def scored(self, model: pm.Model, variable: Variable, term: Variable) -> Variable:
        if kind_of(variable) == "StationaryVARRV":  # it has one term, but draws a step at a time
            inputs = model.replace_rvs_by_values(variable.owner.inputs)
            steps = inner_outputs(variable.owner.op, inputs)[variable.index]
            term = pm.logp(steps, model.rvs_to_values[variable], warn_rvs=False)
        return term[self.times]

    def summands(self, model: pm.Model, variable: Variable, term: Variable) -> list[Variable]:
        return [self.scored(model, variable, term)]

    def outcome(self, values: Array) -> Array:
        rows = np.where(values == MISSING_FILL, np.nan, values)[self.times]
        return rows[:, 0] if rows.shape[1] == 1 else rows

    def drawn(self, random: Variable) -> Variable:
        return random[self.times, 0] if random.type.shape[1] == 1 else random[self.times]


class FittedStateSpace(FittedModel):
    """Its terms come from `kalman.py`, once that has been seen to give the model's own.

    Attributes
    ----------
    series : (all times, series) array
        The outcome up to its last observed value, with NaN for what is missing.
    times : array
        The place in that of each term.
    """

    def __init__(self, model: pm.Model, names: Sequence[str], posterior: xr.Dataset) -> None:
        super().__init__(model, names, posterior)
        values = self.observed(names[0]).astype(float)
        values[values == MISSING_FILL] = np.nan
        self.times = np.flatnonzero(~np.isnan(values).all(axis=1))
        self.series = values[: self.times.max(initial=-1) + 1]
        self.likelihoods = [Filtered(self.times)]

    @cached_property
    def templates(self) -> list[xr.DataArray]:
        labels = self.labels(TIME_DIM)
        if labels is not None and not labels.is_monotonic_increasing:
            raise InputError("its times do not rise. Sort its data by time, and fit it again.")
        coords = {TIME_DIM: self.times if labels is None else labels[self.times]}
        return [xr.DataArray(np.zeros(len(self.times)), coords, TIME_DIM, self.names[0])]

    def outcomes(self) -> dict[str, xr.DataArray]:
        (name,), (template,) = self.names, self.templates
        rows = self.likelihoods[0].outcome(self.series)
        return {name: self.by_time(rows, template.get_index(TIME_DIM))}

    def by_time(self, rows: Array, times: Sequence[object]) -> xr.DataArray:
        """Outcomes at some times, under their labels. One series has no dim of its own."""
        (name,) = self.names
        whole = self.labelled(name, np.zeros((0, self.series.shape[1])))
        series = {dim: whole.get_index(dim) for dim in whole.dims[1 : rows.ndim]}
        return xr.DataArray(
            rows, {TIME_DIM: np.asarray(times), **series}, [TIME_DIM, *series], name
        )

    def system(self) -> tuple[list[Variable], float]:
        """The matrices as graphs of the parameters' values, and the filter's jitter."""
        model = self.constrained
        system, jitter = matrices.system_of(model[self.names[0]])
        return model.replace_rvs_by_values(list(system)), jitter

    @cached_property
    def graph(self) -> Graph:
        """Of the matrices at the fitted times."""
        return self.cache.get(
            "matrices", lambda: Graph(self.constrained.value_vars, self.system()[0])
        )

    @cached_property
    def _jitter(self) -> float:
        return self.system()[1]

    def filters(
        self, draws: Draws, count: int, graph: Graph | None = None
    ) -> Iterator[tuple[slice, Filter]]:
        """For a block of draws at a time. `graph` gives other matrices than the fitted ones."""
        with quiet():
            evaluator = (graph or self.graph).at(draws, count)
            step = max(1, _BLOCK // sum(int(np.prod(shape)) for shape in evaluator.shapes))
        for start in range(0, count, step):
            block = slice(start, min(start + step, count))
            with quiet():
                system = System(*evaluator(block))
            yield block, Filter(system, self._jitter)

    def log_likelihood(self, draws: Draws, count: int, columns: Positions | slice) -> Floats:
        terms = np.empty((count, len(self.series)))
        for block, kalman in self.filters(draws, count):
            for (time, values), state in zip(
                enumerate(self.series), kalman.states(self.series), strict=False
            ):
                terms[block, time] = kalman.outcome(state, time).log_density(values)
        return terms[:, self.times[columns]]

    def require_own_terms(self) -> None:
        """Refuse a model whose own terms are not those of the matrices that were read."""
        ends = some_draws(self.draws, [0, -1])
        with at_its_draws():
            filtered = self.log_likelihood(ends, 2, slice(None))
            own = super().log_likelihood(ends, 2, slice(None))
        if (wrong := ~np.isclose(filtered, own, rtol=1e-4, atol=1e-4)).any():
            draw, row = np.argwhere(wrong)[0]
            raise InputError(
                f"its Kalman filter gives {own[draw, row]:.6g} for row {self.times[row]}, where "
                f"the density is {filtered[draw, row]:.6g}. {matrices.REBUILD}"
            )

    def for_refits(self) -> FittedModel:
        slim = super().for_refits()
        slim.__class__ = FittedStateSpace
        vars(slim).update(series=self.series, times=self.times)
        return slim
