"""A state space model's forecasts, from past origins and from its end: normal, given a draw."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc_extras.statespace.utils.constants import TIME_DIM
from pytensor.graph import Variable
from scipy import stats

from pmstack.backends.forecasting import Sample
from pmstack.backends.protocols import ByRow, RowFamilies
from pmstack.backends.pymc.graph import Graph, quiet, walk
from pmstack.backends.pymc.new_rows.inputs import cast_as_fitted
from pmstack.backends.pymc.packages.state_space.fitted import FittedStateSpace
from pmstack.backends.pymc.packages.state_space.kalman import Filter, Normal
from pmstack.distributions import Family
from pmstack.distributions.named import Named
from pmstack.errors import InputError, first_line
from pmstack.montecarlo import log_mean_exp
from pmstack.runtime import Array, Draws, Floats, Positions, machine, some_draws

_PLAIN_INPUTS = (
    "Give each array that has a value for each time its own pm.Data, scale it before the model, "
    "and give no parameter the dim of time."
)


class Normals:
    """The `RowFamilies` of a mean and an sd, which only a forecast supplies."""

    width = 2
    is_ordered = False

    def given(self, parameters: Draws, count: int) -> ByRow:
        raise InputError("its rows rest on those before them. Use forecast() or held_out().")

    def family(self, values: Floats) -> Family:
        return Named(stats.norm, (), values[..., 0], values[..., 1])


def _mean_and_sd(outcome: Normal) -> Floats:
    """Of one series, (draws, 2)."""
    return np.column_stack([outcome.mean[:, 0, 0], np.sqrt(outcome.covariance[:, 0, 0])])


class KalmanAhead:
    """An `Ahead`. A lead counts the rows that were observed, as the scheme does."""

    families: RowFamilies = Normals()

    def __init__(self, fitted: FittedStateSpace) -> None:
        self.fitted = fitted
        self.has_families = fitted.series.shape[1] == 1

    def log_density(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        values, out = (
            self.fitted.series[self.fitted.times[rows]],
            np.empty((sample.size, len(rows))),
        )
        for block, number, outcome in self._each(sample, rows, leads):
            out[block, number] = outcome.log_density(values[number])
        return out

    def parameters(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        out = np.empty((sample.size, len(rows), 2))
        for block, number, outcome in self._each(sample, rows, leads):
            out[block, number] = _mean_and_sd(outcome)
        return out

    def outcomes(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        if not self.has_families:
            raise InputError(
                "each of its times has several series, whose past forecasts have only a joint "
                "density. Use score(), or fit a model to each series."
            )
        family = self.families.family(self.parameters(sample, rows, leads))
        return family.draw(np.random.default_rng(sample.seed), (sample.size, len(rows)))

    def _each(
        self, sample: Sample, rows: Positions, leads: Positions
    ) -> Iterator[tuple[slice, int, Normal]]:
        """A block of draws, a place among `rows`, and that row's forecast."""
        targets, firsts = self.fitted.times[rows], self.fitted.times[rows - leads] + 1
        for block, kalman in self.fitted.filters(sample.draws, sample.size):
            for first, filtered in enumerate(kalman.states(self.fitted.series[: firsts.max()])):
                wanted, state = np.flatnonzero(firsts == first), filtered
                for time in range(first, targets[wanted].max(initial=-1) + 1):
                    for number in wanted[targets[wanted] == time]:
                        yield block, number, kalman.outcome(state, time)
                    state = kalman.advanced(state, time)


