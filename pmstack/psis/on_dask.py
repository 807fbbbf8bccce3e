"""PSIS-LOO of a Dask array, on the user's scheduler. Only pointwise results come back."""

import asyncio
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from copy import deepcopy
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback

from pmstack.errors import PmstackError, first_line
from pmstack.psis.matrix import READ_ELEMENTS, Region, VariableMatrix, as_block
from pmstack.psis.tails import Part, Tails, row_sums
from pmstack.runtime import SAMPLE_DIMS, Array, Floats, Positions, progress

_FAN_IN = 4

# PSIS-LOO of whole columns in memory, from them, their tail lengths and their r_eff.
Whole = Callable[[Array, Positions, Floats], Part]


def loo(
    matrix: VariableMatrix, tail_length: Positions, r_eff: Floats, whole: Whole, streams: bool
) -> Part:
    """The results are NaN where an observation needs its whole column."""
    array = matrix.variable.transpose(*SAMPLE_DIMS, ...).data
    array = array[..., None] if array.ndim == 2 else array
    chunks = array.to_delayed()
    positions, tasks = [], []
    for cell, region in _cells(array.chunks[2:]):
        columns = matrix.positions(region)
        pieces = list(chunks[:, :, *cell].ravel())
        # Small arguments are wrapped so that Dask neither hashes nor searches them.
        settings = dask.delayed((tail_length[columns], r_eff[columns]), traverse=False)
        if len(pieces) == 1 or matrix.n_draws * len(columns) <= READ_ELEMENTS or not streams:
            tasks.append(dask.delayed(_whole_columns)(pieces, settings, whole))
        else:
            tasks.append(_by_draws(pieces, settings, matrix.n_draws * len(columns) // len(pieces)))
        positions.append(columns)
    out = np.empty((4, matrix.n_obs))
    found, totals = zip(*_compute(tasks), strict=True)
    out[:, np.concatenate(positions)] = np.concatenate(found, axis=1)
    return out, row_sums(np.transpose(totals))


def _cells(chunks: tuple[tuple[int, ...], ...]) -> Iterator[tuple[tuple[int, ...], Region]]:
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in chunks]
    for cell in itertools.product(*(np.flatnonzero(sizes).tolist() for sizes in chunks)):
        yield cell, tuple(slice(e[at], e[at + 1]) for e, at in zip(edges, cell, strict=True))


def _by_draws(pieces: list[Any], settings: Any, piece_size: int) -> Any:
    """Summarise chunks apart and merge the summaries in a tree, so that none waits in memory."""
    step = max(1, READ_ELEMENTS // 4 // piece_size)
    level = [
        dask.delayed(_tails)(pieces[at : at + step], settings) for at in range(0, len(pieces), step)
    ]
    while len(level) > 1:
        level = [
            dask.delayed(_merged)(level[at : at + _FAN_IN]) for at in range(0, len(level), _FAN_IN)
        ]
    return dask.delayed(_finished)(level[0], settings)


def _whole_columns(pieces: list[Array], settings: tuple[Positions, Floats], whole: Whole) -> Part:
    blocks = list(map(as_block, pieces))
    return whole(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), *settings)


def _tails(pieces: list[Array], settings: tuple[Positions, Floats]) -> Tails:
    tails = Tails.empty(settings[0])
    for piece in pieces:
        tails.absorb(as_block(piece))
    return tails


# These two copy their input, because Dask runs a task again if its worker is lost.
def _merged(parts: list[Tails]) -> Tails:
    tails = deepcopy(parts[0])
    for part in parts[1:]:
        tails.merge(part)
    return tails


def _finished(tails: Tails, settings: tuple[Positions, Floats]) -> Part:
    return deepcopy(tails).finish(*settings), tails.totals


def _compute(tasks: list[Any]) -> list[Part]:
    client = getattr(dask.base.get_scheduler(collections=tasks), "__self__", None)
    with progress.bar("PSIS", len(tasks)) as advance:
        if hasattr(client, "gather"):
            from distributed import KilledWorker, as_completed

            try:
                futures = client.compute(tasks)  # type: ignore[union-attr]
                for _ in as_completed(futures):
                    advance(1)
                return list(client.gather(futures))  # type: ignore[union-attr]
            except (CancelledError, asyncio.CancelledError, KilledWorker) as error:
                raise PmstackError(
                    f"the cluster did not finish its log likelihood ({first_line(error)}). It was "
                    "restarted or closed, or its workers ran out of memory. Call again, with "
                    "smaller chunks if need be."
                ) from error
        last = {task.key for task in tasks}
        with Callback(posttask=lambda key, *_: advance(int(key in last))):
            return list(dask.compute(*tasks))
