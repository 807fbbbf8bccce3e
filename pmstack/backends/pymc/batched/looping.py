"""Any op, applied to one draw at a time: the fallback, and what rules are checked against."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph import Apply

from pmstack.runtime import Array

# From an op's inputs to its output, or to a list if it has several. All have two leading axes.
Function = Callable[..., Any]


class _Thunk:
    """An op's own Python code. Making one takes far longer than a call of it."""

    def __init__(self, node: Apply) -> None:
        self._node = node = Apply(
            node.op, [v.type() for v in node.inputs], [v.type() for v in node.outputs]
        )
        self._cells: dict[object, list[Any]] = {v: [None] for v in node.inputs + node.outputs}
        done = {variable: [True] for variable in self._cells}
        self._thunk = node.op.make_thunk(node, self._cells, done, [], impl="py")
        self._lock = threading.Lock()

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        with self._lock:
            try:
                for variable, value in zip(self._node.inputs, inputs, strict=True):
                    is_tensor = isinstance(value, np.generic) and hasattr(variable.type, "shape")
                    self._cells[variable][0] = np.asarray(value) if is_tensor else value
                self._thunk()
                return [self._cells[variable][0] for variable in self._node.outputs]
            finally:
                for cell in self._cells.values():
                    cell[0] = None


_thunks: WeakKeyDictionary[Apply, _Thunk] = WeakKeyDictionary()


class Looped:
    """A `Function` by the op itself. `once` applies it to values without the leading axes."""

    def __init__(self, node: Apply) -> None:
        self.once = _thunks.get(node) or _thunks.setdefault(node, _Thunk(node))
        self._failed: list[Array] | None = None

    def __call__(self, *inputs: Array) -> Any:
        lead = np.broadcast_shapes((1, 1), *{values.shape[:2] for values in inputs})
        inputs = tuple(
            v if v.shape[:2] == lead else np.broadcast_to(v, lead + v.shape[2:]) for v in inputs
        )
        rows = [self._guarded([values[at] for values in inputs]) for at in np.ndindex(lead)]
        stacked = [np.array(column) for column in zip(*rows, strict=True)]
        outputs = [values.reshape(lead + values.shape[1:]) for values in stacked]
        return outputs if len(outputs) > 1 else outputs[0]

    def _guarded(self, inputs: list[Any]) -> list[Any]:
        """Far along a line a matrix may be singular, or a user's op raise. The result is NaN."""
        try:
            outputs = self.once(inputs)
        except (ValueError, ArithmeticError):
            if self._failed is None:
                raise
            return self._failed
        if self._failed is None and all(np.asarray(out).dtype.kind == "f" for out in outputs):
            self._failed = [np.full_like(out, np.nan) for out in outputs]
        return outputs


@dataclass(frozen=True, eq=False)
class Call:
    """An op, examples of its inputs with the leading axes, and which of them vary."""

    node: Apply
    examples: list[Array]
    varying: list[bool]

    @property
    def first(self) -> list[Any]:
        """The inputs at the first example."""
        return [values[0, 0] for values in self.examples]

    @cached_property
    def looped(self) -> Looped:
        return Looped(self.node)

    @cached_property
    def expected(self) -> Any:
        return self.looped(*self.examples)

    def agrees(self, function: Function) -> bool:
        found = function(*self.examples)
        if len(self.node.outputs) == 1:
            return _same(found, self.expected)
        return all(_same(*pair) for pair in zip(found, self.expected, strict=True))


def _same(found: Array, expected: Array) -> bool:
    if found.shape != expected.shape:
        return False
    if (found == expected).all():
        return True
    scale = np.abs(expected[np.isfinite(expected)].astype(float)).max(initial=0)
    return bool(np.allclose(found, expected, rtol=1e-7, atol=1e-9 * scale, equal_nan=True))
