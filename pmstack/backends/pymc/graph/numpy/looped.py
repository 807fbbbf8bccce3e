"""`Looped`: an op that has no rule, applied by its own code to one draw at a time."""

import numpy as np
from pytensor.graph import Apply

from pmstack.backends.pymc.graph.own_code import GraphValues, OwnOp
from pmstack.runtime import Array


class Looped:
    """A function of blocks, as a rule would give. It raises if an output's shape ever changes."""

    def __init__(self, node: Apply, example: GraphValues) -> None:
        self._op, self._name = OwnOp(node), str(node.op)
        self._examples = [example[output] for output in node.outputs]

    def __call__(self, *inputs: Array) -> list[Array]:
        lead = np.broadcast_shapes(*(values.shape[:2] for values in inputs))
        inputs = tuple(np.broadcast_to(values, lead + values.shape[2:]) for values in inputs)
        outputs = [np.empty(lead + example.shape, example.dtype) for example in self._examples]
        for at in np.ndindex(lead):
            for out, result in zip(outputs, self._once([v[at] for v in inputs]), strict=True):
                if np.shape(result) != out.shape[2:]:
                    raise ValueError(f"the shape that {self._name} gives depends on a parameter")
                out[at] = result
        return outputs

    def _once(self, inputs: list[Array]) -> list[Array]:
        """Far along a line a matrix may be singular, or a user's op raise. The result is NaN."""
        try:
            return self._op(inputs)
        except (ValueError, ArithmeticError):
            if any(example.dtype.kind != "f" for example in self._examples):
                raise
            return [np.full(example.shape, np.nan) for example in self._examples]
