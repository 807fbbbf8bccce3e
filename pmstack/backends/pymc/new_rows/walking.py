"""Walk a graph node by node, to evaluate it or to build it anew."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from pmstack.backends.pymc import graphs
from pmstack.backends.pymc.batched.looping import Looped

# From a node and its new inputs to its new outputs; None to apply its op to them.
Rule = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


def nodes(outputs: Iterable[Variable], known: Iterable[Variable]) -> list[Apply]:
    return list(toposort(list(outputs), blockers=list(known)))


def rebuilt(
    outputs: Sequence[Variable], known: Mapping[Variable, Variable], rule: Rule | None = None
) -> list[Variable]:
    """With `known` variables replaced, whatever static shapes the old ones had."""
    memo = twins(outputs, known, rule)
    return [memo.get(v, v) for v in outputs]


def twins(
    outputs: Sequence[Variable], known: Mapping[Variable, Variable], rule: Rule | None = None
) -> dict[Variable, Variable]:
    """What each variable on the way to `outputs` becomes in `rebuilt`."""
    memo = dict(known)
    for node in nodes(outputs, known):
        inputs = [memo.get(v, v) for v in node.inputs]
        new = rule and rule(node, inputs)
        if new is None and inputs != list(node.inputs):
            new = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, own in zip(node.outputs, new or node.outputs, strict=True):
            memo.setdefault(old, own)
    return memo


class Values(dict[Variable, Any]):
    """Each variable's value, or `UNKNOWN` for what is random or has no Python implementation."""

    UNKNOWN = object()

    def __missing__(self, variable: Variable) -> Any:
        if isinstance(variable.type, RandomType):
            return self.UNKNOWN
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        return variable.data if isinstance(variable, Constant) else self.UNKNOWN

    @classmethod
    def apply(cls, node: Apply, inputs: list[Any]) -> list[Any]:
        if any(value is cls.UNKNOWN for value in inputs):
            return [cls.UNKNOWN] * len(node.outputs)
        with graphs.quiet():
            return Looped(node).once(inputs)

    def fill(self, outputs: Sequence[Variable]) -> "Values":
        for node in nodes(outputs, self):
            try:
                found = self.apply(node, [self[v] for v in node.inputs])
            except NotImplementedError:
                found = [self.UNKNOWN] * len(node.outputs)
            self.update(zip(node.outputs, found, strict=True))
        return self

    def shape(self, variable: Variable) -> tuple[int, ...] | None:
        return None if self[variable] is self.UNKNOWN else np.shape(self[variable])
