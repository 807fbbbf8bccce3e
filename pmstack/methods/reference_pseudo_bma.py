"""Reference-Pseudo-BMA (Li and Dunson, 2016; Yao, Vehtari, Simpson and Gelman, 2018)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pmstack.backends.protocols import Replicator
from pmstack.cv.core.held_out_draws import replicates
from pmstack.errors import about_model, require_count
from pmstack.fits import FitData, as_fit, line_up, opened
from pmstack.methods.core import Candidates, Weights, WholeDataMethod, record_of, softmax
from pmstack.runtime import Floats

_POSTERIOR_DRAWS = 500
_TOLERATED_MCSE = 0.05
_OUTSIDE = "the reference"


@dataclass(frozen=True, eq=False)
class ReferencePseudoBMA(WholeDataMethod):
    """Weights in proportion to exp(Σ_i E log p(ỹ_i | y)), with ỹ drawn from a reference model.

    Every model must come with its PyMC or Bambi model, which gives its density of ỹ.

    Parameters
    ----------
    reference : str or fit
        The name of one of the models, or another fit of the same data, that you trust most.
    draws : int
        How many data sets to draw from the reference.

    Examples
    --------
    >>> method = pmstack.methods.ReferencePseudoBMA("parabola")
    >>> pmstack.stack(fits, method, random_seed=1).weights.idxmax().item()
    'parabola'
    """

    reference: Any
    _: KW_ONLY
    draws: int = 400

    def __post_init__(self) -> None:
        require_count("draws", self.draws, 2)

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        fits = dict(record_of(candidates).fits)
        inside = isinstance(self.reference, str) and self.reference in fits
        source = self.reference if inside else _OUTSIDE
        if not inside:
            fits[source] = opened(as_fit(self.reference), source)
        order = line_up(fits).order
        with about_model(source):
            outcomes = replicates(fits[source], self.draws, rng)[:, order[source]]

        def scores_of(name: str, fit: FitData) -> Floats:
            return _log_densities(fit, outcomes[:, np.argsort(order[name])])

        scores = np.array(self.for_each_fit(candidates, scores_of))
        weights = softmax(scores.mean(axis=1))
        finite = np.isfinite(scores).all(axis=1)
        contrasts = scores[finite] - weights[finite] @ scores[finite]
        mcse = np.max(weights[finite] * contrasts.std(axis=1)) / np.sqrt(len(outcomes))
        concern = f"The weights have a Monte Carlo error of {mcse:.2f}. Raise draws=."
        return Weights(
            weights,
            columns={"elpd_reference": scores.mean(axis=1)},
            concerns=(concern,) if mcse > _TOLERATED_MCSE else (),
        )

    def __repr__(self) -> str:
        name = repr(self.reference) if isinstance(self.reference, str) else "<a fit>"
        return f"ReferencePseudoBMA({name}, draws={self.draws})"


def _log_densities(fit: FitData, outcomes: Floats) -> Floats:
    """Σ_i log p(ỹ_i | y) for each data set of (sets, obs, values), in the fit's own order."""
    replicator = fit.backend.get(Replicator, "its density of the reference's draws")
    log_jacobian = np.zeros(len(outcomes))
    if fit.transform is not None:
        with np.errstate(all="ignore"):
            log_jacobian = fit.transform.log_jacobian(outcomes).sum(axis=(1, 2))
            outcomes = fit.transform.forward(outcomes)
    totals = replicator.log_densities(outcomes, _POSTERIOR_DRAWS) + log_jacobian
    return np.where(np.isnan(totals), -np.inf, totals)
