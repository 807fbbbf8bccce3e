"""Akaike weights (Akaike, 1978; Burnham and Anderson, 2002)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pmstack.backends.protocols import Density, Terms, require_continuous
from pmstack.errors import InputError, require_count
from pmstack.fits import FitData
from pmstack.methods.core import Candidates, Weights, WholeDataMethod, softmax
from pmstack.runtime import Floats


@dataclass(frozen=True)
class AIC(WholeDataMethod):
    """Weights in proportion to exp(−AIC / 2), with AIC = 2 k − 2 max log likelihood.

    With a model, its likelihood is maximised and its free parameters are counted.

    Parameters
    ----------
    n_parameters : mapping, optional
        k by model name. For a fit without its model it must be given, and the best draw stands in
        for the maximum, which it falls short of by more as k grows.

    Examples
    --------
    >>> method = pmstack.methods.AIC()
    >>> pmstack.stack(fits, method, random_seed=1).weights.idxmax().item()
    'parabola'
    """

    n_parameters: Mapping[str, int] | None = None

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        if unknown := set(self.n_parameters or ()) - set(candidates.names):
            raise InputError(
                f"n_parameters names {sorted(unknown)}, which are not among the models."
            )
        aic = np.array(self.for_each_fit(candidates, self._aic))
        return Weights(softmax(-aic / 2), columns={"aic": aic})

    def _aic(self, name: str, fit: FitData) -> float:
        count, matrix = (self.n_parameters or {}).get(name), fit.backend.get(Terms, "AIC").matrix
        totals = np.sum([block.sum(axis=1) for _, block in matrix.blocks()], axis=0)
        best = float(totals.max())
        if fit.backend.offers(Density) or count is None:
            density = fit.backend.get(
                Density, "AIC", ", or count its parameters in AIC(n_parameters=)"
            )
            require_continuous(
                density, "maximum likelihood", "Marginalise them, or use method='pseudo-bma'."
            )
            best = _maximum(density, density.points[int(totals.argmax())])
            count = density.points.shape[1] if count is None else count
        require_count("n_parameters", count, 0)
        return float(2 * count - 2 * (best + fit.log_jacobian.sum()))


def _maximum(density: Density, start: Floats) -> float:
    from scipy.optimize import minimize

    def loss(point: Floats) -> tuple[float, Floats]:
        value, slope = density.log_likelihood(point)
        return -value, -slope

    if not start.size:
        return -loss(start)[0]
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-13})
    # The best of many draws falls short of a regular maximum by much less than this.
    if not found.fun >= loss(start)[0] - 10 - len(start):
        raise InputError(
            "its likelihood has no regular maximum, as with latent effects or mixtures, so AIC "
            "does not apply. Use method='pseudo-bma' with cv='waic' or 'loo'."
        )
    return float(-found.fun)


NAMED = {"aic": AIC()}
