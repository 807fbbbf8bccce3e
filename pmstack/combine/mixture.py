"""Mix the draws of several models in proportion to their weights."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmstack.combine.row_order import LineUp
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.data import Alignment, Groups, Observations
from pmstack.errors import about_model, remedy_for, require_count
from pmstack.runtime import SAMPLE_DIMS, Array, Floats, Mask, Positions, machine, progress

_ATTRS = {"inference_library": "pmstack"}


class Mixed(NamedTuple):
    """Mixed draws, (draws, values), and the model of each draw, (draws, 1), or of each value."""

    values: Array
    models: Array
    layout: Observations


def mix(
    shares: Shares, source_of: Callable[[str], Source], line_up: LineUp, size: int | None
) -> Groups:
    """One chain of mixed draws, as `posterior_predictive`, and the model that each is from."""
    flat, names, layout = mixed(shares, source_of, line_up, size)
    if shares.by_row is None:
        stats = xr.Dataset({"model": (SAMPLE_DIMS, names.T)}, _coords(len(flat)), _ATTRS)
    else:
        each = Observations((layout.template.rename("model"),))
        stats = as_dataset(np.broadcast_to(names, flat.shape).copy(), each)
    return {"posterior_predictive": as_dataset(flat, layout), "sample_stats": stats}


def mixed(
    shares: Shares,
    source_of: Callable[[str], Source],
    line_up: LineUp,
    size: int | None,
    paired: bool = False,
) -> Mixed:
    """`source_of` is asked only about the models that get a draw.

    With `paired`, a draw has the same draw of each model whatever the weights are.
    """
    sources, counts, size = _open(shares, source_of, size)
    lined_up = line_up({name: source.layout for name, source in sources.items()})
    layout = lined_up.observations
    bytes_per_value = 8 * size + 16 * max(counts.values())
    if shares.by_row is not None:  # each value has its model's name
        bytes_per_value += (4 * max(map(len, sources)) + 8) * size
    machine.require_memory(
        (layout.size + 8) * bytes_per_value,
        f"{size:,} mixed draws of {layout.size:,} values",
        remedy_for(
            "Ask for fewer with draws=, or predict a part of the data at a time.",
            "Ask for fewer with --draws.",
        ),
    )
    origin = _origins(shares, lined_up, counts, shares.seeds.rng("shuffle").permutation(size))

    flat: Array | None = None
    with progress.bar("Mixing", len(sources)) as advance:
        for number, (name, source) in enumerate(sources.items()):
            from_model: Mask = origin == number
            if (rows := np.flatnonzero(from_model.any(axis=1))).size:
                rng = shares.seeds.rng(name)
                picked = _pick(source.n_chains, source.n_draws, size if paired else len(rows), rng)
                picked = picked[rows] if paired else picked
                with about_model(name):
                    values = _flat(source.take(picked), lined_up.order[name])
                flat = np.zeros((size, layout.size), values.dtype) if flat is None else flat
                flat = flat.astype(np.result_type(flat, values), copy=False)
                flat[rows] = (
                    values
                    if from_model[rows].all()
                    else np.where(from_model[rows], values, flat[rows])
                )
            advance(1)
    assert flat is not None
    return Mixed(flat, np.array(list(sources))[origin], layout)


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
        counts = _apportion(weights, size)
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
        size = _default_size(peaks, available())
    require_count("draws", size, 1)
    counts = open_those_in(size)
    return {name: opened[name] for name in counts}, counts, size


def _flat(arrays: list[Array], order: Positions) -> Array:
    rows = [array.reshape(len(array), -1) for array in arrays]
    values = rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)
    return values if np.array_equal(order, np.arange(len(order))) else values[:, order]


def _coords(size: int) -> dict[str, Array]:
    return {"chain": np.arange(1), "draw": np.arange(size)}


def as_dataset(flat: Array, layout: Observations) -> xr.Dataset:
    """From (draws, all variables' values)."""
    columns = np.split(flat, layout.offsets[1:-1], axis=1)
    variables = {
        part.name: xr.DataArray(
            values.reshape(1, -1, *part.shape), part.coords, (*SAMPLE_DIMS, *part.dims)
        )
        for part, values in zip(layout.parts, columns, strict=True)
    }
    return xr.Dataset(variables, _coords(len(flat)), _ATTRS)


def _default_size(weights: Mapping[str, float], available: Mapping[str, int]) -> int:
    """As many draws as the largest fit has, or fewer if that would repeat a draw."""
    limits = [count / weights[name] for name, count in available.items()]
    return max(1, int(min(max(available.values()), min(limits) + 1e-6)))


def _apportion(weights: Floats, size: int) -> Positions:
    """Whole numbers that sum to `size`, each within 1 of its share: by largest remainder."""
    shares = weights / weights.sum() * size
    counts = np.floor(shares).astype(np.intp)
    counts[np.argsort(counts - shares, kind="stable")[: size - counts.sum()]] += 1
    return counts


def _pick(n_chains: int, n_draws: int, count: int, rng: np.random.Generator) -> Positions:
    """Flat positions of `count` draws: evenly from all chains, none again until all are used."""
    rounds = []
    for _ in range(-(-count // (n_chains * n_draws))):
        grid = np.arange(n_chains * n_draws).reshape(n_chains, n_draws)
        rounds.append(rng.permuted(rng.permutation(grid), axis=1).T.ravel())
    return np.concatenate(rounds)[:count]
