"""Marginal likelihoods: as given, from SMC, or by bridge sampling (Gronau et al., 2017)."""

from typing import NamedTuple

import numpy as np

from pmstack.backends.protocols import Density, require_continuous
from pmstack.errors import InputError
from pmstack.fits import FitData
from pmstack.methods.core.interface import Candidates, Weights, WholeDataMethod, record_of
from pmstack.montecarlo import TOLERATED_MCSE, bridge, log_mean_exp
from pmstack.runtime import Floats


class Evidence(NamedTuple):
    """Log marginal likelihoods of the outcome and their Monte Carlo errors, each (models,)."""

    log_evidence: Floats
    log_evidence_mcse: Floats

    def behind(self, weights: Floats, names: tuple[str, ...]) -> Weights:
        """The weights, with these figures for the table and any doubt of them."""
        concerns = tuple(
            f"Model {name!r}: its log marginal likelihood has a Monte Carlo error of {mcse:.2g}. "
            "Sample more draws."
            for name, mcse in zip(names, self.log_evidence_mcse, strict=True)
            if mcse > TOLERATED_MCSE
        )
        return Weights(weights, columns=self._asdict(), concerns=concerns)


def marginal_likelihoods(candidates: Candidates) -> Evidence:
    def one(name: str, fit: FitData) -> tuple[float, float]:
        rng = record_of(candidates).seeds.rng(f"evidence {name}")
        value, mcse = _given(fit) or _from_smc(fit) or _bridged(fit, rng)
        return value + fit.log_jacobian.sum(), mcse

    return Evidence(*np.array(WholeDataMethod.for_each_fit(candidates, one)).T)


def _given(fit: FitData) -> tuple[float, float] | None:
    value = fit.log_evidence
    return None if value is None else (float(value), fit.log_evidence_mcse)


def _from_smc(fit: FitData) -> tuple[float, float] | None:
    stats = fit.groups.get("sample_stats")
    if stats is None or "log_marginal_likelihood" not in stats:
        return None
    fit.backend.refuse_withheld(Density, "its marginal likelihood from SMC")
    _require_all_scored(fit, "its marginal likelihood from SMC")
    # PyMC stores a value for each stage of each chain, all NaN but the last; ragged as objects.
    cells = stats["log_marginal_likelihood"].values.ravel()
    values = np.concatenate([np.ravel(np.asarray(cell, dtype=float)) for cell in cells])
    values = values[~np.isnan(values)]
    mcse = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(log_mean_exp(values)), float(mcse)


def _require_all_scored(fit: FitData, what: str = "its marginal likelihood") -> None:
    observed, scored = fit.observed_names, fit.observations.names
    if others := [name for name in observed if name not in scored and len(observed) > len(scored)]:
        raise InputError(
            f"{what} covers {others} too, which are not scored. Add them to "
            "var_name. Or pass Fit(..., log_evidence=)."
        )


def _bridged(fit: FitData, rng: np.random.Generator) -> tuple[float, float]:
    from scipy.stats import multivariate_normal

    remedy = ", a pm.sample_smc fit, or Fit(..., log_evidence=)"
    density = fit.backend.get(Density, "its marginal likelihood", remedy)
    if fit.terms.approximate:
        raise InputError("bridge sampling needs posterior draws, not variational ones. Use MCMC.")
    density.require_normalised()
    _require_all_scored(fit)
    require_continuous(
        density, "bridge sampling", "Fit it with pm.sample_smc. Or pass Fit(..., log_evidence=)."
    )
    points = density.points
    if not points.size:
        return float(density.log_posterior(points[:1])[0]), 0.0

    # The proposal is fitted to one half of each chain, or the other half would flatter it.
    chains = points.reshape(density.n_chains, -1, points.shape[1])
    training, posterior = map(np.concatenate, np.array_split(chains, 2, axis=1))
    if not np.isfinite(points).all() or len(training) < 2 * points.shape[1] + 10:
        raise InputError(
            f"bridge sampling needs many more draws than its {points.shape[1]} parameters, none on "
            "a bound. Sample more draws, or pass Fit(..., log_evidence=)."
        )
    centre, scale = training.mean(axis=0), training.std(axis=0)
    proposal = multivariate_normal(cov=np.atleast_2d(np.corrcoef(training.T)), allow_singular=True)
    proposed = centre + scale * proposal.rvs(len(points), rng).reshape(len(points), -1)

    samples = []
    for power, draws in ((0.0, proposed), (1.0, posterior)):
        target = density.log_posterior(draws)
        ratio = target - proposal.logpdf((draws - centre) / scale) + np.log(scale).sum()
        samples.append(bridge.Sample(power, np.where(np.isnan(ratio), -np.inf, ratio)[:, None]))
    found = bridge.estimate(samples)
    return float(found.log_density[0]), float(found.mcse[0])
