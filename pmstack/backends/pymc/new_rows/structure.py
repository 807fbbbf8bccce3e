"""How a model's graph treats its rows, found by running it on all fitted rows and on a few.

What has as many values for a few rows as for all is a summary, and is held at its fitted value.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pmstack.backends.pymc.new_rows import walking
from pmstack.backends.pymc.new_rows.walking import Values
from pmstack.runtime import Positions

# By name, because the generations of PyTensor and pymc.dims do not all have all of them.
INDEXING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Index"}


def kind_of(variable: Variable) -> str:
    op = variable.owner and variable.owner.op
    return type(getattr(op, "core_op", op)).__name__


class Selection(NamedTuple):
    """The outcome is at just these `rows` of the `total` that the inputs have.

    `fixed` nodes pick them by constants, which new rows do not have; `live` ones by an input.
    """

    rows: Positions
    total: int
    fixed: set[Apply]
    live: list[Variable]


def selection(outputs: Sequence[Variable], old: Values, n_rows: int) -> Selection | None:
    """Of a random variable and its observed value. None where nodes differ, as a lag's do."""
    found: list[Selection] = []
    for node in walking.nodes(outputs, []):
        if not node.inputs or kind_of(out := node.outputs[0]) not in INDEXING:
            continue
        before, after = old.shape(node.inputs[0]), old.shape(out)
        if before and after and before[1:] == after[1:] and before[0] > after[0] == n_rows:
            numbers = np.indices(before)[0]
            (rows,) = Values.apply(node, [numbers, *(old[v] for v in node.inputs[1:])])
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
    if sliced and fixed.isdisjoint(walking.nodes(outputs[1:], [])):
        return None  # x[:-1] is a lag, unless the outcome is seen to be sliced likewise
    return Selection(found[0].rows, found[0].total, fixed, [v for one in found for v in one.live])


class Misfit(Exception):
    """A node that cannot take other rows than the fitted ones. `stale` are its inputs of those."""

    def __init__(self, stale: list[Variable]) -> None:
        self.stale = stale


@dataclass(eq=False)
class Structure:
    """`picks` has the trial's rows for each fitted length.

    Attributes
    ----------
    summaries : set of Apply
        The nodes whose outputs are held.
    counts : dict
        For nodes that compute with a number of rows, which of their inputs are held.
    processes : set of Apply
        The products of a kernel's Cholesky factor with white noise.
    astray : Variable or None
        The first whose values at the trial's rows are not the fitted ones.
    """

    old: Values
    picks: Mapping[int, Positions]
    skipped: set[Apply]
    white: set[Variable]
    summaries: set[Apply] = field(default_factory=set)
    counts: dict[Apply, list[int]] = field(default_factory=dict)
    processes: set[Apply] = field(default_factory=set)
    astray: Variable | None = None

    def find(self, outputs: Sequence[Variable], rows: Values, lengths: Values) -> "Structure":
        """From the trial's values of the inputs that have rows, and of the dims' lengths."""
        for node in walking.nodes(outputs, [*rows, *lengths]):
            counted = [at for at, v in enumerate(node.inputs) if v in lengths]
            has_rows = any(v in rows for v in node.inputs)
            if not (counted or has_rows):
                continue
            if (
                counted
                and isinstance(node.op, Elemwise)
                and (has_rows or node.outputs[0].dtype.startswith("float"))
            ):
                self.counts[node] = counted
                if not has_rows:
                    continue
            known = [rows] if node in self.counts else [rows, lengths]
            inputs = [next((k[v] for k in known if v in k), self.old[v]) for v in node.inputs]
            found = Values(zip(node.outputs, self._apply(node, inputs, rows), strict=True))
            if any(self.old.shape(v) is None or found.shape(v) != self.old.shape(v) for v in found):
                rows.update(found)
                self._watch(found)
            elif not has_rows or isinstance(node.op, Shape | Shape_i):
                lengths.update(found)
            else:
                self.summaries.add(node)
        return self

    def held(
        self,
        node: Apply,
        inputs: list[Variable],
        as_fitted: Callable[[list[Variable]], list[Variable]],
    ) -> list[Variable] | None:
        """A `walking.Rule` for the summaries and the counts."""
        if node in self.summaries:
            return as_fitted(node.outputs)
        if counts := self.counts.get(node):
            old = as_fitted(node.inputs)
            inputs = [old[at] if at in counts else v for at, v in enumerate(inputs)]
            return list(node.op.make_node(*inputs).outputs)
        return None

    def _apply(self, node: Apply, inputs: list[Any], rows: Values) -> list[Any]:
        out = node.outputs[0]
        if node in self.skipped:
            if node.inputs[0] not in rows:
                raise Misfit([node.inputs[0]])
            return inputs[:1]
        if self.old[out] is Values.UNKNOWN:
            return [Values.UNKNOWN] * len(node.outputs)
        if kind_of(out) == "Dot" and self.is_process(node, rows):
            self.processes.add(node)
            return [self.old[out][self.picks[len(self.old[out])]]]
        try:
            return Values.apply(node, inputs)
        except (ValueError, IndexError, AssertionError) as error:
            stale = (v for v in node.inputs if v not in rows)
            raise Misfit(
                [v for v in stale if set(self.old.shape(v) or ()) & set(self.picks)]
            ) from error

    def is_process(self, node: Apply, rows: Container[Variable]) -> bool:
        root, noise = node.inputs
        while kind_of(noise) == "DimShuffle":
            noise = noise.owner.inputs[0]
        return kind_of(root) == "Cholesky" and root in rows and noise in self.white

    def _watch(self, found: Values) -> None:
        for variable, values in found.items():
            shapes = self.old.shape(variable), found.shape(variable)
            if self.astray is not None or shapes[0] is None or shapes[1] is None:
                continue
            expected = np.asarray(self.old[variable])
            for axis, (before, after) in enumerate(zip(shapes[0], shapes[1], strict=True)):
                if before != after and before in self.picks:
                    expected = expected.take(self.picks[before], axis)
            same = expected.shape == np.shape(values) and np.allclose(
                expected, values, equal_nan=True
            )
            if not same and kind_of(variable) != "Cholesky" and variable.ndim:
                self.astray = variable
