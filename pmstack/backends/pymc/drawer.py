"""`Drawer`: random variables drawn once for each draw of the parameters."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from pymc.pytensorf import find_rng_nodes
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pmstack.backends.pymc import graphs
from pmstack.backends.pymc.evaluator import Evaluator, Graph
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.runtime import Array, Draws, some_draws

# Whose scalar distributions take parameters for many draws at once. A user's own may not.
_BATCHING = (
    "pytensor.tensor.random.",
    "pymc.distributions.continuous",
    "pymc.distributions.discrete",
)


class Drawer:
    """One plain distribution is drawn by NumPy, for a block of draws at a time; others compiled."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._graph: Graph | None = None
        if len(outputs) == 1 and _is_plain(rv := outputs[0]):
            _, size, *parameters = rv.owner.inputs
            self._graph = Graph(inputs, parameters + [size] * hasattr(size.type, "dtype"))

    @cached_property
    def _compiled(self) -> PerDraw:
        return PerDraw(self._inputs, self._outputs)

    def __call__(self, draws: Draws, count: int, seed: int) -> list[Array]:
        """Each output, (count, ...)."""
        if self._graph is not None:
            with graphs.quiet(), suppress(ValueError):  # which the model itself words better
                return [self._at_once(self._graph, draws, count, seed)]
        with graphs.building:
            return self._compiled(draws, count, seed)

    def _at_once(self, graph: Graph, draws: Draws, count: int, seed: int) -> Array:
        (rv,), evaluator = self._outputs, Evaluator(graph, some_draws(draws, [0, -1]), 1)
        op, rng = rv.owner.op, np.random.default_rng(seed)
        cores, first = op.ndims_params, [values[0] for values in evaluator.examples]
        leads = [v.shape[: v.ndim - core] for v, core in zip(first, cores, strict=False)]
        shape = tuple(first[-1]) if len(first) > len(cores) else np.broadcast_shapes(*leads)
        np.broadcast_to(np.broadcast_to(0, np.broadcast_shapes(*leads)), shape)  # or they misfit
        out = np.empty((count, *shape), rv.dtype)
        for rows, values in evaluator.blocks(draws, count):
            pairs = zip(values, leads, strict=False)
            parameters = [v[:, *[None] * (len(shape) - len(lead))] for v, lead in pairs]
            out[rows] = op.rng_fn(rng, *parameters, out[rows].shape)
        return out


def _is_plain(rv: Variable) -> bool:
    op = rv.owner and rv.owner.op
    if not isinstance(op, RandomVariable) or not type(op).__module__.startswith(_BATCHING):
        return False
    return not op.ndim_supp and not find_rng_nodes(rv.owner.inputs[1:])
