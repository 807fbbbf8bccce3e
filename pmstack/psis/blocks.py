"""PSIS-LOO of a whole `Matrix`: which path it takes, in which blocks, on how many threads."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from pmstack import progress
from pmstack.arrays import Array, Floats, Positions
from pmstack.psis import pareto, plain
from pmstack.psis.matrix import READ_ELEMENTS, JoinedMatrix, Matrix, Region
from pmstack.psis.plain import Pointwise
from pmstack.psis.tails import Tails

# Below this, loading numba costs more than the kernel saves.
TUNED_ELEMENTS = 1 << 21
_KERNEL_WIDTH = 1024
_PLAIN_ELEMENTS = 1 << 17
_TAILS_ELEMENTS = 3 * READ_ELEMENTS

Task = Callable[[], tuple[Positions, Floats]]


def loo(matrix: Matrix, r_eff: Floats, threads: int | None = None) -> Pointwise:
    """Leave-one-out results for every observation. `threads` never changes them."""
    if isinstance(matrix, JoinedMatrix):
        shares = np.split(r_eff, matrix.offsets[1:-1])
        parts = [
            loo(part, share, threads) for part, share in zip(matrix.parts, shares, strict=True)
        ]
        return Pointwise(*np.concatenate(parts, axis=1))

    tail_length = pareto.tail_length(matrix.n_draws, r_eff)
    tasks, workers = _plan(matrix, tail_length, r_eff, threads or usable_cores())
    out = np.empty((4, matrix.n_obs))
    pool = ThreadPoolExecutor(min(workers, len(tasks)))
    try:
        with progress.bar("PSIS", matrix.n_obs) as advance:
            run = pool.map if min(workers, len(tasks)) > 1 else map
            for positions, values in run(lambda task: task(), tasks):
                out[:, positions] = values
                advance(len(positions))
    finally:
        pool.shutdown(cancel_futures=True)
    return Pointwise(*out)


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _plan(
    matrix: Matrix, tail_length: Positions, r_eff: Floats, threads: int
) -> tuple[list[Task], int]:
    """The tasks, and how many may run at once."""
    tuned = (
        matrix.n_draws * matrix.n_obs >= TUNED_ELEMENTS
        and int(tail_length.min()) >= pareto.MIN_TAIL_LENGTH
    )
    whole = matrix.contiguous()
    if tuned and whole is not None:
        count = math.ceil(matrix.n_obs / _KERNEL_WIDTH / 2) * 2
        spans = [span for span in np.array_split(np.arange(matrix.n_obs), count) if span.size]
        return [partial(_in_place, whole, span, tail_length, r_eff) for span in spans], threads

    if tuned and matrix.n_draws * math.prod(matrix.chunks) > READ_ELEMENTS:
        width = _TAILS_ELEMENTS // (int(tail_length.max()) + 1)
        regions = matrix.regions(width, whole_chunks=math.prod(matrix.chunks) <= width)
        return [partial(_by_draws, matrix, region, tail_length, r_eff) for region in regions], 1

    regions = matrix.regions(matrix.block_width)
    size = matrix.n_draws * len(matrix.positions(regions[0]))
    tasks: list[Task] = [
        partial(_by_columns, matrix, region, tail_length, r_eff, tuned) for region in regions
    ]
    return tasks, min(threads, max(1, 2 * READ_ELEMENTS // size))


def _in_place(
    whole: Array, positions: Positions, tail_length: Positions, r_eff: Floats
) -> tuple[Positions, Floats]:
    from pmstack.psis import tuned

    return positions, tuned.loo(whole, int(positions[0]), tail_length[positions], r_eff[positions])


def _by_columns(
    matrix: Matrix, region: Region, tail_length: Positions, r_eff: Floats, tuned: bool
) -> tuple[Positions, Floats]:
    positions = matrix.positions(region)
    return positions, of_block(matrix.read(region), tail_length[positions], r_eff[positions], tuned)


def of_block(block: Array, tail_length: Positions, r_eff: Floats, tuned: bool) -> Floats:
    """The rows of `Pointwise`, (4, obs), for a C-contiguous (draws, obs) block."""
    out = np.empty((4, len(r_eff)))
    step = _KERNEL_WIDTH if tuned else max(1, _PLAIN_ELEMENTS // len(block))
    for start in range(0, len(r_eff), step):
        span = np.arange(start, min(start + step, len(r_eff)))
        if tuned:
            out[:, span] = _in_place(block, span, tail_length, r_eff)[1]
        else:
            out[:, span] = plain.loo(block[:, span], tail_length[span], r_eff[span])
    return out


def _by_draws(
    matrix: Matrix, region: Region, tail_length: Positions, r_eff: Floats
) -> tuple[Positions, Floats]:
    """For data that come a few draws at a time, so that whole columns cannot be had cheaply."""
    positions = matrix.positions(region)
    tails = Tails.empty(tail_length[positions])
    for slab in matrix.slabs(region):
        tails.absorb(slab)
    out = tails.finish(tail_length[positions], r_eff[positions])
    del tails
    for odd, block in matrix.blocks(positions[np.isnan(out[0])]):
        redone = of_block(block, tail_length[odd], r_eff[odd], tuned=False)
        out[:, np.searchsorted(positions, odd)] = redone
    return positions, out
