"""`Interpreter`: a graph as a list of NumPy calls, each for a whole block of draws.

Every value has two leading axes, draws and points along a line, and either may have length 1. So
what depends only on the draw is not computed again along the line, and data are computed once.

Behind those axes each value has one shape at all draws. The rules keep that so. An op that has no
rule is checked for it at every draw, which is what allows a shape to be taken as a constant.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Apply, Variable
from pytensor.tensor.shape import Shape, Shape_i

from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.backends.pymc.graph.numpy import rules
from pmstack.backends.pymc.graph.numpy.looped import Looped
from pmstack.backends.pymc.graph.numpy.rules import Call, Function, PassOn
from pmstack.backends.pymc.graph.own_code import GraphValues, OwnOps
from pmstack.runtime import Array

# So that a block's arrays stay in the processor's cache.
_BLOCK_ELEMENTS = 1 << 16
# Calling an op for one draw takes as long as computing this many numbers in a block.
_LOOP_WORK = 10_000


def varying_variables(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> set[Variable]:
    """The variables whose values, and not only whose shapes, follow from the inputs."""

    def read_by(node: Apply) -> Sequence[Variable]:
        kind = walk.op_class(node.outputs[0])
        return [] if kind in (Shape, Shape_i) else node.inputs[kind is ps.Second :]

    return walk.dependents(outputs, inputs, read_by)


def example_of(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    point: Sequence[Array],
    ops: OwnOps | None = None,
) -> GraphValues:
    """The graph's constants, and zeros in the shape of all that varies, from a run at one draw.

    So no rule can be chosen by the values that one draw happened to have.
    """
    example = GraphValues(zip(inputs, point, strict=True), ops).fill(outputs)
    if any(
        value is example.UNKNOWN
        for value in (*example.values(), *map(example.__getitem__, outputs))
    ):
        raise NotImplementedError("the graph is random, or an op has no Python code")
    for variable in varying_variables(inputs, outputs):
        if not isinstance(example[variable], np.ndarray | np.generic):
            raise NotImplementedError(f"{variable} depends on a parameter, and is not an array")
        example[variable] = np.broadcast_to(np.zeros((), variable.dtype), example[variable].shape)
    return example


class _Step(NamedTuple):
    """One call, between numbered slots. `freed` are the slots that no later step reads."""

    function: Function
    inputs: list[int]
    outputs: list[int]
    freed: set[int]


class Interpreter:
    """A function from and to arrays of (draws or 1, points or 1, ...). Threads can share it.

    Attributes
    ----------
    varies : list of bool
        For each output, whether it depends on the inputs.
    loops : bool
        Whether some op has no rule, and is applied to one draw at a time.
    work : int
        How many numbers one draw takes.
    block : int
        How many draws or points are best taken at a time.

    Parameters
    ----------
    example : GraphValues
        From `example_of`.
    data : sequence of Variable
        Further inputs, after `inputs`, that are the same for all the draws of a call.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        example: GraphValues,
        data: Sequence[Variable] = (),
    ) -> None:
        self._dtypes = [variable.dtype for variable in (*inputs, *data)]
        varying = varying_variables([*inputs, *data], outputs)
        functions, sources = _functions(outputs, example, varying)
        outputs = [sources.get(output, output) for output in outputs]
        self.varies = [output in varying for output in outputs]
        self.loops = any(isinstance(function, Looped) for function in functions.values())

        slots = {variable: at for at, variable in enumerate((*inputs, *data))}

        def slots_of(variables: Sequence[Variable]) -> list[int]:
            return [slots.setdefault(sources.get(v, v), len(slots)) for v in variables]

        self._outputs, self._steps = slots_of(outputs), list[_Step]()
        needed, by_draw, sizes = set(self._outputs), varying_variables(inputs, outputs), [1]
        self.work = 0
        for node, function in reversed(functions.items()):
            written, is_looped = slots_of(node.outputs), isinstance(function, Looped)
            # A looped op stays even if only its shape is used, as it is what checks that shape.
            if is_looped or not needed.isdisjoint(written):
                read = slots_of(node.inputs)
                self._steps.insert(0, _Step(function, read, written, set(read) - needed))
                needed.update(read)
                sizes += [example[v].size for v in node.outputs if v in by_draw]
                self.work += _LOOP_WORK * is_looped
        self.work += sum(sizes)
        self.block = max(1, _BLOCK_ELEMENTS // max(sizes))
        self._slots = [None if v in varying else _with_leading_axes(example[v]) for v in slots]

    def __call__(self, inputs: Sequence[Array], strict: bool = False) -> list[Array]:
        """The results may be read-only views.

        With `strict` an overflow raises. It could end in a finite value that compiled code, which
        merges exp(a) exp(b) and the like, does not give.
        """
        slots: list[Any] = list(self._slots)
        slots[: len(inputs)] = map(np.asarray, inputs, self._dtypes)
        with np.errstate(all="ignore", over="raise" if strict else "ignore"):
            for function, read, written, freed in self._steps:
                results = function(*[slots[slot] for slot in read])
                for slot, result in zip(written, _as_list(results), strict=True):
                    slots[slot] = result
                for slot in freed:
                    slots[slot] = None
        return [slots[slot] for slot in self._outputs]

    def at_draws(self, inputs: Sequence[Array], count: int, strict: bool = False) -> list[Array]:
        """From and to arrays of (count, ...), a block at a time."""
        blocks = []
        for start in range(0, count, self.block):
            size = min(self.block, count - start)
            results = self([values[start : start + size, None] for values in inputs], strict)
            blocks.append([np.broadcast_to(r[:, 0], (size, *r.shape[2:])) for r in results])
        return (
            blocks[0] if len(blocks) == 1 else list(map(np.concatenate, zip(*blocks, strict=True)))
        )


def _functions(
    outputs: Sequence[Variable], example: GraphValues, varying: set[Variable]
) -> tuple[dict[Apply, Function], dict[Variable, Variable]]:
    """A function for each node that varies, and the source of each value that is only passed on."""
    functions: dict[Apply, Function] = {}
    sources: dict[Variable, Variable] = {}
    for node in walk.nodes(outputs):
        if node.outputs[0] in varying:
            call = Call(node, example, [variable in varying for variable in node.inputs])
            function = rules.function_for(call)
            if isinstance(function, PassOn):
                source = node.inputs[function.position]
                sources[node.outputs[0]] = sources.get(source, source)
            elif function is None:
                log_fallback(f"a block at once, for {node.op}", "no rule applies")
                functions[node] = Looped(node, example)
            else:
                functions[node] = function
    return functions, sources


def _as_list(results: Array | list[Array]) -> list[Array]:
    return results if isinstance(results, list) else [results]


def _with_leading_axes(constant: object) -> Array:
    if isinstance(constant, np.ndarray | np.generic):
        return np.asarray(constant)[None, None]
    cell = np.empty((1, 1), object)  # for a slice, or a sparse matrix
    cell[0, 0] = constant
    return cell
