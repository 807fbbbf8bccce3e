"""`Evaluator`: a function of a model's draws, by the fastest way that gives the model's values."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.pymc import batched, graphs
from pmstack.backends.pymc.batched import Batched
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.runtime import Array, Draws, some_draws

# Further out, the graph as it was written may have lost digits that its stable form keeps.
_COMPARED = 20


class Graph:
    """Some outputs, made ready once for `Evaluator`s at any draws and any data."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        self.names = [variable.name for variable in inputs]
        self.simplified: tuple[list[Variable], list[Variable]] | None = None
        with graphs.building:
            self.plain = PerDraw(inputs, outputs, interpreted=True)
            with suppress(Exception):
                own = graphs.with_plain_inputs(inputs, list(map(graphs.as_tensor, outputs)))
                self.simplified = own[0], batched.simplified(own[1])

    @cached_property
    def compiled(self) -> PerDraw:
        return PerDraw(self.inputs, self.outputs)


class Evaluator:
    """`draws` has two of each input. `examples` are the outputs at the last `count` of them."""

    def __init__(self, graph: Graph, draws: Draws, count: int = 2) -> None:
        self.graph, self._names = graph, graph.names
        self._batched: Batched | None = None
        with graphs.building:
            self.examples = graph.plain(some_draws(draws, slice(-count, None)), count)
            with suppress(Exception):
                assert graph.simplified is not None
                self._batched = Batched(*graph.simplified, [draws[name] for name in self._names])
                found = (
                    np.broadcast_to(v[-count:, 0], (count, *v.shape[2:]))
                    for v in self._batched.examples
                )
                if all(map(agree, found, self.examples)):
                    return
            self._batched = None

    @property
    def is_batched(self) -> bool:
        return self._batched is not None

    def blocks(self, draws: Draws, count: int) -> Iterator[tuple[slice, list[Array]]]:
        """Some rows, and the outputs at those draws, each (rows, ...). They may be read-only."""
        step = 50 if self._batched is None else self._batched.block
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            if self._batched is None:
                with graphs.building:
                    values = self.graph.compiled(some_draws(draws, rows), rows.stop - start)
            else:
                values = self._batched([draws[name][rows, None] for name in self._names])
                values = [
                    np.broadcast_to(v[:, 0], (rows.stop - start, *v.shape[2:])) for v in values
                ]
            yield rows, values

    def __call__(self, draws: Draws, count: int) -> list[Array]:
        """Each output, (count, ...)."""
        each = zip(*(values for _, values in self.blocks(draws, count)), strict=True)
        return list(map(np.concatenate, each))


def agree(found: Array, expected: Array) -> bool:
    if found.shape != expected.shape or (found == expected).all():
        return found.shape == expected.shape
    known = abs(expected) < _COMPARED if expected.dtype.kind == "f" else True
    close = np.isclose(found, expected, rtol=1e-4, atol=1e-4)
    far = np.isclose(found, expected, rtol=0.05) | ~np.isfinite(expected)
    return bool(np.where(known, close, far).all())
