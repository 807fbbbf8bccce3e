"""The trees of a BART variable as plain arrays, and which of them belong to which draw.

The package predicts from trees that it picks at random, whatever the other parameters' draw is.
Here each draw gets the trees that give its own values at the fitted rows.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pmstack.backends.pymc.packages.bart.variables import Bart
from pmstack.runtime import SAMPLE_DIMS, Floats, Mask, Positions

_BLOCK = 1 << 20
_CHECKED_ROWS = 64
# Of the values' size. The sampler keeps a running sum of its trees, which gathers rounding errors.
_TOLERANCE = 1e-9
LEAF = -1


class Forests(NamedTuple):
    """Sums of trees. `roots` are (forests, trees), and all else has a row for each node.

    A row of data goes `left` if its `column` is at most the `threshold`, or `by_equality` if it is
    that. A leaf has no children, and gives `value` plus `slope` times its column, for each output.
    """

    roots: Positions
    column: Positions
    threshold: Floats
    by_equality: Mask
    left: Positions
    right: Positions
    value: Floats
    slope: Floats

    def at(self, inputs: Floats, forests: Positions) -> Floats:
        """Some of the sums at these rows, (forests, outputs, rows)."""
        roots, n_outputs = self.roots[forests], self.value.shape[1]
        distinct, places = np.unique(roots, return_inverse=True)
        sums = np.empty((len(roots), len(inputs), n_outputs))
        step = max(1, _BLOCK // (roots.size * n_outputs))
        for rows in (slice(start, start + step) for start in range(0, len(inputs), step)):
            by_tree = self._of_trees(inputs[rows], distinct)
            sums[:, rows] = by_tree[places.reshape(roots.shape)].sum(axis=1)
        return sums.transpose(0, 2, 1)

    def _of_trees(self, inputs: Floats, roots: Positions) -> Floats:
        """What each tree gives each row, (trees, rows, outputs)."""
        rows = np.arange(len(inputs))
        nodes = np.repeat(roots[:, None], len(rows), axis=1)
        while (inner := np.nonzero(self.left[nodes] != LEAF))[0].size:
            at = nodes[inner]
            x, threshold = inputs[inner[1], self.column[at]], self.threshold[at]
            goes_left = np.where(self.by_equality[at], x == threshold, x <= threshold)
            nodes[inner] = np.where(goes_left, self.left[at], self.right[at])
        return self.value[nodes] + self.slope[nodes] * inputs[rows, self.column[nodes], None]

    def of_draws(self, bart: Bart, draws: Floats) -> Positions:
        """For each of a variable's draws, the forest that gives it, or −1.

        Leaves have continuous values, so one row tells the forests apart. Further rows confirm it.
        """
        draws = draws.reshape(len(draws), -1, bart.n_rows)
        if not self.roots.size or draws.shape[1] != self.value.shape[1]:
            return np.full(len(draws), -1)
        keys = self.at(bart.inputs[:1], np.arange(len(self.roots)))[:, 0, 0]
        order = np.argsort(keys)
        midpoints = (keys[order[:-1]] + keys[order[1:]]) / 2
        nearest = order[np.searchsorted(midpoints, draws[:, 0, 0])]
        rows = np.flatnonzero(bart.unmoved_rows())
        rows = rows[:: len(rows) // _CHECKED_ROWS + 1]
        gaps = abs(self.at(bart.inputs[rows], nearest) - draws[..., rows]).max(axis=(1, 2))
        return np.where(gaps <= _TOLERANCE * abs(draws[..., rows]).max(), nearest, -1)

    def to_group(self) -> xr.Dataset:
        """As a fit's group, which has a chain and a draw."""
        return xr.Dataset(
            {
                key: (
                    (*SAMPLE_DIMS, *(f"{key}_dim_{axis}" for axis in range(values.ndim))),
                    values[None, None],
                )
                for key, values in self._asdict().items()
            }
        )

    @classmethod
    def from_group(cls, group: xr.Dataset) -> "Forests":
        return cls(*(group[key].values[0, 0] for key in cls._fields))
