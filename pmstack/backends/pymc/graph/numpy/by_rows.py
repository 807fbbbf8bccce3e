"""A model's terms for a few rows and all draws, at a cost that is only that of those rows.

The choice of rows is pushed down the graph to the data, which become further inputs. So PSIS gets
whole columns while they are in the cache, and nothing of the size of draws by rows is ever held.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.graph.numpy.interpreter import Interpreter, example_of, varying_variables
from pmstack.backends.pymc.graph.numpy.rules.moving import origins_of
from pmstack.backends.pymc.graph.op_classes import AdvancedSubtensor1
from pmstack.backends.pymc.graph.own_code import GraphValues
from pmstack.runtime import Array, Floats, Positions

_WIDTHS = (256, 2048)
_LINE_WIDTHS = (32, *_WIDTHS)


def by_rows(
    inputs: Sequence[Variable], terms: Variable, example: GraphValues, whole_work: int
) -> "ByRows | None":
    """None where most of the work is for all rows at once, as in a Gaussian process."""
    n_rows = example[terms].size
    for width in (width for width in _WIDTHS if width < n_rows):
        candidate = ByRows(inputs, _Narrowed(inputs, terms, example, width))
        if candidate.work / width <= 2 * whole_work / n_rows:
            return candidate
    return None


def width_for(count: int) -> int | None:
    """The least width that takes this many rows at once."""
    return next((width for width in _LINE_WIDTHS if count <= width), None)


def with_few_rows(
    inputs: Sequence[Variable], outputs: Sequence[Variable], example: GraphValues, width: int
) -> "ByRows":
    """For `width` rows of the first output, which is a vector, and the whole of the others."""
    return ByRows(inputs, _Narrowed(inputs, outputs[0], example, width), outputs[1:])


class ByRows:
    """An interpreter of the terms of `width` rows at a time. Threads can share it.

    `work` and `block` are as for any `Interpreter`.
    """

    def __init__(
        self, inputs: Sequence[Variable], narrowed: "_Narrowed", others: Sequence[Variable] = ()
    ) -> None:
        self.width, self._data = narrowed.width, list(narrowed.data.values())
        self._interpreter = Interpreter(
            inputs, [narrowed.terms, *others], narrowed.example(others), data=list(narrowed.data)
        )
        self.work, self.block = self._interpreter.work, self._interpreter.block

    def on_lines(self, rows: Positions) -> Callable[[Sequence[Array]], list[Array]]:
        """The interpreter for these rows, at most `width`, and then for any other outputs."""
        data = self._data_of(rows)

        def outputs(inputs: Sequence[Array]) -> list[Array]:
            terms, *others = self._interpreter([*inputs, *data])
            return [terms[..., : len(rows)], *others]

        return outputs

    def _data_of(self, rows: Positions) -> list[Array]:
        padded = np.resize(rows, self.width)
        return [values.take(padded, axis)[None, None] for values, axis in self._data]

    def __call__(self, draws: Sequence[Array], rows: Positions) -> Floats:
        """(draws, rows), from (draws, ...) of each input."""
        out, step = np.empty((len(draws[0]), len(rows))), self.block
        for first in range(0, len(rows), self.width):
            columns = out[:, first : first + self.width]
            data = self._data_of(rows[first : first + self.width])
            for start in range(0, len(out), step):
                block = [values[start : start + step, None] for values in draws]
                (terms,) = self._interpreter([*block, *data], strict=True)
                columns[start : start + step] = terms[:, 0, : columns.shape[1]]
        return out


class _Narrowed:
    """The graph of the terms for `width` rows.

    The terms' one axis is the rows, and each op's class says which axis of its inputs that is.
    Where it does not, the whole value is computed, and the rows are taken from it.

    Attributes
    ----------
    data : dict
        For each new input, its values for all rows, and the axis that holds the rows.
    """

    def __init__(
        self, inputs: Sequence[Variable], terms: Variable, whole: GraphValues, width: int
    ) -> None:
        self.width, self._n_rows = width, whole[terms].size
        self._inputs, self._whole = inputs, whole
        self._varying = varying_variables(inputs, [terms])
        self.data: dict[Variable, tuple[Array, int]] = {}
        self._narrowed: dict[tuple[Variable, int], Variable] = {}
        self.terms = self._rows(terms, 0)

    def example(self, others: Sequence[Variable]) -> GraphValues:
        """As `example_of` gives it, from zeros for the parameters and the first rows' data."""
        first = [values.take(np.arange(self.width), axis) for values, axis in self.data.values()]
        point = [np.array(self._whole[variable]) for variable in self._inputs]
        return example_of([*self._inputs, *self.data], [self.terms, *others], point + first)

    def _rows(self, variable: Variable, axis: int) -> Variable:
        values = np.asarray(self._whole[variable])
        if values.shape[axis] == 1:  # it is broadcast along the rows
            return variable
        if (variable, axis) not in self._narrowed:
            if variable not in self._varying:
                narrowed = self._as_input(values, axis)
            elif (narrowed := self._pushed_down(variable, axis)) is None:
                numbers = np.arange(values.size).reshape(values.shape)
                narrowed = self._gathered(variable, numbers, axis)
            self._narrowed[variable, axis] = narrowed
        return self._narrowed[variable, axis]

    def _as_input(self, values: Array, axis: int) -> Variable:
        first_rows = values.take(np.arange(self.width), axis)
        if values.tobytes() == np.broadcast_to(values.take([0], axis), values.shape).tobytes():
            return pt.constant(first_rows)  # which lets guards of the support fold away
        variable = pt.tensor(dtype=values.dtype.name, shape=first_rows.shape)
        self.data[variable] = np.ascontiguousarray(values), axis
        return variable

    def _gathered(self, source: Variable, origins: Array, axis: int) -> Variable:
        """`origins` say where in the flattened `source` each value lies."""
        return source.ravel()[self._as_input(origins, axis)]

    def _pushed_down(self, variable: Variable, axis: int) -> Variable | None:
        """The variable's op, applied to the same rows of its inputs."""
        if (node := variable.owner) is None or len(node.outputs) > 1:
            return None
        op, kind, (first, *others) = node.op, type(node.op), node.inputs
        if kind is Elemwise and not op.inplace_pattern:
            return op(*(self._rows(argument, axis) for argument in node.inputs))
        if kind is DimShuffle:
            return self._rows(first, op.new_order[axis]).dimshuffle(op.new_order)
        if kind is SpecifyShape:
            return self._rows(first, axis)
        if isinstance(op, CAReduce):
            kept = np.delete(np.arange(first.ndim), op.axis)
            return op(self._rows(first, int(kept[axis])))
        if kind is Dot and first.ndim == 2 and axis == 0:
            return op(self._rows(first, 0), *others)
        if kind is Dot:
            return op(first, self._rows(others[0], others[0].ndim - 1))
        if kind in (Subtensor, AdvancedSubtensor, AdvancedSubtensor1):
            return self._indexed(node, axis) if self._varying.isdisjoint(others) else None
        return None

    def _indexed(self, node: Apply, axis: int) -> Variable:
        source, *indices = node.inputs
        (origins,), shape = origins_of(node, self._whole, moved=[0]), self._whole[source].shape
        if walk.op_class(node.outputs[0]) is Subtensor:
            rows = np.indices(origins.shape)[axis]
            for source_axis, places in enumerate(np.unravel_index(origins, shape)):
                if shape[source_axis] == self._n_rows and np.all(places == rows):  # as in p[:, 0]
                    return node.op(self._rows(source, source_axis), *indices)
        return self._gathered(source, origins, axis)
