"""A (draws, obs) log likelihood that is read in blocks, wherever its numbers are."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import xarray as xr

from pmstack.runtime import SAMPLE_DIMS, Array, Positions, progress

Region = tuple[slice, ...]

READ_ELEMENTS = 1 << 24  # the most that is read at once: 128 MB of float64
_BLOCK_ELEMENTS = 1 << 22


class Matrix(ABC):
    """Draws are flattened chain by chain, and observations in C order.

    Attributes
    ----------
    shape : tuple of int
        Of the observations.
    chunks : tuple of int
        The extent, on each axis of the observations, of what can only be read together.
    """

    n_chains: int
    n_draws: int
    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @abstractmethod
    def slabs(self, region: Region) -> Iterator[Array]:
        """A region's (some draws, obs) arrays, in the order of the draws."""

    @property
    def n_obs(self) -> int:
        return math.prod(self.shape)

    @property
    def block_width(self) -> int:
        """How many observations are best read at a time."""
        return max(1, _BLOCK_ELEMENTS // self.n_draws)

    def contiguous(self) -> Array | None:
        """The whole matrix, if it lies in memory as the kernel reads it."""
        return None

    def regions(self, width: int, *, whole_chunks: bool = True) -> list[Region]:
        """Cover the observations with boxes of about `width`, or of one chunk if that is more."""
        box = list(self.chunks) if whole_chunks else [1] * len(self.shape)
        for axis in reversed(range(len(box))):
            box[axis] = min(self.shape[axis], box[axis] * max(1, width // math.prod(box)))
        edges = (
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, box, strict=True)
        )
        return list(itertools.product(*edges))

    def positions(self, region: Region) -> Positions:
        """The flat positions of a region's observations."""
        axes = np.ix_(*(np.arange(edge.start, edge.stop) for edge in region))
        return np.ravel_multi_index(axes, self.shape).ravel()

    def read(self, region: Region) -> Array:
        """All draws of a region, (draws, obs), C-contiguous."""
        slabs = list(self.slabs(region))
        return np.ascontiguousarray(slabs[0] if len(slabs) == 1 else np.concatenate(slabs))

    def columns(self, positions: Positions) -> Array:
        """All draws of a few observations, (draws, len(positions)), in float64."""
        out = np.empty((self.n_draws, len(positions)))
        if (whole := self.contiguous()) is not None:
            out[:] = whole.take(positions, axis=1)
            return out
        index = np.array(np.unravel_index(positions, self.shape)).T
        box = [edge.stop for edge in self.regions(self.block_width)[0]]
        cells, cell_of = np.unique(index // box, axis=0, return_inverse=True)
        for cell in range(len(cells)):
            wanted = np.flatnonzero(cell_of == cell)
            low, high = index[wanted].min(axis=0), index[wanted].max(axis=0) + 1
            within = np.ravel_multi_index((index[wanted] - low).T, high - low)
            done = 0
            for slab in self.slabs(tuple(map(slice, low, high))):
                out[done : done + len(slab), wanted] = slab[:, within]
                done += len(slab)
        return out

    def at(self, draws: Positions, positions: Positions) -> Array:
        """Some draws of `columns`."""
        return self.columns(positions)[draws]

    def blocks(self, positions: Positions | None = None) -> Iterator[tuple[Positions, Array]]:
        """Positions and their `columns`, a bounded number at a time. Default: all of them."""
        positions = np.arange(self.n_obs) if positions is None else positions
        step = max(1, _BLOCK_ELEMENTS // self.n_draws)
        per_read = max(step, min(math.prod(self.chunks), 2 * READ_ELEMENTS // self.n_draws))
        with progress.bar("Reading the log likelihood", len(positions)) as advance:
            for first in range(0, len(positions), per_read):
                read = positions[first : first + per_read]
                values = self.columns(read)
                for start in range(0, len(read), step):
                    yield read[start : start + step], values[:, start : start + step]
                advance(len(read))


class VariableMatrix(Matrix):
    """An xarray variable with `chain` and `draw` dims, in memory or lazily loaded from a store.

    It is transposed only after a block is loaded: xarray transposes lazy data by building index
    arrays as large as the data.
    """

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable
        self.dims = [dim for dim in variable.dims if dim not in SAMPLE_DIMS]
        self.n_chains = variable.sizes["chain"]
        self.n_draws = self.n_chains * variable.sizes["draw"]
        self.shape = tuple(variable.sizes[dim] for dim in self.dims) or (1,)
        self.in_memory = is_in_memory(variable)
        stored = {} if self.in_memory else variable.encoding.get("preferred_chunks", {})
        stored = {dim: max(sizes) for dim, sizes in variable.chunksizes.items()} or stored
        self._chunk = {
            dim: max(1, min(stored.get(dim, 1), size)) for dim, size in variable.sizes.items()
        }
        self.chunks = tuple(self._chunk[dim] for dim in self.dims) or (1,)

    @property
    def block_width(self) -> int:
        return max(
            1, (_BLOCK_ELEMENTS // 4 if self.in_memory else READ_ELEMENTS // 2) // self.n_draws
        )

    def contiguous(self) -> Array | None:
        if not self.in_memory or self.variable.dims[:2] != SAMPLE_DIMS:
            return None
        values = self.variable.values
        if values.flags.c_contiguous and values.dtype in (np.float32, np.float64):
            return values.reshape(self.n_draws, -1)
        return None

    def slabs(self, region: Region) -> Iterator[Array]:
        part = self.variable.isel(dict(zip(self.dims, region, strict=False)))
        width = part.size // self.n_draws
        if part.size <= READ_ELEMENTS:
            yield self._load(part)
            return
        step = self._chunk["draw"] * max(1, READ_ELEMENTS // 2 // width // self._chunk["draw"])
        for chain in range(self.n_chains):
            for start in range(0, self.variable.sizes["draw"], step):
                draws = {"chain": slice(chain, chain + 1), "draw": slice(start, start + step)}
                yield self._load(part.isel(draws))

    @staticmethod
    def _load(part: xr.Variable) -> Array:
        return as_block(xr.Variable(part.dims, part.values).transpose(*SAMPLE_DIMS, ...).values)


def as_block(values: Array) -> Array:
    """(chain, draw, obs...) as the kernel reads it: (draws, obs), C-contiguous, float32 or 64."""
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    shape = (values.shape[0] * values.shape[1], math.prod(values.shape[2:]))
    return np.ascontiguousarray(values, dtype).reshape(shape)


def from_array(values: Array, n_chains: int = 1) -> Matrix:
    """Wrap a (draws, obs) array."""
    return VariableMatrix(
        xr.Variable((*SAMPLE_DIMS, "obs"), values.reshape(n_chains, -1, values.shape[1]))
    )


class JoinedMatrix(Matrix):
    """Several matrices with the same draws, their observations end to end."""

    def __init__(self, parts: list[Matrix]) -> None:
        self.parts = parts
        self.n_chains, self.n_draws = parts[0].n_chains, parts[0].n_draws
        self.offsets = np.cumsum([0] + [part.n_obs for part in parts])
        self.shape, self.chunks = (int(self.offsets[-1]),), (1,)

    def slabs(self, region: Region) -> Iterator[Array]:
        yield self.columns(self.positions(region))

    def columns(self, positions: Positions) -> Array:
        out = np.empty((self.n_draws, len(positions)))
        for part, offset in zip(self.parts, self.offsets, strict=False):
            in_part = (positions >= offset) & (positions < offset + part.n_obs)
            out[:, in_part] = part.columns(positions[in_part] - offset)
        return out


def batches_of_draws(n_draws: int, width: int) -> list[Positions]:
    """All positions, in batches that can be held at once with `width` values for each."""
    return np.array_split(np.arange(n_draws), min(n_draws, n_draws * width // READ_ELEMENTS + 1))


def take_draws(variable: xr.Variable, positions: Positions) -> Array:
    """Some draws of a variable, (len(positions), ...), reading only the chunks that hold them."""
    chain, draw = np.divmod(positions, variable.sizes["draw"])
    shape = [size for dim, size in variable.sizes.items() if dim not in SAMPLE_DIMS]
    out = np.empty((len(positions), *shape), variable.dtype)
    chunk = variable.encoding.get("preferred_chunks", {}).get("draw", 1)
    step = chunk * max(1, READ_ELEMENTS // 2 // max(1, out[:1].size * chunk))
    for this_chain, block in np.unique(np.stack([chain, draw // step], axis=1), axis=0):
        rows = np.flatnonzero((chain == this_chain) & (draw // step == block))
        wanted, back = np.unique(draw[rows], return_inverse=True)
        part = variable.isel(chain=int(this_chain), draw=wanted)
        out[rows] = np.moveaxis(part.values, part.get_axis_num("draw"), 0)[back]
    return out


def is_in_memory(variable: xr.Variable) -> bool:
    """xarray has no public way to tell loaded values from those that it reads on demand."""
    return bool(variable._in_memory)
