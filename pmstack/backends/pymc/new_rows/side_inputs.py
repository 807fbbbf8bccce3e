"""Inputs that have no value for each row, such as a predictor for each group or distinct time."""

from collections.abc import Collection, Sequence

from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pmstack.backends.pymc.new_rows import walking
from pmstack.backends.pymc.new_rows.structure import Structure, kind_of


def hold(
    found: Structure, outputs: Sequence[Variable], data: Variable, rows: Collection[Variable]
) -> None:
    """Add its summaries and processes to `found`. `rows` are the inputs that do have rows.

    An input of which the model uses only summaries, as in `settings[0]`, is meant to change them.
    """
    if not (shape := found.old.shape(data)) or shape[0] < 2:
        return
    whole, lengths, by_row = {data}, set[Variable](), set(rows)
    summaries, counts, used = set[Apply](), {}, False
    for node in walking.nodes(outputs, []):
        out, takes_it = node.outputs[0], not whole.isdisjoint(node.inputs)
        counted = [at for at, v in enumerate(node.inputs) if v in lengths]
        if counted and isinstance(node.op, Elemwise) and out.dtype.startswith("float"):
            counts[node] = counted
        elif (counted and not takes_it) or (takes_it and isinstance(node.op, Shape | Shape_i)):
            is_count = getattr(out, "dtype", "").startswith("int") and out.ndim < 2
            if is_count and (takes_it or shape[0] not in (found.old.shape(out) or ())):
                lengths.update(node.outputs)
            else:
                whole.update(node.outputs)
            continue
        if not by_row.isdisjoint(node.inputs) or found.old.shape(out) is None:
            by_row.update(node.outputs)
            used |= takes_it
        elif takes_it and shape[0] in (found.old.shape(out) or ()):
            whole.update(node.outputs)
            if kind_of(out) == "Dot" and found.is_process(node, whole):
                found.processes.add(node)
        elif takes_it:
            summaries.add(node)
    if used:
        found.summaries |= summaries
        found.counts = counts | found.counts
