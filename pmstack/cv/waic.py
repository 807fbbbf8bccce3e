"""The widely applicable information criterion (Watanabe, 2010), on the scale of elpd."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmstack.backends.protocols import Given, Terms
from pmstack.cv.core import Estimate, Plan, Points, Scheme, Study, merge
from pmstack.data import Diagnosis, Kind, valid_blocks
from pmstack.montecarlo import log_mean_exp

# Vehtari, Gelman and Gabry (2017) find WAIC unreliable above this posterior variance.
MAX_VARIANCE = 0.4


@dataclass(frozen=True)
class WAIC(Scheme):
    """The in-sample log density less the posterior variance of the log likelihood.

    Nothing is held out or repaired. `LOO` is as fast and more robust.

    Examples
    --------
    >>> result = pmstack.stack({"m": fits["parabola"]}, cv=pmstack.cv.WAIC())
    >>> result.elpd["m"].source.values[0].item()
    'waic'
    """

    def plan(self, study: Study) -> Plan:
        matrix = study.terms.matrix
        layout = study.fit.observations
        lpd_i, variance, mcse_i = np.empty((3, matrix.n_obs))
        for positions, log_p in valid_blocks(matrix, layout):
            lpd_i[positions] = log_mean_exp(log_p)
            with np.errstate(invalid="ignore"):
                squares = (log_p - log_p.mean(axis=0)) ** 2
                influence = np.exp(log_p - lpd_i[positions]) - squares
            variance[positions] = squares.sum(axis=0) / max(len(log_p) - 1, 1)
            ess = len(log_p) * study.terms.r_eff
            mcse_i[positions] = influence.std(axis=0) / np.sqrt(ess)
        variance *= 1 if study.terms.weights is None else study.terms.weights
        variance[np.isnan(variance)] = np.inf
        variance[lpd_i == -np.inf] = 0
        problems = [
            None if variance_i <= MAX_VARIANCE else Diagnosis(Kind.HIGH_VARIANCE, (variance_i,))
            for variance_i in variance.tolist()
        ]
        points = Points(np.arange(layout.size), lpd_i - variance, mcse_i, "waic", problems)
        blank = Estimate.blank("waic", layout, matrix.n_draws, "waic")
        notes = tuple(_notes(study))
        return Plan(replace(merge(blank, [points]), lpd=float(lpd_i.sum()), notes=notes))


def _notes(study: Study) -> Iterator[Diagnosis]:
    if study.terms.approximate:
        yield Diagnosis(Kind.WAIC_OF_APPROXIMATION)
    if study.terms.given is Given.PAST:
        scored = {name: fit for name, fit in study.fits.items() if fit.backend.offers(Terms)}
        if unlike := [name for name, fit in scored.items() if fit.terms.given is not Given.PAST]:
            yield Diagnosis(Kind.WAIC_OF_UNLIKE_TERMS, (repr(unlike),))
