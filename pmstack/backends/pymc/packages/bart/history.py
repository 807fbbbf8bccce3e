"""Read the trees that pymc-bart's sampler leaves in an op's `all_trees`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pmstack.backends.pymc.packages.bart.forests import LEAF, Forests
from pmstack.backends.pymc.packages.bart.variables import Bart
from pmstack.errors import InputError
from pmstack.runtime import Floats


def read(bart: Bart, history: Iterable[Any]) -> Forests:
    """`history` has an item for each chain in 0.13, and for each draw in 0.11."""
    require_complete(bart)
    nodes, roots = _Nodes(*bart.outputs), []
    for item in history:
        roots += nodes.of_chain(*item) if isinstance(item, tuple) else [nodes.of_draw(item)]
    fields = list(zip(*nodes.numbers, strict=True)) or [()] * (len(Forests._fields) - 1)
    return Forests(np.array(roots, np.intp), *map(np.array, fields))


def require_complete(bart: Bart) -> None:
    if np.isnan(bart.inputs).any():
        raise InputError(
            f"the X of its trees {bart.name!r} has missing values, which pymc-bart treats in one "
            "way when it samples and in another when it predicts. Fill them in, and fit the model "
            "again."
        )


class _Nodes:
    """The nodes of many trees, each numbered once however often it occurs.

    The keys of `numbers` are the fields of `Forests` that follow `roots`.
    """

    def __init__(self, n_outputs: int = 1) -> None:
        self.numbers: dict[tuple[Any, ...], int] = {}
        self._zeros = (0.0,) * n_outputs

    def of_chain(self, first: list[Any], changes: list[tuple[int, list[Any]]]) -> list[list[int]]:
        """The roots at each draw, from the trees after tuning and those that each draw replaced."""
        roots, forests = list(map(self._from_arrays, first)), []
        for start, trees in changes:
            for at, tree in enumerate(trees, start):
                roots[at % len(roots)] = self._from_arrays(tree)
            forests.append(roots.copy())
        return forests

    def of_draw(self, sets: Sequence[Sequence[Any]]) -> list[int]:
        """The roots of one draw, which has one set of trees, or a set for each output."""
        shares = np.eye(len(sets)) if len(sets) > 1 else np.ones((1, len(self._zeros)))
        pairs = zip(shares, sets, strict=True)
        return [self._from_nodes(tree, share) for share, trees in pairs for tree in trees]

    def _from_arrays(self, tree: Any) -> int:
        """A tree of 0.13, whose arrays are a heap. Its one-hot rule, too, splits by size."""
        columns, thresholds, values = tree.split_var, tree.split_val, tree.leaf_val
        is_linear, width = tree.leaf_kind, tree.n_outputs

        def number(at: int) -> int:
            if not np.isnan(thresholds[at]):
                children = number(2 * at + 1), number(2 * at + 2)
                return self._split(columns[at], thresholds[at], False, *children)
            if not is_linear[at]:
                return self._leaf(values[at * width : (at + 1) * width], self._zeros, 0)
            line = tree.leaf_param_idx[at]
            return self._leaf(
                tree.linear_intercept[line], tree.linear_slope[line], tree.linear_var[line]
            )

        return number(0)

    def _from_nodes(self, tree: Any, share: Floats) -> int:
        """A tree of 0.11. `share` is 1 for the outputs that it adds to, and else 0."""

        def number(at: int, last_column: int) -> int:
            node = tree.get_node(at)
            if node.is_leaf_node():
                if node.linear_params is None:
                    return self._leaf(share * node.value, self._zeros, 0)
                intercept, slope = node.linear_params
                return self._leaf(share * intercept, share * slope, last_column)
            column = node.idx_split_variable
            by_equality = "Continuous" not in tree.split_rules[column].__name__
            left, right = number(2 * at + 1, column), number(2 * at + 2, column)
            for threshold in np.ravel(node.value):  # a subset is one test after another
                right = self._split(column, threshold, by_equality, left, right)
            return right

        return number(0, 0)

    def _leaf(self, value: Iterable[float], slope: Iterable[float], column: int) -> int:
        return self._number(column, 0.0, False, LEAF, LEAF, tuple(value), tuple(slope))

    def _split(self, column: int, threshold: float, by_equality: bool, *children: int) -> int:
        return self._number(column, threshold, by_equality, *children, self._zeros, self._zeros)

    def _number(self, *fields: Any) -> int:
        return self.numbers.setdefault(fields, len(self.numbers))
