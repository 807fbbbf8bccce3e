"""The direction in which leaving a unit out moves the posterior: H⁻¹ times its terms' gradient.

H is the negative Hessian of the log posterior, averaged over some draws. The draws' own covariance
is too noisy to stand for its inverse where there are hundreds of parameters. All is computed in
units of each parameter's posterior standard deviation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import linalg

from pmstack.backends.protocols import Summands
from pmstack.montecarlo.quadrature import RULES
from pmstack.runtime import Floats, Positions, evenly_spaced

# Beyond this many parameters H is never formed, and only its products with vectors are.
MOST_DENSE = 2000
_HESSIAN_DRAWS = 16
_GRADIENT_DRAWS = 32
_STEP = 1e-3
# A unit gets further directions until they leave less than this share of its gradients.
_NEGLIGIBLE = 0.05


@dataclass(frozen=True, eq=False)
class Metric:
    """The posterior's average curvature H, by which a gradient becomes a direction.

    `draws` are the few at which gradients are taken, and `scales` the parameters' standard
    deviations. `root` times its transpose is H⁻¹; it is None for many parameters.
    """

    draws: Floats
    scales: Floats
    root: Floats | None

    @classmethod
    def from_draws(cls, summands: Summands, draws: Floats, scales: Floats) -> "Metric":
        """The metric from evenly spaced draws. H is formed only if it is small enough."""
        metric = cls(draws[evenly_spaced(_GRADIENT_DRAWS, len(draws))], scales, None)
        if len(scales) > MOST_DENSE:
            return metric
        axes = np.array_split(np.eye(len(scales)), len(scales) // summands.block + 1)
        hessian = np.vstack([metric._hessian_times(summands, part) for part in axes if part.size])
        curvatures, eigenvectors = np.linalg.eigh((hessian + hessian.T) / 2)
        # No direction is wider than it would be if all parameters were perfectly correlated.
        return cls(
            metric.draws, scales, eigenvectors / np.sqrt(abs(curvatures).clip(1 / len(scales)))
        )

    def directions(self, summands: Summands, terms: Positions) -> Floats:
        """The directions, (k, parameters), for the unit that has these terms."""
        weights = np.zeros(sum(summands.sizes))
        weights[terms] = 1
        slopes = self._slopes(summands, self.draws[:, None], weights)[:, 0]
        whitened = slopes if self.root is None else slopes @ self.root
        _, strengths, leading = np.linalg.svd(whitened, full_matrices=False)
        unexplained = np.cumsum(strengths[::-1] ** 2)[::-1]
        k = np.sum(unexplained > _NEGLIGIBLE * unexplained[0])
        leading = leading[: k if k in RULES and k < max(RULES) else 1]
        if self.root is not None:
            return leading @ self.root.T * self.scales
        size = len(self.scales)
        hessian = linalg.LinearOperator(
            (size, size), lambda v: self._hessian_times(summands, v[None])[0], dtype=float
        )
        solved = np.array([linalg.cg(hessian, u, rtol=1e-3, maxiter=200)[0] for u in leading])
        lengths = np.sqrt(abs(np.sum(solved * leading, axis=1, keepdims=True)))
        return solved / lengths * self.scales

    def _hessian_times(self, summands: Summands, vectors: Floats) -> Floats:
        """H times each of `vectors`, (count, parameters), by differences of the gradient."""
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300
        steps = np.vstack([np.zeros(len(self.scales)), _STEP * vectors / lengths * self.scales])
        draws = self.draws[:: _GRADIENT_DRAWS // _HESSIAN_DRAWS]
        total = np.zeros(vectors.shape)
        for part in np.array_split(draws, min(len(draws), steps.size * len(draws) // 100_000 + 1)):
            slopes = self._slopes(summands, part[:, None] + steps, np.ones(sum(summands.sizes)))
            total += np.sum(slopes[:, :1] - slopes[:, 1:], axis=0)
        return total * lengths / (_STEP * len(draws))

    def _slopes(self, summands: Summands, points: Floats, weights: Floats) -> Floats:
        """The gradient of the terms' weighted sum at each point, in standard deviations."""
        weights_by_array = np.split(weights[None, None], np.cumsum(summands.sizes)[:-1], axis=2)
        slopes = summands.slopes([points[..., span] for span in summands.slices], weights_by_array)
        return np.nan_to_num(slopes, posinf=0, neginf=0) * self.scales
