"""What the rewrites ask of a graph's variables."""

from collections.abc import Sequence

from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort


def scalar_name(variable: Variable) -> str:
    """Of the scalar op that makes it, such as "Exp"; "NoneType" if there is none."""
    return type(variable.owner and getattr(variable.owner.op, "scalar_op", None)).__name__


def equals(variable: Variable, number: float) -> bool:
    return isinstance(variable, Constant) and variable.data.ravel().tolist() == [number]


def varying_with(inputs: Sequence[Variable], output: Variable) -> set[Variable]:
    """The inputs, and all that depends on them on the way to `output`."""
    found = set(inputs)
    for node in toposort([output]):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found
