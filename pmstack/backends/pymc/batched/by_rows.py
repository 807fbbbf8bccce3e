"""A model's terms for a few observations and all draws, at a cost that is only theirs.

The choice of rows is pushed down the graph to the data, which become further inputs. So PSIS gets
whole columns while they are in the cache, and nothing of the size of draws by rows is ever held.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pmstack.backends.pymc.batched import Batched
from pmstack.backends.pymc.batched.looping import Looped
from pmstack.backends.pymc.batched.nodes import scalar_name, varying_with
from pmstack.runtime import Array, Floats, Positions

_WIDTHS = (256, 2048)
_WRAPS_CONDITIONS = {"All", "Alloc", "DimShuffle", "MakeVector", "ScalarFromTensor"}
_INDEXING = {"AdvancedSubtensor", "AdvancedSubtensor1", "Subtensor"}


def of(inputs: Sequence[Variable], terms: Variable, examples: Sequence[Array]) -> "ByRows | None":
    """None where most of the work is for all rows at once, as in a Gaussian process."""
    values: dict[Variable, Any] = {}
    whole = Batched(inputs, [terms], examples, values)
    for width in (width for width in _WIDTHS if width < values[terms].size):
        narrowing = _Narrowing(inputs, terms, values, width)
        found = ByRows(inputs, narrowing, examples)
        if found.work / width <= 2 * whole.work / values[terms].size:
            return found
    return None


class ByRows:
    """It works on `width` rows at a time. Threads can share it."""

    def __init__(
        self, inputs: Sequence[Variable], narrowing: "_Narrowing", examples: Sequence[Array]
    ) -> None:
        from pmstack.backends.pymc.batched.fused import Fused  # not earlier, as it loads numba
        from pmstack.backends.pymc.batched.program import Program

        self.width, self._data = narrowing.width, list(narrowing.data.values())
        rows = [values[0] for values in self._at(np.arange(self.width))]
        seen: dict[Variable, Any] = {}
        with_data, examples = [*inputs, *narrowing.data], [*examples, *rows]
        self._terms = Batched(with_data, [narrowing.terms], examples, seen)
        program = Program(inputs, narrowing.origins, narrowing.terms, seen)
        self._fused = Fused(program, with_data, examples)
        self.work = self._terms.work

    def _at(self, rows: Positions) -> list[Array]:
        return [values.take(rows, axis)[None, None] for values, axis in self._data]

    def __call__(self, draws: Sequence[Array], rows: Positions) -> Floats:
        """(draws, rows), from (draws, ...) of each input."""
        if len(rows) <= self.width:
            return self._block(draws, rows)
        out = np.empty((len(draws[0]), len(rows)))
        for first in range(0, len(rows), self.width):
            out[:, first : first + self.width] = self._block(draws, rows[first:][: self.width])
        return out

    def _block(self, draws: Sequence[Array], rows: Positions) -> Floats:
        out, data = np.empty((len(draws[0]), len(rows))), self._at(np.resize(rows, self.width))

        def blocks(step: int) -> Iterator[tuple[list[Array], Floats]]:
            for own in (slice(start, start + step) for start in range(0, len(out), step)):
                yield [*(values[own, None] for values in draws), *data], out[own]

        if not all(self._fused(*block) for block in blocks(self._fused.block)):
            for values, part in blocks(self._terms.block):
                part[:] = self._terms(values)[0][:, 0, : len(rows)]
        return out


class _Narrowing:
    """`terms` is the graph for `width` rows. `data` has each new input's values, and their axis.

    `origins` are those that say where in a flat array each row's value lies.
    """

    def __init__(
        self, inputs: Sequence[Variable], terms: Variable, values: dict[Variable, Any], width: int
    ) -> None:
        self.values, self.width, self.n = values, width, values[terms].size
        self.varying = varying_with(inputs, terms)
        self.data: dict[Variable, tuple[Array, int]] = {}
        self.origins: set[Variable] = set()
        self._done: dict[tuple[Variable, int], Variable] = {}
        self.terms = self._rows(terms, 0)

    def _rows(self, variable: Variable, axis: int) -> Variable:
        values = np.asarray(self.values[variable])
        if values.shape[axis] != self.n:  # it is broadcast along the rows
            return variable
        if (variable, axis) not in self._done:
            if variable not in self.varying:
                found = self._input(values, axis)
            elif (found := self._pushed(variable, axis)) is None:
                found = self._gathered(variable, np.arange(values.size).reshape(values.shape), axis)
            self._done[variable, axis] = found
        return self._done[variable, axis]

    def _input(self, values: Array, axis: int) -> Variable:
        example = values.take(np.arange(self.width), axis)
        if (values == values.take([0], axis)).all():  # which lets guards of the support fold away
            return pt.constant(example)
        variable = pt.tensor(dtype=values.dtype.name, shape=example.shape)
        self.data[variable] = np.ascontiguousarray(values), axis
        return variable

    def _gathered(self, whole: Variable, origins: Array, axis: int) -> Variable:
        self.origins.add(places := self._input(origins, axis))
        return whole.ravel()[places]

    def _pushed(self, variable: Variable, axis: int) -> Variable | None:
        if (node := variable.owner) is None or len(node.outputs) > 1:
            return None
        op, (first, *rest), name = node.op, node.inputs, type(node.op).__name__
        if isinstance(op, Elemwise):
            return op(*(self._rows(v, axis) for v in node.inputs))
        if isinstance(op, DimShuffle):
            return self._rows(first, op.new_order[axis]).dimshuffle(op.new_order)
        if isinstance(op, CheckAndRaise):
            return op(self._rows(first, axis), *(pt.all(v) for v in self._conditions(rest)))
        if isinstance(op, CAReduce):
            kept = [a for a in range(first.ndim) if a not in {b % first.ndim for b in op.axis}]
            return op(self._rows(first, kept[axis]))
        if name == "SpecifyShape":
            return self._rows(first, axis)
        if name == "Dot" and first.ndim == 2 and axis == 0:
            return op(self._rows(first, 0), rest[0])
        if name == "Dot":
            return op(first, self._rows(rest[0], rest[0].ndim - 1))
        if name in _INDEXING and self.varying.isdisjoint(rest):
            return self._indexed(variable, axis)
        return None

    def _indexed(self, variable: Variable, axis: int) -> Variable:
        node, whole = variable.owner, variable.owner.inputs[0]
        shape, indices = self.values[whole].shape, [self.values[v] for v in node.inputs[1:]]
        numbers = np.arange(np.prod(shape)).reshape(shape)
        origins = np.asarray(Looped(node).once([numbers, *indices])[0])
        rows = np.indices(origins.shape)[axis]
        for own, places in enumerate(np.unravel_index(origins, shape)):
            sliced = type(node.op).__name__ == "Subtensor" and shape[own] == self.n
            if sliced and np.array_equal(places, rows):  # as in p[:, 0]
                return node.op(self._rows(whole, own), *node.inputs[1:])
        return self._gathered(whole, origins, axis)

    def _conditions(self, conditions: Sequence[Variable]) -> Iterator[Variable]:
        """What must hold of these rows. Whether it holds of the others is seen with those."""
        for variable in conditions:
            values, node = np.asarray(self.values[variable]), variable.owner
            name = type(node and node.op).__name__
            scalar = scalar_name(variable)
            if variable not in self.varying:
                yield pt.constant(values.all())
            elif name in _WRAPS_CONDITIONS or (name, scalar) == ("Elemwise", "AND"):
                yield from self._conditions(node.inputs[:1] if name == "Alloc" else node.inputs)
            elif scalar == "Second":
                yield from self._conditions(node.inputs[1:])
            elif self.n in values.shape:
                yield self._rows(variable, values.shape.index(self.n))
            else:
                yield variable
