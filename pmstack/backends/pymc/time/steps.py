"""`Steps`: a variable's distribution at some times, given the parameters and its own past.

Values are (draws, times, series), with all axes but that of time flattened into the last.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.families import Translation
from pmstack.backends.pymc.graph import Drawer, Graph, drawing, quiet
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.backends.pymc.model.log_terms import log_density
from pmstack.backends.pymc.row_families import ModelRowFamilies
from pmstack.backends.pymc.time.recursion import Recursion
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Draws, Floats, Positions, branch, some_draws

_VALUE = "value at the step"


class Past(NamedTuple):
    """By lag, the values from which that lag is taken. All span the same times, from `start`."""

    start: int
    values: Mapping[int, Array]


class Arguments(NamedTuple):
    """The inputs of a `Steps` graph for `size` evaluations, and the times to take from each."""

    draws: Draws
    size: int
    times: Positions | None


def by_time(values: Array, axis: int) -> Array:
    """From (draws, ...), in which time is the variable's own `axis`."""
    moved = np.moveaxis(values, axis + 1, 1)
    return moved.reshape(*moved.shape[:2], -1)


def as_laid_out(values: Array, shape: Sequence[int], axis: int) -> Array:
    """The inverse of `by_time`, for a variable that has this shape but for its number of times."""
    sizes = [*shape[:axis], *shape[axis + 1 :]]
    return np.moveaxis(values.reshape(*values.shape[:2], *sizes), 1, axis + 1)


class Steps(ABC):
    """`rv` is of all times, or of one. `shape` has all along `axis`. `lags` may be empty."""

    feed: "Feed | None" = None

    def __init__(
        self,
        rv: Variable,
        inputs: list[Variable],
        shape: tuple[int, ...],
        axis: int,
        lags: list[int],
    ) -> None:
        behind = set(ancestors([rv]))
        self.rv, self.inputs = rv, [variable for variable in inputs if variable in behind]
        self.shape, self.axis, self.lags = shape, axis, lags
        self._sizes = shape  # of `rv`
        self._families: ModelRowFamilies | None = None

    @abstractmethod
    def arguments(self, draws: Draws, count: int, times: Positions, past: Past) -> Arguments: ...

    @abstractmethod
    def _as_value(self, values: Array, times: Positions) -> Array:
        """The values of `rv` for `arguments`, from some of all times, (draws, times, series)."""

    def draw(self, draws: Draws, count: int, times: Positions, past: Past, seed: int) -> Array:
        given = self.arguments(draws, count, times, past)
        try:
            with drawing():
                (values,) = self._drawer(given.draws, given.size, seed)
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"its path cannot be drawn under some draws ({first_line(error)}). Check that its "
                "parameters stay in range at the future inputs, and that it does not explode."
            ) from error
        return self._taken(values, given, count, len(times))

    def log_density(
        self, draws: Draws, count: int, times: Positions, past: Past, values: Array
    ) -> Floats:
        """Of `values`, which are of all times, (draws or 1, times, series)."""
        given = self.arguments(draws, count, times, past)
        value = self._as_value(np.broadcast_to(values, (count, *values.shape[1:])), times)
        with quiet():
            (terms,) = self._density(given.draws | {_VALUE: value}, given.size)
        return self._taken(terms, given, count, len(times))

    def parameters(self, draws: Draws, count: int, times: Positions, past: Past) -> Floats:
        """Those of `families`, along a further last axis."""
        assert self.translation is not None
        given = self.arguments(draws, count, times, past)
        shape = self._sizes or (1,)
        places = np.arange(np.prod(shape))
        if self._families is None:
            self._families = ModelRowFamilies(
                self.translation, self.inputs, shape, places, given.draws
            )
        if given.times is not None:
            places = by_time(places.reshape(1, *shape), self.axis)[0, times].ravel()
        values = self._families.given(given.draws, given.size)(places)
        return values.reshape(count, len(times), -1, values.shape[-1])

    @property
    def families(self) -> ModelRowFamilies:
        """Once any `parameters` have been had."""
        assert self._families is not None
        return self._families

    @cached_property
    def translation(self) -> Translation | None:
        """None if it can only be drawn."""
        try:
            return Translation([self.rv], 1)
        except NotImplementedError as error:
            log_fallback("a step's family, to simulation", str(error))
            return None

    def ahead(
        self, draws: Draws, count: int, values: Array, origins: Positions, n_leads: int, seed: int
    ) -> Iterator["Step"]:
        """Each lead in turn, with paths simulated on from `values` at the `origins`.

        Several origins can go together only if each time rests on just the values at its lags.
        """
        order, n_times = max([1, *self.lags]), self.shape[self.axis]
        start = int(origins[0]) + 1 - order
        window = values[:, start : origins[-1] + n_leads + 1]
        # The last is with paths up to the lead before this one, and so on back.
        paths = deque([np.broadcast_to(window, (count, *window.shape[1:]))] * order, order)
        for lead in range(1, n_leads + 1):
            times = origins[origins + lead < n_times] + lead
            past = Past(start, {lag: paths[-max(lag, 1)] for lag in self.lags})
            step = Step(self, draws, count, times, past, branch(seed, f"lead {lead}"))
            yield step
            if lead < n_leads:
                paths.append(paths[-1].astype(np.result_type(window, self.rv.dtype)))
                paths[-1][:, times - start] = step.drawn

    def _taken(self, values: Array, given: Arguments, count: int, n_times: int) -> Array:
        if given.times is None:
            return values.reshape(count, n_times, -1)
        return by_time(values, self.axis)[:, given.times]

    @cached_property
    def _drawer(self) -> Drawer:
        return Drawer(self.inputs, [self.rv])

    @cached_property
    def _density(self) -> Graph:
        value = self.rv.type(_VALUE)
        with quiet():
            return Graph([*self.inputs, value], [log_density(self.rv, value)])


