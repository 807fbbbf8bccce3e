"""The first rung: Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017).

For draws from an approximation q, the ratio is p(θ | y) / (q(θ) p(y_i | θ)), as in Magnusson,
Andersen, Jonasson and Vehtari (2019).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmstack.backends.protocols import Terms
from pmstack.cv.core import Estimate
from pmstack.data import Diagnosis, Kind, Observations, valid_blocks
from pmstack.data.log_likelihood import weighted
from pmstack.montecarlo import log_mean_exp, log_sum_exp, precision
from pmstack.psis import blocks, pareto, plain
from pmstack.psis.matrix import Matrix
from pmstack.runtime import Floats, Mask, Positions

FEW_DRAWS = 100
FEW_UNITS = 512
_SLIGHT_P = 0.5


@dataclass(frozen=True, eq=False)
class FirstRung:
    """The estimate by importance sampling, and the log likelihood that it came from.

    `totals` is each draw's log likelihood of all units, where PSIS alone was used.
    """

    estimate: Estimate
    matrix: Matrix
    totals: Floats | None = None

    def by_draw(self, kept: Mask) -> Floats | None:
        """Each draw's part in the error of the sum over the `kept` units.

        That is minus the sum of its weights. Among many units, only the influential are read
        again. With Δ a log likelihood less its mean, the others' weights are about 1 − Δ + Δ²/2,
        and in a regular model Σ Δ² follows the total log likelihood and has the mean Σ p.
        """
        estimate = self.estimate
        n_draws = self.matrix.n_draws
        if self.totals is None or estimate.p_i is None or n_draws < 2:
            return None
        if not kept.any():
            return np.zeros(n_draws)
        kept = kept & np.isfinite(estimate.elpd_i)
        slight = kept & (estimate.p_i <= _SLIGHT_P) & (len(kept) > FEW_UNITS)
        total = np.zeros(n_draws)
        if slight.any():
            if not np.isfinite(self.totals).all():
                return None
            p = estimate.p_i[slight].sum()
            total = self.totals * (1 + p / max(2 * self.totals.var(), p / 4, 1e-300))
        for positions, log_p in self.matrix.blocks(
            np.flatnonzero(~slight if slight.any() else kept)
        ):
            is_kept = kept[positions]
            ratios = np.exp(
                (estimate.elpd_i[positions[is_kept]] - log_p[:, is_kept]).clip(max=np.log(n_draws))
            )
            total -= ratios.sum(axis=1)
            total -= log_p.sum(axis=1) if slight.any() else 0
        return (total - total.mean()) / n_draws


def first_rung(
    terms: Terms,
    matrix: Matrix,
    units: Observations,
    r_eff: Floats,
    threads: int | None,
    removed: Matrix | None = None,
) -> FirstRung:
    """The estimate that leaves each column of `matrix` out in turn.

    `matrix` holds `terms`, or their joint densities by unit. With weights, `removed` holds what
    leaving out each unit takes from the log posterior.
    """

    def taken(positions: Positions, log_p: Floats) -> Floats:
        """What leaving out these units takes from each draw's log posterior."""
        if removed is not None:
            return removed.columns(positions)
        return log_p if terms.weights is None else weighted(log_p, terms.weights[positions])

    if terms.log_ratio is not None:
        pareto_k = plain.smooth_one(terms.log_ratio)[1]
        if pareto_k <= pareto.k_threshold(matrix.n_draws):
            blank = Estimate.blank("loo", units, matrix.n_draws, "psis-corrected")
            return FirstRung(_with_other_ratios(blank, matrix, terms.log_ratio, taken), matrix)
    if terms.weights is None:
        estimate, totals = _by_psis(matrix, units, r_eff, threads)
    else:
        blank = replace(Estimate.blank("loo", units, matrix.n_draws, "psis"), r_eff=r_eff)
        estimate = _with_other_ratios(blank, matrix, np.zeros(matrix.n_draws), taken)
        totals = None
    if terms.log_ratio is not None:
        estimate = replace(estimate, reliable=np.zeros(units.size, bool), beyond_repair=True)
        return FirstRung(estimate.noting(Kind.POOR_APPROXIMATION, pareto_k), matrix)
    if terms.approximate:
        estimate = estimate.noting(Kind.UNKNOWN_APPROXIMATION)
    return FirstRung(estimate, matrix, totals)


