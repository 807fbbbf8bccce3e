"""An outcome that is observed at only some of its inputs' rows, as with `y[train]`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import INDEXING, kind_of
from pmstack.runtime import Positions


class Selection(NamedTuple):
    """The outcome is at just these `rows` of the `total` that the inputs have.

    `fixed` nodes pick them by constants, which new rows do not have; `live` ones by an input.
    """

    rows: Positions
    total: int
    fixed: set[Apply]
    live: list[Variable]


def find_selection(outputs: Sequence[Variable], old: GraphValues, n_rows: int) -> Selection | None:
    """Of a random variable and its observed value. None where nodes differ, as a lag's do."""
    found: list[Selection] = []
    for node in walk.nodes(outputs, []):
        if not node.inputs or kind_of(out := node.outputs[0]) not in INDEXING:
            continue
        before, after = old.shape(node.inputs[0]), old.shape(out)
        if before and after and before[1:] == after[1:] and before[0] > after[0] == n_rows:
            numbers = np.indices(before)[0]
            (rows,) = old.apply(node, [numbers, *(old[v] for v in node.inputs[1:])])
            rows = np.asarray(rows, np.intp).reshape(n_rows, -1)[:, 0]
            live = any(isinstance(v, SharedVariable) for v in ancestors(node.inputs[1:]))
            picks_by_index = live and any(
                getattr(v, "dtype", "") != "bool" for v in node.inputs[1:]
            )
            if (np.diff(rows) > 0).all() and not picks_by_index:
                found.append(Selection(rows, before[0], set() if live else {node}, [out] * live))
    if not found or any(not np.array_equal(one.rows, found[0].rows) for one in found):
        return None
    fixed = set().union(*(one.fixed for one in found))
    sliced = any(kind_of(node.outputs[0]) == "Subtensor" for node in fixed)
    if sliced and fixed.isdisjoint(walk.nodes(outputs[1:], [])):
        return None  # x[:-1] is a lag, unless the outcome is seen to be sliced likewise
    return Selection(found[0].rows, found[0].total, fixed, [v for one in found for v in one.live])
