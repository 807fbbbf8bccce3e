"""A log likelihood that is computed from the model as it is needed."""

from collections.abc import Iterator

import numpy as np

from pmstack import progress
from pmstack.arrays import Array, Positions
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.psis.matrix import READ_ELEMENTS, Matrix, Region, from_array


class ComputedMatrix(Matrix):
    """A model gives all observations of one draw at once, so it is one chunk wide."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.n_chains, self.n_draws = fitted.n_chains, fitted.n_draws
        self.shape = self.chunks = (fitted.n_obs,)

    def slabs(self, region: Region) -> Iterator[Array]:
        return self._slabs(region[0], region[0].stop - region[0].start)

    def columns(self, positions: Positions) -> Array:
        out, done = np.empty((self.n_draws, len(positions))), 0
        with progress.bar("Computing the log likelihood", self.n_draws) as advance:
            for slab in self._slabs(positions, len(positions)):
                out[done : done + len(slab)] = slab
                done += len(slab)
                advance(len(slab))
        return out

    def _slabs(self, columns: Positions | slice, width: int) -> Iterator[Array]:
        step = int(np.clip(READ_ELEMENTS // 2 // width, 1, 250))
        for start in range(0, self.n_draws, step):
            draws = graphs.some(self.fitted.draws, slice(start, start + step))
            yield self.fitted.log_likelihood(draws, min(step, self.n_draws - start), columns)


def log_likelihood(fitted: FittedModel) -> Matrix:
    """In memory if it is small."""
    matrix = ComputedMatrix(fitted)
    if matrix.n_draws * matrix.n_obs > READ_ELEMENTS:
        return matrix
    return from_array(matrix.columns(np.arange(matrix.n_obs)), matrix.n_chains)
