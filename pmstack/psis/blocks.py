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
from pmstack.psis.tails import Part, Tails, row_sums
from pmstack.runtime import Array, Floats, Positions, progress
from pmstack.runtime.machine import usable_cores

# Below this, loading numba costs more than the kernel saves.
TUNED_ELEMENTS = 1 << 21
_KERNEL_WIDTH = 1536
# What all threads together may hold: 400 MB of float64.
_HELD_ELEMENTS = 3 * READ_ELEMENTS


def loo(matrix: Matrix, r_eff: Floats, threads: int | None = None) -> tuple[Pointwise, Floats]:
    """Results for every observation, and each draw's total. `threads` never changes them."""
    if isinstance(matrix, JoinedMatrix):
        pairs = zip(matrix.parts, np.split(r_eff, matrix.offsets[1:-1]), strict=True)
        found, each = zip(*(loo(*pair, threads) for pair in pairs), strict=True)
        return Pointwise(*np.concatenate(found, axis=1)), np.sum(each, axis=0)

    tail_length = pareto.tail_length(matrix.n_draws, r_eff)
    size = matrix.n_draws * matrix.n_obs
    tuned = size >= TUNED_ELEMENTS and int(tail_length.min()) >= pareto.MIN_TAIL_LENGTH
    if isinstance(matrix, VariableMatrix) and matrix.variable.chunks:
        from pmstack.psis import on_dask

        whole = partial(_in_memory, tuned=tuned)
        out, totals = on_dask.loo(matrix, tail_length, r_eff, whole, tuned)
    else:
        with progress.bar("PSIS", size) as advance:
            out, totals = _Run(matrix, tail_length, r_eff, tuned, advance).on(threads)

    # Where only the tails were kept, a column that they cannot serve is read again.
    for odd, block in matrix.blocks(np.flatnonzero(np.isnan(out[0]))):
        out[:, odd] = plain.loo(block, tail_length[odd], r_eff[odd])
    return Pointwise(*out), totals


def _in_memory(
    block: Array, tail_length: Positions, r_eff: Floats, tuned: bool, first: int = 0
) -> Part:
    """For whole columns. The kernel reads those from `first` on."""
    if not tuned:
        return np.array(plain.loo(block, tail_length, r_eff)), row_sums(block)
    from pmstack.psis.tuned import loo as by_kernel

    parts = (slice(start, start + _KERNEL_WIDTH) for start in range(0, len(r_eff), _KERNEL_WIDTH))
    totals = np.zeros(len(block))
    found = [by_kernel(block, first + o.start, tail_length[o], r_eff[o], totals) for o in parts]
    return np.hstack(found), totals


@dataclass(frozen=True, eq=False)
class _Run:
    matrix: Matrix
    tail_length: Positions
    r_eff: Floats
    tuned: bool
    advance: Callable[[int], None]

    def on(self, threads: int | None) -> Part:
        work, regions, held = self._plan()
        most = min(len(regions), max(1, _HELD_ELEMENTS // held))
        threads = 1 if most == 1 else min(most, threads or usable_cores())
        out, totals = np.empty((4, self.matrix.n_obs)), np.zeros(self.matrix.n_draws)
        pool = ThreadPoolExecutor(threads)
        try:
            for positions, (values, region_totals) in (pool.map if threads > 1 else map)(
                work, regions
            ):
                out[:, positions] = values
                with np.errstate(invalid="ignore"):
                    totals += region_totals
        finally:
            pool.shutdown(cancel_futures=True)
        return out, totals

    def _plan(self) -> tuple[Callable[[Region], tuple[Positions, Part]], list[Region], int]:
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

    def _in_place(self, span: Region) -> tuple[Positions, Part]:
        (columns,), whole = span, self.matrix.contiguous()
        assert whole is not None
        values = _in_memory(
            whole, self.tail_length[columns], self.r_eff[columns], True, columns.start
        )
        self.advance(len(whole) * (columns.stop - columns.start))
        return np.arange(columns.start, columns.stop), values

    def _by_columns(self, region: Region) -> tuple[Positions, Part]:
        positions, block = self.matrix.positions(region), self.matrix.read(region)
        values = _in_memory(block, self.tail_length[positions], self.r_eff[positions], self.tuned)
        self.advance(block.size)
        return positions, values

    def _by_draws(self, region: Region) -> tuple[Positions, Part]:
        """For data that come a few draws at a time, so that whole columns are not to be had."""
        positions = self.matrix.positions(region)
        tails = Tails.empty(self.tail_length[positions])
        for slab in self.matrix.slabs(region):
            tails.absorb(slab)
            self.advance(slab.size)
        return positions, (
            tails.finish(self.tail_length[positions], self.r_eff[positions]),
            tails.totals,
        )
