"""A model's graphs on its fitted times followed by new ones: what grows, and what is held."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import INDEXING, kind_of
from pmstack.backends.pymc.new_rows import reproduction
from pmstack.backends.pymc.new_rows.inputs import NewInputs
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.request import anew
from pmstack.backends.pymc.new_rows.row_axes import RowAxes
from pmstack.backends.pymc.time.recursion import Recursion, recursion_of
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array


class Growth(NamedTuple):
    """An `axis` of a fitted `length` gains `extra` elements."""

    axis: int
    length: int
    extra: int


class _TooShort(Exception):
    """Some values of about `length` have not grown by the `extra` that others have."""

    def __init__(self, stale: list[Variable], length: int, extra: int, axis: int = 0) -> None:
        """`axis` decides between axes of one length."""
        self.stale, self.length, self.extra, self.axis = stale, length, extra, axis


def padded(values: Array, growth: Growth) -> Array:
    """Values that go on with fitted ones, which are in range. The largest come first."""
    axis, length, extra = growth
    sizes = abs(np.moveaxis(values, axis, 0).astype(float)).reshape(length, -1).sum(axis=1)
    order = np.argsort(-sizes, kind="stable")
    return values.take(np.r_[:length, np.resize(np.c_[order, order[::-1]], extra)], axis)


class Longer:
    """Found by running the model with its longer inputs, and growing what then proves too short.

    Attributes
    ----------
    growth : dict
        Of the outcome, and of the inputs and the parameters that have a value for each time.
    values : dict
        Those inputs at all times. One that was not given is `padded`.
    recursions : dict
        For the outcome and each of those parameters, its form, or None.
    variables : dict
        What stands for each of those inputs and parameters in the longer graphs.
    axes : RowAxes
        The summaries and counts that are held at their fitted values.
    """

    def __init__(
        self, outcomes: Outcomes, inputs: NewInputs, growth: Growth, ignored: Collection[str]
    ) -> None:
        """`growth` is the outcome's. The new values of the `ignored` inputs are not used."""
        self.outcomes, self.fitted = outcomes, outcomes.fitted
        (self.name,) = self.fitted.names
        self.given = {k: v for k, v in inputs.values.items() if k not in (*ignored, self.name)}
        self.growth: dict[str, Growth] = {}
        self.recursions: dict[str, Recursion | None] = {}
        self._dims: dict[str, int] = {}
        self._stretch = pytensor.shared(np.int64(1))
        self._at_fit = GraphValues(outcomes.at_first_draw)
        dims = self.fitted.templates[0].dims
        self._other_dims = {*dims[: growth.axis], *dims[growth.axis + 1 :]}
        self._grow(self.name, growth.axis, growth.extra)
        self._grow_inputs(inputs, dims[growth.axis], growth.extra)
        self.axes = self._settled()
        self.values = {name: self._values(name) for name in self.growth if name in outcomes.known}
        self.variables = {name: self._variable(name) for name in self.growth}

    def fitted_values(self, name: str) -> Array:
        """An input's values, or a parameter's first draw."""
        known = self.outcomes.known
        return known[name] if name in known else self.fitted.draws[name][0]

    def shape(self, name: str) -> tuple[int, ...]:
        shape, (axis, _, extra) = list(self.fitted_values(name).shape), self.growth[name]
        shape[axis] += extra
        return tuple(shape)

    def graphs(self, name: str, fed: Mapping[str, Variable]) -> list[Variable]:
        """Those of the outcome's or a parameter's form, with `fed` in the place of some inputs."""
        return self.rewritten(self._fitted_graphs(name), fed)

    def rewritten(
        self, graphs: list[Variable], fed: Mapping[str, Variable] | None = None
    ) -> list[Variable]:
        outcomes, lengths = self.outcomes, self.fitted.constrained.dim_lengths
        observed = {
            outcomes.inputs[rv.name]: pt.as_tensor(outcomes.known[rv.name])
            for rv in self.fitted.constrained.observed_RVs
        }
        replacements = observed | {
            self._old(k): v for k, v in (self.variables | dict(fed or {})).items()
        }
        replacements |= {
            lengths[dim]: lengths[dim] + extra * self._stretch for dim, extra in self._dims.items()
        }
        return walk.rewritten(
            graphs,
            replacements,
            lambda node, inputs: self.axes.held(
                node, inputs, lambda v: walk.rewritten(v, observed)
            ),
        )

    def is_steady(self, name: str) -> bool:
        """Whether what a variable is given at the new times stays so if twice as many follow."""
        graphs, runs = self.graphs(name, {}), []
        for stretch in (1, 2):
            values = GraphValues({self._old(k): v[0] for k, v in self.fitted.draws.items()})
            values[self._stretch] = np.int64(stretch)
            for other, growth in self.growth.items():
                longer = growth._replace(extra=growth.extra * stretch)
                values[self.variables[other]] = padded(self.fitted_values(other), longer)
            runs.append(values.fill(graphs))
        near, far = runs
        unknown = (node for node in walk.nodes(graphs) if near.shape(node.outputs[0]) is None)
        arguments = [*graphs, *(v for node in unknown for v in node.inputs)]
        return all(
            reproduction.reproduces(far[v][tuple(map(slice, shape))], near[v])
            for v in arguments
            if (shape := near.shape(v)) and v.dtype.startswith("float")
        )

    def _old(self, name: str) -> Variable:
        inputs = self.outcomes.inputs
        return inputs[name] if name in inputs else self.outcomes.parameter(name)

    def _variable(self, name: str) -> Variable:
        if name in self.values:
            return pytensor.shared(self.values[name], name)
        old = self._old(name)
        shape = [None if at == self.growth[name].axis else n for at, n in enumerate(old.type.shape)]
        return old.type.clone(shape=shape)(anew(name))

    def _values(self, name: str) -> Array:
        old, growth = self.fitted_values(name), self.growth[name]
        if name not in self.given:
            return padded(old, growth)
        new = self.given[name]
        if new.shape != (
            wanted := (*old.shape[: growth.axis], growth.extra, *old.shape[growth.axis + 1 :])
        ):
            raise InputError(
                f"the new {name!r} has shape {new.shape}, and the future times need {wanted}. Give "
                "its values for just those."
            )
        return np.concatenate([old, new], growth.axis)

    def _fitted_graphs(self, name: str) -> list[Variable]:
        recursion = self.recursions[name]
        return [self.outcomes.random[name]] if recursion is None else recursion.graphs

    def _grow(self, name: str, axis: int, extra: int) -> None:
        """Grow a variable, and all others that have the dim of that axis."""
        if name in self.growth:
            return
        shape, named = self.fitted_values(name).shape, self.fitted.model.named_vars_to_dims
        self.growth[name] = Growth(axis, shape[axis], extra)
        if name in self.outcomes.random:
            rv = self.outcomes.random[name]
            self.recursions[name] = recursion_of(rv, shape, axis, self._at_fit)
            self._at_fit.fill(self._fitted_graphs(name))
        if (dim := self._dim(name, axis)) is not None:
            self._dims.setdefault(dim, extra)
            for other in (*self.outcomes.known, *self.fitted.draws):
                if dim in named.get(other, ()):
                    self._grow(other, named[other].index(dim), extra)

    def _dim(self, name: str, axis: int) -> str | None:
        dims = self.fitted.model.named_vars_to_dims.get(name, ())
        return dims[axis] if axis < len(dims) else None

    def _grow_inputs(self, inputs: NewInputs, time: Hashable, extra: int) -> None:
        for name in self.outcomes.known:
            for axis, keys in inputs.axes(name).items():
                if time in keys:
                    self._grow(name, axis, extra)
        for name, new in self.given.items():
            old = self.outcomes.known[name]
            if name in self.growth or np.array_equal(new, old):
                continue
            if len(axes := np.flatnonzero(np.not_equal(new.shape, old.shape))) != 1:
                raise InputError(
                    f"{name!r} has no value for each time, so a new one would change the past too. "
                    "Leave it out, or give it the dim of time."
                )
            self._grow(name, int(axes[0]), new.shape[axes[0]])

    def _settled(self) -> RowAxes:
        """The summaries to hold, once all that needs to has grown."""
        while True:
            lengths = self.fitted.constrained.dim_lengths
            rows = GraphValues((self._old(name), self._values(name)) for name in self.growth)
            counts = GraphValues(
                (lengths[dim], np.array(self._at_fit[lengths[dim]] + extra, lengths[dim].dtype))
                for dim, extra in self._dims.items()
            )
            graphs = [graph for name in self.recursions for graph in self._fitted_graphs(name)]
            try:
                axes = _GrowingAxes(self._at_fit, {}, set(), set()).follow(graphs, rows, counts)
            except _TooShort as short:
                if not self._grow_one(short.stale, short.length, short.extra, short.axis):
                    raise self.too_short(short.__cause__ or short) from short
                continue
            if not any(self._grow_arguments(name, rows) for name in list(self.recursions)):
                return axes

    def _grow_arguments(self, name: str, rows: GraphValues) -> bool:
        """Grow a parameter that a distribution takes as it is, and that so met nothing longer."""
        axis, length, extra = self.growth[name]
        if (recursion := self.recursions[name]) is not None:
            arguments = list(recursion.sequences.values())
        else:
            nodes = walk.nodes([self.outcomes.random[name]])
            random = (node for node in nodes if self._at_fit.shape(node.outputs[0]) is None)
            arguments = [v for node in random for v in node.inputs]
            arguments = [v for v in arguments if length in (self._at_fit.shape(v) or ())]
        return self._grow_one([v for v in arguments if v not in rows], length, extra, axis)

    def _grow_one(self, stale: list[Variable], length: int, extra: int, likely: int = 0) -> bool:
        """Grow the variable behind these whose length is nearest to `length`, if any is near."""
        inputs, parameters = self.outcomes.names_behind(stale)
        candidates = [
            (name in inputs, abs(size - length), axis != likely, name, axis)
            for name in (*parameters, *inputs)
            for axis, size in enumerate(self.fitted_values(name).shape)
            if name not in self.growth
            and 2 * abs(size - length) < length
            and self._dim(name, axis) not in self._other_dims
        ]
        if candidates:
            self._grow(*min(candidates)[-2:], extra)
        return bool(candidates)

    @staticmethod
    def too_short(cause: BaseException) -> InputError:
        return InputError(
            f"something in its model keeps the fitted number of times ({first_line(cause)}). Put "
            "each array that has a value for each time in pm.Data, and pass its future values. "
            "Take any length that it computes with from the shape of such an input."
        )


