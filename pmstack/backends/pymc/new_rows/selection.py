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
    """The `rows` at which the outcome is observed, among the `total` that the inputs have.

    `fixed` nodes pick them by constants, which new rows do not have; `live` ones by an input.
    """

    rows: Positions
    total: int
    fixed: set[Apply]
    live: list[Variable]


def find_selection(
    outputs: Sequence[Variable], fitted: GraphValues, n_rows: int
) -> Selection | None:
    """The selection of rows behind `outputs`: a random variable, and its observed value.

    None if there is none, or if nodes pick different rows, as those of a lag do.
    """
    candidates = (_selection_at(node, fitted, n_rows) for node in walk.nodes(outputs, []))
    selections = [selection for selection in candidates if selection is not None]
    if not selections:
        return None
    first = selections[0]
    if any(not np.array_equal(selection.rows, first.rows) for selection in selections):
        return None
    fixed = set().union(*(selection.fixed for selection in selections))
    sliced = any(kind_of(node.outputs[0]) == "Subtensor" for node in fixed)
    if sliced and fixed.isdisjoint(walk.nodes(outputs[1:], [])):
        return None  # x[:-1] is a lag, unless the outcome is seen to be sliced likewise
    live = [variable for selection in selections for variable in selection.live]
    return Selection(first.rows, first.total, fixed, live)


def _selection_at(node: Apply, fitted: GraphValues, n_rows: int) -> Selection | None:
    """The selection that one node makes, if it takes `n_rows` of more rows, in their order."""
    if not node.inputs or kind_of(output := node.outputs[0]) not in INDEXING:
        return None
    source, *indices = node.inputs
    before, after = fitted.shape(source), fitted.shape(output)
    if not (before and after and before[1:] == after[1:] and before[0] > after[0] == n_rows):
        return None
    row_numbers = np.indices(before)[0]
    (rows,) = fitted.apply(node, [row_numbers, *(fitted[index] for index in indices)])
    rows = np.asarray(rows, np.intp).reshape(n_rows, -1)[:, 0]
    if not (np.diff(rows) > 0).all():
        return None
    if not any(isinstance(v, SharedVariable) for v in ancestors(indices)):
        return Selection(rows, before[0], fixed={node}, live=[])
    is_mask = all(getattr(index, "dtype", "") == "bool" for index in indices)
    return Selection(rows, before[0], fixed=set(), live=[output]) if is_mask else None
