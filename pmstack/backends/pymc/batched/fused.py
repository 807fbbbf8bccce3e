"""A block's terms in one pass, where NumPy would make one for each op.

NumPy computes only a `Program`'s leaves: numbers of a draw, vectors of the data, and whatever the
tape has no instruction for.
"""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.pymc.batched import Batched, tape
from pmstack.backends.pymc.batched.program import Program
from pmstack.runtime import Array, Floats

_HELD = 1 << 19  # numbers in the leaves, and on the way to them


class Fused:
    """A function of `inputs`, as `Batched` is. `block` is how many draws to take at a time."""

    def __init__(
        self, program: Program, inputs: Sequence[Variable], examples: Sequence[Array]
    ) -> None:
        self._steps, self._rows = np.array(program.steps, np.intp), list(program.rows.values())
        self._n_registers, self._width = program.n_registers, program.width
        kinds = program.conditions, program.numbers, program.rows, program.indices, program.whole
        self._counts = list(map(len, kinds))
        self._leaves = Batched(inputs, [leaf for kind in kinds for leaf in kind], examples)
        self.block = max(1, _HELD // (program.n_numbers + self._leaves.work))

    def __call__(self, values: Sequence[Array], out: Floats) -> bool:
        """Fill `out`, (draws, the first rows), unless some value is out of the ordinary."""
        leaves, count, width = iter(self._leaves(values)), len(out), self._width
        conditions, numbers, rows, indices, whole = (
            [next(leaves) for _ in range(size)] for size in self._counts
        )
        if not all(map(np.all, conditions)) or any(map(_too_long, numbers + rows + whole)):
            return False
        registers = _aligned(self._n_registers * width).reshape(-1, width)
        for first, own in zip(self._rows, rows, strict=True):
            registers[first : first + own.size // width] = own.reshape(-1, width)
        flat = [np.broadcast_to(v.reshape(len(v), -1), (count, v[0].size)) for v in numbers]
        by_draw = np.ascontiguousarray(np.hstack(flat), float)
        places = np.array([own.ravel() for own in indices], np.intp).reshape(-1, width)
        stacked = np.empty((len(whole), count, width))
        for target, own in zip(stacked, whole, strict=True):
            target[:] = own.reshape(-1, width)
        return bool(tape.run(self._steps, registers, by_draw, places, stacked, out))


def _too_long(values: Array) -> bool:
    """Whether they are whole numbers that a float would round, as times in nanoseconds are."""
    return values.dtype.kind in "iu" and max(int(values.max()), -int(values.min())) > 2**53


def _aligned(size: int) -> Floats:
    """It starts with a line of the cache, so that no load of a vector has to touch two."""
    space = np.empty(size + 8)
    return space[-space.ctypes.data // 8 % 8 :][:size]
