"""Which values of a model's graph have rows, found by running it with another number of them.

A value whose shape changes has rows. One that is computed from rows and keeps its shape is a
summary, such as a mean, and is held at its fitted value. The same pass serves the outcome's rows,
and those of an input with rows of its own, such as a predictor for each group.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import kind_of, unshuffled
from pmstack.runtime import Array, Positions


class Misfit(Exception):
    """A node that cannot take other rows than the fitted ones. `stale` are its inputs of those."""

    def __init__(self, stale: list[Variable]) -> None:
        self.stale = stale


@dataclass(eq=False)
class RowAxes:
    """What must be done to a graph so that each of its rows stays what it was among all rows.

    Attributes
    ----------
    fitted : GraphValues
        The graph at the fitted data.
    picks : dict
        For each fitted length, the rows that the other run takes.
    skipped : set of Apply
        The nodes that select the fitted rows, which new rows do without.
    white : set of Variable
        The parameters that are standard normal.
    summaries : set of Apply
        The nodes whose outputs are held.
    counts : dict
        For nodes that compute with a number of rows, which of their inputs are held.
    processes : set of Apply
        The products of a kernel's Cholesky factor with white noise.
    astray : Variable or None
        The first whose values at the picked rows are not the fitted ones.
    """

    fitted: GraphValues
    picks: Mapping[int, Positions]
    skipped: set[Apply]
    white: set[Variable]
    summaries: set[Apply] = field(default_factory=set)
    counts: dict[Apply, list[int]] = field(default_factory=dict)
    processes: set[Apply] = field(default_factory=set)
    astray: Variable | None = None

    def follow(
        self,
        outputs: Sequence[Variable],
        rows: GraphValues,
        lengths: GraphValues,
        outside: Collection[Variable] = (),
    ) -> "RowAxes":
        """Run the graph from the picked `rows` of some inputs, and from the dims' new `lengths`.

        Both gain what is found to be of their kind. The variables `outside` are not entered.
        """
        for node in walk.nodes(outputs, [*rows, *lengths]):
            counted = [at for at, variable in enumerate(node.inputs) if variable in lengths]
            has_rows = any(variable in rows for variable in node.inputs)
            is_arithmetic = bool(counted) and isinstance(node.op, Elemwise)
            if is_arithmetic and (has_rows or node.outputs[0].dtype.startswith("float")):
                self.counts[node] = counted
                counted = []
            if not (counted or has_rows) or node.outputs[0] in outside:
                continue
            sources = [rows, lengths] if counted else [rows]
            inputs = [next((s[v] for s in sources if v in s), self.fitted[v]) for v in node.inputs]
            results = GraphValues(zip(node.outputs, self._run(node, inputs, rows), strict=True))
            shapes = ((self.fitted.shape(v), results.shape(v)) for v in results)
            if any(before is None or after != before for before, after in shapes):
                rows.update(results)
                self._watch(results)
            elif not has_rows or isinstance(node.op, Shape | Shape_i):
                lengths.update(results)
            else:
                self.summaries.add(node)
        return self

    def follow_side_input(
        self, outputs: Sequence[Variable], data: Variable, by_row: Collection[Variable]
    ) -> None:
        """Add the summaries and processes of an input that has no value for each outcome.

        It is given one more row, so that any index into it still holds. If the model uses only
        summaries of it, as in `settings[0]`, new values are meant to change them.
        """
        if not (shape := self.fitted.shape(data)) or shape[0] < 2:
            return
        nodes = walk.nodes(outputs)
        one_more = np.r_[: shape[0], 0]
        random = [v for node in nodes for v in node.outputs if self.fitted.shape(v) is None]
        outside = walk.dependents(outputs, [*by_row, *random])
        rows = GraphValues([(data, self.fitted[data][one_more])])
        side = SideAxes(self.fitted, {shape[0]: one_more}, set(), self.white)
        side.follow(outputs, rows, GraphValues(), outside)
        self.processes |= side.processes
        if any(v in rows for node in nodes if node.outputs[0] in outside for v in node.inputs):
            self.summaries |= side.summaries
            self.counts = side.counts | self.counts

    def held(
        self,
        node: Apply,
        inputs: list[Variable],
        as_fitted: Callable[[list[Variable]], list[Variable]],
    ) -> list[Variable] | None:
        """A `walk.Rewrite` that holds the summaries and the counts at their fitted values."""
        if node in self.summaries:
            return as_fitted(node.outputs)
        if counts := self.counts.get(node):
            fitted = as_fitted(node.inputs)
            inputs = [fitted[at] if at in counts else v for at, v in enumerate(inputs)]
            return list(node.op.make_node(*inputs).outputs)
        return None

    def _run(self, node: Apply, inputs: list[Any], rows: GraphValues) -> list[Any]:
        """A node's outputs at the picked rows, or a `Misfit` if it cannot take them."""
        output = node.outputs[0]
        if node in self.skipped:
            if node.inputs[0] not in rows:
                raise Misfit([node.inputs[0]])
            return inputs[:1]
        if self.fitted[output] is GraphValues.UNKNOWN:
            return [GraphValues.UNKNOWN] * len(node.outputs)
        if kind_of(output) == "Dot" and self._is_process(node, rows):
            self.processes.add(node)
            return [self.fitted[output][self.picks[len(self.fitted[output])]]]
        try:
            return self.fitted.apply(node, inputs)
        except (ValueError, IndexError, AssertionError) as error:
            others = (variable for variable in node.inputs if variable not in rows)
            stale = [v for v in others if set(self.fitted.shape(v) or ()) & set(self.picks)]
            raise Misfit(stale) from error

    def _is_process(self, product: Apply, rows: GraphValues) -> bool:
        """Whether a product is of a Cholesky factor that has rows with white noise."""
        root, noise = product.inputs
        return kind_of(root) == "Cholesky" and root in rows and unshuffled(noise) in self.white

    def _picked(self, variable: Variable, axes: Collection[int]) -> Array:
        """A variable's fitted values at the picked rows, along those `axes` that have rows."""
        values = np.asarray(self.fitted[variable])
        for axis in (axis for axis in axes if values.shape[axis] in self.picks):
            values = values.take(self.picks[values.shape[axis]], axis)
        return values

    def _watch(self, results: GraphValues) -> None:
        """Note the first value that is not the fitted one, so that an error can name its inputs."""
        for variable, values in results.items():
            before, after = self.fitted.shape(variable), results.shape(variable)
            if self.astray is not None or not before or not after:
                continue
            expected = self._picked(variable, np.flatnonzero(np.not_equal(before, after)).tolist())
            same = expected.shape == after and np.allclose(expected, values, equal_nan=True)
            if not same and kind_of(variable) != "Cholesky":
                self.astray = variable


class SideAxes(RowAxes):
    """The `RowAxes` of an input that has rows of its own, where a misfit is no error.

    A side input may meet parameters of its fitted length, such as the groups' own effects.
    """

    def _run(self, node: Apply, inputs: list[Any], rows: GraphValues) -> list[Any]:
        try:
            return super()._run(node, inputs, rows)
        except Misfit:
            return [self._picked(output, range(output.ndim)) for output in node.outputs]
