"""`Evaluator`: a function of a model's draws, by the fastest way that gives the model's values."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.pymc import batched, graphs
from pmstack.backends.pymc.batched import Batched
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.runtime import Array, Draws, some_draws

# Further out, the graph as it was written may have lost digits that its stable form keeps.
_COMPARED = 20


class Evaluator:
    """`draws` has two of each input, at which `examples` are the outputs."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], draws: Draws
    ) -> None:
        self._names = [variable.name for variable in inputs]
        self._batched: Batched | None = None
        with graphs.building:
            self.examples = PerDraw(inputs, outputs, interpreted=True)(draws, 2)
            with suppress(Exception):
                self._batched = batched.of(inputs, outputs, [draws[name] for name in self._names])
                if all(map(_agree, self(draws, 2), self.examples)):
                    return
            self._batched, self._compiled = None, PerDraw(inputs, outputs)

    def blocks(self, draws: Draws, count: int) -> Iterator[tuple[slice, list[Array]]]:
        """Some rows, and the outputs at those draws, each (rows, ...). They may be read-only."""
        step = 50 if self._batched is None else self._batched.block
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            if self._batched is None:
                with graphs.building:
                    values = self._compiled(some_draws(draws, rows), rows.stop - start)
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


def _agree(found: Array, expected: Array) -> bool:
    known = abs(expected) < _COMPARED if expected.dtype.kind == "f" else True
    close = np.isclose(found, expected, rtol=1e-4, atol=1e-4)
    far = np.isclose(found, expected, rtol=0.05) | ~np.isfinite(expected)
    return found.shape == expected.shape and bool(np.where(known, close, far).all())
