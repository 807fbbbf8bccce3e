"""Bayesian model averaging (Hoeting, Madigan, Raftery and Volinsky, 1999)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmstack.errors import InputError
from pmstack.methods.core import Candidates, Weights, WholeDataMethod, evidence, softmax
from pmstack.runtime import Floats


@dataclass(frozen=True)
class BMA(WholeDataMethod):
    """Posterior model probabilities: in proportion to marginal likelihood times prior.

    The marginal likelihood is ``Fit(..., log_evidence=)``, or that of a ``pm.sample_smc`` fit, or
    is bridge sampled from the fit and its model. The table shows it with its Monte Carlo error.

    Parameters
    ----------
    prior : mapping or sequence, optional
        Prior model probabilities, by name or in order; they need not sum to 1. Default: equal.

    Examples
    --------
    >>> given = {k: pmstack.Fit(held_out[k], log_evidence=held_out[k].sum()) for k in held_out}
    >>> pmstack.stack(given, pmstack.methods.BMA([2, 1, 1])).weights.values.round(2)
    array([0., 1., 0.])
    """

    prior: Mapping[str, float] | Sequence[float] | None = None

    def __post_init__(self) -> None:
        given: Any = self.prior
        if hasattr(given, "items"):
            object.__setattr__(self, "prior", {str(k): float(p) for k, p in given.items()})
        elif given is not None:
            object.__setattr__(self, "prior", tuple(map(float, given)))

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        log_prior = self._log_prior(candidates.names)
        found = evidence.marginal_likelihoods(candidates)
        return found.behind(softmax(found.log_evidence + log_prior), candidates.names)

    def _log_prior(self, names: tuple[str, ...]) -> Floats:
        given = self.prior
        if given is None:
            return np.zeros(len(names))
        if isinstance(given, Mapping):
            given = [given[name] for name in names] if set(given) == set(names) else []
        prior = np.array(given)
        if prior.shape != (len(names),) or not (prior.min() >= 0 and 0 < prior.sum() < np.inf):
            raise InputError(
                f"prior={self.prior} must give a probability to each of {list(names)}, none "
                "negative and not all 0."
            )
        with np.errstate(divide="ignore"):
            return np.log(prior)


NAMED = {"bma": BMA()}
