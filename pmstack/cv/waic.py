"""The widely applicable information criterion (Watanabe, 2010), on the scale of elpd."""

from dataclasses import dataclass

import numpy as np

from pmstack.cv.estimate import Estimate
from pmstack.cv.log_likelihood import valid_blocks
from pmstack.cv.scheme import Plan, Scheme, Study
from pmstack.logs import log_mean_exp

# Vehtari, Gelman and Gabry (2017) find WAIC unreliable above this posterior variance.
MAX_VARIANCE = 0.4


@dataclass(frozen=True)
class WAIC(Scheme):
    """The in-sample log density less the posterior variance of the log likelihood.

    Nothing is held out or repaired. `LOO` is as fast and more robust.
    """

    def plan(self, study: Study) -> Plan:
        matrix, layout = study.log_likelihood, study.fit.observations
        estimate = Estimate.blank("waic", layout, matrix.n_draws, "waic")
        lpd_i, variance = np.empty((2, matrix.n_obs))
        for positions, log_p in valid_blocks(matrix, layout):
            lpd_i[positions] = log_mean_exp(log_p)
            with np.errstate(invalid="ignore"):
                squares = (log_p - log_p.mean(axis=0)) ** 2
                influence = np.exp(log_p - lpd_i[positions]) - squares
            variance[positions] = squares.sum(axis=0) / max(len(log_p) - 1, 1)
            ess = len(log_p) * study.fit.r_eff
            estimate.mcse_i[positions] = influence.std(axis=0) / np.sqrt(ess)
        variance[np.isnan(variance)] = np.inf
        variance[lpd_i == -np.inf] = 0
        estimate.elpd_i, estimate.lpd = lpd_i - variance, float(lpd_i.sum())
        estimate.reliable = variance <= MAX_VARIANCE
        for position in np.flatnonzero(~estimate.reliable).tolist():
            estimate.problems[position] = (
                f"its log likelihood has variance {variance[position]:.2f}"
            )
        if study.fit.approximate:
            estimate.notes.append("WAIC cannot correct for an approximate posterior. Use cv='loo'.")
        return Plan(estimate)