def _by_psis(
    matrix: Matrix, units: Observations, r_eff: Floats, threads: int | None
) -> tuple[Estimate, Floats]:
    """The estimate by plain PSIS, and each draw's total log likelihood."""
    (elpd_i, pareto_k, mcse_i, lpd_i), totals = blocks.loo(matrix, r_eff, threads)
    problems: dict[int, Diagnosis] = {}
    # The kernel reports a value that is not finite as NaN, so good input is read only once.
    for positions, log_p in valid_blocks(matrix, units, np.flatnonzero(np.isnan(elpd_i))):
        lpd_i[positions] = log_mean_exp(log_p)
        for unit, column in zip(positions.tolist(), log_p.T, strict=True):
            elpd_i[unit] = _with_zero_density(column, r_eff[[unit]])
            pareto_k[unit] = mcse_i[unit] = 0 if elpd_i[unit] == -np.inf else np.inf
            if elpd_i[unit] > -np.inf:
                problems[unit] = Diagnosis(
                    Kind.RULED_OUT, (int(np.sum(column == -np.inf)), len(column))
                )

    estimate = Estimate.blank("loo", units, matrix.n_draws, "psis")
    estimate = replace(
        _filled(estimate, elpd_i, pareto_k, mcse_i, lpd_i), r_eff=r_eff, problems=problems
    )
    if matrix.n_draws < FEW_DRAWS and np.any(pareto_k != 0):
        estimate = estimate.noting(Kind.FEW_DRAWS, matrix.n_draws)
    return estimate, totals


def _with_zero_density(log_p: Floats, r_eff: Floats) -> float:
    """A stopgap elpd for a point that some draws rule out, from the other draws.

    A draw with density 0 has an infinite ratio, which PSIS cannot smooth.
    """
    possible = log_p[log_p > -np.inf]
    if not possible.size:
        return -np.inf
    by_psis = plain.loo(possible[:, None], pareto.tail_length(possible.size, r_eff), r_eff)
    return float(by_psis.elpd_i[0] + np.log(possible.size / log_p.size))


def _with_other_ratios(
    blank: Estimate, matrix: Matrix, log_ratio: Floats, taken: Callable[[Positions, Floats], Floats]
) -> Estimate:
    """The estimate for weighted terms, or for draws from an approximation.

    The log ratios are `log_ratio` (draws,), which is log p − log q, less what is `taken`.
    """
    units = blank.units
    elpd_i, pareto_k, mcse_i, lpd_i = np.empty((4, units.size))
    posterior_weights = plain.smooth_one(log_ratio)[0]
    for positions, log_p in valid_blocks(matrix, units):
        # A draw that rules a point out has no posterior density, and so a ratio of 0 / 0.
        with np.errstate(invalid="ignore"):
            ratios = np.where(
                log_p == -np.inf, -1e300, log_ratio[:, None] - taken(positions, log_p)
            ).T
        tail_lengths = pareto.tail_length(matrix.n_draws, blank.r_eff[positions])
        log_weights, shapes = plain.smooth(ratios, tail_lengths)
        pareto_k[positions] = np.where((log_p == -np.inf).any(axis=0), np.inf, shapes)
        elpd_i[positions], mcse_i[positions] = precision.weighted_mean(log_weights.T, log_p)
        lpd_i[positions] = log_sum_exp(posterior_weights[:, None] + log_p, axis=0)
    return _filled(blank, elpd_i, pareto_k, mcse_i, lpd_i)


def _filled(
    blank: Estimate, elpd_i: Floats, pareto_k: Floats, mcse_i: Floats, lpd_i: Floats
) -> Estimate:
    """The blank estimate with these values, reliable wherever k̂ is low enough."""
    filled = replace(blank, elpd_i=elpd_i, pareto_k=pareto_k, mcse_i=mcse_i, lpd=float(lpd_i.sum()))
    with np.errstate(invalid="ignore"):
        return replace(filled, reliable=pareto_k <= blank.k_threshold, p_i=lpd_i - elpd_i)
