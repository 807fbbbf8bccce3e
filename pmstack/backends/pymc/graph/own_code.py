"""The model's own code: what PyTensor itself computes, one draw at a time.

Op by op in Python it needs no compiling, and the fast path is held against that. Compiled, it is
the function that PyMC would call, and it takes over wherever the fast path cannot be used.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.random.type import RandomType

from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.graph.guards import building, quiet
from pmstack.backends.pymc.graph.tensors import as_tensor
from pmstack.runtime import Array, Draws, progress


class OwnOp:
    """One node's op as a function from a list of values to a list, by the op's own Python code."""

    def __init__(self, node: Apply) -> None:
        inputs, outputs = ([v.type() for v in side] for side in (node.inputs, node.outputs))
        # PyTensor 2 rewrites an inner graph in place, after which it has no gradient.
        op = node.op.clone() if isinstance(node.op, HasInnerGraph) else node.op
        self._node = Apply(op, inputs, outputs)
        self._cells: dict[Variable, list[Any]] = {v: [None] for v in inputs + outputs}
        self._computed = {variable: [True] for variable in self._cells}
        with building:
            self._thunk = op.make_thunk(self._node, self._cells, self._computed, [], impl="py")
        # An op with an inner graph has one compiled function for all of its nodes.
        self._lock = building if hasattr(node.op, "fgraph") else threading.RLock()

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        with self._lock:
            try:
                for variable, value in zip(self._node.inputs, inputs, strict=True):
                    is_tensor = isinstance(value, np.generic) and hasattr(variable.type, "shape")
                    self._cells[variable][0] = np.asarray(value) if is_tensor else value
                for variable in self._node.outputs:
                    self._computed[variable][0] = False
                self._thunk()
                return [self._cells[variable][0] for variable in self._node.outputs]
            finally:
                for cell in self._cells.values():
                    cell[0] = None


class OwnOps(dict[Apply, OwnOp]):
    """The code of a graph's nodes, for whoever evaluates that graph more than once."""

    def __missing__(self, node: Apply) -> OwnOp:
        return self.setdefault(node, OwnOp(node))


class GraphValues(dict[Variable, Any]):
    """The values of a graph's variables at one draw, computed op by op.

    Whatever is random, or has no Python code, is `UNKNOWN`.
    """

    UNKNOWN = object()

    def __init__(
        self, known: Iterable[tuple[Variable, Any]] = (), ops: OwnOps | None = None
    ) -> None:
        super().__init__(known)
        self.ops = OwnOps() if ops is None else ops

    def __missing__(self, variable: Variable) -> Any:
        if isinstance(variable.type, RandomType):
            return self.UNKNOWN
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        return variable.data if isinstance(variable, Constant) else self.UNKNOWN

    def apply(self, node: Apply, inputs: list[Any]) -> list[Any]:
        """The outputs of one node, given these values of its inputs."""
        unknown = [self.UNKNOWN] * len(node.outputs)
        if any(value is self.UNKNOWN for value in inputs):
            return unknown
        try:
            with quiet():
                return self.ops[node](inputs)
        except NotImplementedError:
            return unknown

    def fill(
        self, outputs: Sequence[Variable], after: Callable[[Any], Any] = lambda value: value
    ) -> "GraphValues":
        """Compute `outputs` and all that they need. Each new value goes through `after`."""
        with quiet():
            for node in walk.nodes(outputs, self):
                results = self.apply(node, [self[variable] for variable in node.inputs])
                self.update(zip(node.outputs, map(after, results), strict=True))
        return self

    def shape(self, variable: Variable) -> tuple[int, ...] | None:
        return None if self[variable] is self.UNKNOWN else np.shape(self[variable])


def constant_value(variable: Variable) -> Array:
    """The value of a graph that depends on data alone."""
    return np.array(as_tensor(variable).eval(mode="FAST_COMPILE"))


class PerDraw:
    """A graph as PyMC compiles it, applied to each draw of its named inputs in turn.

    It may be random. With `interpreted`, PyTensor runs it in Python: better for a few calls.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], interpreted: bool = False
    ) -> None:
        outputs = [as_tensor(output) for output in outputs]
        self._inputs = [(variable.name, variable.dtype) for variable in inputs]
        self._rngs = find_rng_nodes(outputs)
        mode = {"mode": "FAST_COMPILE"} if interpreted else {}
        with building, quiet():
            self._function = pm.compile(list(inputs), outputs, on_unused_input="ignore", **mode)
        self._always_checked = interpreted

    def __call__(self, draws: Draws, count: int, seed: int | None = None) -> list[Array]:
        """Each output, (count, ...)."""
        stacked: list[Array] = []
        with building, quiet():
            for draw, values in enumerate(self._each(draws, count, seed)):
                stacked = stacked or [np.empty((count, *v.shape), v.dtype) for v in values]
                for out, value in zip(stacked, values, strict=True):
                    out[draw] = value
        return stacked

    def _each(self, draws: Draws, count: int, seed: int | None) -> Iterator[list[Array]]:
        if seed is not None and self._rngs:
            reseed_rngs(self._rngs, seed)
        columns = [np.ascontiguousarray(draws[name], dtype) for name, dtype in self._inputs]
        with progress.bar("Evaluating the model", count) as advance:
            for draw in range(count):
                # Checking the arguments takes longer than a small model does, and once is enough.
                self._function.trust_input = draw > 0 and not self._always_checked
                yield self._function(*[column[draw, ...] for column in columns])
                if draw % 50 == 49:
                    advance(50)