class _GrowingAxes(RowAxes):
    """`RowAxes` where the other run has further rows after the fitted ones."""

    def _run(self, node: Apply, inputs: list[Any], rows: GraphValues) -> list[Any]:
        if self.fitted[node.outputs[0]] is GraphValues.UNKNOWN:
            return [GraphValues.UNKNOWN] * len(node.outputs)
        try:
            return self.fitted.apply(node, inputs)
        except (ValueError, IndexError, AssertionError) as error:
            if isinstance(error, IndexError) and kind_of(node.outputs[0]) in INDEXING:
                raise self._past_the_end(node, rows) from error
            stale = [v for v in node.inputs if v not in rows and self.fitted.shape(v)]
            for variable in (v for v in node.inputs if v in rows):
                shapes = self.fitted.shape(variable) or (), rows.shape(variable) or ()
                for axis, (before, after) in enumerate(zip(*shapes, strict=False)):
                    if after > before:
                        raise _TooShort(stale, before, after - before, axis) from error
            raise _TooShort([], 0, 0) from error

    def _past_the_end(self, node: Apply, rows: GraphValues) -> Exception:
        """An index that counts on from its last fitted value is one of time."""
        source = node.inputs[0]
        for axis, index in ((at, v) for at, v in enumerate(node.inputs[1:]) if v in rows):
            old, new = np.ravel(self.fitted[index]), np.ravel(rows[index])
            passed = [n for n in self.fitted.shape(source) or () if old.max() < n <= new.max()]
            if passed and np.sum(new < old.max()) == np.sum(old < old.max()):
                return _TooShort([source], min(passed), int(new.max()) + 1 - min(passed), axis)
        return InputError(
            "the new data hold an index that it has no parameter for, and that does not count on "
            "in time from the last fitted one. Use the seasons and the series that were fitted."
        )

    def _watch(self, results: GraphValues) -> None:
        """Nothing: `Continued` tests the whole model."""
