"""PSIS-LOO of a whole `Matrix`: which path it takes, in which blocks, on how many threads."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from pmstack.psis import pareto, plain
from pmstack.psis.matrix import READ_ELEMENTS, JoinedMatrix, Matrix, Region, VariableMatrix
from pmstack.psis.plain import Pointwise
from pmstack.psis.tails import Tails
from pmstack.runtime import Array, Floats, Positions, progress
from pmstack.runtime.machine import usable_cores

# Below this, loading numba costs more than the kernel saves.
TUNED_ELEMENTS = 1 << 21
_KERNEL_WIDTH = 1024
# What all threads together may hold: 400 MB of float64.
_HELD_ELEMENTS = 3 * READ_ELEMENTS


def loo(matrix: Matrix, r_eff: Floats, threads: int | None = None) -> Pointwise:
    """Leave-one-out results for every observation. `threads` never changes them."""
    if isinstance(matrix, JoinedMatrix):
        pairs = zip(matrix.parts, np.split(r_eff, matrix.offsets[1:-1]), strict=True)
        return Pointwise(*np.concatenate([loo(*pair, threads) for pair in pairs], axis=1))

    tail_length = pareto.tail_length(matrix.n_draws, r_eff)
    size = matrix.n_draws * matrix.n_obs
    tuned = size >= TUNED_ELEMENTS and int(tail_length.min()) >= pareto.MIN_TAIL_LENGTH
    if isinstance(matrix, VariableMatrix) and matrix.variable.chunks:
        from pmstack.psis import on_dask

        out = on_dask.loo(matrix, tail_length, r_eff, partial(_in_memory, tuned=tuned), tuned)
    else:
        with progress.bar("PSIS", size) as advance:
            out = _Run(matrix, tail_length, r_eff, tuned, advance).on(threads)

    # Where only the tails were kept, a column that they cannot serve is read again.
    for odd, block in matrix.blocks(np.flatnonzero(np.isnan(out[0]))):
        out[:, odd] = plain.loo(block, tail_length[odd], r_eff[odd])
    return Pointwise(*out)


def _in_memory(
    block: Array, tail_length: Positions, r_eff: Floats, tuned: bool, first: int = 0
) -> Floats:
    """The rows of `Pointwise` for whole columns. The kernel reads those from `first` on."""
    if not tuned:
        return np.array(plain.loo(block, tail_length, r_eff))
    from pmstack.psis.tuned import loo as by_kernel

    parts = (slice(start, start + _KERNEL_WIDTH) for start in range(0, len(r_eff), _KERNEL_WIDTH))
    return np.hstack([by_kernel(block, first + o.start, tail_length[o], r_eff[o]) for o in parts])


@dataclass(frozen=True, eq=False)
class _Run:
    matrix: Matrix
    tail_length: Positions
    r_eff: Floats
    tuned: bool
    advance: Callable[[int], None]

    def on(self, threads: int | None) -> Floats:
        work, regions, held = self._plan()
        most = min(len(regions), max(1, _HELD_ELEMENTS // held))
        threads = 1 if most == 1 else min(most, threads or usable_cores())
        out = np.empty((4, self.matrix.n_obs))
        pool = ThreadPoolExecutor(threads)
        try:
            for positions, values in (pool.map if threads > 1 else map)(work, regions):
                out[:, positions] = values
        finally:
            pool.shutdown(cancel_futures=True)
        return out

    def _plan(self) -> tuple[Callable[[Region], tuple[Positions, Floats]], list[Region], int]:
        """What to do with each region, the regions, and how many numbers each holds in memory."""
        matrix, chunk_width = self.matrix, math.prod(self.matrix.chunks)
        if self.tuned and matrix.contiguous() is not None:
            count = min(matrix.n_obs, 2 * math.ceil(matrix.n_obs / _KERNEL_WIDTH / 2))
            edges = (np.arange(count + 1) * matrix.n_obs // count).tolist()
            return self._in_place, [(slice(*pair),) for pair in pairwise(edges)], 1
        if self.tuned and matrix.n_draws * chunk_width > READ_ELEMENTS:
            width = min(chunk_width, _HELD_ELEMENTS // (int(self.tail_length.max()) + 1))
            width = math.ceil(chunk_width / math.ceil(chunk_width / width))
            regions = matrix.regions(width, whole_chunks=width == chunk_width)
            # A model's compiled function serves one thread at a time.
            held = 2 * READ_ELEMENTS if isinstance(matrix, VariableMatrix) else _HELD_ELEMENTS
            return self._by_draws, regions, held
        regions = matrix.regions(matrix.block_width)
        return self._by_columns, regions, 2 * matrix.n_draws * len(matrix.positions(regions[0]))

    def _in_place(self, span: Region) -> tuple[Positions, Floats]:
        (own,), whole = span, self.matrix.contiguous()
        assert whole is not None
        values = _in_memory(whole, self.tail_length[own], self.r_eff[own], True, own.start)
        self.advance(len(whole) * values.shape[1])
        return np.arange(own.start, own.stop), values

    def _by_columns(self, region: Region) -> tuple[Positions, Floats]:
        own, block = self.matrix.positions(region), self.matrix.read(region)
        values = _in_memory(block, self.tail_length[own], self.r_eff[own], self.tuned)
        self.advance(block.size)
        return own, values

    def _by_draws(self, region: Region) -> tuple[Positions, Floats]:
        """For data that come a few draws at a time, so that whole columns are not to be had."""
        own = self.matrix.positions(region)
        tails = Tails.empty(self.tail_length[own])
        for slab in self.matrix.slabs(region):
            tails.absorb(slab)
            self.advance(slab.size)
        return own, tails.finish(self.tail_length[own], self.r_eff[own])
