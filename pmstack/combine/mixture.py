"""Mix whole draws of several models in proportion to their weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmstack import memory, progress
from pmstack.adapters import alignment
from pmstack.adapters.observations import Observations
from pmstack.arrays import SAMPLE_DIMS, Array, Positions
from pmstack.combine import allocation
from pmstack.combine.sources import Source
from pmstack.errors import about_model, require_count
from pmstack.seeds import Seeds


@dataclass(frozen=True, eq=False)
class Mixed:
    """One chain of mixed draws, and the model that each is from."""

    draws: xr.Dataset
    sample_stats: xr.Dataset


def mix(
    weights: Mapping[str, float],
    source_of: Callable[[str], Source],
    size: int | None,
    seeds: Seeds,
    like: Observations | None = None,
) -> Mixed:
    """Draw the mixture. `source_of` is asked only about the models that get a draw.

    The result has the names and order of `like` where the draws can be lined up with it.
    """
    sources, counts = _shares(weights, source_of, size)
    size = sum(counts.values())
    layouts = {name: source.layout for name, source in sources.items()}
    lined_up = alignment.by_label(layouts, like)

    width = lined_up.observations.size
    memory.require(
        8 * (width + 8) * (size + 2 * max(counts.values())),
        f"{size:,} mixed draws of {width:,} values",
        "Ask for fewer with draws=, or predict a part of the data at a time.",
    )
    slots = seeds.rng("shuffle").permutation(size)
    origin = np.empty(size, object)
    flat: Array | None = None
    done = 0
    with progress.bar("Mixing", size) as advance:
        for name, source in sources.items():
            rows, done = slots[done : done + counts[name]], done + counts[name]
            picked = allocation.pick(source.n_chains, source.n_draws, len(rows), seeds.rng(name))
            with about_model(name):
                values = _flat(source.take(picked), lined_up.order[name])
            flat = np.empty((size, width), values.dtype) if flat is None else flat
            flat = flat.astype(np.result_type(flat, values), copy=False)
            flat[rows], origin[rows] = values, name
            advance(len(rows))
    assert flat is not None

    coords = {"chain": [0], "draw": np.arange(size)}
    columns = np.split(flat, lined_up.observations.offsets[1:-1], axis=1)
    variables = {
        part.name: xr.DataArray(
            values.reshape(1, size, *part.shape), part.coords, (*SAMPLE_DIMS, *part.dims)
        )
        for part, values in zip(lined_up.observations.parts, columns, strict=True)
    }
    attrs = {"inference_library": "pmstack"}
    return Mixed(
        xr.Dataset(variables, coords, attrs),
        xr.Dataset({"model": (SAMPLE_DIMS, origin.astype(str)[None])}, coords, attrs),
    )


def _shares(
    weights: Mapping[str, float], source_of: Callable[[str], Source], size: int | None
) -> tuple[dict[str, Source], dict[str, int]]:
    """The sources and counts of the models that get a draw, sorted by name."""
    names = sorted(weights)
    opened: dict[str, Source] = {}

    def open_those_in(size: int) -> dict[str, int]:
        counts = allocation.apportion(np.array([weights[name] for name in names]), size)
        shares = {name: int(count) for name, count in zip(names, counts, strict=True) if count}
        for name in (name for name in shares if name not in opened):
            with about_model(name):
                opened[name] = source_of(name)
        return shares

    def available() -> dict[str, int]:
        return {name: source.n_chains * source.n_draws for name, source in opened.items()}

    if size is None:
        open_those_in(1)
        open_those_in(max(available().values()))
        size = allocation.default_size(weights, available())
    require_count("draws", size, 1)
    counts = open_those_in(size)
    return {name: opened[name] for name in counts}, counts


def _flat(arrays: list[Array], order: Positions) -> Array:
    rows = [array.reshape(len(array), -1) for array in arrays]
    values = rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)
    return values if np.array_equal(order, np.arange(len(order))) else values[:, order]
