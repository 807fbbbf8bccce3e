"""Stacking of means (Wolpert, 1992; Breiman, 1996; Clyde and Iversen, 2013)."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from pmstack.cv.core import Predictive
from pmstack.errors import InputError
from pmstack.methods.core import Candidates, Method, Weights
from pmstack.methods.solvers import posterior_mean, simplex
from pmstack.runtime import Floats

CONSTRAINTS = ("simplex", "non-negative", "free")


@dataclass(frozen=True)
class StackingOfMeans(Method):
    """Least squares of the outcome on the models' held-out means.

    Parameters
    ----------
    constraint : str
        ``"simplex"``, ``"non-negative"`` or ``"free"``. Off the simplex the weights give point
        predictions, `Stack.predict_mean`, and no mixture.
    bayesian : bool
        Take the posterior mean over the simplex under ``y ~ N(Σ w m, σ²)``, with flat priors on w
        and σ, as Yao et al. (2018) do where the means leave the weights unidentified.

    Examples
    --------
    >>> method = pmstack.methods.StackingOfMeans("non-negative")
    >>> pmstack.stack(fits, method, random_seed=1).weights.idxmax().item()
    'parabola'
    """

    constraint: str = "simplex"
    _: KW_ONLY
    bayesian: bool = False

    uses_counts = _squared = True

    def __post_init__(self) -> None:
        name = str(self.constraint).lower().replace("nonneg", "non-neg").replace("_", "-")
        object.__setattr__(self, "constraint", name)
        if name not in CONSTRAINTS:
            raise InputError(f"constraint={name!r} is not known. Use one of {CONSTRAINTS}.")
        if self.bayesian and name != "simplex":
            raise InputError("bayesian=True needs the simplex, where a flat prior is proper.")

    @property
    def quick(self) -> bool:
        return self == StackingOfMeans()

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        table = candidates.pointwise("means", _outcome_and_means)
        table = table * np.sqrt(candidates.counts)[:, None, None]
        table = table.reshape(-1, table.shape[-1])
        y, means = table[:, 0], table[:, 1:]
        if self.constraint != "simplex":
            return _off_simplex(y, means, self.constraint)

        errors = means - y[:, None]
        squares = errors.T @ errors / candidates.counts.sum()
        if not self.bayesian:
            return simplex.minimise_quadratic(squares)
        # σ is integrated out.
        n_values = len(y) * candidates.counts.mean()
        power, floor = -max(n_values - 1, 1) / 2, 1e-12 * np.trace(squares) + 1e-300

        def log_likelihood(weights: Floats) -> Floats:
            return power * np.log(np.sum(weights @ squares * weights, axis=1) + floor)

        return posterior_mean.sample(log_likelihood, len(squares), len(squares), 1.0, rng)


def _outcome_and_means(observed: Floats, models: list[Predictive]) -> Floats:
    return np.stack([observed, *(model.mean() for model in models)], axis=-1)


def _off_simplex(y: Floats, means: Floats, constraint: str) -> Weights:
    from scipy.optimize import nnls

    first = simplex.first_of(means)
    means = means[:, np.unique(first)]
    if constraint == "free":
        weights = np.linalg.lstsq(means, y)[0]
    else:
        weights = nnls(means, y, maxiter=30 * means.shape[1])[0]
    return Weights(simplex.shared_equally(weights, first), on_simplex=False)


NAMED = {"stacking-of-means": StackingOfMeans()}