class KalmanForecast:
    """A `Described` of the times that follow the last observed one.

    Parameters
    ----------
    labels : sequence
        Of those times.
    inputs : dict
        The values at them of each `pm.Data` that runs along time.
    """

    draws_effects = False

    def __init__(self, fitted: FittedStateSpace, labels: Array, inputs: dict[str, Array]) -> None:
        self.fitted, (self.start, self.n_series) = fitted, fitted.series.shape
        self.times = range(self.start, self.start + len(labels))
        shape = (len(labels),) if self.n_series == 1 else (len(labels), self.n_series)
        self.templates: list[xr.DataArray] = [fitted.by_time(np.zeros(shape), list(labels))]
        size = 48 * fitted.n_draws * self.templates[0].size
        machine.require_memory(size, "its forecasts", "Forecast fewer steps.")
        try:
            self._graph = self._longer_graph(inputs)
            is_same = self._keeps_its_past()
        except (ValueError, TypeError, AssertionError, IndexError) as error:
            raise InputError(
                f"its matrices cannot be had at new times ({first_line(error)}). {_PLAIN_INPUTS}"
            ) from error
        if not is_same:
            raise InputError(f"further times would change its fitted ones. {_PLAIN_INPUTS}")

    def _longer_graph(self, inputs: dict[str, Array]) -> Graph:
        """The outcome gets longer too, as a trend or a season is as long as that."""
        fitted, model = self.fitted, self.fitted.constrained
        values = {
            model[name]: np.concatenate([fitted.data(name)[: self.start], future])
            for name, future in inputs.items()
        }
        outcome = model.rvs_to_values[model[fitted.names[0]]]
        values[outcome] = np.pad(
            fitted.series, [(0, len(self.times)), (0, 0)], constant_values=np.nan
        )
        longer: dict[Variable, Variable] = {
            data: pt.as_tensor(array.astype(data.dtype)) for data, array in values.items()
        }
        return Graph(model.value_vars, walk.rewritten(fitted.system()[0], longer))

    def _keeps_its_past(self) -> bool:
        ends = some_draws(self.fitted.draws, [0, -1])
        with quiet():
            pairs = list(zip(self.fitted.graph(ends, 2), self._graph(ends, 2), strict=True))
        # The last fitted step may lead to the first new input.
        past = np.s_[:, : max(1, self.start - 1)]
        return all(
            longer.shape[1] in (1, self.times.stop)
            and np.allclose(fitted[past], longer[past], rtol=1e-9, atol=0)
            for fitted, longer in pairs
        )

    def _from_the_end(self, positions: Positions) -> Iterator[tuple[slice, Filter, Normal]]:
        draws = some_draws(self.fitted.draws, positions)
        for block, kalman in self.fitted.filters(draws, len(positions), self._graph):
            yield block, kalman, next(islice(kalman.states(self.fitted.series), self.start, None))

    def _marginals(self) -> Iterator[tuple[slice, int, Normal]]:
        """A block of all draws, a new row, and its forecast."""
        for block, kalman, first in self._from_the_end(np.arange(self.fitted.n_draws)):
            state = first
            for row, time in enumerate(self.times):
                yield block, row, kalman.outcome(state, time)
                state = kalman.advanced(state, time)

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        """Whole paths: each time is given those that were drawn before it."""
        rng = np.random.default_rng(seed)
        paths = np.empty((len(positions), len(self.times), self.n_series))
        for block, kalman, first in self._from_the_end(positions):
            state = first
            for row, time in enumerate(self.times):
                paths[block, row] = kalman.outcome(state, time).draw(rng)
                state = kalman.advanced(state, time, paths[block, row])
        return [paths.reshape(len(positions), *self.templates[0].shape)]

    @cached_property
    def _parameters(self) -> Floats:
        out = np.empty((self.fitted.n_draws, len(self.times), 2))
        for block, row, outcome in self._marginals():
            out[block, row] = _mean_and_sd(outcome)
        return out

    def families(self, positions: Positions, seed: int) -> list[Family] | None:
        return [Normals().family(self._parameters[positions])] if self.n_series == 1 else None

    def by_row(self, positions: Positions, seed: int) -> tuple[RowFamilies, ByRow] | None:
        if self.n_series > 1:
            return None
        return Normals(), lambda rows: self._parameters[np.ix_(positions, rows)]

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        """Of each time by itself, with all its series."""
        (template,) = self.templates
        if outcomes is None or outcomes[0].shape != template.shape:
            raise InputError(f"its density needs outcomes of shape {template.shape}, as observed=.")
        values = cast_as_fitted(str(template.name), outcomes[0], template.values)
        terms = np.empty((self.fitted.n_draws, len(self.times)))
        for block, row, outcome in self._marginals():
            terms[block, row] = outcome.log_density(np.atleast_1d(values[row]))
        coords: dict[Hashable, Any] = {TIME_DIM: template[TIME_DIM]}
        density = xr.DataArray(log_mean_exp(terms), coords, TIME_DIM, template.name)
        return [density.assign_attrs(observed=values)]
