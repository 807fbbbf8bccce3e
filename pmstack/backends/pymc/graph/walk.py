"""The one way to go through a graph node by node, to read it or to build it anew."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

# From a node and its new inputs to its new outputs, or to None to apply its op to them.
Rewrite = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


def nodes(outputs: Iterable[Variable], known: Iterable[Variable] = ()) -> list[Apply]:
    """The nodes between `known` variables and `outputs`, each after those that it needs."""
    return list(toposort(list(outputs), blockers=list(known)))


def dependents(
    outputs: Iterable[Variable],
    sources: Iterable[Variable],
    through: Callable[[Apply], Iterable[Variable]] = lambda node: node.inputs,
) -> set[Variable]:
    """`sources`, and all that depends on them on the way to `outputs`.

    `through` gives the inputs of a node that count.
    """
    reached = set(sources)
    for node in nodes(outputs, reached):
        if not reached.isdisjoint(through(node)):
            reached.update(node.outputs)
    return reached


def rewritten(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable] | None = None,
    rewrite: Rewrite | None = None,
) -> list[Variable]:
    """`outputs` with some variables replaced, and each node passed through `rewrite`.

    A replacement may have another static shape. What does not change is shared with the old graph.
    """
    new = counterparts(outputs, replacements or {}, rewrite)
    return [new.get(output, output) for output in outputs]


def counterparts(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    rewrite: Rewrite | None = None,
) -> dict[Variable, Variable]:
    """What each variable on the way to `outputs` becomes in `rewritten`."""
    new = dict(replacements)
    for node in nodes(outputs, replacements):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        results = rewrite and rewrite(node, inputs)
        if results is None and inputs != list(node.inputs):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, result in zip(node.outputs, results or node.outputs, strict=True):
            new.setdefault(old, result)
    return new


def op_class(variable: Variable) -> type | None:
    """The class of the op that makes a variable; for an elementwise op, that of its scalar op."""
    if variable.owner is None:
        return None
    return type(getattr(variable.owner.op, "scalar_op", variable.owner.op))
