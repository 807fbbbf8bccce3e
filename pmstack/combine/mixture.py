"""Mix the draws of several models in proportion to their weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmstack import memory, progress
from pmstack.adapters.alignment import Alignment
from pmstack.adapters.observations import Observations
from pmstack.arrays import SAMPLE_DIMS, Array, Mask, Positions
from pmstack.combine import allocation
from pmstack.combine.rows import LineUp
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.errors import about_model, require_count
from pmstack.seeds import Seeds

_ATTRS = {"inference_library": "pmstack"}


@dataclass(frozen=True, eq=False)
class Mixed:
    """One chain of mixed draws, and the model that each is from."""

    draws: xr.Dataset
    sample_stats: xr.Dataset


def mix(
    shares: Shares,
    source_of: Callable[[str], Source],
    line_up: LineUp,
    size: int | None,
    seeds: Seeds,
) -> Mixed:
    """Draw the mixture. `source_of` is asked only about the models that get a draw."""
    sources, counts, size = _open(shares, source_of, size)
    lined_up = line_up({name: source.layout for name, source in sources.items()})
    layout = lined_up.observations
    bytes_per_value = 8 * size + 16 * max(counts.values())
    if shares.by_row is not None:  # each value has its model's name
        bytes_per_value += (4 * max(map(len, sources)) + 8) * size
    memory.require(
        (layout.size + 8) * bytes_per_value,
        f"{size:,} mixed draws of {layout.size:,} values",
        "Ask for fewer with draws=, or predict a part of the data at a time.",
    )
    origin = _origins(shares, lined_up, counts, seeds.rng("shuffle").permutation(size))

    flat: Array | None = None
    with progress.bar("Mixing", len(sources)) as advance:
        for number, (name, source) in enumerate(sources.items()):
            own: Mask = origin == number
            if (rows := np.flatnonzero(own.any(axis=1))).size:
                rng = seeds.rng(name)
                picked = allocation.pick(source.n_chains, source.n_draws, len(rows), rng)
                with about_model(name):
                    values = _flat(source.take(picked), lined_up.order[name])
                flat = np.zeros((size, layout.size), values.dtype) if flat is None else flat
                flat = flat.astype(np.result_type(flat, values), copy=False)
                flat[rows] = values if own[rows].all() else np.where(own[rows], values, flat[rows])
            advance(1)
    assert flat is not None

    names = np.array(list(sources))[origin]
    if shares.by_row is None:
        stats = xr.Dataset({"model": (SAMPLE_DIMS, names.T)}, _coords(size), _ATTRS)
    else:
        each = Observations((layout.template.rename("model"),))
        stats = _dataset(np.broadcast_to(names, flat.shape).copy(), each)
    return Mixed(_dataset(flat, layout), stats)


def _origins(shares: Shares, lined_up: Alignment, counts: dict[str, int], turn: Positions) -> Array:
    """The number of the model that gives each draw, (draws, 1), or each value, (draws, values).

    Whole draws go to the models by their `turn`. With weights that vary, each value goes to the
    model whose weight there spans the turn, so neighbours mostly agree.
    """
    ends = np.cumsum(list(counts.values()))[:, None]
    if shares.by_row is not None:
        weights = shares.at(lined_up)
        cumulative = np.cumsum([weights[name] for name in counts], axis=0)
        ends = np.round(len(turn) * cumulative / cumulative[-1])
    origin = np.zeros((len(turn), ends.shape[1]), np.int32)
    for end in ends[:-1]:
        origin += turn[:, None] >= end
    return origin


def _open(
    shares: Shares, source_of: Callable[[str], Source], size: int | None
) -> tuple[dict[str, Source], dict[str, int], int]:
    """The models that get a draw, sorted by name; the most that each gives; and the total."""
    names = sorted(shares.average)
    peaks: Mapping[str, float] = shares.average
    if shares.by_row is not None:
        peaks = dict(zip(shares.average, shares.by_row.max(axis=0), strict=True))
    opened: dict[str, Source] = {}

    def open_those_in(size: int) -> dict[str, int]:
        weights = np.array([peaks[name] for name in names])
        counts = allocation.apportion(weights, size)
        if shares.by_row is not None:
            counts = np.maximum(counts, np.round(weights * size))
        wanted = {name: int(count) for name, count in zip(names, counts, strict=True) if count}
        for name in (name for name in wanted if name not in opened):
            with about_model(name):
                opened[name] = source_of(name)
        return wanted

    def available() -> dict[str, int]:
        return {name: source.n_chains * source.n_draws for name, source in opened.items()}

    if size is None:
        open_those_in(1)
        open_those_in(max(available().values()))
        size = allocation.default_size(peaks, available())
    require_count("draws", size, 1)
    counts = open_those_in(size)
    return {name: opened[name] for name in counts}, counts, size


def _flat(arrays: list[Array], order: Positions) -> Array:
    rows = [array.reshape(len(array), -1) for array in arrays]
    values = rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)
    return values if np.array_equal(order, np.arange(len(order))) else values[:, order]


def _coords(size: int) -> dict[str, Array]:
    return {"chain": np.arange(1), "draw": np.arange(size)}


def _dataset(flat: Array, layout: Observations) -> xr.Dataset:
    """From (draws, all variables' values)."""
    columns = np.split(flat, layout.offsets[1:-1], axis=1)
    variables = {
        part.name: xr.DataArray(
            values.reshape(1, -1, *part.shape), part.coords, (*SAMPLE_DIMS, *part.dims)
        )
        for part, values in zip(layout.parts, columns, strict=True)
    }
    return xr.Dataset(variables, _coords(len(flat)), _ATTRS)
