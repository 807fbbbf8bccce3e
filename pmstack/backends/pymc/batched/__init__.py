"""Run a PyTensor graph on many draws at once, through NumPy, with nothing compiled.

Every value has two leading axes, draws and points along a line, and either may have length 1. So
what only depends on the draw is not computed again along the line.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from pmstack.backends.pymc import graphs
from pmstack.backends.pymc.batched import elementwise, rules, shortcuts
from pmstack.backends.pymc.batched.looping import Call, Function, Looped
from pmstack.runtime import Array

_BLOCK_ELEMENTS = 1 << 16


@dataclass(frozen=True)
class _Step:
    function: Function
    inputs: list[int]
    outputs: list[int]


def simplified(outputs: Sequence[Variable]) -> list[Variable]:
    """With PyTensor's stable forms, such as softplus for the log of a sigmoid."""
    wanted = ["canonicalize", "stabilize"]
    if "pytensor.xtensor" in sys.modules:  # asking for it any earlier would break its import
        wanted.append("lower_xtensor")
    with graphs.quiet(), pytensor.config.change_flags(cxx=""):
        graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
        return shortcuts.taken(rewrite_graph(graph, include=wanted).outputs)


def of(
    inputs: Sequence[Variable], outputs: Sequence[Variable], examples: Sequence[Array]
) -> "Batched":
    """`Batched` for any of a model's graphs."""
    inputs, outputs = graphs.with_plain_inputs(inputs, list(map(graphs.as_tensor, outputs)))
    return Batched(inputs, simplified(outputs), examples)


class Batched:
    """A function of `inputs`, found by running the graph on `examples`, each (2, ...).

    That run folds all that is constant, and holds each batched rule against the op itself. An op
    without a rule is applied to one draw at a time. Threads can share the result. `block` is how
    many draws or points keep each intermediate array in the processor's cache, and `work` is how
    many numbers a draw takes. `examples` are that run's outputs, and `seen` is filled with each
    variable's value at the first example.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Sequence[Array],
        seen: dict[Variable, Any] | None = None,
    ) -> None:
        self._dtypes = [variable.dtype for variable in inputs]
        self._values: list[Any] = [
            np.asarray(example, dtype)[:, None]
            for example, dtype in zip(examples, self._dtypes, strict=True)
        ]
        self._varying = set(range(len(inputs)))
        self._steps: list[_Step] = []
        slots = {variable: at for at, variable in enumerate(inputs)}
        with graphs.quiet():
            self._outputs = self._trace(outputs, slots)
        if seen is not None:
            seen.update((variable, self._lifted(slot)[0, 0]) for variable, slot in slots.items())
        self.examples = [self._lifted(slot) for slot in self._outputs]
        self.shapes = [values.shape[2:] for values in self.examples]
        sizes = {slot: self._values[slot][0].size for slot in self._varying}
        by_draw = {slot: size for slot, size in sizes.items() if len(self._values[slot]) > 1}
        self._prune()
        made = [by_draw.get(slot, 0) for step in self._steps for slot in step.outputs]
        self.work = sum(made)
        self.block = max(1, _BLOCK_ELEMENTS // max([1, *made]))

    def __call__(self, values: Sequence[Array]) -> list[Array]:
        """From and to arrays of (draws or 1, points or 1, ...). They may be read-only views."""
        slots = list(self._values)
        slots[: len(values)] = map(np.asarray, values, self._dtypes)
        with np.errstate(all="ignore"):
            for step, dead in zip(self._steps, self._dead, strict=True):
                results = step.function(*[slots[slot] for slot in step.inputs])
                if len(step.outputs) == 1:
                    slots[step.outputs[0]] = results
                else:
                    for slot, result in zip(step.outputs, results, strict=True):
                        slots[slot] = result
                for slot in dead:
                    slots[slot] = None
        return [slots[slot] for slot in self._outputs]

    def over(self, values: Sequence[Array]) -> list[Array]:
        """From and to arrays of (draws, ...), a block of draws at a time."""
        count = len(values[0])
        outputs: list[Array] = []
        for start in range(0, count, self.block):
            results = self([own[start : start + self.block, None] for own in values])
            outputs = outputs or [np.empty((count, *r.shape[2:]), r.dtype) for r in results]
            for out, result in zip(outputs, results, strict=True):
                out[start : start + self.block] = result[:, 0]
        return outputs

    def _trace(self, outputs: Sequence[Variable], slots: dict[Variable, int]) -> list[int]:
        def slot_of(variable: Variable) -> int:
            if variable not in slots:
                if not isinstance(variable, Constant | SharedVariable):
                    raise NotImplementedError(f"{variable} is no parameter and no data")
                is_constant = isinstance(variable, Constant)
                slots[variable] = self._new(variable.data if is_constant else variable.get_value())
            return slots[variable]

        for node in list(toposort(outputs, blockers=list(slots))):
            found = self._apply(node, list(map(slot_of, node.inputs)))
            slots.update(zip(node.outputs, found, strict=True))
        return list(map(slot_of, outputs))

    def _apply(self, node: Apply, slots: list[int]) -> list[int]:
        op, varying = node.op, [slot in self._varying for slot in slots]
        if isinstance(op, RandomVariable):
            raise NotImplementedError("the log density is random")
        if isinstance(op, OpFromGraph):
            return self._trace(op.inner_outputs, dict(zip(op.inner_inputs, slots, strict=True)))
        call = Call(node, [self._lifted(slot) for slot in slots], varying)
        if isinstance(op, Shape | Shape_i):
            shape = np.array(call.first[0].shape)
            return [self._new(shape if isinstance(op, Shape) else shape[op.i])]
        if rules.may_vary_in_shape(call):
            raise NotImplementedError("the size of an array depends on a parameter")
        if (same := rules.passed_on(call)) is not None:
            return [slots[same]]
        function = elementwise.rule(call) or (rules.checked(call) if any(varying) else None)
        function = function or Looped(node)
        results = function(*call.examples)
        results = results if len(node.outputs) > 1 else [results]
        if not any(varying):
            return [self._new(result[0, 0]) for result in results]
        outputs = [self._new(result) for result in results]
        self._varying.update(outputs)
        self._steps.append(_Step(function, slots, outputs))
        return outputs

    def _new(self, value: object) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _lifted(self, slot: int) -> Array:
        value = self._values[slot]
        if slot in self._varying:
            return np.asarray(value)
        if isinstance(value, np.ndarray | np.generic):
            return np.asarray(value)[None, None]
        cell = np.empty((1, 1), object)  # a slice, or a sparse matrix
        cell[0, 0] = value
        return cell

    def _prune(self) -> None:
        """Drop the steps and constants that no output needs, and free each value after use."""
        needed = set(self._outputs)
        steps: list[_Step] = []
        self._dead: list[set[int]] = []
        for step in reversed(self._steps):
            if needed.intersection(step.outputs):
                steps.insert(0, step)
                self._dead.insert(0, set(step.inputs) - needed)
                needed.update(step.inputs)
        constants = needed - self._varying
        self._values = [
            self._lifted(slot) if slot in constants else None for slot in range(len(self._values))
        ]
        self._steps = steps
