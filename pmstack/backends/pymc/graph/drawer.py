"""`Drawer`: random variables drawn once for each draw of the parameters."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from pymc.pytensorf import find_rng_nodes
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pmstack.backends.pymc.graph.evaluator import Graph
from pmstack.backends.pymc.graph.guards import falling_back, quiet
from pmstack.backends.pymc.graph.own_code import PerDraw
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Draws

# The scalar distributions of these modules take parameters for many draws at once. A user's own
# may not.
_BATCHING = (
    "pytensor.tensor.random.",
    "pymc.distributions.continuous",
    "pymc.distributions.discrete",
)


@contextmanager
def drawing() -> Iterator[None]:
    """Explain the error of a distribution that has a density and nothing else."""
    try:
        yield
    except NotImplementedError as error:
        raise InputError(
            f"its outcome cannot be drawn ({first_line(error)}). Give pm.CustomDist dist= or "
            "random=. Densities need neither."
        ) from error


class Drawer:
    """Random outputs as a function of named inputs and a seed.

    One plain distribution is drawn by NumPy for a block of draws at a time. Others are compiled,
    unless they are to be `interpreted`.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], interpreted: bool = False
    ) -> None:
        self._inputs, self._outputs, self._interpreted = inputs, outputs, interpreted
        self._arguments: Graph | None = None
        if len(outputs) == 1 and _is_plain(rv := outputs[0]):
            _, size, *parameters = rv.owner.inputs
            self._arguments = Graph(inputs, parameters + [size] * hasattr(size.type, "dtype"))

    @cached_property
    def _compiled(self) -> PerDraw:
        return PerDraw(self._inputs, self._outputs, self._interpreted)

    def __call__(self, draws: Draws, count: int, seed: int) -> list[Array]:
        """Each output, (count, ...)."""
        if self._arguments is not None:
            with quiet(), falling_back("drawing a block at once"):
                return [self._in_blocks(self._arguments, draws, count, seed)]
        return self._compiled(draws, count, seed)

    def _in_blocks(self, arguments: Graph, draws: Draws, count: int, seed: int) -> Array:
        (rv,), evaluator = self._outputs, arguments.at(draws, count)
        op, rng = rv.owner.op, np.random.default_rng(seed)
        pairs = zip(evaluator.shapes, op.ndims_params, strict=False)
        batches = [shape[: len(shape) - core_ndim] for shape, core_ndim in pairs]
        shape = np.broadcast_shapes(*batches)
        if len(evaluator.shapes) > len(batches):  # it has a size, which the parameters must fit
            shape = np.broadcast_to(np.empty(shape, bool), evaluator(slice(1))[-1][0]).shape
        out = np.empty((count, *shape), rv.dtype)
        for block, values in evaluator.blocks():
            padding = ([None] * (len(shape) - len(batch)) for batch in batches)
            parameters = [v[:, *axes] for v, axes in zip(values, padding, strict=False)]
            out[block] = op.rng_fn(rng, *parameters, out[block].shape)
        return out


def _is_plain(rv: Variable) -> bool:
    op = rv.owner and rv.owner.op
    if not isinstance(op, RandomVariable) or not type(op).__module__.startswith(_BATCHING):
        return False
    return not op.ndim_supp and not find_rng_nodes(rv.owner.inputs[1:])
