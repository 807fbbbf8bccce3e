"""The `Terms` of a model: computed as they are needed, and corrected for an approximation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from pmstack.backends.protocols import Density, Given
from pmstack.backends.pymc.model import conditionals
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.stored import StoredTerms
from pmstack.psis.blocks import TUNED_ELEMENTS
from pmstack.psis.matrix import READ_ELEMENTS, Matrix, Region, from_array
from pmstack.runtime import Array, Floats, Positions, progress


class ComputedMatrix(Matrix):
    """A log likelihood that the model computes a few draws at a time.

    A model gives all observations of one draw at once, so it is one chunk wide.
    """

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.n_chains, self.n_draws = fitted.n_chains, fitted.n_draws
        self.shape = self.chunks = (fitted.n_obs,)

    def slabs(self, region: Region) -> Iterator[Array]:
        return self._slabs(region[0], region[0].stop - region[0].start)

    def columns(self, positions: Positions) -> Array:
        out = np.empty((self.n_draws, len(positions)))
        done = 0
        with progress.bar("Computing the log likelihood", self.n_draws) as advance:
            for slab in self._slabs(positions, len(positions)):
                out[done : done + len(slab)] = slab
                done += len(slab)
                advance(len(slab))
        return out

    def at(self, draws: Positions, positions: Positions) -> Array:
        return self.fitted.terms.columns(positions, draws)

    def _slabs(self, columns: Positions | slice, width: int) -> Iterator[Array]:
        step = int(np.clip(READ_ELEMENTS // 2 // width, 1, 250))
        for start in range(0, self.n_draws, step):
            yield self.fitted.terms.columns(columns, slice(start, start + step))


class ColumnMatrix(Matrix):
    """A log likelihood that the model computes a few observations at a time, on any thread."""

    def __init__(self, fitted: FittedModel, width: int) -> None:
        self.fitted = fitted
        self.n_chains, self.n_draws = fitted.n_chains, fitted.n_draws
        self.shape = (fitted.n_obs,)
        self.chunks = (width,)

    @property
    def block_width(self) -> int:
        return self.chunks[0]

    def slabs(self, region: Region) -> Iterator[Array]:
        yield self.columns(self.positions(region))

    def columns(self, positions: Positions) -> Array:
        return self.fitted.terms.rows(positions)

    def at(self, draws: Positions, positions: Positions) -> Array:
        return self.fitted.terms.rows(positions, draws)


def computed(fitted: FittedModel) -> Matrix:
    """The model's pointwise log likelihood: in memory if it is small, and else on demand."""
    if fitted.n_draws * fitted.n_obs >= TUNED_ELEMENTS and (width := fitted.terms.row_width):
        return ColumnMatrix(fitted, width)
    matrix = ComputedMatrix(fitted)
    if matrix.n_draws * matrix.n_obs > READ_ELEMENTS:
        return matrix
    return from_array(matrix.columns(np.arange(matrix.n_obs)), matrix.n_chains)


@dataclass(eq=False)
class ModelTerms(StoredTerms):
    """The `Terms` of a fit that has its model, which can score a joint likelihood's units.

    `density` and `fitted` are functions, so that the model is checked only once it is needed.
    """

    density: Callable[[], Density] = field(kw_only=True)
    fitted: Callable[[], FittedModel] = field(kw_only=True)

    def of_units(self, members: list[Positions]) -> Floats:
        if self.given is not Given.OTHERS or not (fitted := self.fitted()).joint:
            return super().of_units(members)
        separate = np.ones(self.matrix.n_obs, bool)
        out = np.zeros((self.matrix.n_draws, len(members)))
        for joint, span, units in conditionals.by_variable(fitted, members):
            out += joint.given_all_others(fitted.draws, fitted.n_draws, units)
            separate[span] = False
        return out + super().of_units([unit[separate[unit]] for unit in members])

    def _inferred_log_ratio(self) -> Floats | None:
        if (density := self.density()).n_draws == self.matrix.n_draws:
            return _normal_log_ratio(density)
        return super()._inferred_log_ratio()


def _normal_log_ratio(density: Density) -> Floats | None:
    """The log ratio of the posterior's density to a normal approximation's, at each draw.

    ADVI and Laplace draws are normal in the unconstrained space, which gives their density. None
    where the draws are not normal, or are too few for their covariance to be learned.
    """
    if density.discrete or not (points := density.points).size:
        return None
    count, dimension = points.shape
    if not np.isfinite(points).all() or len(np.unique(points[:, 0])) < 0.99 * count:
        return None
    z = (points - points.mean(axis=0)) / points.std(axis=0)
    if count < max(100, 10 * dimension) or stats.normaltest(z).pvalue.min() < 1e-6 / dimension:
        return None
    correlation = z.T @ z / count
    if np.abs(correlation - np.eye(dimension)).max() > 6 / np.sqrt(count):  # not mean-field
        if dimension**2 > count:
            return None
        z = np.linalg.solve(np.linalg.cholesky(correlation), z.T).T
    ratios = density.log_posterior(points) + np.sum(z**2, axis=1) / 2
    return np.where(np.isnan(ratios), -np.inf, ratios)
