"""Densities and draws of some points of a joint likelihood, given the others, for each draw.

The notation is that of `likelihoods/whitening.py`: Q is the precision matrix, the pull is Q (y −
mean), and the distance is Σ e², the squared Mahalanobis distance of all points.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import Graph
from pmstack.backends.pymc.likelihoods import whitening
from pmstack.backends.pymc.likelihoods.whitening import radial
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.runtime import Array, Draws, Floats, Positions

# About this many points share one block of the precision matrix, whose size is their square.
_TOGETHER = 500
# Diagonal terms that explain less of a point's variance given the others are jitter, not noise.
_NOISE_SHARE = 0.01


class Conditionals:
    """The conditional distributions within one jointly normal or t variable.

    Positions count within that variable. ν, `nu`, is None for a normal.
    """

    def __init__(self, fitted: FittedModel, name: str) -> None:
        self.fitted = fitted
        self.y = fitted.observed(name).astype(float)
        self.form = whitening.whitened(fitted.constrained, fitted.constrained[name])

    def given_all_others(self, draws: Draws, count: int, groups: list[Positions]) -> Floats:
        """Each group's joint log density given all other points, (count, groups)."""
        out = np.zeros((count, len(groups)))
        chunk_of = np.cumsum(list(map(len, groups))) // _TOGETHER
        for chunk in np.unique(chunk_of):
            numbers = [at for at in np.flatnonzero(chunk_of == chunk) if len(groups[at])]
            if not numbers:
                continue
            at, places = _joined([groups[number] for number in numbers])
            blocks = self._by_block(draws, count, self.form.block(at))
            for rows, nu, distance, pull, precision in blocks:
                for number, group in zip(numbers, places, strict=True):
                    part, log_root = _whitened(precision[:, group[:, None], group], pull[:, group])
                    out[rows, number] = log_root + self._gain(
                        nu, distance - part, part, len(group), len(group)
                    )
        return out

    def held_out(self, draws: Draws, count: int, units: list[Positions]) -> Floats:
        """Each unit's joint log density given only the points that are in none, (count, units)."""
        out = np.zeros((count, len(units)))
        at, places = _joined(units)
        for rows, nu, rest, residuals, covariance in self._given_the_rest(draws, count, at):
            for number, unit in enumerate(places):
                if unit.size:
                    part, log_root = _whitened(
                        covariance[:, unit[:, None], unit], residuals[:, unit]
                    )
                    out[rows, number] = self._gain(nu, rest, part, len(at), len(unit)) - log_root
        return out

    def draw(self, draws: Draws, count: int, seed: int, without: Positions | None = None) -> Floats:
        """Draws of each point given all others, (count, n); of those `without`, given the rest."""
        rng = np.random.default_rng(seed)
        out = np.empty((count, len(self.y)))

        def noise(nu: Floats | None, rest: Floats, k: int, variance: Floats) -> Floats:
            if nu is None:
                return rng.normal(size=variance.shape) * np.sqrt(variance)
            df = nu[:, None] + len(self.y) - k
            return rng.standard_t(df, variance.shape) * np.sqrt(
                variance * (nu[:, None] + rest) / df
            )

        blocks = self._by_block(draws, count, (self.form.pull, self.form.precision))
        for rows, nu, distance, pull, precision in blocks:
            rest = distance[:, None] - pull**2 / precision
            out[rows] = self.y - pull / precision + noise(nu, rest, 1, 1 / precision)
        if without is not None and len(without) > 1:
            blocks = self._given_the_rest(draws, count, without)
            for rows, nu, rest, residuals, covariance in blocks:
                spread = noise(nu, rest[:, None], len(without), covariance.diagonal(0, 1, 2))
                out[rows, without] = self.y[without] - residuals + spread
        return out

    def replicate(self, draws: Draws, count: int, seed: int) -> Floats:
        """New noise about the fitted function, where the covariance is a function's plus noise.

        With D the noise's covariance, that is N(y − D Q r, 2 D − D Q D). Else it is `draw`.
        """
        if (noise := self._noise) is None:
            return self.draw(draws, count, seed)
        rng = np.random.default_rng(seed)
        n = len(self.y)
        out = np.empty((count, n))
        wanted = (noise, *self.form.block(np.arange(n)))
        for rows, _, _, d, pull, precision in self._by_block(draws, count, wanted):
            scale = np.sqrt(d)
            root = np.linalg.cholesky(2 * np.eye(n) - precision * scale[:, None] * scale[..., None])
            out[rows] = self.y - d * pull + scale * (root @ rng.normal(size=(len(d), n, 1)))[..., 0]
        return out

    @cached_property
    def _noise(self) -> Variable | None:
        """The variance of each point's independent noise, if the covariance has such terms."""
        n = len(self.y)
        terms = self.form.noise_terms()
        if len(terms) < 2:
            return None
        precision, *values = self.fitted.at_the_ends([self.form.precision, *terms])
        off = ~np.eye(n, dtype=bool)
        white = [at for at, v in enumerate(values) if v.shape[1:] == (n, n) and not v[:, off].any()]
        share = precision * sum(values[at].diagonal(0, 1, 2) for at in white)
        if np.median(share) < _NOISE_SHARE or share.max() > 1 + 1e-6:
            return None
        return pt.add(0, *(pt.diagonal(terms[at]) for at in white))

    def _gain(self, nu: Floats | None, rest: Floats, part: Floats, n_out: int, k: int) -> Floats:
        """The change in the radial log density when k points join all but `n_out` of them.

        `rest` is the distance of the points that were there, and `part` what the k add to it.
        """
        if nu is None:
            return np.asarray(radial(np, part, k, None))
        n_rest = len(self.y) - n_out
        return np.asarray(radial(np, rest + part, n_rest + k, nu) - radial(np, rest, n_rest, nu))

    def _given_the_rest(
        self, draws: Draws, count: int, at: Positions
    ) -> Iterator[tuple[slice, Floats | None, Floats, Floats, Floats]]:
        """The points `at`, given all the rest.

        For each block of draws: its rows, ν, the rest's own distance, and these points' residuals
        and scale matrix.
        """
        for rows, nu, distance, pull, precision in self._by_block(
            draws, count, self.form.block(at)
        ):
            covariance = np.linalg.inv(precision)
            residuals = (covariance @ pull[..., None])[..., 0]
            yield rows, nu, distance - np.sum(pull * residuals, axis=1), residuals, covariance

    def _by_block(self, draws: Draws, count: int, wanted: Sequence[Variable]) -> Iterator[tuple]:
        """For each block of draws: its rows, ν, Σ e², and what is wanted."""
        nu = [] if self.form.nu is None else [self.form.nu]
        outputs = [(self.form.errors**2).sum(), *wanted, *nu]
        graph = Graph(self.fitted.constrained.value_vars, outputs)
        for rows, values in graph.at(draws, count).blocks():
            yield rows, values.pop() if nu else None, *values


def _joined(units: list[Positions]) -> tuple[Positions, list[Positions]]:
    """All positions end to end, and where each unit lies among them."""
    at = np.concatenate(units)
    return at, np.split(np.arange(len(at)), np.cumsum(list(map(len, units)))[:-1])


def _whitened(matrices: Array, vectors: Array) -> tuple[Floats, Floats]:
    """vᵀ M⁻¹ v and half the log determinant of M, for each draw."""
    solved = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    return np.sum(vectors * solved, axis=1), np.linalg.slogdet(matrices)[1] / 2


def by_variable(
    fitted: FittedModel, units: list[Positions]
) -> Iterator[tuple[Conditionals, slice, list[Positions]]]:
    """Each joint likelihood, its span among the observations, and each unit's positions in it."""
    for name, span in fitted.joint.items():
        within = [unit[(unit >= span.start) & (unit < span.stop)] - span.start for unit in units]
        yield Conditionals(fitted, name), span, within
