"""`Continued`: a model's forecast, with each fitted quantity held at its draw."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from pmstack.backends.protocols import ByRow, RowFamilies
from pmstack.backends.pymc.graph import Graph, GraphValues, building, quiet
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.new_rows import processes
from pmstack.backends.pymc.new_rows.inputs import NewInputs, cast_as_fitted
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.request import anew
from pmstack.backends.pymc.new_rows.resizing import resized
from pmstack.backends.pymc.time import feedback, soundness
from pmstack.backends.pymc.time.longer import Growth, Longer
from pmstack.backends.pymc.time.steps import (
    AllAtOnce,
    Feed,
    OneAtATime,
    Past,
    Step,
    Steps,
    as_laid_out,
    by_time,
)
from pmstack.data import NewData
from pmstack.distributions import Family
from pmstack.errors import InputError
from pmstack.montecarlo import log_mean_exp
from pmstack.runtime import (
    Array,
    Draws,
    Floats,
    Positions,
    branch,
    evenly_spaced,
    machine,
    some_draws,
)

_CHECKED_PATHS = 1000


class Continued:
    """A `Described` for the rows that follow the fitted ones.

    Each draw has one path. A time's distribution is given that path up to the time before.

    Attributes
    ----------
    steps : dict
        Of the parameters that go on in time, each after those that it needs, and of the outcome.
    """

    draws_effects = True

    def __init__(self, outcomes: Outcomes, new: NewData, axis: int) -> None:
        assert new.future is not None
        soundness.require_one_series(outcomes)
        feedback.require_none_in_priors(outcomes, axis)
        self.fitted, self.new, self.axis = outcomes.fitted, new, axis
        (self.name,), n_new = self.fitted.names, new.future.size
        self._coding = new.future.coding
        self._lags = feedback.own_lags(outcomes, axis)
        growth = Growth(axis, self.fitted.templates[0].shape[axis], n_new)
        with _explained(), building, quiet():
            ignored = () if self._coding else self._lags
            self.longer = Longer(outcomes, NewInputs(outcomes, new), growth, ignored)
            self.steps = self._needed_steps()
            size = sum(math.prod(self.longer.shape(name)) for name in self.steps)
            machine.require_memory(
                48 * size * self.fitted.n_draws, "its paths", "Forecast fewer steps."
            )
            soundness.require_sound(self.longer, self.steps)
        self._parameters: dict[int, Floats] = {}

    def _needed_steps(self) -> dict[str, Steps]:
        longer, found, wanted = self.longer, {}, [self.name]
        while wanted:
            name = wanted.pop()
            feed = self._feed() if name == self.name else None
            graphs = longer.graphs(name, feed.variables if feed else {})
            if feed and not feedback.used_inputs(graphs, feed.variables):  # but for its summaries
                feed, graphs = None, longer.graphs(name, {})
            found[name] = self._steps(name, graphs, feed)
            graphs = graphs if longer.recursions[name] else [found[name].rv]
            for other in feedback.used_inputs(graphs, longer.variables):
                if other in longer.values and other not in longer.given:
                    raise InputError(
                        f"it also needs the input {other!r} at the future times. Add it to the "
                        "data."
                    )
                if other not in (*longer.values, *found, *wanted):
                    wanted.append(other)
        return {name: found[name] for name in (*self.fitted.draws, self.name) if name in found}

    def _feed(self) -> Feed | None:
        longer, lags = self.longer, self._lags
        if not lags:
            return None
        names = list(lags) if self._coding is None else self._coding.inputs
        if not (names := [name for name in names if name in longer.values]):
            return None
        inputs = {
            k: (feedback.placeholder(longer.outcomes, k, longer.axes.summaries), longer.values[k])
            for k in names
        }
        coding = self._coding or feedback.plain_coding({name: lags[name] for name in names})
        return Feed(sorted(set(lags.values())), inputs, coding)

    def _steps(self, name: str, graphs: list[Variable], feed: Feed | None) -> Steps:
        longer = self.longer
        shape, (axis, length, _) = longer.shape(name), longer.growth[name]
        inputs = list(self.fitted.constrained.value_vars)
        inputs += [longer.variables[k] for k in self.fitted.draws if k in longer.variables]
        soundness.require_continuable(longer, name, feed)
        if (recursion := longer.recursions[name]) is not None:
            return OneAtATime(recursion.with_graphs(graphs), inputs, shape, axis)
        (rv,) = graphs
        if soundness.is_process(rv):
            values = longer.outcomes.parameter(name)
            mean, covariance = rv.owner.inputs[2:]
            mean, root = processes.given_values(mean, covariance, values)
            rv = pt.concatenate([values[:length], pm.MvNormal.dist(mean, chol=root)])
        else:
            rv = resized(rv, list(map(pt.as_tensor, shape[: rv.ndim - rv.owner.op.ndim_supp])))
        return AllAtOnce(rv, inputs, shape, axis, feed)

    def _future(self, name: str, draws: Draws, count: int, seed: int) -> Iterator[Step]:
        """A variable's new times: all at once, or else one by one along simulated paths."""
        steps, (axis, length, extra) = self.steps[name], self.longer.growth[name]
        seed = branch(seed, name)
        if not steps.lags:
            return iter([Step(steps, draws, count, length + np.arange(extra), Past(0, {}), seed)])
        fitted = self.longer.outcomes.known[name][None] if name == self.name else draws[name]
        values = np.pad(by_time(fitted, axis), [(0, 0), (0, extra), (0, 0)], "edge")
        return steps.ahead(draws, count, values, np.array([length - 1]), extra, seed)

    def _outcome(self, positions: Positions, seed: int) -> Iterator[Step]:
        """The outcome's new times, given these draws and a path of each latent series."""
        draws, count = some_draws(self.fitted.draws, positions), len(positions)
        for name in self.longer.variables.keys() & self.fitted.draws.keys() - self.steps.keys():
            draws[anew(name)] = np.broadcast_to(0, (count, *self.longer.shape(name)))  # its shape
        for name in list(self.steps)[:-1]:
            steps = self.steps[name]
            drawn = np.hstack([step.drawn for step in self._future(name, draws, count, seed)])
            drawn = as_laid_out(drawn, steps.shape, steps.axis)
            draws[anew(name)] = np.concatenate([draws[name], drawn], steps.axis + 1)
        return self._future(self.name, draws, count, seed)

    def along_paths(self, graph: Variable) -> Array:
        """A function of the model's inputs at the fitted and the future times, (paths, ...).

        If the data settle it, there is one path. A lag of the outcome is not known in advance, so
        then it is evaluated along a trial forecast, with a path for each of some draws.
        """
        feed = self.steps[self.name].feed
        fed = feed.variables if feed else {}
        with building, quiet():
            (graph,) = self.longer.rewritten([graph], fed)
        if (values := GraphValues().fill([graph])[graph]) is not GraphValues.UNKNOWN:
            return np.asarray(values)[None]
        count = min(_CHECKED_PATHS, self.fitted.n_draws)
        positions = evenly_spaced(count, self.fitted.n_draws)
        (last,) = deque(self._outcome(positions, seed=0), maxlen=1)
        inputs = list(explicit_graph_inputs([graph]))
        return Graph(inputs, [graph])(last.draws | last.inputs, count)[0]

    def _laid_out(self, values: Array) -> Array:
        return as_laid_out(values, self.steps[self.name].shape, self.axis)

    @cached_property
    def templates(self) -> list[xr.DataArray]:
        assert self.new.future is not None
        (fitted,), size = self.fitted.templates, self.new.future.size
        dim = str(fitted.dims[self.axis])
        labels = self.new.coords.get(
            dim, np.arange(size) if self.new.frame is None else self.new.frame.index
        )
        rows = fitted.isel({dim: np.zeros(size, int)})
        return [rows.assign_coords({dim: np.asarray(labels)})]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        return [self._laid_out(np.hstack([step.drawn for step in self._outcome(positions, seed)]))]

    def _all_parameters(self, seed: int) -> Floats:
        """(draws, rows, any). Each draw keeps its path in every question."""
        if seed not in self._parameters:
            every_draw = np.arange(self.fitted.n_draws)
            values = np.hstack([step.parameters() for step in self._outcome(every_draw, seed)])
            each = [
                self._laid_out(one).reshape(len(values), -1) for one in np.moveaxis(values, -1, 0)
            ]
            self._parameters = {seed: np.stack(each, axis=-1)}
        return self._parameters[seed]

    def families(self, positions: Positions, seed: int) -> list[Family] | None:
        if (steps := self.steps[self.name]).translation is None:
            return None
        values = self._all_parameters(seed)[positions]
        return [steps.families.family(values.reshape(len(positions), *self.templates[0].shape, -1))]

    def by_row(self, positions: Positions, seed: int) -> tuple[RowFamilies, ByRow] | None:
        if (steps := self.steps[self.name]).translation is None:
            return None
        values = self._all_parameters(seed)
        return steps.families, lambda rows: values[np.ix_(positions, rows)]

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        """Of each row by itself: the paths take the place of the outcomes between."""
        (template,), known = self.templates, self.longer.outcomes.known[self.name]
        if outcomes is None or outcomes[0].shape != template.shape:
            raise InputError(f"its density needs outcomes of shape {template.shape}, as observed=.")
        if kind_of(self.steps[self.name].rv) == "CensoredRV":
            raise InputError("its outcome is censored, and its forecasts cannot be scored.")
        y = cast_as_fitted(self.name, outcomes[0], known)
        values = by_time(np.concatenate([known, y], self.axis)[None], self.axis)
        steps = self._outcome(np.arange(self.fitted.n_draws), seed)
        density = np.vstack([log_mean_exp(step.log_density(values)) for step in steps])
        return [template.copy(data=self._laid_out(density[None])[0]).assign_attrs(observed=y)]


@contextmanager
def _explained() -> Iterator[None]:
    """Whatever else fails in a longer graph has met a length that was fixed."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise Longer.too_short(error) from error