@dataclass(frozen=True, eq=False)
class Step:
    """Some times of a variable, with all that they are given."""

    steps: Steps
    draws: Draws
    count: int
    times: Positions
    past: Past
    seed: int

    @cached_property
    def drawn(self) -> Array:
        return self.steps.draw(self.draws, self.count, self.times, self.past, self.seed)

    @property
    def inputs(self) -> Draws:
        """Those of its graph, with any lags as they have been simulated so far."""
        return self.steps.arguments(self.draws, self.count, self.times, self.past).draws

    def parameters(self) -> Floats:
        return self.steps.parameters(self.draws, self.count, self.times, self.past)

    def log_density(self, values: Array) -> Floats:
        return self.steps.log_density(self.draws, self.count, self.times, self.past, values)


class OneAtATime(Steps):
    """A `Recursion`. Each time is a further draw to its graph."""

    def __init__(
        self, recursion: Recursion, inputs: list[Variable], shape: tuple[int, ...], axis: int
    ) -> None:
        own = [*recursion.earlier.values(), *recursion.sequences]
        super().__init__(recursion.step, inputs + own, shape, axis, list(recursion.earlier))
        self.recursion = recursion
        self._sizes = (1,) * (self.rv.ndim + 1 - len(shape)) + shape[:axis] + shape[axis + 1 :]
        sequences = list(recursion.sequences.values())
        behind = set(ancestors(sequences))
        used = [variable for variable in inputs if variable in behind]
        self._sequences = Graph(used, sequences) if sequences else None
        self._evaluated: tuple[Draws | None, list[Array]] = None, []

    def arguments(self, draws: Draws, count: int, times: Positions, past: Past) -> Arguments:
        given = {v.name: draws[v.name][:count] for v in self.inputs if v.name in draws}
        given = some_draws(given, np.arange(count).repeat(len(times))) if len(times) > 1 else given
        for lag, variable in self.recursion.earlier.items():
            given[variable.name] = self._as_value(past.values[lag], times - lag - past.start)
        if self._sequences is not None and self._evaluated[0] is not draws:
            self._evaluated = draws, self._sequences(draws, count)
        for variable, values in zip(self.recursion.sequences, self._evaluated[1], strict=True):
            given[variable.name] = np.concatenate(values[:, times - self.recursion.first, None])[
                :, 0
            ]
        return Arguments(given, count * len(times), None)

    def _as_value(self, values: Array, times: Positions) -> Array:
        return values[:, times].reshape(-1, *self._sizes)


# From some times and each lag's values there, to the values there of the model's inputs.
Coding = Callable[[Positions, Mapping[int, Array]], Mapping[str, Array]]


class Feed(NamedTuple):
    """Inputs that are made of the outcome's own past.

    `inputs` has the variable of each, and its values at all times. Any further ones come first.
    """

    lags: list[int]
    inputs: Mapping[str, tuple[Variable, Array]]
    coding: Coding

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: variable for name, (variable, _) in self.inputs.items()}


class AllAtOnce(Steps):
    """A variable whose times are independent, given the parameters and any inputs that are fed."""

    def __init__(
        self,
        rv: Variable,
        inputs: list[Variable],
        shape: tuple[int, ...],
        axis: int,
        feed: Feed | None,
    ) -> None:
        fed = list(feed.variables.values()) if feed else []
        super().__init__(rv, inputs + fed, shape, axis, feed.lags if feed else [])
        self.feed = feed

    def arguments(self, draws: Draws, count: int, times: Positions, past: Past) -> Arguments:
        if self.feed is None:
            return Arguments(draws, count, times)
        order, n_times = max([1, *self.lags]), past.values[self.lags[0]].shape[1]
        lagged = {lag: past.values[lag][:, order - lag : n_times - lag] for lag in self.lags}
        fed_times = past.start + np.arange(order, n_times)
        given = dict(draws)
        for name, coded in self.feed.coding(fed_times, lagged).items():
            variable, values = self.feed.inputs[name]
            dtype = np.result_type(variable.dtype)
            given[variable.name] = whole = np.repeat(values[None].astype(dtype), count, axis=0)
            view = np.moveaxis(whole, self.axis + 1, 1)
            at = fed_times + view.shape[1] - self.shape[self.axis]
            view[:, at] = coded.reshape(count, len(at), *view.shape[2:])
        return Arguments(given, count, times)

    def _as_value(self, values: Array, times: Positions) -> Array:
        return as_laid_out(values, self.shape, self.axis)
