"""The `RowFamilies` of a random variable: its family's parameters, for some rows at a time."""

import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.protocols import ByRow
from pmstack.backends.pymc.families import Translation
from pmstack.backends.pymc.graph import Evaluator, Graph, quiet, walk
from pmstack.distributions import Family
from pmstack.runtime import Draws, Floats, Positions

# Under this many values, computing all rows costs less than preparing to compute some alone.
_FEW_ELEMENTS = 1 << 22


class ModelRowFamilies:
    """A `RowFamilies`. Each parameter has a graph of its own, as only a lone one goes by rows.

    Parameters
    ----------
    inputs : list of Variable
        Those that take draws.
    shape : tuple
        Of the rows. A parameter has as many axes, and may have further ones, as for classes.
    order : array
        The flat place in that shape of each row.
    draws : dict
        Any one draw of the inputs.
    """

    def __init__(
        self,
        translation: Translation,
        inputs: Sequence[Variable],
        shape: tuple[int, ...],
        order: Positions,
        draws: Draws,
    ) -> None:
        self._translation, self._shape, self._order = translation, shape, order
        self._graphs = [Graph(inputs, [parameter]) for parameter in translation.parameters]
        with quiet():
            self._shapes = [graph.at(draws, 1).shapes[0] for graph in self._graphs]
        self._further = [own_shape[len(shape) :] for own_shape in self._shapes]
        self._edges = np.cumsum([0, *map(math.prod, self._further)])
        self.width = int(self._edges[-1])
        # Ordered classes get their probabilities from cut points, which are joined to the ends.
        ops = {type(node.op).__name__ for node in walk.nodes(translation.parameters)}
        self.is_ordered = "Join" in ops and "Softmax" not in ops

    def given(self, parameters: Draws, count: int) -> ByRow:
        with quiet():
            evaluators = [graph.at(parameters, count) for graph in self._graphs]

        def at(positions: Positions) -> Floats:
            values = np.empty((count, len(positions), self.width))
            for number, evaluator in enumerate(evaluators):
                with quiet():
                    part = self._of_rows(evaluator, number, self._order[positions])
                values[..., self._edges[number] : self._edges[number + 1]] = part
            return values

        return at

    def _of_rows(self, evaluator: Evaluator, number: int, rows: Positions) -> Floats:
        """One parameter, (draws, rows or 1, its values for a row)."""
        shape, width = self._shapes[number], math.prod(self._further[number])
        if math.prod(shape) == width:  # all rows share it
            return evaluator.columns(slice(None))[:, None]
        places = np.ravel_multi_index(
            np.unravel_index(rows, self._shape), shape[: len(self._shape)], mode="clip"
        )
        columns = (places[:, None] * width + np.arange(width)).ravel()
        is_few = evaluator.count * math.prod(shape) < _FEW_ELEMENTS
        values = evaluator.columns(columns) if is_few else evaluator.rows(columns)
        return values.reshape(evaluator.count, len(rows), width)

    def family(self, values: Floats) -> Family:
        parts = zip(np.split(values, self._edges[1:-1], axis=-1), self._further, strict=True)
        (family,) = self._translation([v.reshape(v.shape[:-1] + further) for v, further in parts])
        return family
